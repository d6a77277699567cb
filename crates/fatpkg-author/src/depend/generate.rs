//! From a package's files to the files that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use fatpkg_manifest::{Action, Kind, Manifest, Problem, attr};
use rayon::prelude::*;

use super::delivered::Delivered;
use super::need::{DEFAULT_RUN_PATH, REASON, candidates, join, need_path, normalized, set_full_paths, split_path};
use super::smf::{Bundle, Services};
use super::{elf, python, script, smf};
use crate::cases::{Cases, declared_variants, undeclared_tags, values_to_try};
use crate::regex::Regex;
use crate::source::read_bytes;

const RUN_PATH: &str = "pkg.depend.runpath";
const BYPASS: &str = "pkg.depend.bypass-generate";

/// How to find what a package's files need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Generator {
    /// Where the files are, in the order to try.
    pub directories: Vec<PathBuf>,
    /// The values of each token in run paths, by its name without the `$`.
    pub tokens: BTreeMap<String, Vec<String>>,
    /// Directories to search in place of the usual ones, unless the manifest names its own.
    pub run_path: Vec<String>,
    /// Whether needs that the package meets itself are listed too.
    pub keep_internal: bool,
    /// The root of an installed system, whose SMF services may be required.
    pub system: Option<PathBuf>,
}

/// What a package needs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Generated {
    /// The `depend` actions, sorted, and then any `set` actions.
    pub actions: Vec<Action>,
    /// The sorts of file that could not be analysed, each with the path of one.
    pub not_analysed: BTreeMap<&'static str, String>,
    /// What may be wrong.
    pub warnings: Vec<Problem>,
    /// What kept a file from being analysed in full.
    pub errors: Vec<Problem>,
}

/// What one action needs.
#[derive(Default)]
struct Analysis {
    needs: Vec<Action>,
    bypassed: Vec<String>,
    services: Vec<String>,
    not_analysed: Option<&'static str>,
    warning: Option<String>,
    faults: Vec<String>,
}

/// The compiled values of `pkg.depend.bypass-generate`. A distribution's transforms put the same few on every file.
struct Bypasses<'a>(BTreeMap<&'a str, Result<Regex, String>>);

fn bypass_pattern(value: &str) -> Result<Regex, String> {
    let anywhere = if value.contains(['*', '?', '/']) { "" } else { ".*/" };
    let end = if value.ends_with('$') { "" } else { "$" };
    Regex::new(&format!("{anywhere}{value}{end}")).map_err(|fault| format!("{BYPASS}: {fault}"))
}

