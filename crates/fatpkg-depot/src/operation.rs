//! The operations of pkg5's protocol, and how a path names one: `/[PUBLISHER/]OPERATION/VERSION/ARGUMENT`.

use std::str::FromStr;

use fatpkg_manifest::{BadValue, Publisher, text};
use percent_encoding::percent_decode_str;

use crate::Mode;
use crate::http_error::HttpError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Abandon,
    Add,
    Admin,
    Append,
    Catalog,
    Close,
    File,
    Index,
    Info,
    Manifest,
    Open,
    P5i,
    Publisher,
    Search,
    Status,
    Versions,
}

/// Each operation with its name, its versions, and the least mode that has it.
const OPERATIONS: [(Operation, &str, &[u8], Mode); 16] = [
    (Operation::Abandon, "abandon", &[0], Mode::Publishing),
    (Operation::Add, "add", &[0], Mode::Publishing),
    (Operation::Admin, "admin", &[0], Mode::Publishing),
    (Operation::Append, "append", &[0], Mode::Publishing),
    (Operation::Catalog, "catalog", &[1], Mode::ReadOnly),
    (Operation::Close, "close", &[0], Mode::Publishing),
    (Operation::File, "file", &[0, 1, 2], Mode::Mirror),
    (Operation::Index, "index", &[0], Mode::Publishing),
    (Operation::Info, "info", &[0], Mode::ReadOnly),
    (Operation::Manifest, "manifest", &[0, 1], Mode::ReadOnly),
    (Operation::Open, "open", &[0], Mode::Publishing),
    (Operation::P5i, "p5i", &[0], Mode::ReadOnly),
    (Operation::Publisher, "publisher", &[0, 1], Mode::Mirror),
    (Operation::Search, "search", &[0, 1], Mode::ReadOnly),
    (Operation::Status, "status", &[0], Mode::Mirror),
    (Operation::Versions, "versions", &[0], Mode::Mirror),
];

impl Operation {
    fn named(name: &str) -> Option<Self> {
        OPERATIONS.iter().find(|it| it.1 == name).map(|it| it.0)
    }

    pub(crate) fn least_mode(self) -> Mode {
        OPERATIONS[self as usize].3
    }

    pub(crate) fn is_offered(self, version: u8, mode: Mode, disabled: &[OperationFilter]) -> bool {
        let is_disabled = |it: &OperationFilter| it.operation == self && it.version.is_none_or(|own| own == version);
        OPERATIONS[self as usize].2.contains(&version) && mode >= self.least_mode() && !disabled.iter().any(is_disabled)
    }
}

/// The answer to `versions/0`.
pub(crate) fn versions(mode: Mode, disabled: &[OperationFilter]) -> String {
    let mut text = format!("pkg-server fatpkg-{}\n", env!("CARGO_PKG_VERSION"));
    for (operation, name, versions, _) in OPERATIONS {
        let offered = versions.iter().filter(|version| operation.is_offered(**version, mode, disabled));
        let offered: String = offered.map(|version| format!(" {version}")).collect();
        if !offered.is_empty() {
            text += &format!("{name}{offered}\n");
        }
    }
    text
}

/// An operation, or one version of it: `search` or `search/1`.
#[derive(Clone, Copy, Debug)]
pub struct OperationFilter {
    operation: Operation,
    version: Option<u8>,
}

impl FromStr for OperationFilter {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (name, version) = text.trim().split_once('/').unwrap_or((text.trim(), "*"));
        let hint = text::suggestion(name, OPERATIONS.map(|it| it.1));
        let bad = || BadValue::new(text, "an operation", format!("expected one such as search or search/1{hint}"));
        let operation = Operation::named(name).ok_or_else(bad)?;
        let version = if version == "*" { None } else { Some(version.parse().map_err(|_| bad())?) };
        Ok(Self { operation, version })
    }
}

/// What a path asks for.
pub(crate) struct Call {
    pub(crate) publisher: Option<Publisher>,
    pub(crate) operation: Operation,
    pub(crate) version: u8,
    /// The rest of the path, decoded.
    pub(crate) argument: String,
}

impl Call {
    pub(crate) fn parse(path: &str) -> Result<Self, HttpError> {
        fn step(path: &str) -> (&str, &str) {
            let path = path.trim_start_matches('/');
            path.split_once('/').unwrap_or((path, ""))
        }
        let operation = |path| {
            let (name, rest) = step(path);
            let (version, argument) = step(rest);
            Some((Operation::named(name)?, version.parse().ok()?, argument))
        };
        let unknown = || HttpError::not_found("there is no such page or operation");
        let (publisher, (operation, version, argument)) = match (operation(path), step(path)) {
            (Some(found), _) => (None, found),
            (None, (first, rest)) => {
                (Some(first.parse().map_err(|_| unknown())?), operation(rest).ok_or_else(unknown)?)
            }
        };
        let argument =
            percent_decode_str(argument).decode_utf8().map_err(|_| HttpError::bad("the path is not UTF-8"))?;
        Ok(Self { publisher, operation, version, argument: argument.into_owned() })
    }
}
