//! What an image is, as a value.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, Override, Preference, WordSize};
use fatpkg_manifest::{Components, Facets, Fmri, FmriPattern, Publisher, Selector, Timestamp, Variants, Version};
use serde::{Deserialize, Serialize};

use crate::{Home, Mediation, MediatorChoice, as_text};

/// The choices that decide which actions an image has. They change only through a plan.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The variants.
    pub variants: Variants,
    /// The facets.
    pub facets: Facets,
    /// The image's own layer of the system flavor.
    #[serde(with = "as_text")]
    pub flavor: Override,
    /// What the administrator has chosen for mediators.
    pub mediators: BTreeMap<String, MediatorChoice>,
    /// The mediations that are in effect. A plan works these out.
    pub mediations: BTreeMap<String, Mediation>,
    /// Packages that group dependencies do not bring in.
    pub avoided: BTreeSet<String>,
    /// Whether each package has a [`Home`]. It is fixed when the image is made.
    pub isolated: bool,
}

impl Settings {
    /// Selects by these variants and facets.
    pub fn selector(&self) -> Selector<'_> {
        Selector::new(&self.variants).facets(&self.facets)
    }

    /// Selects what a slot delivers.
    pub fn selector_for<'a>(&'a self, slot: &'a Slot) -> Selector<'a> {
        self.selector().flavor(&slot.flavor).components(&slot.components)
    }
}

/// One installed package. A name can have several slots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Slot {
    /// With publisher and version.
    pub fmri: Fmri,
    /// The one of its flavors that is installed.
    #[serde(with = "as_text")]
    pub flavor: Flavor,
    /// The flavor that was asked for in brackets, or by a 32-bit program. It still counts when the system's changes.
    #[serde(with = "as_text")]
    pub requested: Override,
    /// Whether it was asked for by name, rather than brought in by a dependency.
    pub manual: bool,
    /// The components that are installed.
    #[serde(with = "as_text")]
    pub components: Components,
    /// Its directory and libraries, in an isolated image.
    pub home: Option<Home>,
}

impl Slot {
    /// A slot that nobody asked for by name.
    pub fn new(fmri: Fmri, flavor: Flavor) -> Self {
        Self {
            fmri,
            flavor,
            requested: Override::default(),
            manual: false,
            components: Components::default(),
            home: None,
        }
    }

    /// Whether it came in for 32-bit programs, beside the machine's own build or instead of it.
    pub(crate) fn is_companion(&self) -> bool {
        !self.manual && self.requested.flavor().word_size() == Some(WordSize::Bits32)
    }

    /// What tells it from every other slot of an image.
    pub fn key(&self) -> (&Fmri, &Flavor) {
        (&self.fmri, &self.flavor)
    }
}

/// An image's settings and packages.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct State {
    /// Its settings.
    pub settings: Settings,
    /// Its packages, sorted by [`Slot::key`].
    pub slots: Vec<Slot>,
}

impl State {
    /// Puts a state together.
    pub fn new(settings: Settings, mut slots: Vec<Slot>) -> Self {
        slots.sort_by(|a, b| a.key().cmp(&b.key()));
        slots.dedup_by(|a, b| a.key() == b.key());
        Self { settings, slots }
    }

    /// The slots of one name.
    pub fn slots_of(&self, name: &str) -> &[Slot] {
        let rest = &self.slots[self.slots.partition_point(|slot| slot.fmri.name() < name)..];
        &rest[..rest.partition_point(|slot| slot.fmri.name() == name)]
    }

    /// The slot with the same key as `slot`.
    pub fn find(&self, slot: &Slot) -> Option<&Slot> {
        self.slots_of(slot.fmri.name()).iter().find(|own| own.key() == slot.key())
    }

    /// The slots that a pattern names. With a flavor in brackets, that is each name's one that fits it best.
    pub fn matching(&self, pattern: &FmriPattern, system: &Flavor) -> Vec<&Slot> {
        let named: Vec<&Slot> = self.slots.iter().filter(|slot| pattern.matches(&slot.fmri)).collect();
        with_flavor_of(pattern, &named, system)
    }
}

/// Those of `slots`, which are sorted by name, that a pattern's flavor picks for each name.
pub(crate) fn with_flavor_of<'a>(pattern: &FmriPattern, slots: &[&'a Slot], system: &Flavor) -> Vec<&'a Slot> {
    let Some(spec) = pattern.flavor() else { return slots.to_vec() };
    let preference = Preference::new(system.clone()).requested(spec);
    let mut picked = Vec::new();
    for slots in slots.chunk_by(|a, b| a.fmri.name() == b.fmri.name()) {
        let flavors: Vec<Flavor> = slots.iter().map(|slot| slot.flavor.clone()).collect();
        let best = if flavors.contains(spec.flavor()) { Some(spec.flavor()) } else { preference.choose(&flavors) };
        picked.extend(slots.iter().copied().filter(|slot| Some(&slot.flavor) == best));
    }
    picked
}

/// A package held at a version by the administrator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Freeze {
    /// Versions within this one are allowed.
    pub version: Version,
    /// Why; may be empty.
    pub reason: String,
    /// Since when.
    pub since: Timestamp,
}

/// What guides the solver, and is not changed by a plan.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Policy {
    /// The enabled publishers in search order, each with whether its installed packages stick to it.
    pub publishers: Vec<(Publisher, bool)>,
    /// The labels on which a package that is not installed is looked for, in order.
    pub label_path: Vec<fatpkg_manifest::lineage::Label>,
    /// Frozen packages, by name.
    pub frozen: BTreeMap<String, Freeze>,
    /// An architecture, and the flavor that was detected for this machine's processor when it has that one.
    pub detected: Option<(String, Flavor)>,
    /// The layers of the system flavor between the architecture's and the image's own.
    pub flavor_layers: Vec<Override>,
    /// Packages that are there without being installed, each with its version if that is known.
    pub outside: BTreeMap<String, Option<Version>>,
    /// Whether the image is the running system.
    pub is_live_root: bool,
}

impl Policy {
    /// The flavor of a machine with these settings.
    pub fn system_flavor(&self, settings: &Settings) -> Flavor {
        let arch = settings.variants.arch().unwrap_or_default();
        let sets = match arch {
            "i386" => "x86 x86_64",
            "sparc" => "sparc sparc64",
            other => other,
        };
        let mut flavor = match &self.detected {
            Some((detected_arch, detected)) if detected_arch == arch => detected.clone(),
            _ => format!("is: {sets}").parse().unwrap_or_default(),
        };
        for layer in &self.flavor_layers {
            flavor = flavor.overridden(layer);
        }
        flavor.overridden(&settings.flavor)
    }
}
