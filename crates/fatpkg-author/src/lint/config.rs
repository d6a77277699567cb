//! `pkglintrc`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use fatpkg_manifest::text::{self, IniEntry, near_miss, suggestion};
use fatpkg_manifest::{Fmri, Problem};

use super::families::FAMILIES;
use super::finding::Level;
use crate::source::read_bytes;

const SYSTEM_CONFIG: &str = "/usr/share/lib/pkg/pkglintrc";
const USUAL_CATEGORIES: &str = "/usr/share/lib/pkg/opensolaris.org.sections";
const KEYS: [&str; 8] = [
    "do_pub_checks",
    "extension_path",
    "ignore_different_publishers",
    "info_classification_path",
    "log_level",
    "pkglint.exclude",
    "use_progress_tracker",
    "version.pattern",
];

/// The categories of each section; `None` for a section that lists none.
pub(super) type Categories = BTreeMap<String, Option<Vec<String>>>;

/// Which checks run, and how.
#[derive(Clone, Debug)]
pub struct Config {
    /// The least serious findings that are reported.
    pub level: Level,
    pub(super) checks_publication: bool,
    pub(super) reports_waived: bool,
    ignores_publishers: bool,
    values: BTreeMap<String, String>,
    categories: std::sync::OnceLock<Option<Result<Categories, String>>>,
}

impl Default for Config {
    fn default() -> Self {
        let (values, categories) = Default::default();
        Self {
            level: Level::Info,
            checks_publication: true,
            reports_waived: true,
            ignores_publishers: true,
            values,
            categories,
        }
    }
}

fn parse_boolean(value: &str) -> Result<bool, String> {
    match value.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("expected True or False, found `{value}`")),
    }
}

impl Config {
    /// The files to [`read`](Self::read) if none is named: the system's and then the user's, where they exist.
    pub fn default_files() -> Vec<PathBuf> {
        let personal = std::env::home_dir().map(|home| home.join(".pkglintrc"));
        [PathBuf::from(SYSTEM_CONFIG)].into_iter().chain(personal).filter(|path| path.exists()).collect()
    }

    /// Lays the decoded text of a `pkglintrc` over these settings, and returns warnings about it.
    pub fn read(&mut self, file: &str, text: &str) -> Result<Vec<Problem>, Problem> {
        let sections = text::ini(file, text)?;
        if !sections.iter().any(|(name, _)| name == "pkglint") {
            let misspelled = sections.iter().find(|(name, _)| near_miss(name, ["pkglint"]).is_some());
            let hint = misspelled.map(|(name, _)| format!("; did you mean it by `[{name}]`?")).unwrap_or_default();
            return Err(Problem { origin: None, message: format!("`{file}` has no `[pkglint]` section{hint}") });
        }
        let entries = |wanted| sections.iter().filter(move |(name, _)| name == wanted).flat_map(|(_, entries)| entries);
        let mut warnings = Vec::new();
        for IniEntry { name, value, origin, .. } in entries("DEFAULT").chain(entries("pkglint")) {
            let problem = |message| Problem { origin: Some(origin.clone()), message };
            if let Some(warning) = self.set(&name.to_lowercase(), value).map_err(problem)? {
                warnings.push(problem(warning));
            }
        }
        Ok(warnings)
    }

    /// Returns a warning, if there is cause for one.
    fn set(&mut self, key: &str, value: &str) -> Result<Option<String>, String> {
        self.values.insert(key.to_owned(), value.to_owned());
        match key {
            "log_level" => {
                let level = Level::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(value));
                let hint = || suggestion(value, ["debug", "info", "warning", "error", "critical"]);
                self.level = level.ok_or_else(|| {
                    format!("expected only DEBUG, INFO, WARNING, ERROR or CRITICAL, found `{value}`{}", hint())
                })?;
            }
            "do_pub_checks" => self.checks_publication = parse_boolean(value)?,
            "ignore_different_publishers" => self.ignores_publishers = parse_boolean(value)?,
            "pkglint001.5.report-linted" => self.reports_waived = parse_boolean(value)?,
            _ if key.starts_with("pkglint.ext.") && !FAMILIES.iter().any(|(_, module, _)| *module == value) => {
                return Ok(Some(format!("the Python plug-in `{value}` is not run; the built-in checks are")));
            }
            _ if !KEYS.contains(&key) => {
                return Ok(
                    near_miss(key, KEYS).map(|meant| format!("`{key}` is not a setting; did you mean `{meant}`?"))
                );
            }
            _ => {}
        }
        Ok(None)
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    /// Whether `new` is `old` or a later version of it, whatever their timestamps.
    pub(super) fn supersedes(&self, new: &Fmri, old: &Fmri) -> bool {
        let versions = new.version().zip(old.version());
        new.name() == old.name()
            && (self.ignores_publishers || new.publisher() == old.publisher())
            && versions.is_none_or(|(new, old)| new.at(None).is_at_least(&old.at(None)))
    }

    /// The known classifications, or why they cannot be read. Only illumos systems have the usual file.
    pub(super) fn categories(&self) -> Option<&Result<Categories, String>> {
        let path = self.get("info_classification_path").unwrap_or(USUAL_CATEGORIES);
        let read = || {
            let bytes = read_bytes(Path::new(path)).map_err(|error| format!("cannot read `{path}`: {error}"))?;
            let sections =
                text::decode(path, &bytes).and_then(|it| text::ini(path, &it)).map_err(|it| it.to_string())?;
            let listed = |entries: Vec<IniEntry>| {
                let list = entries.into_iter().find(|entry| entry.name == "category")?.value;
                Some(list.split(',').map(|category| category.trim().to_owned()).collect())
            };
            let categories: Categories = sections.into_iter().map(|(name, entries)| (name, listed(entries))).collect();
            if categories.is_empty() { Err(format!("`{path}` has no sections")) } else { Ok(categories) }
        };
        self.categories.get_or_init(|| (path != USUAL_CATEGORIES || Path::new(path).exists()).then(read)).as_ref()
    }
}
