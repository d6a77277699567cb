//! The classic tools' names, each of which stands for a subcommand.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use miette::IntoDiagnostic;

use crate::effect::Effect;
use crate::ui::Outcome;
use crate::{getopt, image_option};

/// Each tool with its subcommand. `pkg` has the same subcommands as `fatpkg`.
pub(crate) const TOOLS: [(&str, Option<&str>); 13] = [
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
    ("pkgsurf", Some("surf")),
];

/// The arguments that a program takes, under its own name.
pub(crate) fn definition_of(program: &str, whole: clap::Command) -> clap::Command {
    let Some((tool, subcommand)) = TOOLS.into_iter().find(|(tool, _)| *tool == program) else { return whole };
    subcommand.and_then(|name| whole.find_subcommand(name).cloned()).unwrap_or(whole).name(tool)
}

/// Reads a command line as the program that it names would.
pub(crate) fn parse<T: clap::Parser>(mut arguments: Vec<OsString>) -> Result<(&'static str, T, Effect), clap::Error> {
    let called = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str());
    let (program, subcommand) = TOOLS.into_iter().find(|(tool, _)| Some(*tool) == called).unwrap_or(("fatpkg", None));
    let options = arguments.iter_mut().take_while(|word| *word != "--");
    options.filter(|word| *word == "-?").for_each(|word| *word = "--help".into());
    let definition = getopt::with_rules(T::command());
    match program {
        "fatpkg" => arguments = image_option::hoist(&definition, &arguments)?,
        "pkg" => image_option::check_flag(&definition, &arguments)?,
        _ => {}
    }
    let mut respelled = arguments.clone();
    if let Some(name) = subcommand {
        respelled.insert(1, name.into());
    }
    // Help and errors are taken from the tool's own definition, so that they speak of it by its name.
    let in_own_words = |error| {
        let own = getopt::with_rules(definition_of(program, T::command()));
        own.try_get_matches_from(arguments).err().unwrap_or(error)
    };
    let mut matches = definition.try_get_matches_from(respelled).map_err(in_own_words)?;
    let effect = Effect::of(&matches);
    let parsed = T::from_arg_matches_mut(&mut matches).map_err(|error| error.format(&mut T::command()))?;
    Ok((program, parsed, effect))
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
