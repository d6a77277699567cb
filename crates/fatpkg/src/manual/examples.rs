//! Checks the examples in `--help` by parsing them as the binary would.

use std::ffi::OsString;

use clap::CommandFactory;
use fatpkg_test::Site;

use super::visible_commands;
use crate::{Cli, classic};

/// `depend` looks for its operands while it parses them, so these are given a real place.
const FILES: [&str; 5] = ["signer.key", "signer.pem", "tide.p5m", "tide.dep", "harbor.dep"];
const DIRECTORY: &str = "stage";

/// The arguments of each call of `fatpkg` in a line of shell.
fn calls(line: &str) -> Vec<Vec<String>> {
    let words = shlex::split(line).unwrap_or_else(|| panic!("`{line}` has an open quote"));
    let mut calls = Vec::new();
    for command in words.split(|word| matches!(word.as_str(), "|" | "&&" | "||" | ";")) {
        let words = command.iter().skip_while(|word| word.contains('='));
        let call: Vec<String> = words.take_while(|word| !matches!(word.as_str(), ">" | ">>" | "<")).cloned().collect();
        if call.first().is_some_and(|program| program == "fatpkg") {
            calls.push(call);
        }
    }
    calls
}

/// The command that a call runs, such as `fatpkg repo list`.
fn parse(call: &[String]) -> Result<String, clap::Error> {
    let site = Site::new();
    FILES.iter().for_each(|file| site.write(file, ""));
    fs_err::create_dir(site.path(DIRECTORY))?;
    let placed = |word: &String| {
        let is_made = FILES.contains(&word.as_str()) || word == DIRECTORY;
        if is_made { site.path(word).into() } else { OsString::from(word) }
    };
    let arguments: Vec<OsString> = call.iter().map(placed).collect();
    classic::parse::<Cli>(arguments.clone())?;

    let matches = Cli::command().try_get_matches_from(arguments)?;
    let (mut name, mut level) = ("fatpkg".to_owned(), &matches);
    while let Some((word, below)) = level.subcommand() {
        name = format!("{name} {word}");
        level = below;
    }
    Ok(name)
}

#[test]
fn every_command_has_an_example_and_all_examples_parse() {
    let mut faults = Vec::new();
    for (name, command) in visible_commands() {
        let help = command.get_after_long_help().or(command.get_after_help()).map(ToString::to_string);
        let help = help.unwrap_or_default().replace("\\\n", " ");
        let examples = help.lines().skip_while(|line| !line.starts_with("Example")).filter(|it| it.starts_with("  "));
        let mut is_shown = command.has_subcommands();
        for call in examples.flat_map(calls) {
            match parse(&call) {
                Ok(called) => is_shown |= called == name,
                Err(error) => faults.push(format!("{name}: `{}`: {error}", call.join(" "))),
            }
        }
        if !is_shown {
            faults.push(format!("{name}: no example runs it"));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_wrong_example_does_not_parse() {
    // The first two would pass with `--help` after them.
    for line in ["fatpkg install", "fatpkg install -q -v tide", "fatpkg list | fatpkg change-variant arch > out"] {
        assert!(calls(line).iter().any(|call| parse(call).is_err()), "{line}");
    }
}
