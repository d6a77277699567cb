//! Why a package or a path is in an image, or is not.

use std::collections::{BTreeMap, VecDeque};

use fatpkg_flavor::{Flavor, Preference};
use fatpkg_manifest::{Action, DependKind, Dependency, Exclusion, Fmri, FmriPattern, ImagePath, Kind, Manifest};
use fatpkg_plan::{LIBRARY, LIBRARY_PATH, Mediation, Node, Package, Slot, Tree, exported_path};
use serde::Serialize;

use crate::Image;
use crate::error::Result;

/// One of a package's flavors, scored for an image.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Candidate {
    /// The flavor.
    pub flavor: String,
    /// Its score, or `None` if it does not fit.
    pub score: Option<i32>,
    /// Each flag with its points, or `None` where it rules the flavor out.
    pub terms: Vec<(String, Option<i32>)>,
    /// Whether it is the one that is installed, or else would be.
    pub chosen: bool,
}

/// Why a package is installed, or is not.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PackageAnswer {
    /// The version that is installed, or else the newest.
    pub fmri: Fmri,
    /// Whether it is.
    pub installed: bool,
    /// A sentence for each step: the shortest chain of dependencies to something that was asked for, or the obstacles.
    pub reasons: Vec<String>,
    /// The flavor that its own are scored against.
    pub system_flavor: String,
    /// Its flavors, if it has any.
    pub flavors: Vec<Candidate>,
}

/// One action at a path, and whether the image has it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ActionAnswer {
    /// The action.
    pub action: Action,
    /// Why it is left out, and where that was set.
    pub left_out: Option<String>,
    /// What the isolated layout has made of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

/// What one installed package says of a path.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PathAnswer {
    /// Why the package is there.
    pub package: PackageAnswer,
    /// Its actions at the path. With none, the path is a directory above one that it delivers.
    pub actions: Vec<ActionAnswer>,
}

fn candidates(system: &Flavor, flavors: &[Flavor], chosen: Option<&Flavor>) -> Vec<Candidate> {
    let score = |flavor: &Flavor| Candidate {
        flavor: flavor.to_string(),
        score: system.score(flavor),
        terms: system.terms(flavor).into_iter().map(|term| (term.flag, term.points)).collect(),
        chosen: Some(flavor) == chosen,
    };
    if flavors.iter().all(Flavor::is_empty) { Vec::new() } else { flavors.iter().map(score).collect() }
}

fn placed(manifest: &Manifest) -> impl Iterator<Item = (ImagePath, &Action)> {
    manifest.actions.iter().filter(|it| it.kind().has_path()).filter_map(|it| Some((it.key().parse().ok()?, it)))
}

fn chosen_otherwise(mediator: &str) -> String {
    format!("the mediator {mediator} has chosen another; `mediator {mediator}` shows which")
}

impl Image {
    /// An answer for each installed slot that a pattern matches, and for each other package that it does.
    pub fn why_package(&self, pattern: &FmriPattern) -> Result<Vec<PackageAnswer>> {
        let (mut answers, dependencies) = (Vec::new(), self.dependencies()?);
        for name in self.matching_names(pattern)? {
            let (slots, before) = (self.state.slots_of(&name), answers.len());
            for slot in slots {
                if self.package_in(slot)?.is_named_by(pattern) {
                    answers.push(self.why_installed(slot, &dependencies)?);
                }
            }
            if answers.len() == before
                && let Some(package) = self.packages(&name)?.iter().find(|it| it.is_named_by(pattern))
            {
                answers.push(self.why_absent(package)?);
            }
        }
        Ok(answers)
    }

    /// An answer for each installed package that has something at `path`, for any variant, facet or flavor. In an
    /// isolated image that is a path of the image, or else of a manifest.
    pub fn why_path(&self, path: &ImagePath) -> Result<Vec<PathAnswer>> {
        let (manifests, dependencies) = (self.installed_manifests()?, self.dependencies()?);
        let slots = || self.state.slots.iter().zip(&manifests);
        let mut found = Vec::new();
        if self.is_isolated() {
            let links = Tree::new(self.mediated_links()?.iter(), &self.state.settings);
            for (slot, manifest) in slots() {
                found.push((slot, self.isolated_actions(slot, manifest, path, &links)?));
            }
        }
        if found.iter().all(|(_, actions)| actions.is_empty()) {
            found = slots().map(|(slot, manifest)| (slot, self.manifest_actions(slot, manifest, path))).collect();
        }
        let (mut named, mut implied) = (Vec::new(), Vec::new());
        for (slot, actions) in found {
            let (here, below): (Vec<_>, Vec<_>) = actions.into_iter().partition(|(own, _)| own == path);
            if !here.is_empty() {
                named.push((slot, Vec::from_iter(here.into_iter().map(|(_, answer)| answer))));
            } else if below.iter().any(|(_, answer)| answer.left_out.is_none()) {
                implied.push((slot, Vec::new()));
            }
        }
        let is_delivered = |(_, actions): &(_, Vec<ActionAnswer>)| actions.iter().any(|it| it.left_out.is_none());
        if !named.iter().any(is_delivered) {
            named.extend(implied);
        }
        let answer = |(slot, actions)| Ok(PathAnswer { package: self.why_installed(slot, &dependencies)?, actions });
        named.into_iter().map(answer).collect()
    }

