//! A package's list of actions.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use crate::attr::{self, setting};
use crate::{Action, Fmri, Kind, Problem, Problems, logical_lines, text};

/// Past this many faults, a file is not a manifest at all.
const MAX_PROBLEMS: usize = 1000;
/// The largest real packages have a sixth of this.
const MAX_ACTIONS: usize = 2_000_000;

/// The actions of one package, in the order that they were written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The actions.
    pub actions: Vec<Action>,
}

impl Manifest {
    /// Decodes and parses the bytes of `file`.
    pub fn read(file: &str, bytes: &[u8]) -> Result<Self, Problems> {
        Self::parse(file, &text::decode(file, bytes)?)
    }

    /// Parses text, reporting every faulty line.
    pub fn parse(file: &str, text: &str) -> Result<Self, Problems> {
        let (manifest, problems) = Self::parse_what_it_can(file, text);
        problems.or(manifest)
    }

    /// Parses just the actions of some types, which is much faster where the rest are files.
    pub fn parse_kinds(file: &str, text: &str, kinds: &[Kind]) -> Result<Self, Problems> {
        let (manifest, problems) =
            Self::parse_lines(file, text, |line| kinds.iter().any(|it| line.starts_with(it.name())));
        problems.or(manifest)
    }

    /// The actions that parse, and the faults of those that do not.
    pub fn parse_what_it_can(file: &str, text: &str) -> (Self, Problems) {
        Self::parse_lines(file, text, |_| true)
    }

    fn parse_lines(file: &str, text: &str, wanted: impl Fn(&str) -> bool) -> (Self, Problems) {
        let file: Arc<str> = file.into();
        let (mut actions, mut problems) = (Vec::new(), Vec::new());
        // Lines are counted before any is parsed, so that the refusal costs no memory.
        if text.len() > 2 * MAX_ACTIONS
            && let Some(line) = logical_lines(text).filter(|line| !line.is_blank()).nth(MAX_ACTIONS)
        {
            let message = format!("a manifest may have {MAX_ACTIONS} actions, and this is one more");
            return (Self::default(), Problem { origin: Some(line.origin(&file, 0)), message }.into());
        }
        for line in logical_lines(text).filter(|line| !line.is_blank() && wanted(line.text())) {
            match Action::from_line(&file, &line) {
                Ok(action) => actions.push(action),
                Err(problem) if problems.len() < MAX_PROBLEMS => problems.push(problem),
                Err(problem) => {
                    problems.push(Problem { message: "too many errors; the rest is not read".into(), ..problem });
                    break;
                }
            }
        }
        (Self { actions }, Problems(problems))
    }

    /// The actions of one type.
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Action> {
        self.actions.iter().filter(move |action| action.kind == kind)
    }

    /// The value of the first `set name=NAME`.
    pub fn setting(&self, name: &str) -> Option<&str> {
        self.actions.iter().find(|action| action.sets(name))?.get(attr::VALUE)
    }

    /// The package's name and version, from `pkg.fmri`.
    pub fn fmri(&self) -> Result<Fmri, Problem> {
        let absent = || Problem {
            origin: self.actions.first().and_then(|action| action.origin.clone()),
            message: "the manifest does not set pkg.fmri; add `set name=pkg.fmri value=NAME@VERSION`".into(),
        };
        let action = self.actions.iter().find(|action| action.sets(setting::FMRI)).ok_or_else(absent)?;
        action.get(attr::VALUE).unwrap_or_default().parse().map_err(|error| action.problem(error))
    }

    /// Makes `fmri` the first action, in place of any that was set.
    pub fn set_fmri(&mut self, fmri: &Fmri) {
        self.actions.retain(|action| !action.sets(setting::FMRI) && !action.sets(setting::OLD_FMRI));
        self.actions.insert(0, Action::setting(setting::FMRI, [fmri.to_string()]));
    }

    /// The values that it declares for each variant, by the variant's full name.
    pub fn declared_variants(&self) -> BTreeMap<&str, BTreeSet<&str>> {
        let mut declared: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for action in self.actions.iter().filter(|action| action.declares_variant()) {
            declared.entry(action.key()).or_default().extend(action.values(attr::VALUE));
        }
        declared
    }

    /// Adds a setting after those that the manifest starts with.
    pub(crate) fn add_setting(&mut self, setting: Action) {
        let after_settings = self.actions.iter().take_while(|action| action.kind == Kind::Set).count();
        self.actions.insert(after_settings, setting);
    }
}

impl FromIterator<Action> for Manifest {
    fn from_iter<I: IntoIterator<Item = Action>>(actions: I) -> Self {
        Self { actions: actions.into_iter().collect() }
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.actions.iter().try_for_each(|action| writeln!(f, "{action}"))
    }
}
