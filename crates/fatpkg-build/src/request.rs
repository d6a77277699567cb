//! How users say what to build, and what becomes of it.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::error::{BuildError, Result};
use crate::options::parse_condition;

/// What becomes of the requested packages once they are published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Install {
    /// They take the place of the installed versions.
    #[default]
    Replace,
    /// They are installed beside those.
    KeepExisting,
    /// Nothing that was built is installed.
    Skip,
}

/// A package to build: `NAME`, `NAME@VERSION`, or either with options, as in `NAME[ssl,!gtk]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BuildRequest {
    pub(crate) name: String,
    pub(crate) version: Option<String>,
    pub(crate) options: BTreeMap<String, bool>,
}

impl FromStr for BuildRequest {
    type Err = BuildError;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || BuildError::Refused("expected NAME, NAME@VERSION or NAME[OPTION,!OPTION]".into());
        let (package, options) = text.split_once('[').unwrap_or((text, "]"));
        let options = options.strip_suffix(']').ok_or_else(malformed)?.split(',').map(str::trim);
        // A build's flavor can be given as it is printed.
        let options = options.map(|option| option.trim_start_matches('~'));
        let options =
            options.filter(|it| !it.is_empty()).map(parse_condition).map(|(name, is_on)| (name.to_owned(), is_on));
        let (name, version) = package.split_once('@').map_or((package, None), |it| (it.0, Some(it.1.to_owned())));
        Ok(Self { name: name.to_owned(), version, options: options.collect() })
    }
}