    /// The actions that a manifest has at `path` or below it.
    fn manifest_actions(&self, slot: &Slot, manifest: &Manifest, path: &ImagePath) -> Vec<(ImagePath, ActionAnswer)> {
        let mut found = Vec::new();
        for (own, action) in placed(manifest).filter(|(own, _)| own.starts_with(path.as_str())) {
            let (left_out, note) = match &slot.home {
                None => (self.left_out(slot, action), None),
                Some(home) => match self.not_selected(slot, action) {
                    None => (None, Some(format!("this image has it at {}/{own}", home.directory))),
                    reason => (reason, None),
                },
            };
            found.push((own, ActionAnswer { action: action.clone(), left_out, note }));
        }
        found
    }

    /// What a slot has at a path of an isolated image or below it, and would have with other settings.
    fn isolated_actions(
        &self,
        slot: &Slot,
        manifest: &Manifest,
        path: &ImagePath,
        links: &Tree,
    ) -> Result<Vec<(ImagePath, ActionAnswer)>> {
        let mut found = Vec::new();
        for claim in self.bin.claims_of(slot)? {
            let Some(own) = claim.path().filter(|own| own.starts_with(path.as_str())) else { continue };
            let has_won = links.get(own.as_str()).and_then(Node::claim).is_some_and(|it| it.action == claim.action);
            let left_out = claim.action.mediator().filter(|_| !has_won).map(chosen_otherwise);
            let note = claim.action.get(LIBRARY).and_then(|library| library.parse::<Fmri>().ok()).map(|library| {
                format!("it is {} of {}, which the package requires", claim.get(LIBRARY_PATH), library.brief())
            });
            found.push((own, ActionAnswer { action: Action::clone(&claim.action), left_out, note }));
        }
        for (own, action) in placed(manifest) {
            let Some(reason) = self.not_selected(slot, action) else { continue };
            let at_home = slot.home.as_ref().and_then(|home| home.path_of(&own).ok());
            for place in at_home.into_iter().chain(exported_path(action)).filter(|it| it.starts_with(path.as_str())) {
                found
                    .push((place, ActionAnswer { action: action.clone(), left_out: Some(reason.clone()), note: None }));
            }
        }
        Ok(found)
    }

    fn installed_manifests(&self) -> Result<Vec<Manifest>> {
        self.manifests(&self.state.slots.iter().map(|slot| &slot.fmri).collect::<Vec<_>>())
    }

    fn left_out(&self, slot: &Slot, action: &Action) -> Option<String> {
        if let Some(reason) = self.not_selected(slot, action) {
            return Some(reason);
        }
        let (mediator, own) = Mediation::of(action)?;
        let chosen = self.state.settings.mediations.get(mediator);
        let is_chosen =
            chosen.is_some_and(|it| (&it.version, &it.implementation) == (&own.version, &own.implementation));
        (!is_chosen).then(|| chosen_otherwise(mediator))
    }

    fn not_selected(&self, slot: &Slot, action: &Action) -> Option<String> {
        Some(match self.state.settings.selector_for(slot).exclusion(action)? {
            exclusion @ Exclusion::Flavor(_) => format!("{exclusion}, and [{}] is installed", slot.flavor),
            other => self.with_setting(&other),
        })
    }

    /// An exclusion, with where the setting behind it comes from.
    fn with_setting(&self, exclusion: &Exclusion) -> String {
        let settings = &self.state.settings;
        let facet = |name: &String| match settings.facets.deciding(name) {
            Some((setting, value)) => format!("the image sets {setting}={value}"),
            None => format!("{name} is off unless an image sets it"),
        };
        let source = match exclusion {
            Exclusion::Variant { name, actual, .. } if settings.variants.get(name).is_some() => {
                format!("the image sets {name}={actual}")
            }
            Exclusion::Variant { name, .. } => format!("the image does not set {name}, so it is false"),
            Exclusion::Facet(names) => names.iter().map(facet).collect::<Vec<_>>().join("; "),
            _ => return exclusion.to_string(),
        };
        format!("{exclusion} ({source})")
    }

