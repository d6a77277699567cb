//! What every tool's command line has in common with pkg5's: how options are read, and the status of a bad one.

use std::error::Error;
use std::process::ExitCode;

use clap::{Arg, Command};
use fatpkg_manifest::BadValue;

/// pkg5's tools read these only once they are at work, so a malformed one is a failure there and not a misuse.
const OPERANDS: [&str; 6] =
    ["a package pattern", "a package name", "an FMRI", "a version", "a publisher name", "a repository location"];

/// An option may be repeated, and a long one shortened to any prefix that no other has.
pub(crate) fn with_rules(definition: Command) -> Command {
    definition.args_override_self(true).infer_long_args(true)
}

/// The option that `--name` stands for under those rules.
pub(crate) fn long_option<'c>(command: &'c Command, name: &str) -> Option<&'c Arg> {
    let spellings = |option: &'c Arg| option.get_long().into_iter().chain(option.get_all_aliases().unwrap_or_default());
    if let Some(exact) = command.get_arguments().find(|option| spellings(option).any(|long| long == name)) {
        return Some(exact);
    }
    let mut longer = command.get_arguments().filter(|option| spellings(option).any(|long| long.starts_with(name)));
    let first = longer.next();
    if longer.next().is_some() { None } else { first }
}

/// Ends a command whose arguments were not accepted, or asked only for help.
pub(crate) fn refuse(error: &clap::Error) -> ExitCode {
    let bad_value = error.source().and_then(|cause| cause.downcast_ref::<BadValue>());
    if !bad_value.is_some_and(|value| OPERANDS.contains(&value.expected())) {
        error.exit();
    }
    // There is nowhere else to say that standard error cannot be written.
    _ = error.print();
    ExitCode::FAILURE
}
