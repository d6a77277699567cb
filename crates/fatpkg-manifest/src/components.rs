//! Components: the parts of a package that can be installed one by one.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use crate::attr::{self, setting};
use crate::{Action, BadValue, FmriPattern, ImagePath, Kind, Manifest, Problems, Selector, TagDescription, Variants};

/// Components are declared apart for at most this many combinations of variants.
const MAX_COMBINATIONS: usize = 256;

pub(crate) fn check_name(name: &str) -> Result<(), BadValue> {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    match name {
        "source" => Err(BadValue::new(name, "a component", "NAME:source is a package of its own")),
        _ if is_word => Ok(()),
        _ => Err(BadValue::new(name, "a component", "use letters, digits and, after the first, `-` and `_`")),
    }
}

/// A choice of components: all but some (`*`, `* -docs`), or just some (`devel runtime`). The default is all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Components {
    /// Whether `names` are the ones that are chosen, rather than the ones that are not.
    only: bool,
    names: BTreeSet<String>,
}

impl Components {
    /// Just these.
    pub fn only(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { only: true, names: names.into_iter().map(Into::into).collect() }
    }

    /// None, which leaves just the actions that come with any.
    pub fn none() -> Self {
        Self { only: true, names: BTreeSet::new() }
    }

    /// Whether it has every component, whatever a package may have.
    pub fn is_all(&self) -> bool {
        *self == Self::default()
    }

    /// The ones that it has, unless it is given as all but some.
    pub fn listed(&self) -> Option<&BTreeSet<String>> {
        self.only.then_some(&self.names)
    }

    /// Whether it has this one.
    pub fn contains(&self, name: &str) -> bool {
        self.names.contains(name) == self.only
    }

    /// Those in either.
    #[must_use]
    pub fn with(&self, other: &Self) -> Self {
        let only = self.only && other.only;
        let names = self.names.union(&other.names).filter(|it| (self.contains(it) || other.contains(it)) == only);
        Self { only, names: names.cloned().collect() }
    }

    /// Those that are not in `other`.
    #[must_use]
    pub fn without(&self, other: &Self) -> Self {
        let only = self.only || !other.only;
        let names = self.names.union(&other.names).filter(|it| (self.contains(it) && !other.contains(it)) == only);
        Self { only, names: names.cloned().collect() }
    }

    /// Reads a pattern whose name may be followed by `:COMPONENT`.
    pub fn in_pattern(text: &str) -> Result<(FmriPattern, Self), BadValue> {
        let text = text.trim();
        let (head, rest) = text.split_at(text.find(['@', '=', '[']).unwrap_or(text.len()));
        match head.rsplit_once(':').filter(|(_, component)| !component.starts_with('/') && *component != "source") {
            Some((name, component)) => {
                check_name(component)?;
                Ok((format!("{name}{rest}").parse()?, Self::only([component])))
            }
            None => Ok((text.parse()?, Self::default())),
        }
    }
}

impl FromStr for Components {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let names = text.trim_start_matches('*').split_whitespace().map(|name| name.trim_start_matches('-'));
        let names = names.map(|name| check_name(name).map(|()| name.to_owned())).collect::<Result<_, _>>()?;
        Ok(Self { only: !text.starts_with('*'), names })
    }
}

impl fmt::Display for Components {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.names.iter().map(|name| if self.only { name.clone() } else { format!("-{name}") });
        f.pad(&(!self.only).then(|| "*".to_owned()).into_iter().chain(words).collect::<Vec<_>>().join(" "))
    }
}

/// The component that a path customarily belongs to.
fn by_path(action: &Action) -> &'static str {
    let parts: Vec<&str> = action.key().split('/').collect();
    let (name, is_dir) = (parts[parts.len() - 1], action.kind() == Kind::Dir);
    let directories = &parts[..parts.len() - usize::from(!is_dir)];
    let has = |parents: &[&str], children: &[&str]| {
        directories.windows(2).any(|pair| parents.contains(&pair[0]) && children.contains(&pair[1]))
    };
    let in_library = directories.iter().any(|it| matches!(*it, "lib" | "lib32" | "lib64"));
    let is_for_linking = action.kind() == Kind::Link
        && name.starts_with("lib")
        && name.ends_with(".so")
        && action.target().is_some_and(|target| target.contains(".so."))
        || !is_dir && [".a", ".la", ".o"].iter().any(|suffix| name.ends_with(suffix));
    if has(&["share"], &["man", "doc", "info", "gtk-doc", "help"]) || has(&["usr", "local"], &["man", "info"]) {
        "docs"
    } else if has(&["share", "lib"], &["locale", "i18n"]) {
        "locale"
    } else if directories.first() == Some(&"include")
        || has(&["usr", "local"], &["include"])
        || directories.first() == Some(&"opt") && directories.get(2) == Some(&"include")
        || has(&["share"], &["aclocal", "pkgconfig"])
        || in_library && (is_for_linking || directories.iter().any(|it| matches!(*it, "pkgconfig" | "cmake")))
    {
        "devel"
    } else {
        "runtime"
    }
}

