//! `-R`, which names the image, and which pkg(1) also has as a plain flag after some subcommands.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, Command, Subcommand};

use crate::getopt::long_option;

/// One `-R` on a command line.
struct Occurrence<'a> {
    /// Which word it is in.
    index: usize,
    /// That word up to the `R`.
    before: &'a [u8],
    /// The rest of the word, else the next word if that is no option.
    value: Option<&'a OsStr>,
    value_is_next_word: bool,
    /// Whether the subcommand before it has pkg(1)'s flag.
    is_flag: bool,
}

/// What `-R` after the subcommand is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Fatpkg,
    Pkg,
}

fn takes_value(option: Option<&Arg>) -> bool {
    option.is_some_and(|option| option.get_action().takes_values())
}

fn short_option(command: &Command, letter: u8) -> Option<&Arg> {
    let letter = char::from(letter);
    command.get_arguments().find(|it| {
        it.get_short() == Some(letter) || it.get_all_short_aliases().is_some_and(|all| all.contains(&letter))
    })
}

/// The first subcommand, and each `-R` that is neither within another option's value nor after `--`.
fn scan<'a>(
    mut command: &'a Command,
    words: &'a [OsString],
    dialect: Dialect,
) -> (Option<&'a str>, Vec<Occurrence<'a>>) {
    let (mut subcommand, mut found) = (None, Vec::new());
    let mut rest = words.iter().enumerate().skip(1).peekable();
    while let Some((index, word)) = rest.next() {
        let next = rest.peek().map(|(_, next)| next.as_os_str());
        let next = next.filter(|next| !matches!(next.as_bytes(), [b'-', _, ..]));
        let mut takes_next_word = false;
        match word.as_bytes() {
            b"--" => break,
            [b'-', b'-', name @ ..] => {
                takes_next_word = takes_value(long_option(command, &String::from_utf8_lossy(name)));
            }
            cluster @ [b'-', ..] => {
                for at in 1..cluster.len() {
                    let (option, attached) = (short_option(command, cluster[at]), &cluster[at + 1..]);
                    if cluster[at] == b'R' {
                        let own = OsStr::from_bytes(attached.strip_prefix(b"=").unwrap_or(attached));
                        found.push(Occurrence {
                            index,
                            before: &cluster[..at],
                            value: if attached.is_empty() { next } else { Some(own) },
                            value_is_next_word: attached.is_empty(),
                            is_flag: option.is_some() && !takes_value(option),
                        });
                    }
                    if takes_value(option) || cluster[at] == b'R' && dialect == Dialect::Fatpkg {
                        takes_next_word = attached.is_empty();
                        break;
                    }
                }
            }
            _ => {
                if let Some(below) = command.find_subcommand(word) {
                    command = below;
                    subcommand = subcommand.or(Some(below.get_name()));
                }
            }
        }
        if takes_next_word && next.is_some() {
            rest.next();
        }
    }
    (subcommand, found)
}

fn misuse(message: String) -> clap::Error {
    clap::Error::raw(ErrorKind::ArgumentConflict, message + "\n")
}

fn is_same_directory(a: &Path, b: &Path) -> bool {
    a == b || matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}

/// A command line of `fatpkg`, with its `-R` moved before the subcommand.
pub(crate) fn hoist(definition: &Command, words: &[OsString]) -> Result<Vec<OsString>, clap::Error> {
    let (subcommand, found) = scan(definition, words, Dialect::Fatpkg);
    if !subcommand.is_some_and(|name| name == "depend" || crate::image::Command::has_subcommand(name)) {
        return Ok(words.to_vec());
    }
    let images: Vec<&Path> = found.iter().filter_map(|it| it.value).map(Path::new).collect();
    let Some(image) = images.first() else {
        // An unset variable after `-R` must not leave the command to change the default image.
        if found.is_empty() || subcommand == Some("list") {
            return Ok(words.to_vec());
        }
        return Err(misuse("-R needs an image's directory".into()));
    };
    if let Some(other) = images.iter().find(|other| !is_same_directory(image, other)) {
        return Err(misuse(format!("-R names two images, `{}` and `{}`", image.display(), other.display())));
    }

    let mut moved = words.to_vec();
    for occurrence in found.iter().rev().filter(|it| it.value.is_some()) {
        let other_options = (occurrence.before != b"-").then(|| OsStr::from_bytes(occurrence.before).to_owned());
        moved.splice(occurrence.index..=occurrence.index + usize::from(occurrence.value_is_next_word), other_options);
    }
    let mut option = OsString::from("-R=");
    option.push(image);
    moved.insert(1, option);
    Ok(moved)
}

fn is_image(directory: &Path) -> bool {
    // An absolute link at `var` is resolved within the image, which is not where it leads from here.
    let has_records =
        ["var/pkg", ".org.opensolaris,pkg"].iter().any(|it| directory.join(it).symlink_metadata().is_ok());
    !directory.as_os_str().is_empty() && (has_records || directory.join("var").is_symlink())
}

/// Refuses a command line of `pkg` in which the flag `-R` was probably meant to name an image.
pub(crate) fn check_flag(definition: &Command, words: &[OsString]) -> Result<(), clap::Error> {
    let (_, found) = scan(definition, words, Dialect::Pkg);
    for occurrence in found.iter().filter(|it| it.is_flag) {
        let next = words[occurrence.index + 1..].iter().find(|word| *word != "--").map(OsString::as_os_str);
        if let Some(image) = [occurrence.value, next].into_iter().flatten().map(Path::new).find(|it| is_image(it)) {
            return Err(misuse(format!(
                "`{0}` is an image, but after the subcommand -R does not name one; write `pkg -R {0} SUBCOMMAND`",
                image.display()
            )));
        }
    }
    Ok(())
}
