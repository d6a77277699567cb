//! The links by which an isolated package is found from outside its directory.
//!
//! A link is mediated by its package's name, so that of several slots one has them all. Where the package mediates the
//! path itself, its own mediator decides first, and the slots only break a tie.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, BadValue, ImagePath, Kind, Manifest, Recency, TAG_DESCRIPTIONS};

use super::paths::OwnPaths;
use crate::{Claim, Home, Settings, Slot, mediation};

/// On a link that has its package's own mediator: the slot that it is from.
pub(super) const SLOT: &str = "fatpkg.slot";
/// On a link of a labelled package: its full version.
pub(super) const LINEAGE: &str = "fatpkg.lineage";

/// Where packages configure the image that they are in.
const DROP_INS: [&str; 3] = [TAG_DESCRIPTIONS, "etc/fatpkg/use", "etc/fatpkg/distro/use"];

fn word(text: &str) -> String {
    text.replace(|it: char| !it.is_ascii_alphanumeric(), "-")
}

pub(super) fn slot_name(home: &Home) -> String {
    word(home.directory.file_name())
}

fn is_program(path: &ImagePath) -> bool {
    matches!(path.as_str().rsplit('/').nth(1), Some("bin" | "sbin"))
}

/// Where an isolated image has a link to what an action delivers: programs in `bin/`; tag descriptions, flavor defaults
/// and mediated links at their own paths.
pub fn exported_path(action: &Action) -> Option<ImagePath> {
    if !action.kind().has_path() || action.kind() == Kind::Dir {
        return None;
    }
    let path: ImagePath = action.key().parse().ok()?;
    if is_program(&path) {
        return format!("bin/{}", path.file_name()).parse().ok();
    }
    let is_drop_in = path.ancestors().next().is_some_and(|parent| DROP_INS.contains(&parent));
    // Nothing may be put in the place of the layout's own directories, or among another package's files.
    let is_free = !path.starts_with("pkg") && !path.starts_with("bin");
    (is_drop_in || action.mediator().is_some() && is_free).then_some(path)
}

/// A slot's links. `libraries` has the actions of the packages that it requires.
pub(super) fn links(
    slot: &Slot,
    home: &Home,
    actions: &[Action],
    own: &OwnPaths<'_>,
    libraries: &[&[Action]],
) -> Result<Vec<Action>, BadValue> {
    let versions: Manifest = actions.iter().filter(|action| action.sets(setting::LINEAGE)).cloned().collect();
    let lineage = Lineage::of(&slot.fmri, &versions);
    let (mut sources, mut links) = (BTreeMap::new(), Vec::new());
    for (path, action) in own.iter() {
        let Some(exported) = exported_path(action) else { continue };
        if *sources.entry(exported.clone()).or_insert(path) != path {
            continue;
        }
        let target = match foreign_program(path, action, own, libraries) {
            Some(name) => name,
            None => exported.route_to(&home.path_of(path)?),
        };
        let mut link = Action::new(Kind::Link).with(attr::PATH, exported.as_str()).with(attr::TARGET, &target);
        if action.mediator().is_some() {
            for (name, value) in action.attributes().filter(|(name, _)| attr::is_mediation(name)) {
                link.add(name, value);
            }
            link.add(SLOT, &slot_name(home));
        } else {
            link.add(attr::MEDIATOR, &word(slot.fmri.name()));
            link.add(attr::MEDIATOR_VERSION, slot.fmri.version().map_or("0", |version| version.release()));
            link.add(attr::MEDIATOR_IMPLEMENTATION, &slot_name(home));
        }
        if let Some(lineage) = &lineage {
            link.add(LINEAGE, &lineage.to_string());
        }
        links.push(link);
    }
    Ok(links)
}

/// For a link such as `vi` whose `vim` is another package's, the name that this has in `bin/`.
fn foreign_program(path: &ImagePath, link: &Action, own: &OwnPaths<'_>, libraries: &[&[Action]]) -> Option<String> {
    if link.kind() != Kind::Link || !is_program(path) {
        return None;
    }
    let target =
        link.target_path().filter(|it| is_program(it) && !own.has(it) && it.file_name() != path.file_name())?;
    let is_packaged =
        || libraries.iter().copied().flatten().any(|it| it.kind().has_path() && it.key() == target.as_str());
    // An absolute link that no package answers is meant for the host.
    (!link.target()?.starts_with('/') || is_packaged()).then(|| target.file_name().to_owned())
}

/// Whether a link has its package's own mediator, and not that of the package's name.
pub(crate) fn has_own_mediator(link: &Action) -> bool {
    link.has(SLOT)
}

/// The place of a link's package among the versions of its name.
pub(crate) fn recency(link: &Claim) -> Recency<'_> {
    link.package.recency(link.action.get(LINEAGE).and_then(|text| text.parse().ok()).as_ref())
}

fn slot_of(link: &Claim) -> (&str, &str) {
    (link.package.name(), link.action.get(SLOT).unwrap_or_else(|| link.get(attr::MEDIATOR_IMPLEMENTATION)))
}

/// How strongly a slot is preferred: the one that its name's mediator has chosen, and then the newest.
type Rank<'a> = (bool, Recency<'a>, Reverse<&'a str>);

/// Decides between the links of an isolated image.
pub(crate) struct LinkOrder<'a> {
    settings: &'a Settings,
    /// By name and slot.
    ranks: BTreeMap<(&'a str, &'a str), Rank<'a>>,
    /// For each name, the slot that has the links which the name mediates.
    preferred: BTreeMap<&'a str, Rank<'a>>,
}

impl<'a> LinkOrder<'a> {
    pub(crate) fn new(claims: impl Iterator<Item = &'a Claim>, settings: &'a Settings) -> Self {
        let links = Vec::from_iter(claims.filter(|claim| claim.action.mediator().is_some()));
        let (mut ranks, mut preferred) = (BTreeMap::new(), BTreeMap::new());
        for link in &links {
            let (name, slot) = slot_of(link);
            let rank = ranks.entry((name, slot)).or_insert_with(|| (false, recency(link), Reverse(slot)));
            rank.0 |= link.get(attr::MEDIATOR) == word(name) && mediation::is_in_effect(&link.action, settings);
        }
        for link in links.iter().filter(|link| !has_own_mediator(&link.action)) {
            let rank = ranks[&slot_of(link)];
            let best = preferred.entry(link.package.name()).or_insert(rank);
            *best = rank.max(*best);
        }
        Self { settings, ranks, preferred }
    }

    /// Those of the claims to one path that mediation has not set aside.
    pub(crate) fn active(&self, claims: &[&'a Claim]) -> Vec<&'a Claim> {
        let rank = |link: &'a Claim| self.ranks.get(&slot_of(link));
        let mut active = claims.to_vec();
        active.retain(|claim| match claim.action.mediator() {
            None => true,
            Some(_) if has_own_mediator(&claim.action) => mediation::is_in_effect(&claim.action, self.settings),
            // Its mediator may be another name's too, or one that a package declares, and still its programs are linked.
            Some(mediator) => {
                self.settings.mediations.contains_key(mediator)
                    && rank(claim) == self.preferred.get(claim.package.name())
            }
        });
        let rivals = active.clone();
        active.retain(|claim| {
            let outranks =
                |other: &&'a Claim| other.package.name() == claim.package.name() && rank(other) > rank(claim);
            claim.action.mediator().is_none() || !rivals.iter().any(outranks)
        });
        active
    }
}
