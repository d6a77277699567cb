//! `fatpkg serve`, which is `pkg.depotd`.

use std::io::{self, IsTerminal, Write};
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use clap::value_parser;
use fatpkg_depot::{Log, Mode, OperationFilter, Server, Settings, Tls};
use fatpkg_repo::{Location, Property, RepoError, Repository, RepositoryVersion};
use miette::{Context, IntoDiagnostic};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::input::Input;
use crate::ui::{Outcome, Ui, usage};

const MIN_TOKEN_LENGTH: usize = 16;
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
    cfg: Option<PathBuf>,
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
    /// Let clients publish that have a certificate from these authorities
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) ssl_client_ca_file: Option<PathBuf>,
    /// Let clients publish that send the token in this file
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub(super) token_file: Option<PathBuf>,

    /// The largest payload, as in 500M [default: 16G]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    max_payload: Option<u64>,
    /// The largest manifest [default: 128M]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    max_manifest: Option<u64>,
    /// How many transactions may be open [default: 256]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    max_transactions: Option<u32>,
    /// How many connections may be open [default: 4096]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(1..), help_heading = "Limits")]
    max_connections: Option<u32>,
    /// Abandon a transaction that is idle for this long [default: 3600]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=MAX_SECONDS), help_heading = "Limits")]
    transaction_timeout: Option<u64>,

    /// Set a property of the repository, as in publisher.prefix=example
    #[arg(long, value_name = "SECTION.NAME=VALUE", value_parser = crate::input::property, help_heading = "Before serving")]
    set_property: Vec<Property>,
    /// Add packages that were published without the catalog
    #[arg(long, conflicts_with_all = ["readonly", "mirror", "rebuild"], help_heading = "Before serving")]
    add_content: bool,
    /// Make the catalog again
    #[arg(long, conflicts_with_all = ["readonly", "mirror"], help_heading = "Before serving")]
    rebuild: bool,
    /// Exit instead of serving
    #[arg(long, alias = "refresh-index", help_heading = "Before serving")]
    exit_ready: bool,

    /// pkg5's options for templates, redirects, key prompts, debugging and an index, none of which this depot has
    #[arg(long = "content-root", hide = true)]
    #[arg(aliases = ["proxy-base", "writable-root", "sort-file-max-size", "ssl-dialog", "debug"])]
    _unused: Vec<String>,
}

fn size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().to_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|it| *it == unit.trim_end_matches("IB").trim_end_matches('B'));
    let bytes = digits.parse::<u64>().ok().zip(power).and_then(|(count, power)| count.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "expected a number of bytes, or one with K, M, G or T".into())
}

fn log(destination: &Path) -> miette::Result<Option<Log>> {
    let out: Box<dyn Write + Send> = match destination.to_str() {
        Some("none") => return Ok(None),
        Some("stdout") => Box::new(io::stdout()),
        Some("stderr") => Box::new(io::stderr()),
        _ => Box::new(fs_err::OpenOptions::new().append(true).create(true).open(destination).into_diagnostic()?),
    };
    let out = Mutex::new(out);
    // A full disk or a closed pipe is no reason to stop serving.
    Ok(Some(Arc::new(move |line| {
        _ = out.lock().unwrap_or_else(PoisonError::into_inner).write_all(format!("{line}\n").as_bytes())
    })))
}

fn token(file: &Path) -> miette::Result<String> {
    let input = Input::read(file)?;
    let token = input.text.trim();
    if token.len() < MIN_TOKEN_LENGTH || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let help = "`openssl rand -hex 32` makes one";
        miette::bail!(
            help = help,
            "`{}` must hold one word of {MIN_TOKEN_LENGTH} or more ASCII characters",
            input.name
        );
    }
    Ok(token.to_owned())
}

