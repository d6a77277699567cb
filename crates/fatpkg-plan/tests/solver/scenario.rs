//! The setup of a case, and the solver's answer to its request, as text.

use std::sync::Arc;

use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Components, Fmri, FmriPattern};
use fatpkg_plan::{
    Freeze, Goal, Package, PlanError, Policy, Request, Settings, Slot, Source, SourceError, State, solve,
};

#[derive(Default)]
pub(crate) struct Scenario {
    /// Each package with the ID that the case gives it.
    catalog: Vec<(String, Arc<Package>)>,
    state: State,
    policy: Policy,
}

impl Source for Scenario {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        let mut names: Vec<String> = self.catalog.iter().map(|(_, it)| it.fmri().name().to_owned()).collect();
        names.retain(|name| pattern.matches_name(name));
        names.sort();
        names.dedup();
        Ok(names)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        Ok(self.catalog.iter().filter(|(_, it)| it.fmri().name() == name).map(|(_, it)| it.clone()).collect())
    }
}

fn first_word(line: &str) -> (&str, &str) {
    line.split_once(' ').unwrap_or((line, ""))
}

fn between(text: &str, open: char, close: char) -> Option<&str> {
    Some(text.split_once(open)?.1.split_once(close)?.0)
}

fn apply_setting(settings: &mut Settings, line: &str) {
    let (word, rest) = first_word(line);
    match (word, rest.split_once('=')) {
        ("variant", Some((name, value))) => settings.variants.set(name, value),
        ("facet", Some((name, value))) => settings.facets.set(name, Some(value.parse().unwrap())),
        ("flavor", _) => settings.flavor = rest.parse().unwrap(),
        ("avoid", _) => _ = settings.avoided.insert(rest.to_owned()),
        ("isolated", _) => settings.isolated = true,
        _ => panic!("unknown setup: {line}"),
    }
}

impl Scenario {
    pub(crate) fn parse(lines: &[&str]) -> Self {
        let (mut scenario, mut settings, mut slots) = (Self::default(), Settings::default(), Vec::new());
        settings.variants.set("arch", "i386");
        for entry in lines.chunk_by(|_, next| next.starts_with(' ')) {
            let policy = &mut scenario.policy;
            match first_word(entry[0]) {
                ("package", id) => scenario.add_package(id, &entry[1..]),
                ("installed", slot) => slots.push(scenario.slot(slot)),
                ("publishers", names) => {
                    policy.publishers = names.split(' ').map(|name| (name.parse().unwrap(), true)).collect();
                }
                ("non-sticky", name) => {
                    policy.publishers.iter_mut().find(|(it, _)| it.as_str() == name).unwrap().1 = false;
                }
                ("label-path", labels) => policy.label_path = labels.split(' ').map(|it| it.parse().unwrap()).collect(),
                ("freeze", text) => {
                    let (name, version) = text.split_once('@').unwrap();
                    let (version, since) = (version.parse().unwrap(), "20200101T000000Z".parse().unwrap());
                    policy.frozen.insert(name.to_owned(), Freeze { version, reason: String::new(), since });
                }
                ("external", text) => {
                    let (name, version) = text.split_once('@').unwrap();
                    policy.outside.insert(name.to_owned(), Some(version.parse().unwrap()));
                }
                _ => apply_setting(&mut settings, entry[0]),
            }
        }
        let mut state = State::new(settings, slots);
        state.assign_homes(&State::default(), &scenario.policy, &scenario).unwrap();
        Self { state, ..scenario }
    }