impl Manifest {
    /// The components that the package declares for a target.
    pub fn components(&self, target: Selector<'_>) -> BTreeSet<&str> {
        let declarations =
            self.actions.iter().filter(|action| action.sets(setting::COMPONENTS) && target.admits(action));
        declarations.flat_map(|action| action.values(attr::VALUE)).collect()
    }

    /// Puts each path that is in no component in `runtime`, `devel`, `docs` or `locale`. A hard link goes with its
    /// file, and a directory outside the last three comes with any.
    pub fn assign_components(&mut self) {
        let is_open = |action: &Action| action.kind().has_path() && !action.has(attr::COMPONENT);
        for action in self.actions.iter_mut().filter(|it| is_open(it) && it.kind() != Kind::Hardlink) {
            match by_path(action) {
                "runtime" if action.kind() == Kind::Dir => {}
                component => action.add(attr::COMPONENT, component),
            }
        }
        let targets: BTreeSet<ImagePath> = self.of_kind(Kind::Hardlink).filter_map(Action::target_path).collect();
        let files = self.of_kind(Kind::File).filter(|file| targets.contains(file.key()));
        let files: BTreeMap<String, Vec<String>> =
            files.map(|it| (it.key().into(), it.values(attr::COMPONENT).map(Into::into).collect())).collect();
        for link in self.actions.iter_mut().filter(|it| is_open(it) && it.kind() == Kind::Hardlink) {
            match link.target_path().and_then(|path| files.get(path.as_str())) {
                Some(components) => components.iter().for_each(|component| link.add(attr::COMPONENT, component)),
                None => link.add(attr::COMPONENT, by_path(link)),
            }
        }
    }

    /// Checks the names of components and tags, and declares the components. A manifest that names none is left as it is.
    pub fn declare_components(&mut self) -> Result<(), Problems> {
        let faults = |action: &Action| {
            let names = action
                .values(attr::COMPONENT)
                .map(check_name)
                .chain(action.values(attr::TAG).map(TagDescription::check_name));
            names.filter_map(|checked| Some(action.problem(checked.err()?))).collect::<Vec<_>>()
        };
        Problems(self.actions.iter().flat_map(faults).collect()).or(())?;
        if self.actions.iter().any(|action| action.has(attr::COMPONENT)) {
            let declarations = self.component_declarations();
            self.actions.retain(|action| !action.sets(setting::COMPONENTS));
            let has_flavors = declarations.iter().any(|action| action.has(attr::FLAVOR));
            declarations.into_iter().for_each(|declaration| self.add_setting(declaration));
            if has_flavors {
                self.normalize_flavors();
            }
        }
        Ok(())
    }

    /// One declaration; or where variants or flavors differ in their components, one for each, as a merge gives.
    fn component_declarations(&self) -> Vec<Action> {
        let divided: Vec<&Action> = self.actions.iter().filter(|action| action.has(attr::COMPONENT)).collect();
        let named = |target: Selector<'_>| -> BTreeSet<&str> {
            let admitted = divided.iter().filter(|action| target.admits(action));
            admitted.flat_map(|action| action.values(attr::COMPONENT)).collect()
        };
        let mut machines = vec![Variants::default()];
        for (name, values) in self.declared_variants() {
            if machines.len() * values.len() <= MAX_COMBINATIONS && divided.iter().any(|action| action.has(name)) {
                machines = Variants::crossed(&machines, name, &values).collect();
            }
        }

        let (all, mut declarations, mut is_uniform) = (named(Selector::any()), Vec::new(), true);
        for variants in &machines {
            let target = Selector::partial(variants);
            let mut flavors_with: BTreeMap<BTreeSet<&str>, Vec<String>> = BTreeMap::new();
            for flavor in self.flavors(target) {
                flavors_with.entry(named(target.flavor(&flavor))).or_default().push(flavor.to_string());
            }
            is_uniform &= flavors_with.keys().all(|components| *components == all);
            for (components, flavors) in flavors_with.iter().filter(|(components, _)| !components.is_empty()) {
                let mut declaration = Action::setting(setting::COMPONENTS, components);
                variants.iter().for_each(|(name, value)| declaration.add(name, value));
                if flavors_with.len() > 1 {
                    flavors.iter().for_each(|flavor| declaration.add(attr::FLAVOR, flavor));
                }
                declarations.push(declaration);
            }
        }
        if is_uniform { vec![Action::setting(setting::COMPONENTS, all)] } else { declarations }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn choices_combine_as_sets_do_and_read_back() {
        let choices = ["", "a", "a b", "*", "* -a", "* -b -c"].map(|text| text.parse::<Components>().unwrap());
        for (x, y) in choices.iter().flat_map(|x| choices.iter().map(move |y| (x, y))) {
            assert_eq!(x.without(y).to_string().parse::<Components>().unwrap(), x.without(y));
            for name in ["a", "b", "c", "other"] {
                assert_eq!(x.with(y).contains(name), x.contains(name) || y.contains(name));
                assert_eq!(x.without(y).contains(name), x.contains(name) && !y.contains(name));
            }
        }
    }
}
