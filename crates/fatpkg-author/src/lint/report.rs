//! Collecting one package's findings, less those that `pkg.linted` waives.

use std::fmt::Display;

use fatpkg_manifest::{Action, Kind, Origin, attr};

use super::finding::{Finding, Level};
use super::index::Index;
use super::package::Package;
use crate::source::naming_action;

pub(super) const LINTED: &str = "pkg.linted";

pub(super) struct Report<'a> {
    pub(super) index: &'a Index<'a>,
    pub(super) package: &'a Package,
    /// The package's own `pkg.linted*` settings that are true.
    waivers: Vec<&'a str>,
    /// The id of the check that is running.
    pub(super) check: &'static str,
    findings: Vec<Finding>,
}

/// Whether `pkg.linted`, or `pkg.linted.` and the start of an id, covers `id`.
fn covers(name: &str, id: &str) -> bool {
    name.strip_prefix(LINTED)
        .is_some_and(|rest| rest.is_empty() || rest.strip_prefix('.').is_some_and(|it| id.starts_with(it)))
}

impl<'a> Report<'a> {
    pub(super) fn new(index: &'a Index<'a>, package: &'a Package) -> Self {
        let settings = package.manifest.of_kind(Kind::Set).filter(|action| action.is_true(attr::VALUE));
        let waivers = settings.map(Action::key).filter(|name| name.starts_with(LINTED)).collect();
        let mut report = Self { index, package, waivers, check: "pkglint001", findings: Vec::new() };
        report.add_unwaived(Level::Debug, ".3", None, "checking");
        report
    }

    pub(super) fn finish(mut self) -> Vec<Finding> {
        self.findings.retain(|finding| finding.level >= self.index.config.level);
        self.findings.sort_by_key(|finding| finding.line);
        self.findings
    }

    /// Whether `action` itself waives a case, such as `.2`, of the running check.
    pub(super) fn is_waived(&self, case: &str, action: &Action) -> bool {
        let waivers = action.attributes().filter(|it| it.0.starts_with(LINTED) && attr::boolean(it.1) == Some(true));
        waivers.into_iter().any(|(name, _)| covers(name, &format!("{}{case}", self.check)))
    }

    /// The value of a parameter of the running check: the package's, else the action's, else the configured one.
    pub(super) fn parameter(&self, name: &str, action: &'a Action) -> Vec<&'a str> {
        let key = format!("{}{name}", self.check);
        let attribute = format!("pkg.lint.{key}");
        let values: Vec<&str> = match self.package.setting(&attribute) {
            Some(setting) => setting.values(attr::VALUE).collect(),
            None if action.get(&attribute).is_some() => action.values(&attribute).collect(),
            None => self.index.config.get(&key).into_iter().collect(),
        };
        values.into_iter().flat_map(str::split_whitespace).collect()
    }

    pub(super) fn error(&mut self, case: &str, action: impl Into<Option<&'a Action>>, message: impl Display) {
        self.add(Level::Error, case, action.into(), message);
    }

    pub(super) fn warning(&mut self, case: &str, action: impl Into<Option<&'a Action>>, message: impl Display) {
        self.add(Level::Warning, case, action.into(), message);
    }

    pub(super) fn add(&mut self, level: Level, case: &str, action: Option<&Action>, message: impl Display) {
        let is_waived = action.is_some_and(|action| self.is_waived(case, action));
        self.add_at(level, case, action.and_then(Action::origin), is_waived, message);
    }

    pub(super) fn add_at(
        &mut self,
        level: Level,
        case: &str,
        at: Option<&Origin>,
        is_waived: bool,
        message: impl Display,
    ) {
        let id = format!("{}{case}", self.check);
        if !is_waived && !self.waivers.iter().any(|name| covers(name, &id)) {
            self.push(level, id, at, message.to_string());
        } else if self.index.config.reports_waived && level >= self.index.config.level {
            self.push(Level::Info, "pkglint001.5".into(), at, format!("waived: {id} {message}"));
        }
    }

    pub(super) fn add_unwaived(&mut self, level: Level, case: &str, action: Option<&Action>, message: impl Display) {
        self.push(level, format!("{}{case}", self.check), action.and_then(Action::origin), message.to_string());
    }

    fn push(&mut self, level: Level, id: String, at: Option<&Origin>, message: String) {
        // A published manifest has no file that the user could open.
        let at = if self.package.is_published {
            None
        } else {
            at.or_else(|| naming_action(&self.package.manifest)?.origin())
        };
        let (file, line) = at.map(|origin| (origin.file.to_string(), origin.line)).unzip();
        self.findings.push(Finding { level, id, package: Some(self.package.fmri.clone()), file, line, message });
    }
}
