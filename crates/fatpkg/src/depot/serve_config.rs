//! `serve --cfg`: pkg5's depot configuration file. The command line wins over it.

use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;

use fatpkg_manifest::text::{self, IniEntry};
use miette::IntoDiagnostic;

use super::serve_args::Serve;
use crate::input::Input;

const USED: [&str; 14] = [
    "address",
    "disable_ops",
    "inst_root",
    "log_access",
    "log_errors",
    "mirror",
    "port",
    "readonly",
    "socket_timeout",
    "ssl_cert_file",
    "ssl_client_ca_file",
    "ssl_key_file",
    "threads",
    "token_file",
];
const UNUSED: [&str; 10] = [
    "content_root",
    "debug",
    "file_root",
    "image_root",
    "ll_mirror",
    "pkg_root",
    "proxy_base",
    "sort_file_max_size",
    "ssl_dialog",
    "writable_root",
];

fn parse<T: FromStr<Err: Display>>(entry: &IniEntry, value: &str) -> miette::Result<T> {
    value.parse().map_err(|error| miette::miette!("{}: `{value}` cannot be the {}: {error}", entry.origin, entry.name))
}

fn default_to<T: FromStr<Err: Display>>(setting: &mut Option<T>, entry: &IniEntry) -> miette::Result<()> {
    if setting.is_none() {
        *setting = Some(parse(entry, &entry.value)?);
    }
    Ok(())
}

/// The items of a list, whether pkg5 wrote it (`['a', 'b']`) or a person did (`a, b`).
fn items(entry: &IniEntry) -> impl Iterator<Item = &str> {
    entry.value.split(['[', ']', ',', '\'', '"', ' ']).filter(|item| !item.is_empty())
}

/// Without the capitals, quotes and trailing comment that a person may add.
fn tidied(entry: &IniEntry) -> IniEntry {
    let value = [" #", " ;"].iter().fold(entry.value.as_str(), |value, mark| value.split(mark).next().unwrap_or(value));
    let value = value.trim().trim_matches(['"', '\'']).to_owned();
    let mut tidy = entry.clone();
    (tidy.name, tidy.value) = (entry.name.to_lowercase(), value);
    tidy
}

pub(super) fn fill(args: &mut Serve, file: &Path) -> miette::Result<()> {
    let input = Input::read(file)?;
    let sections = text::ini(&input.name, &input.text).into_diagnostic()?;
    if !sections.is_empty() && sections.iter().all(|(name, _)| name != "pkg") {
        miette::bail!("`{}` has no [pkg] section", input.name);
    }
    let entries = sections.iter().filter(|(name, _)| name == "pkg").flat_map(|(_, entries)| entries);
    for entry in &entries.map(tidied).filter(|entry| !entry.value.is_empty()).collect::<Vec<_>>() {
        let positive = || parse::<std::num::NonZeroU16>(entry, &entry.value).map(u16::from);
        match entry.name.as_str() {
            "address" => args.address = args.address.take().or(items(entry).next().map(str::to_owned)),
            "disable_ops" => {
                for item in items(entry) {
                    args.disable_ops.push(parse(entry, item)?);
                }
            }
            "inst_root" => default_to(&mut args.repository, entry)?,
            "log_access" => default_to(&mut args.log_access, entry)?,
            "log_errors" => default_to(&mut args.log_errors, entry)?,
            "mirror" => args.mirror |= parse::<bool>(entry, &entry.value.to_lowercase())?,
            "port" => default_to(&mut args.port, entry)?,
            "readonly" => args.readonly |= parse::<bool>(entry, &entry.value.to_lowercase())?,
            "socket_timeout" => args.timeout = args.timeout.or(Some(positive()?.into())),
            "ssl_cert_file" | "ssl_key_file" if entry.value == "none" => {}
            "ssl_cert_file" => default_to(&mut args.ssl_cert_file, entry)?,
            "ssl_client_ca_file" => default_to(&mut args.ssl_client_ca_file, entry)?,
            "ssl_key_file" => default_to(&mut args.ssl_key_file, entry)?,
            "threads" => args.threads = args.threads.or(Some(positive()?.min(5000))),
            "token_file" => default_to(&mut args.token_file, entry)?,
            name if UNUSED.contains(&name) => {}
            name => miette::bail!("{}: a depot has no setting `{name}`{}", entry.origin, text::suggestion(name, USED)),
        }
    }
    Ok(())
}
