//! The classic tools' names, each of which stands for a subcommand.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use miette::IntoDiagnostic;

use crate::ui::Outcome;

/// Each tool with its subcommand. `pkg` has the same subcommands as `fatpkg`.
const TOOLS: [(&str, Option<&str>); 12] = [
    ("pkg", None),
    ("pkg.depotd", Some("serve")),
    ("pkgdepend", Some("depend")),
    ("pkgdiff", Some("diff")),
    ("pkgfmt", Some("fmt")),
    ("pkglint", Some("lint")),
    ("pkgmerge", Some("merge")),
    ("pkgmogrify", Some("mogrify")),
    ("pkgrecv", Some("recv")),
    ("pkgrepo", Some("repo")),
    ("pkgsend", Some("send")),
    ("pkgsign", Some("sign")),
];

/// A command line, respelled as `fatpkg` takes it.
pub(crate) struct Call {
    pub(crate) program: &'static str,
    pub(crate) definition: clap::Command,
    pub(crate) arguments: Vec<OsString>,
}

impl Call {
    pub(crate) fn new(mut definition: clap::Command, arguments: impl Iterator<Item = OsString>) -> Self {
        let mut arguments: Vec<OsString> = arguments.collect();
        let called = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str());
        let (program, subcommand) =
            TOOLS.into_iter().find(|(tool, _)| Some(*tool) == called).unwrap_or(("fatpkg", None));
        if let Some(subcommand) = subcommand {
            arguments.insert(1, subcommand.into());
            if let Some(own) = definition.find_subcommand_mut(subcommand) {
                own.set_bin_name(program);
            }
            // Usage lines start with the parent's name, which a classic tool does not have.
            definition = definition.no_binary_name(true).name("").bin_name("");
            arguments.remove(0);
        }
        Self { program, definition, arguments }
    }
}

#[derive(clap::Args)]
pub(crate) struct LinkTools {
    /// Where to put the links; it is created if need be
    directory: PathBuf,
}

pub(crate) fn link_tools(args: &LinkTools) -> miette::Result<Outcome> {
    let binary = std::env::current_exe().into_diagnostic()?;
    let links = TOOLS.map(|(tool, _)| args.directory.join(tool));
    if let Some(file) = links.iter().find(|link| link.exists() && !link.is_symlink()) {
        miette::bail!(help = "choose another directory, or remove it", "`{}` exists and is not a link", file.display());
    }
    fs_err::create_dir_all(&args.directory).into_diagnostic()?;
    for link in links {
        if link.is_symlink() {
            fs_err::remove_file(&link).into_diagnostic()?;
        }
        fs_err::os::unix::fs::symlink(&binary, &link).into_diagnostic()?;
    }
    Ok(Outcome::Done)
}
