//! The options of `fatpkg serve`.

use std::path::PathBuf;

use clap::value_parser;
use fatpkg_depot::OperationFilter;
use fatpkg_repo::{Location, Property};

const MAX_SECONDS: u64 = 30 * 24 * 3600;

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// The repository; a directory is created if the depot may publish [default: PKG_REPO]
    #[arg(short = 'd', value_name = "REPO")]
    pub(super) repository: Option<Location>,
    /// The address to listen on; off loopback, publishing needs a token or client certificates [default: 127.0.0.1]
    #[arg(short = 'a')]
    pub(super) address: Option<String>,
    /// The port; 0 takes any that is free [default: 80, or 443 with TLS]
    #[arg(short = 'p')]
    pub(super) port: Option<u16>,
    /// Threads that answer requests [default: one for each core]
    #[arg(short = 's', value_parser = value_parser!(u16).range(1..=5000))]
    pub(super) threads: Option<u16>,
    /// How long to wait for a silent client [default: 60]
    #[arg(short = 't', value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    pub(super) timeout: Option<u32>,
    /// Take further settings from the [pkg] section of a file
    #[arg(long, value_name = "FILE")]
    pub(super) cfg: Option<PathBuf>,
    /// Refuse publishing
    #[arg(long, conflicts_with = "mirror")]
    pub(super) readonly: bool,
    /// Serve payloads only
    #[arg(long)]
    pub(super) mirror: bool,
    /// Operations to leave out, such as search or search/1
    #[arg(long, value_name = "OP[/N]", value_delimiter = ',')]
    pub(super) disable_ops: Vec<OperationFilter>,
    /// Where to log requests: stdout, stderr, none or a file [default: stdout if it is a terminal]
    #[arg(long, value_name = "DEST")]
    pub(super) log_access: Option<PathBuf>,
    /// Where to log failures, and refusals to publish [default: stderr]
    #[arg(long, value_name = "DEST")]
    pub(super) log_errors: Option<PathBuf>,

    /// Speak HTTPS with this PEM certificate and its chain
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) ssl_cert_file: Option<PathBuf>,
    /// That certificate's key
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) ssl_key_file: Option<PathBuf>,
    /// Let clients publish that have a certificate from one of these CAs
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) ssl_client_ca_file: Option<PathBuf>,
    /// Let clients publish that send the token in this file
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) token_file: Option<PathBuf>,

    /// The largest payload, as in 500M [default: 16G]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    pub(super) max_payload: Option<u64>,
    /// The largest manifest [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    pub(super) max_manifest: Option<u64>,
    /// How many transactions may be open [default: 256]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    pub(super) max_transactions: Option<u32>,
    /// How many connections may be open [default: 4096]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    pub(super) max_connections: Option<u32>,
    /// Abandon a transaction that is idle for this long [default: 3600]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=MAX_SECONDS), help_heading = "Limits")]
    pub(super) transaction_timeout: Option<u64>,

    /// Set a property of the repository, as in publisher.prefix=example
    #[arg(long, value_name = "SECTION.NAME=VALUE", value_parser = crate::input::property, help_heading = "Before serving")]
    pub(super) set_property: Vec<Property>,
    /// Add packages that were published without the catalog
    #[arg(long, conflicts_with_all = ["readonly", "mirror", "rebuild"], help_heading = "Before serving")]
    pub(super) add_content: bool,
    /// Make the catalog again
    #[arg(long, conflicts_with_all = ["readonly", "mirror"], help_heading = "Before serving")]
    pub(super) rebuild: bool,
    /// Exit instead of serving
    #[arg(long, alias = "refresh-index", help_heading = "Before serving")]
    pub(super) exit_ready: bool,

    /// pkg5's options for templates, redirects, key prompts, debugging and an index, none of which this depot has
    #[arg(long = "content-root", hide = true)]
    #[arg(aliases = ["proxy-base", "writable-root", "sort-file-max-size", "ssl-dialog", "debug"])]
    _unused: Vec<String>,
    /// pkg5 passes over words that are no option, and scripts have come to give some, as in `--readonly true`
    #[arg(hide = true)]
    pub(super) stray_words: Vec<String>,
}

fn size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|it| *it == unit.trim_end_matches("IB").trim_end_matches('B'));
    let bytes = digits.parse::<u64>().ok().zip(power).and_then(|(count, power)| count.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "expected a number of bytes, or one with K, M, G or T".into())
}
