//! The one place that decides whether an action applies to a target.

use std::fmt;

use fatpkg_flavor::Flavor;

use crate::attr::{self, SelectionTag, setting};
use crate::{Action, Components, Facets, Kind, Manifest, Variants};

/// Why an action or a package does not apply.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exclusion {
    /// It is for other values of a variant.
    Variant {
        /// The variant's full name.
        name: String,
        /// The values that it is for.
        wanted: Vec<String>,
        /// The target's value.
        actual: String,
    },
    /// It needs one of these facets, and all are off.
    Facet(Vec<String>),
    /// It belongs to these flavors only.
    Flavor(Vec<String>),
    /// It belongs to these components only.
    Component(Vec<String>),
}

impl fmt::Display for Exclusion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Variant { name, wanted, actual } => {
                write!(f, "it is for {name}={}, not {actual}", wanted.join(" or "))
            }
            Self::Facet(names) if names.len() == 1 => write!(f, "{} is off", names[0]),
            Self::Facet(names) => write!(f, "{} are off", names.join(" and ")),
            Self::Component(names) => write!(f, "it is in the component {}", names.join(" or ")),
            Self::Flavor(flavors) => write!(f, "it is for the flavor [{}]", flavors.join("] or [")),
        }
    }
}

/// A target to select for. What it is not told about (facets, a flavor) excludes nothing.
#[derive(Clone, Copy, Debug)]
pub struct Selector<'a> {
    variants: &'a Variants,
    unset_variants_are_false: bool,
    facets: Option<&'a Facets>,
    flavor: Option<&'a Flavor>,
    components: Option<&'a Components>,
}

impl<'a> Selector<'a> {
    /// A machine: variants that it does not set are `false`.
    pub fn new(variants: &'a Variants) -> Self {
        Self { variants, unset_variants_are_false: true, facets: None, flavor: None, components: None }
    }

    /// A family of machines: variants that are not set may have any value.
    pub fn partial(variants: &'a Variants) -> Self {
        Self { unset_variants_are_false: false, ..Self::new(variants) }
    }

    /// Every machine: nothing is excluded.
    pub fn any() -> Self {
        static NONE: Variants = Variants::new();
        Self::partial(&NONE)
    }

    /// Also selects by facet.
    #[must_use]
    pub fn facets(self, facets: &'a Facets) -> Self {
        Self { facets: Some(facets), ..self }
    }

    /// Also selects by flavor: `flavor` is the one of the package's own that was chosen.
    #[must_use]
    pub fn flavor(self, flavor: &'a Flavor) -> Self {
        Self { flavor: Some(flavor), ..self }
    }

    /// Also selects by component.
    #[must_use]
    pub fn components(self, components: &'a Components) -> Self {
        Self { components: Some(components).filter(|it| !it.is_all()), ..self }
    }

    /// Why `action` does not apply, or `None` if it does.
    pub fn exclusion(&self, action: &Action) -> Option<Exclusion> {
        self.by_variant(action)
            .or_else(|| self.by_flavor(action))
            .or_else(|| self.by_facet(action))
            .or_else(|| self.by_component(action))
    }

    /// Whether `action` applies.
    pub fn admits(&self, action: &Action) -> bool {
        self.exclusion(action).is_none()
    }

    /// The actions that apply.
    pub fn select(self, manifest: &Manifest) -> impl Iterator<Item = &Action> {
        manifest.actions.iter().filter(move |action| self.admits(action))
    }

    /// Why the package as a whole is not for this target: it lists the values of a variant that the target sets, and
    /// the target's is not among them. A machine that does not set a variant is refused only by a package that was built
    /// for `true` alone; pkg5 lets it install what it can of one that has other values.
    pub fn unsupported(&self, manifest: &Manifest) -> Option<Exclusion> {
        manifest.of_kind(Kind::Set).find_map(|declaration| {
            let counts_as_false = self.unset_variants_are_false
                && declaration.declares_variant()
                && declaration.values(attr::VALUE).eq(["true"]);
            let actual = self.variants.get(declaration.key()).or(counts_as_false.then_some("false"))?;
            let lacking = self.admits(declaration) && declaration.values(attr::VALUE).all(|value| value != actual);
            lacking.then(|| Exclusion::Variant {
                name: declaration.key().to_owned(),
                wanted: declaration.values(attr::VALUE).map(str::to_owned).collect(),
                actual: actual.to_owned(),
            })
        })
    }

    fn by_variant(&self, action: &Action) -> Option<Exclusion> {
        action.variant_tags().find_map(|(name, wanted)| {
            let actual =
                if self.unset_variants_are_false { self.variants.effective(name) } else { self.variants.get(name)? };
            (actual != wanted).then(|| Exclusion::Variant {
                name: name.into(),
                wanted: vec![wanted.into()],
                actual: actual.into(),
            })
        })
    }

    fn by_flavor(&self, action: &Action) -> Option<Exclusion> {
        let chosen = self.flavor?;
        action.get(attr::FLAVOR)?;
        let belongs = action.values(attr::FLAVOR).any(|text| text.parse::<Flavor>().is_ok_and(|own| own == *chosen));
        (!belongs).then(|| Exclusion::Flavor(action.values(attr::FLAVOR).map(str::to_owned).collect()))
    }

    fn by_component(&self, action: &Action) -> Option<Exclusion> {
        let chosen = self.components?;
        let belongs = action.values(attr::COMPONENT).map(|name| chosen.contains(name)).max()?;
        (!belongs).then(|| Exclusion::Component(action.values(attr::COMPONENT).map(str::to_owned).collect()))
    }

    fn by_facet(&self, action: &Action) -> Option<Exclusion> {
        let facets = self.facets?;
        let tags = action.facet_tags();
        if let Some((off, _)) = tags.clone().find(|(name, value)| *value == "all" && !facets.effective(name)) {
            return Some(Exclusion::Facet(vec![off.to_owned()]));
        }
        let choices = tags.filter(|(_, value)| *value != "all").map(|(name, _)| name);
        let all_off = choices.clone().map(|name| facets.effective(name)).max() == Some(false);
        all_off.then(|| Exclusion::Facet(choices.map(str::to_owned).collect()))
    }
}

impl Action {
    /// The variants that it is tagged with, less the tag that only hides flavors from pkg5.
    pub fn variant_tags(&self) -> impl Iterator<Item = (&str, &str)> {
        self.attributes().filter_map(|(name, value)| match name {
            setting::OLD_ZONE if !self.has(setting::ZONE) => Some((setting::ZONE, value)),
            _ if SelectionTag::of(name) == Some(SelectionTag::Variant) => Some((name, value)),
            _ => None,
        })
    }
}