    fn add_package(&mut self, id: &str, actions: &[&str]) {
        let mut actions: String = actions.iter().map(|line| format!("{}\n", line.trim())).collect();
        let fmri = if let Some((name, version)) = id.split_once('=') {
            actions += &format!("set name=pkg.lineage value={version}\n");
            let lineage: Lineage = version.parse().unwrap();
            let (publisher, upstream) = (lineage.label().publisher(), lineage.revision().upstream());
            format!("pkg://{publisher}/{name}@{upstream}:20200101T0000{:02}Z", self.catalog.len() + 1)
        } else if id.starts_with("pkg://") {
            id.to_owned()
        } else {
            format!("pkg://test/{id}")
        };
        let fmri: Fmri = fmri.parse().unwrap();
        let publisher = fmri.publisher().unwrap();
        if self.policy.publishers.iter().all(|(known, _)| known != publisher) {
            self.policy.publishers.push((publisher.clone(), true));
        }
        self.catalog.push((id.to_owned(), Package::new(fmri, actions).unwrap().into()));
    }

    fn slot(&self, text: &str) -> Slot {
        let (id, rest) = first_word(text);
        let (_, package) = self.catalog.iter().find(|(known, _)| known == id).unwrap();
        let flavor = between(rest, '[', ']').unwrap_or_default().parse().unwrap();
        let mut slot = Slot::new(package.fmri().clone(), flavor);
        slot.components = between(rest, '{', '}').unwrap_or("*").parse().unwrap();
        slot.manual = rest.ends_with("manual");
        slot
    }

    fn request(&self, text: &str) -> Request {
        let (verb, rest) = first_word(text);
        let mut request = Request::from(Goal::Keep);
        if verb == "change" {
            apply_setting(request.settings.insert(self.state.settings.clone()), rest);
            return request;
        }
        let mut patterns = Vec::new();
        for word in shlex::split(rest).unwrap() {
            if let Some(pattern) = word.strip_prefix("--reject=") {
                request.reject.push(pattern.parse().unwrap());
            } else if word == "--keep-existing" {
                request.keep_existing = true;
            } else if word == "--ignore-missing" {
                request.ignore_missing = true;
            } else {
                let (pattern, components) = Components::in_pattern(&word).unwrap();
                request.components.push((pattern.clone(), components));
                patterns.push(pattern);
            }
        }
        request.autoremove = verb == "autoremove";
        request.goal = match verb {
            "install" => Goal::Install(patterns),
            "exact-install" => Goal::ExactInstall(patterns),
            "update" => Goal::Update(patterns),
            "uninstall" | "autoremove" => Goal::Uninstall(patterns),
            _ => panic!("unknown request: {text}"),
        };
        request
    }

    /// The answer to the last request, once the others have been carried out.
    pub(crate) fn answer(mut self, requests: &[&str]) -> String {
        let (request, earlier) = requests.split_last().unwrap();
        for request in earlier {
            self.state = solve(&self.state, &self.request(request), &self.policy, &self).unwrap();
        }
        let mut lines = Vec::new();
        match solve(&self.state, &self.request(request), &self.policy, &self) {
            Ok(state) => {
                lines.extend(state.slots.iter().map(|slot| self.show(slot)));
                lines.extend(state.settings.avoided.iter().map(|name| format!("avoid {name}")));
            }
            Err(error) => {
                lines.extend(error.to_string().lines().map(|line| format!("error: {line}")));
                if let PlanError::Unsolvable(unsolvable) = error {
                    lines.extend(unsolvable.remedies.iter().map(|line| format!("help: {line}")));
                }
            }
        }
        if lines.is_empty() { "nothing\n".into() } else { lines.join("\n") + "\n" }
    }

    fn show(&self, slot: &Slot) -> String {
        let (id, _) = self.catalog.iter().find(|(_, package)| *package.fmri() == slot.fmri).unwrap();
        let mut text = id.clone();
        if !slot.flavor.is_empty() {
            text += &format!(" [{}]", slot.flavor);
        }
        if !slot.components.is_all() {
            text += &format!(" {{{}}}", slot.components);
        }
        if slot.manual {
            text += " manual";
        }
        if let Some(prefix) = &slot.home {
            text += &format!(" in {}", prefix.directory);
            if !prefix.libraries.is_empty() {
                let directories: Vec<&str> = prefix.libraries.iter().map(|it| it.directory.as_str()).collect();
                text += &format!(" with {}", directories.join(" "));
            }
        }
        text
    }
}
