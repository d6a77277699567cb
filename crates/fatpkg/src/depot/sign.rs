//! `fatpkg sign`, which is `pkgsign`.

use std::path::{Path, PathBuf};

use fatpkg_manifest::FmriPattern;
use fatpkg_repo::signing::{Algorithm, SignOutcome, Signer};
use fatpkg_repo::{Access, Location, Repository};

use crate::input::existing_file;
use crate::repository::publish::destination;
use crate::repository::report::keep_warning;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// The repository [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repository: Option<Location>,
    /// The RSA key to sign with; without one, the signature is only a hash
    #[arg(short = 'k', value_name = "FILE", value_parser = existing_file, requires = "certificate")]
    key: Option<PathBuf>,
    /// That key's certificate
    #[arg(short = 'c', value_name = "FILE", value_parser = existing_file, requires = "key")]
    certificate: Option<PathBuf>,
    /// A certificate between that one and the trust anchor (repeatable)
    #[arg(short = 'i', value_name = "FILE", value_parser = existing_file, requires = "certificate")]
    chain: Vec<PathBuf>,
    /// rsa-sha256, rsa-sha384 or rsa-sha512; without a key, sha256, sha384 or sha512
    #[arg(short = 'a')]
    algorithm: Option<Algorithm>,
    /// Show what would be signed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Accepted for pkgsign's sake: a catalog with a manifest's old hash would make its package uninstallable
    #[arg(long = "no-catalog", alias = "no-index", hide = true)]
    _no_catalog: bool,
    /// The packages; every version that matches is signed
    #[arg(required = true, value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,

    /// The key of the client certificate, as PEM
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    dkey: Option<PathBuf>,
    /// The client certificate to present to a depot, as PEM
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    dcert: Option<PathBuf>,
    /// The CA certificates to trust for HTTPS in place of the system's, as PEM
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    ca_file: Option<PathBuf>,
    /// The HTTP proxy to go through
    #[arg(long, value_name = "URL", help_heading = "Network")]
    proxy: Option<String>,
}

pub(super) fn run(args: Sign, ui: &Ui) -> miette::Result<Outcome> {
    let location = destination(args.repository)?;
    let algorithm = args.algorithm.unwrap_or(Algorithm::usual(args.key.is_some()));
    let chain: Vec<&Path> = args.chain.iter().map(PathBuf::as_path).collect();
    let signer = match (args.key.zip(args.certificate), algorithm.has_key()) {
        (Some((key, certificate)), true) => Signer::with_key(algorithm, &key, &certificate, &chain)?,
        (None, false) => Signer::without_key(algorithm),
        (None, true) => return Err(usage(format!("{algorithm} needs a key and its certificate, with -k and -c"))),
        (Some(_), false) => return Err(usage(format!("{algorithm} uses no key; rsa-{algorithm} does"))),
    };
    let mut access = Access::default();
    (access.client_key, access.client_certificate) = (args.dkey, args.dcert);
    (access.ca_file, access.proxy) = (args.ca_file, args.proxy);
    let repository = Repository::open_with(&location, &access)?.on_warning(keep_warning);

    let outcomes = repository.sign(&args.patterns, &signer, args.dry_run, ui.progress(false))?;
    let mut failed = 0;
    for (fmri, outcome) in &outcomes {
        match outcome {
            SignOutcome::Failed(reason) => {
                ui.complain(format_args!("cannot sign {}: {reason}", fmri.without_build()));
                failed += 1;
            }
            SignOutcome::AlreadySigned => ui.note(format_args!("{} has this signature already", fmri.without_build())),
            _ => {
                ui.line(format_args!("{} {}", if args.dry_run { "Would sign" } else { "Signed" }, fmri.without_build()))
            }
        }
    }
    Ok(Outcome::of(outcomes.len() - failed, failed))
}
