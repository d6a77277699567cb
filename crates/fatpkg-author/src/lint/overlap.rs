//! Whether two actions can be installed together.

use std::collections::BTreeSet;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Action, attr, quoted};

use super::package::Package;
use crate::cases::{can_coexist, flavor_tags};

/// An action, and the package that has it.
#[derive(Clone, Copy)]
pub(super) struct Claim<'a> {
    pub(super) package: &'a Package,
    pub(super) action: &'a Action,
}

impl<'a> Claim<'a> {
    pub(super) fn is(self, action: &Action) -> bool {
        std::ptr::eq(self.action, action)
    }

    /// Where it is, as seen from `package`.
    pub(super) fn place(self, package: &Package) -> String {
        match self.action.origin() {
            _ if self.package.is_published => self.package.fmri.brief(),
            Some(origin) if std::ptr::eq(self.package, package) => format!("line {}", origin.line),
            Some(origin) => format!("{} ({}:{})", self.package.fmri.brief(), origin.file, origin.line),
            None => self.package.fmri.brief(),
        }
    }

    /// The values of a variant that it is installed under, unless it is under any.
    fn values(self, name: &str) -> Option<BTreeSet<&'a str>> {
        let tagged: BTreeSet<&str> = self.action.values(name).collect();
        let declared = || Some(self.package.variants.get(name)?.iter().map(String::as_str).collect());
        if tagged.is_empty() { declared() } else { Some(tagged) }
    }

    fn flavors(self) -> Vec<Flavor> {
        let tags = flavor_tags(self.action);
        if tags.is_empty() { self.package.flavors.clone() } else { tags }
    }

    /// If both can be installed at once, the tags of one combination in which they are; none if neither has any.
    pub(super) fn overlap(self, other: Self) -> Option<Vec<String>> {
        let names = |claim: Self| {
            claim.action.variant_tags().map(|(name, _)| name).chain(claim.package.variants.keys().map(String::as_str))
        };
        let mut tags = Vec::new();
        for name in names(self).chain(names(other)).collect::<BTreeSet<_>>() {
            let shared = match (self.values(name), other.values(name)) {
                (Some(own), Some(others)) => *own.intersection(&others).next()?,
                (own, others) => *own.or(others)?.first()?,
            };
            if self.action.has(name) || other.action.has(name) {
                tags.push(format!("{name}={shared}"));
            }
        }
        // Two builds of one package are alternatives, as two flavors of one build are.
        let is_one_package = self.package.fmri.name() == other.package.fmri.name();
        let others = other.flavors();
        let goes_with =
            |own: &Flavor| others.iter().any(|it| if is_one_package { own == it } else { can_coexist(own, it) });
        let flavor = self.flavors().into_iter().find(goes_with)?;
        if self.action.has(attr::FLAVOR) || other.action.has(attr::FLAVOR) {
            tags.push(format!("{}={}", attr::FLAVOR, quoted(&flavor.to_string())));
        }
        Some(tags)
    }
}

/// " under a=b c=d", or nothing.
pub(super) fn under(tags: &[String]) -> String {
    if tags.is_empty() { String::new() } else { format!(" under {}", tags.join(" ")) }
}