impl Bypasses<'_> {
    fn covers(&self, values: &[&str], path: &str) -> Result<bool, String> {
        let plain = normalized(path);
        for (value, pattern) in values.iter().filter_map(|value| self.0.get_key_value(value)) {
            let pattern = pattern.as_ref().map_err(String::clone)?;
            if *value == path || pattern.matches_start(path)? || plain != path && pattern.matches_start(&plain)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

struct Job<'a> {
    generator: &'a Generator,
    /// The package's own `pkg.depend.*` settings, as the attributes of an action.
    defaults: Action,
    bypasses: Bypasses<'a>,
    services: OnceLock<Services>,
}

/// `$ORIGIN` cannot be given a value.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("cannot set ORIGIN, which is each file's own directory")]
#[non_exhaustive]
pub struct ReservedToken;

impl Generator {
    /// Adds a value for a token in run paths, named with or without its `$`.
    pub fn add_token(&mut self, name: &str, value: &str) -> Result<(), ReservedToken> {
        let name = name.trim_start_matches('$');
        if name == "ORIGIN" {
            return Err(ReservedToken);
        }
        self.tokens.entry(name.to_owned()).or_default().push(value.to_owned());
        Ok(())
    }

    /// Reads the files of `manifest`.
    pub fn generate(&self, manifest: &Manifest) -> Generated {
        let mut defaults = Action::new(Kind::Set);
        for setting in manifest.actions.iter().filter(|action| action.sets(RUN_PATH) || action.sets(BYPASS)) {
            for value in setting.values(attr::VALUE) {
                defaults.add(setting.key(), value);
            }
        }
        let patterns =
            manifest.actions.iter().flat_map(|it| it.values(if it.sets(BYPASS) { attr::VALUE } else { BYPASS }));
        let patterns = BTreeSet::from_iter(patterns).into_iter().map(|value| (value, bypass_pattern(value)));
        let job = Job { generator: self, defaults, bypasses: Bypasses(patterns.collect()), services: OnceLock::new() };
        let analyses: Vec<Analysis> = manifest.actions.par_iter().map(|action| job.analyse(action)).collect();

        let (mut result, declared) = (Generated::default(), declared_variants(manifest));
        let tags = manifest.actions.iter().flat_map(Action::variant_tags);
        let cases = match Cases::new(manifest, &values_to_try(tags, &declared)) {
            Ok(cases) => cases,
            Err(message) => return Generated { errors: vec![Problem { origin: None, message }], ..result },
        };
        let mut delivered = Delivered::default();
        delivered.add(0, manifest);
        let (mut found, mut bypassed, mut services) = (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
        for (action, analysis) in manifest.actions.iter().zip(analyses) {
            let about = |message: String| action.problem(format!("{}: {message}", action.key()));
            result.errors.extend(analysis.faults.into_iter().map(about));
            result.warnings.extend(analysis.warning.into_iter().chain(undeclared_tags(action, &declared)).map(about));
            if let Some(sort) = analysis.not_analysed {
                result.not_analysed.entry(sort).or_insert_with(|| action.key().to_owned());
            }
            bypassed.extend(analysis.bypassed);
            services.extend(analysis.services);
            for need in analysis.needs {
                let external = self.confined(need.with(REASON, action.key()), action, &cases, &delivered);
                found.extend(external.into_iter().map(|need| (need.to_string(), need)));
            }
        }
        result.actions.extend(found.into_values());
        let settings = [("pkg.debug.depend.bypassed", bypassed), (smf::SMF_FMRI, services)];
        let settings = settings.into_iter().filter(|(_, values)| !values.is_empty());
        result.actions.extend(settings.map(|(name, values)| Action::setting(name, values)));
        result
    }

    /// `need`, tagged for the variants and flavors in which `source` is there and the package does not meet it.
    fn confined(&self, mut need: Action, source: &Action, cases: &Cases, delivered: &Delivered<'_>) -> Vec<Action> {
        let unmet = cases.admitting(source).filter(|(_, case)| {
            self.keep_internal || delivered.routes(&need, &|entry| case.admits(entry.action)).is_empty()
        });
        let unmet: BTreeSet<usize> = unmet.map(|(number, _)| number).collect();
        for (name, value) in source.variant_tags() {
            need.add(name, value);
        }
        if unmet.len() == cases.admitting(source).count() {
            for flavor in source.values(attr::FLAVOR) {
                need.add(attr::FLAVOR, flavor);
            }
            return vec![need];
        }
        let tagged = |tags: Vec<(&str, &str)>| {
            let mut need = need.clone();
            for (name, value) in tags {
                need.set(name, value);
            }
            need
        };
        cases.tags_for(&unmet).into_iter().map(tagged).collect()
    }
}

impl Job<'_> {
    fn analyse(&self, action: &Action) -> Analysis {
        let mut analysis = Analysis::default();
        match (action.kind(), action.target()) {
            (Kind::File, _) => {
                if let Err(fault) = self.analyse_file(action, &mut analysis) {
                    analysis.faults.push(fault);
                }
            }
            (Kind::Hardlink, Some(target)) => {
                analysis.needs.push(need_path("hardlink", &normalized(&join(split_path(action.key()).0, target))));
            }
            _ => {}
        }
        analysis
    }

    /// An action's values for a `pkg.depend.*` attribute, or else the package's.
    fn setting<'a>(&'a self, action: &'a Action, name: &str) -> Vec<&'a str> {
        let holder = if action.has(name) { action } else { &self.defaults };
        holder.values(name).collect()
    }

    fn run_path(&self, action: &Action) -> Result<Vec<String>, String> {
        let directories = match self.setting(action, RUN_PATH)[..] {
            [] => self.generator.run_path.clone(),
            [list] if list.trim_matches(':').is_empty() => return Err(format!("{RUN_PATH} names no directory")),
            [list] => list.split(':').filter(|directory| !directory.is_empty()).map(str::to_owned).collect(),
            _ => return Err(format!("{RUN_PATH} has several values; give one, with `:` between directories")),
        };
        match directories.iter().filter(|directory| *directory == DEFAULT_RUN_PATH).count() {
            0 | 1 => Ok(directories),
            _ => Err(format!("{RUN_PATH} has {DEFAULT_RUN_PATH} more than once")),
        }
    }

    fn locate(&self, action: &Action) -> Result<PathBuf, String> {
        let (name, directories) = (action.payload().unwrap_or(action.key()), &self.generator.directories);
        let mut places = directories.iter().map(|directory| directory.join(name.trim_start_matches('/')));
        places.find(|path| path.is_file()).ok_or_else(|| {
            let searched: Vec<String> =
                directories.iter().map(|directory| format!("`{}`", directory.display())).collect();
            format!("the file `{name}` is not in {}", searched.join(" or "))
        })
    }

    fn analyse_file(&self, action: &Action, analysis: &mut Analysis) -> Result<(), String> {
        let (path, on_disk, run_path) = (action.key(), self.locate(action)?, self.run_path(action)?);
        let bypass = self.setting(action, BYPASS);
        if bypass.iter().any(|value| matches!(*value, ".*" | "^.*$")) {
            analysis.bypassed.push(format!("{path}:.*"));
            return Ok(());
        }
        let unreadable = |error| format!("cannot read `{}`: {error}", on_disk.display());
        let (file, mut start) = (File::open(&on_disk).map_err(unreadable)?, Vec::new());
        (&file).take(4096).read_to_end(&mut start).map_err(unreadable)?;
        let mut needs = Vec::new();
        if start.starts_with(b"\x7fELF") {
            needs = elf::needs(&file, path, &run_path, &self.generator.tokens, &mut analysis.faults)?;
        } else if let Some(rest) = start.strip_prefix(b"#!") {
            let line = String::from_utf8_lossy(
                rest.split(|byte| matches!(byte, b'\n' | b'\r' | 0)).next().unwrap_or_default(),
            );
            needs = script_needs(action, &line, &on_disk, &run_path, analysis);
        } else if smf::is_service_manifest(path) {
            let roots = self.generator.directories.iter().chain(&self.generator.system);
            let bundle = Bundle::read(&on_disk)?;
            needs = bundle.needs(path, self.services.get_or_init(|| Services::below(roots)), &mut analysis.faults);
            analysis.services.extend(bundle.0.into_keys());
        } else {
            analysis.not_analysed = Some(if start.is_empty() {
                "empty file"
            } else if path.ends_with(".xml") {
                "XML document"
            } else {
                "unknown"
            });
        }
        for mut need in needs {
            let (mut kept, before) = (Vec::new(), analysis.bypassed.len());
            for path in candidates(&need) {
                if self.bypasses.covers(&bypass, &path)? {
                    analysis.bypassed.push(path);
                } else {
                    kept.push(path);
                }
            }
            if analysis.bypassed.len() > before {
                set_full_paths(&mut need, &kept);
            }
            if !kept.is_empty() {
                analysis.needs.push(need);
            }
        }
        Ok(())
    }
}

/// What a file needs whose first line is `#!` and then `line`.
fn script_needs(action: &Action, line: &str, file: &Path, run_path: &[String], analysis: &mut Analysis) -> Vec<Action> {
    let is_executable = action.mode().is_ok_and(|mode| mode.bits() & 0o111 != 0);
    let mut needs = Vec::new();
    if is_executable {
        match script::interpreter(line) {
            Ok(need) => needs.push(need),
            Err(fault) => analysis.faults.push(fault),
        }
    }
    if !line.contains("python") {
        return needs;
    }
    match python::version(if is_executable { line } else { "" }, action.key()) {
        Ok(Some(version)) => match python_needs(file, action.key(), version, run_path) {
            Ok(imports) => needs.extend(imports),
            Err(fault) => analysis.faults.push(fault),
        },
        Ok(None) if is_executable => {
            let message = "its imports are not analysed, since neither its path nor its `#!` line has `pythonX.Y`";
            analysis.warning = Some(message.to_owned());
        }
        Ok(None) => {}
        Err(fault) => analysis.faults.push(fault),
    }
    needs
}

fn python_needs(file: &Path, path: &str, version: &str, run_path: &[String]) -> Result<Vec<Action>, String> {
    let source = read_bytes(file).map_err(|error| error.to_string())?;
    let source = String::from_utf8_lossy(&source).replace("\r\n", "\n").replace('\r', "\n");
    python::needs(&source, path, version, run_path)
}
