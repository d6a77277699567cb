//! What an image is, as a value.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::{Flavor, Override};
use fatpkg_manifest::{Components, Facets, Fmri, Publisher, Selector, Timestamp, Variants, Version};
use serde::{Deserialize, Serialize};

use crate::{Home, Mediation, MediatorChoice};

/// Stores a flavor as its text.
pub(crate) mod as_text {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(value)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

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
    /// The flavor that was asked for in brackets, which still counts when the system's changes.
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
    /// The labels on which a package that is not installed is sought, in order.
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
        let arch = settings.variants.get("variant.arch").unwrap_or_default();
        let sets = match arch {
            "i386" => "x86 x86_64",
            "sparc" => "sparc sparc64",
            other => other,
        };
        let detected = self.detected.as_ref().filter(|(own, _)| own == arch).map(|(_, flavor)| flavor.clone());
        let base = detected.unwrap_or_else(|| format!("is: {sets}").parse().unwrap_or_default());
        self.flavor_layers.iter().chain([&settings.flavor]).fold(base, |flavor, layer| flavor.overridden(layer))
    }
}