    fn why_installed(&self, slot: &Slot, dependencies: &[(&Fmri, Dependency)]) -> Result<PackageAnswer> {
        let package = self.package_in(slot)?;
        let system = self.flavor()?.overridden(&slot.requested);
        let flavors = package.settings().flavors(self.state.settings.selector());
        let mut reasons = self.chain(slot, dependencies);
        if Preference::new(system.clone()).choose(&flavors).is_some_and(|best| *best != slot.flavor) {
            reasons.push(format!("it keeps the flavor [{}] that it was installed with", slot.flavor));
        }
        let flavors = candidates(&system, &flavors, Some(&slot.flavor));
        Ok(PackageAnswer {
            fmri: slot.fmri.clone(),
            installed: true,
            reasons,
            system_flavor: system.to_string(),
            flavors,
        })
    }

    /// The fewest dependencies that lead from a package that was asked for to `slot`, nearest first.
    fn chain(&self, slot: &Slot, dependencies: &[(&Fmri, Dependency)]) -> Vec<String> {
        let mut dependents: BTreeMap<&str, Vec<(&Fmri, String)>> = BTreeMap::new();
        for (dependent, dependency) in dependencies {
            let how = match (dependency.kind, &dependency.predicate) {
                (DependKind::Require, _) => "requires it".to_owned(),
                (DependKind::RequireAny, _) => "requires it or an alternative".to_owned(),
                (DependKind::Group | DependKind::GroupAny, _) => "has it in its group".to_owned(),
                (_, Some(other)) if !self.state.slots_of(other.name()).is_empty() => {
                    format!("requires it while {} is installed", other.name())
                }
                _ => continue,
            };
            for target in &dependency.targets {
                dependents.entry(target.name()).or_default().push((dependent, how.clone()));
            }
        }
        let mut waiting = VecDeque::from([(&slot.fmri, Vec::new())]);
        while let Some((fmri, mut steps)) = waiting.pop_front() {
            if self.state.slots_of(fmri.name()).iter().any(|own| own.fmri == *fmri && own.manual) {
                steps.push(format!("{} was asked for by name", fmri.brief()));
                return steps;
            }
            for (dependent, how) in dependents.remove(fmri.name()).into_iter().flatten() {
                let step = format!("{} {}", dependent.brief(), how.replacen(" it", &format!(" {}", fmri.name()), 1));
                waiting.push_back((dependent, steps.iter().cloned().chain([step]).collect()));
            }
        }
        vec!["nothing that was asked for needs it any longer; `autoremove` removes such packages".into()]
    }

    fn why_absent(&self, package: &Package) -> Result<PackageAnswer> {
        let (fmri, system, settings) = (package.fmri(), self.flavor()?, &self.state.settings);
        let (target, mut reasons) = (settings.selector(), Vec::new());
        let flavors = package.settings().flavors(target);
        let chosen = Preference::new(system.clone()).choose(&flavors);
        reasons.extend(target.unsupported(package.settings()).map(|exclusion| self.with_setting(&exclusion)));
        if chosen.is_none() {
            reasons.push("none of its flavors fits the image".to_owned());
        }
        if package.is_obsolete(target) {
            reasons.push("it is obsolete".to_owned());
        }
        if package.is_renamed(target) {
            reasons.push("it has been renamed".to_owned());
        }
        if settings.avoided.contains(fmri.name()) {
            reasons.push("the image avoids it".to_owned());
        }
        reasons.extend(
            self.state.slots_of(fmri.name()).iter().map(|it| format!("{} is installed instead", it.fmri.brief())),
        );
        reasons.extend(self.config.frozen.get(fmri.name()).map(|it| format!("it is frozen at {}", it.version.short())));
        for slot in &self.state.slots {
            let summary = self.bin.summary(&slot.fmri)?.unwrap_or_default();
            for action in Manifest::parse_kinds(slot.fmri.name(), &summary, &[Kind::Depend])?.actions {
                let (dependency, owner) = (Dependency::try_from(&action)?, slot.fmri.brief());
                if !dependency.targets.iter().any(|target| target.name() == fmri.name()) {
                    continue;
                }
                reasons.extend(match (self.left_out(slot, &action), dependency.kind, &dependency.predicate) {
                    (Some(cause), kind, _) => {
                        Some(format!("the {kind} dependency of {owner} on it is left out: {cause}"))
                    }
                    (_, _, Some(other)) => {
                        Some(format!("{owner} requires it only while {} is installed", other.brief()))
                    }
                    (_, DependKind::Exclude, _) => Some(format!("{owner} excludes it")),
                    (_, DependKind::RequireAny | DependKind::GroupAny, _) => {
                        Some(format!("{owner} has an alternative to it"))
                    }
                    _ => None,
                });
            }
        }
        if reasons.is_empty() {
            reasons.push("it was not asked for, and nothing that is installed requires it".into());
        }
        let flavors = candidates(&system, &flavors, chosen);
        Ok(PackageAnswer { fmri: fmri.clone(), installed: false, reasons, system_flavor: system.to_string(), flavors })
    }
}
