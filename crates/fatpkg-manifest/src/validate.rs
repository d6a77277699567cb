//! What an action and a package must have before they are published or installed.

use std::fmt::Display;
use std::str::FromStr;

use crate::parse::missing;
use crate::{Action, Dependency, ImagePath, Kind, Manifest, Mode, Problem, Problems, Timestamp, Version};

/// Attribute names, separated by spaces.
struct Rules {
    required: &'static str,
    single: &'static str,
    numeric: &'static str,
}

fn rules(kind: Kind) -> Rules {
    let (required, single, numeric) = match kind {
        Kind::File => (
            "mode owner group",
            "mode owner group chash preserve overlay elfarch elfbits elfhash original_name preserve-version timestamp",
            "pkg.size pkg.csize",
        ),
        Kind::Dir => ("mode owner group", "mode owner group", ""),
        Kind::Link | Kind::Hardlink => {
            ("target", "target mediator mediator-version mediator-implementation mediator-priority", "")
        }
        Kind::Depend => ("", "type predicate root-image ignore-check", ""),
        Kind::License => ("", "chash must-accept must-display", "pkg.size pkg.csize"),
        Kind::User => (
            "group",
            "password group gcos-field home-dir login-shell ftpuser",
            "uid lastchg min max warn inactive expire flag",
        ),
        Kind::Group => ("", "", "gid"),
        Kind::Legacy => ("", "category desc hotline name vendor version", ""),
        Kind::Signature => ("value", "algorithm chash value", "pkg.size pkg.csize"),
        Kind::Set | Kind::Driver => ("", "", ""),
    };
    Rules { required, single, numeric }
}

const SINGLE_VALUED_SETTINGS: [&str; 7] = [
    "pkg.fmri",
    "pkg.summary",
    "pkg.description",
    "pkg.obsolete",
    "pkg.renamed",
    "pkg.legacy",
    "pkg.depend.explicit-install",
];

fn fault_in<T: FromStr<Err: Display>>(value: Option<&str>) -> Option<String> {
    value?.parse::<T>().err().map(|error| error.to_string())
}

impl Action {
    /// Everything that keeps this action from being installed.
    pub fn problems(&self) -> Vec<Problem> {
        let mut faults = self.attribute_faults();
        match self.kind {
            Kind::File | Kind::Dir => {
                faults.extend(fault_in::<Mode>(self.get("mode")));
                faults.extend(fault_in::<Timestamp>(self.get("timestamp")));
                faults.extend(fault_in::<Version>(self.get("preserve-version")));
            }
            Kind::Link | Kind::Hardlink => faults.extend(self.mediation_fault()),
            Kind::User | Kind::Group => faults.extend(self.account_fault()),
            _ => {}
        }
        if self.kind.has_path() {
            let target = self.get("target").filter(|_| self.kind == Kind::Hardlink);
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
        let rules = rules(self.kind);
        let lists = |names: &str, name: &str| names.split(' ').any(|each| each == name);
        let absent =
            rules.required.split_whitespace().filter(|name| self.get(name).is_none_or(|it| it.trim().is_empty()));
        let mut faults: Vec<String> = absent.map(|name| missing(self, name)).collect();
        for (name, _) in self.attributes.chunk_by(|a, b| a.0 == b.0).filter_map(|run| run.get(1)) {
            let single = lists(rules.single, name)
                || lists(rules.numeric, name)
                || name.starts_with("facet.")
                || name.starts_with("variant.")
                || name == "reboot-needed"
                || name == "value" && self.kind == Kind::Set && SINGLE_VALUED_SETTINGS.contains(&self.key());
            if single {
                faults.push(format!("`{name}` may be given only once"));
            }
        }
        for name in rules.numeric.split_whitespace() {
            if let Some(value) = self.get(name).filter(|value| value.parse::<i64>().is_err()) {
                faults.push(format!("`{name}` must be a whole number, not `{value}`"));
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
            ["mediator", "mediator-version", "mediator-implementation", "mediator-priority"].map(|name| self.get(name));
        let Some(mediator) = mediator else {
            return version.or(implementation).or(priority).map(|_| missing(self, "mediator"));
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
                "username" | "groupname" | "group" | "group-list" => {
                    value.is_empty() || value.starts_with(['+', '-', '#']) || value.contains([':', ',', ' ', '\t'])
                }
                "password" | "gcos-field" | "home-dir" | "login-shell" => value.contains(':'),
                "uid" | "gid" => value.parse::<i64>().is_ok_and(|id| !(0..i64::from(u32::MAX)).contains(&id)),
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
        let marked = |name| self.actions.iter().find(|action| action.sets(name) && action.is_true("value"));
        let (obsolete, renamed) = (marked("pkg.obsolete"), marked("pkg.renamed"));
        if let Some(mark) = renamed {
            if obsolete.is_some() {
                problems.push(mark.problem("a package cannot be both obsolete and renamed"));
            } else if !self.of_kind(Kind::Depend).any(|action| action.get("type") == Some("require")) {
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
