//! What an action and a package must have before they are published or installed.

use std::fmt::Display;
use std::str::FromStr;

use crate::attr::{self, Attribute, Mark, Occurs, Type, setting};
use crate::parse::missing;
use crate::{Action, DependKind, Dependency, ImagePath, Kind, Manifest, Mode, Problem, Problems, Timestamp, Version};

fn fault_in<T: FromStr<Err: Display>>(value: Option<&str>) -> Option<String> {
    value?.parse::<T>().err().map(|error| error.to_string())
}

fn type_fault(attribute: &Attribute, value: &str) -> Option<String> {
    match attribute.value {
        Type::Number if value.parse::<i64>().is_err() => {
            Some(format!("`{}` must be a whole number, not `{value}`", attribute.name))
        }
        Type::Mode => fault_in::<Mode>(Some(value)),
        Type::Timestamp => fault_in::<Timestamp>(Some(value)),
        Type::Version => fault_in::<Version>(Some(value)),
        // pkg5 publishes any word for the last three, and each has a meaning.
        Type::Number | Type::Text | Type::Boolean | Type::Preserve | Type::Overlay => None,
    }
}

impl Action {
    /// Everything that keeps this action from being installed.
    pub fn problems(&self) -> Vec<Problem> {
        let mut faults = self.attribute_faults();
        match self.kind {
            Kind::Link | Kind::Hardlink => faults.extend(self.mediation_fault()),
            Kind::User | Kind::Group => faults.extend(self.account_fault()),
            _ => {}
        }
        if self.kind.has_path() {
            let target = self.target().filter(|_| self.kind == Kind::Hardlink);
            let checked =
                ImagePath::from_str(self.key()).and_then(|path| target.map(|to| path.resolve(to)).transpose());
            faults.extend(checked.err().map(|error| error.to_string()));
        }
        let mut problems: Vec<Problem> = faults.into_iter().map(|fault| self.problem(fault)).collect();
        if self.kind == Kind::Depend {
            problems.extend(Dependency::try_from(self).err());
        }
        problems
    }

    fn attribute_faults(&self) -> Vec<String> {
        let known = attr::of(self.kind);
        let mut faults = Vec::new();
        for attribute in known.iter().filter(|attribute| attribute.occurs == Occurs::Required) {
            if self.get(attribute.name).is_none_or(|value| value.trim().is_empty()) {
                faults.push(missing(self, attribute.name));
            }
        }
        for run in self.attributes.chunk_by(|a, b| a.0 == b.0) {
            let (name, value) = (run[0].0.as_str(), run[0].1.as_str());
            let attribute = known.iter().find(|attribute| attribute.name == name);
            let is_single = attribute.is_some_and(|attribute| attribute.occurs != Occurs::Many)
                || attr::is_facet(name)
                || attr::is_variant(name)
                || name == attr::VALUE && self.kind == Kind::Set && setting::is_single(self.key());
            if is_single && run.len() > 1 {
                faults.push(format!("`{name}` may be given only once"));
            }
            if let Some(attribute) = attribute {
                faults.extend(type_fault(attribute, value));
            }
        }
        let breaks_line = |text: &str| memchr::memchr3(b'\n', b'\r', 0, text.as_bytes()).is_some();
        if let Some((name, _)) = self.attributes().find(|(_, value)| breaks_line(value)) {
            faults.push(format!("`{name}` holds a line break or NUL, which a manifest cannot express"));
        }
        faults
    }

    fn mediation_fault(&self) -> Option<String> {
        let [mediator, version, implementation, priority] =
            [attr::MEDIATOR, attr::MEDIATOR_VERSION, attr::MEDIATOR_IMPLEMENTATION, attr::MEDIATOR_PRIORITY]
                .map(|name| self.get(name));
        let Some(mediator) = mediator else {
            return version.or(implementation).or(priority).map(|_| missing(self, attr::MEDIATOR));
        };
        let (name, its_version) = match implementation.and_then(|text| text.rsplit_once('@')) {
            Some((name, version)) => (Some(name), Some(version)),
            None => (implementation, None),
        };
        let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if let Some(word) = [Some(mediator), name].into_iter().flatten().find(|word| !is_word(word)) {
            Some(format!("`{word}` cannot name a mediator or implementation: use letters, digits and `-`"))
        } else if version.is_none() && implementation.is_none() {
            Some("a mediated link needs `mediator-version` or `mediator-implementation`".into())
        } else if let Some(other) = priority.filter(|priority| !matches!(*priority, "site" | "vendor")) {
            Some(format!("`mediator-priority` is `site` or `vendor`, not `{other}`"))
        } else {
            fault_in::<Version>(version).or_else(|| fault_in::<Version>(its_version))
        }
    }

    /// These values become fields of `etc/passwd` and `etc/group`, where a separator would forge other fields.
    fn account_fault(&self) -> Option<String> {
        self.attributes().find_map(|(name, value)| {
            let wrong = match name {
                attr::USERNAME | attr::GROUPNAME | attr::GROUP | attr::GROUP_LIST => {
                    value.is_empty() || value.starts_with(['+', '-', '#']) || value.contains([':', ',', ' ', '\t'])
                }
                attr::PASSWORD | attr::GCOS_FIELD | attr::HOME_DIR | attr::LOGIN_SHELL => value.contains(':'),
                attr::UID | attr::GID => value.parse::<i64>().is_ok_and(|id| !(0..i64::from(u32::MAX)).contains(&id)),
                _ => false,
            };
            wrong.then(|| format!("`{value}` cannot be the `{name}` of an account"))
        })
    }
}

impl Manifest {
    /// Everything that keeps this package from being published, apart from its FMRI and payloads.
    pub fn problems(&self) -> Problems {
        let mut problems: Vec<Problem> = self.actions.iter().flat_map(Action::problems).collect();
        let marked = |mark| self.actions.iter().find(|action| action.mark() == Some(mark));
        let (obsolete, renamed) = (marked(Mark::Obsolete), marked(Mark::Renamed));
        if let Some(mark) = renamed {
            if obsolete.is_some() {
                problems.push(mark.problem("a package cannot be both obsolete and renamed"));
            } else if !self.actions.iter().any(|action| action.depend_kind() == Some(DependKind::Require)) {
                problems.push(mark.problem("a renamed package needs a `depend type=require` on its new name"));
            }
        }
        for action in self.actions.iter().filter(|action| !matches!(action.kind, Kind::Set | Kind::Signature)) {
            if obsolete.is_some() {
                problems.push(action.problem(format!("an obsolete package cannot have a {} action", action.kind)));
            } else if renamed.is_some() && action.kind != Kind::Depend {
                problems.push(action.problem(format!("a renamed package cannot have a {} action", action.kind)));
            }
        }
        problems.extend(self.flavor_problems());
        Problems(problems)
    }
}
