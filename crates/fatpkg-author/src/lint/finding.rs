//! What the checks report.

use std::fmt;

use fatpkg_manifest::{Fmri, Problem};

/// How serious a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "UPPERCASE")]
#[allow(missing_docs, reason = "they are pkglint's levels")]
pub enum Level {
    Debug,
    Info,
    Warning,
    Error,
    Critical,
}

impl Level {
    pub(super) const ALL: [Self; 5] = [Self::Debug, Self::Info, Self::Warning, Self::Error, Self::Critical];

    pub(super) fn name(self) -> &'static str {
        ["DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"][self as usize]
    }
}

/// Something that a check found.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// How serious it is.
    pub level: Level,
    /// The check's id, and perhaps a number for the case, as in `pkglint.action002.4`.
    pub id: String,
    /// The package, if it could be read.
    pub package: Option<Fmri>,
    /// The manifest's file, unless it came from a repository.
    pub file: Option<String>,
    /// The line in that file.
    pub line: Option<usize>,
    /// What is wrong.
    pub message: String,
}

impl Finding {
    /// That a manifest's file could not be opened or read.
    pub fn unreadable(file: &str, cause: impl fmt::Display) -> Self {
        let message = format!("cannot read the manifest: {cause}");
        Self { file: Some(file.to_owned()), ..Self::fatal("lint.manifest001", Problem { origin: None, message }) }
    }

    /// Whether it is serious enough to fail the run.
    pub fn is_failure(&self) -> bool {
        self.level >= Level::Error
    }

    pub(super) fn fatal(id: &str, Problem { origin, message }: Problem) -> Self {
        let (file, line) = origin.map(|origin| (origin.file.to_string(), origin.line)).unzip();
        Self { level: Level::Critical, id: id.to_owned(), package: None, file, line, message }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:33} ", format!("{} {}", self.level.name(), self.id))?;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        if let Some(fmri) = &self.package {
            write!(f, "{}: ", fmri.brief())?;
        }
        f.write_str(&self.message)
    }
}
