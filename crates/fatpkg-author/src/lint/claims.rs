//! Which actions claim each path, name and id.

use fatpkg_manifest::{Action, Kind, attr};
use rustc_hash::{FxHashMap, FxHashSet};

use super::overlap::Claim;
use super::package::Package;

/// The claims to each value of each attribute that must be unique, in order.
pub(super) struct Claims<'a>(FxHashMap<(&'static str, &'a str), Vec<Claim<'a>>>);

/// The attributes of an action that must be unique, with their values.
pub(super) fn claimed(action: &Action) -> impl Iterator<Item = (&'static str, &str)> {
    let names: &[&str] = match action.kind() {
        Kind::User => &[attr::USERNAME, attr::UID],
        Kind::Group => &[attr::GROUPNAME, attr::GID],
        Kind::Driver => &[attr::NAME],
        Kind::Legacy => &[attr::PKG],
        _ => &[attr::PATH],
    };
    names.iter().filter_map(|name| Some((*name, action.get(name)?)))
}

impl<'a> Claims<'a> {
    pub(super) fn new(subjects: &'a [Package], references: &[&'a Package]) -> Self {
        let mut claims: FxHashMap<_, Vec<Claim<'a>>> = FxHashMap::default();
        let mut directories = FxHashSet::default();
        for package in references.iter().copied().chain(subjects) {
            for action in &package.manifest.actions {
                // Thousands of packages have the same `dir path=usr`, and one can stand for all.
                if action.kind() == Kind::Dir && !directories.insert((action, &package.variants, &package.flavors)) {
                    continue;
                }
                for key in claimed(action) {
                    claims.entry(key).or_default().push(Claim { package, action });
                }
            }
        }
        Self(claims)
    }

    pub(super) fn to(&self, name: &'static str, value: &'a str) -> &[Claim<'a>] {
        self.0.get(&(name, value)).map_or(&[], Vec::as_slice)
    }
}