fn settings(args: &Serve) -> miette::Result<Settings> {
    let mut settings = Settings::default();
    settings.tls = match (&args.ssl_cert_file, &args.ssl_key_file, &args.ssl_client_ca_file) {
        (Some(certificate), Some(key), authorities) => {
            let mut tls = Tls::new(certificate.clone(), key.clone());
            tls.client_authorities.clone_from(authorities);
            Some(tls)
        }
        (None, None, None) => None,
        _ => return Err(usage("TLS needs both --ssl-cert-file and --ssl-key-file")),
    };
    let host = args.address.as_deref().unwrap_or("127.0.0.1").trim_matches(['[', ']']);
    let port = args.port.unwrap_or(if settings.tls.is_some() { 443 } else { 80 });
    let address = (host, port).to_socket_addrs().ok().and_then(|mut all| all.next());
    settings.address = address.ok_or_else(|| usage(format!("`{host}` is not an address to listen on")))?;
    settings.mode = match (args.mirror, args.readonly) {
        (true, _) => Mode::Mirror,
        (_, true) => Mode::ReadOnly,
        _ => Mode::Publishing,
    };
    settings.disabled.clone_from(&args.disable_ops);
    settings.token = args.token_file.as_deref().map(token).transpose()?;
    settings.threads = args.threads.map(usize::from);
    settings.timeout = args.timeout.map_or(settings.timeout, |seconds| Duration::from_secs(seconds.into()));
    settings.connections = args.max_connections.map_or(settings.connections, |count| count as usize);
    let limits = &mut settings.limits;
    limits.payload_bytes = args.max_payload.unwrap_or(limits.payload_bytes);
    limits.manifest_bytes = args.max_manifest.unwrap_or(limits.manifest_bytes);
    limits.transactions = args.max_transactions.map_or(limits.transactions, |count| count as usize);
    limits.idle = args.transaction_timeout.map_or(limits.idle, Duration::from_secs);
    let unasked = if io::stdout().is_terminal() { "stdout" } else { "none" };
    settings.request_log = log(args.log_access.as_deref().unwrap_or(unasked.as_ref()))?;
    settings.error_log = log(args.log_errors.as_deref().unwrap_or("stderr".as_ref()))?;
    Ok(settings)
}

fn open(location: &Location, mode: Mode, ui: &Ui) -> miette::Result<Repository> {
    match Repository::open(location) {
        Err(missing @ RepoError::NotARepository(_)) if mode == Mode::Publishing && location.path().is_some() => {
            let created = Repository::create(location, RepositoryVersion::V4);
            let repository = created.map_err(|it| if matches!(it, RepoError::NotEmpty(_)) { missing } else { it })?;
            ui.note(format_args!("Created a repository at {}", repository.name()));
            Ok(repository)
        }
        opened => Ok(opened?),
    }
}

pub(super) fn run(mut args: Serve, ui: &Ui) -> miette::Result<Outcome> {
    if let Some(file) = args.cfg.take() {
        super::serve_config::fill(&mut args, &file)?;
    }
    let from_environment =
        || std::env::var("PKG_REPO").ok().map(|it| it.parse().into_diagnostic().wrap_err("PKG_REPO"));
    let location = args.repository.clone().map(Ok).or_else(from_environment);
    let location = location.ok_or_else(|| usage("name the repository to serve with -d, or in PKG_REPO"))??;
    if location.to_string().starts_with("http") {
        return Err(usage(
            "a depot serves a directory, an archive or a bucket; `fatpkg recv --clone` copies another depot",
        ));
    }
    let settings = settings(&args)?;
    let mode = settings.effective_mode();
    let repository = open(&location, mode, ui)?;
    if !args.set_property.is_empty() {
        repository.set_properties(&args.set_property)?;
    }
    if args.rebuild {
        repository.rebuild(&repository.publishers()?)?;
    } else if args.add_content {
        repository.refresh(&repository.publishers()?)?;
    }
    if args.exit_ready {
        return Ok(Outcome::Done);
    }

    if mode != settings.mode {
        ui.warn("off loopback, publishing needs --token-file or --ssl-client-ca-file; serving read-only");
    } else if settings.token.is_some() && settings.tls.is_none() && !settings.address.ip().is_loopback() {
        ui.warn("without TLS, anyone on the network's path can read the token");
    }
    // Each connection takes a descriptor, and the customary soft limit is only 1024.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let name = repository.name();
    let server = Server::bind(repository, settings)?;
    let offer = match server.mode() {
        Mode::Mirror => "payloads only",
        Mode::ReadOnly => "read-only",
        _ => "open for publishing",
    };
    ui.note(format_args!("Serving {name} at {} ({offer})", server.url()));
    server.run();
    Ok(Outcome::Done)
}
