//! `fatpkg serve`, which is `pkg.depotd`.

use std::io::{self, IsTerminal, Write};
use std::net::ToSocketAddrs;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fatpkg_depot::{Log, Mode, ServeError, Server, Settings, Tls};
use fatpkg_repo::{Location, Repository};
use miette::{Context, IntoDiagnostic};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::serve_args::Serve;
use crate::input::Input;
use crate::repository::report::{keep_warning, show_warnings};
use crate::ui::{Outcome, Ui, usage};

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
    if let Some(file) = &args.token_file {
        let input = Input::read(file)?;
        settings.set_token(&input.name, &input.text)?;
    }
    settings.threads = args.threads.map(usize::from);
    settings.timeout = args.timeout.map_or(settings.timeout, |seconds| Duration::from_secs(seconds.into()));
    settings.connections = args.max_connections.map_or(settings.connections, |count| count as usize);
    let limits = &mut settings.limits;
    limits.payload_bytes = args.max_payload.unwrap_or(limits.payload_bytes);
    limits.manifest_bytes = args.max_manifest.unwrap_or(limits.manifest_bytes);
    limits.transactions = args.max_transactions.map_or(limits.transactions, |count| count as usize);
    limits.idle = args.transaction_timeout.map_or(limits.idle, Duration::from_secs);
    let default_log = if io::stdout().is_terminal() { "stdout" } else { "none" };
    settings.request_log = log(args.log_access.as_deref().unwrap_or(default_log.as_ref()))?;
    settings.error_log = log(args.log_errors.as_deref().unwrap_or("stderr".as_ref()))?;
    Ok(settings)
}

fn open(location: &Location, mode: Mode, ui: &Ui) -> miette::Result<Repository> {
    let opened = match fatpkg_depot::open_repository(location, mode) {
        Err(error @ ServeError::AnotherDepot) => return Err(usage(error.to_string())),
        opened => opened?,
    };
    if opened.is_new {
        ui.note(format_args!("Created a repository at {}", opened.repository.name()));
    }
    Ok(opened.repository.on_warning(keep_warning))
}

pub(super) fn run(mut args: Serve, ui: &Ui) -> miette::Result<Outcome> {
    if let Some(word) = args.stray_words.first()
        && args.repository.is_none()
    {
        return Err(usage(format_args!("`{word}` is not an option; name the repository to serve with -d")));
    }
    for word in &args.stray_words {
        ui.warn(format_args!("`{word}` is not an option, and has no effect"));
    }
    if let Some(file) = args.cfg.take() {
        super::serve_config::fill(&mut args, &file)?;
    }
    let location: Location = if let Some(location) = &args.repository {
        location.clone()
    } else if let Ok(text) = std::env::var("PKG_REPO") {
        text.parse().into_diagnostic().wrap_err("PKG_REPO")?
    } else {
        return Err(usage("name the repository to serve with -d, or in PKG_REPO"));
    };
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
    } else if settings.exposes_token() {
        ui.warn("without TLS, anyone on the network's path can read the token");
    }
    // Each connection takes a descriptor, and the customary soft limit is only 1024.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let (name, credentials) = (repository.name(), settings.credentials());
    show_warnings(ui);
    let server = Server::bind(repository, settings)?;
    let access = match (server.mode(), credentials) {
        (Mode::Mirror, _) => "payloads only".to_owned(),
        (Mode::ReadOnly, _) => "read-only".to_owned(),
        (_, Some(credentials)) => format!("publishing needs {credentials}"),
        (_, None) => "open for publishing".to_owned(),
    };
    ui.note(format_args!("Serving {name} at {} ({access})", server.url()));
    server.run();
    Ok(Outcome::Done)
}
