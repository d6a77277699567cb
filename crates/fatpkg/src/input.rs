//! Reading what the user names on the command line.

use std::io::Read;
use std::path::Path;

use fatpkg_manifest::{attr, text};
use fatpkg_repo::{Property, PropertyValue};
use miette::{Context, IntoDiagnostic};

/// A user's text file, decoded.
pub(crate) struct Input {
    /// How messages name it.
    pub(crate) name: String,
    pub(crate) text: String,
}

impl Input {
    /// Reads a file, or standard input for `-`.
    pub(crate) fn read(path: &Path) -> miette::Result<Self> {
        let (name, read) = bytes(path);
        let bytes = read.into_diagnostic().wrap_err_with(|| format!("cannot read `{name}`"))?;
        let text = text::decode(&name, &bytes).into_diagnostic()?.into_owned();
        Ok(Self { name, text })
    }
}

/// Parses `NAME=VALUE`.
pub(crate) fn assignment(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').map(|(name, value)| (name.trim(), value.trim())).filter(|it| !it.0.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or_else(|| "expected NAME=VALUE".to_owned())
}

/// Parses `NAME=VALUE`, where the value may not be empty.
pub(crate) fn variant(text: &str) -> Result<(String, String), String> {
    assignment(text).ok().filter(|it| !it.1.is_empty()).ok_or_else(|| "expected NAME=VALUE, as in arch=i386".to_owned())
}

/// Parses `NAME=true` or `NAME=false`.
pub(crate) fn facet(text: &str) -> Result<(String, bool), String> {
    let (name, value) = assignment(text)?;
    Ok((name, attr::boolean(&value).ok_or("expected NAME=true or NAME=false")?))
}

/// A repository's property, as `SECTION.NAME=VALUE`.
pub(crate) fn property(text: &str) -> Result<Property, String> {
    let (name, value) = assignment(text)?;
    let (section, name) = name.split_once(['.', '/']).ok_or("expected SECTION.NAME=VALUE")?;
    Ok(Property { section: section.into(), name: name.into(), value: PropertyValue::Text(value) })
}

/// A file or, for `-`, standard input: its name in messages, and as much of it as `text::decode` needs to see.
pub(crate) fn bytes(path: &Path) -> (String, std::io::Result<Vec<u8>>) {
    let read = |source: &mut dyn Read| {
        let mut bytes = Vec::new();
        source.take(text::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    match path == Path::new("-") {
        true => ("<stdin>".to_owned(), read(&mut std::io::stdin())),
        false => (path.display().to_string(), std::fs::File::open(path).and_then(|mut file| read(&mut file))),
    }
}

/// A file that is there, or `-`.
pub(crate) fn existing_file(name: &str) -> Result<std::path::PathBuf, &'static str> {
    let path = Path::new(name);
    if name == "-" || path.exists() && !path.is_dir() { Ok(path.into()) } else { Err("there is no such file") }
}
