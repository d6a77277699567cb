//! A file's identity is its package's name and its first path. Once it has moved, `original_name` holds that.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Kind, Manifest, Selector, attr};

use crate::Build;
use crate::append::supports;
use crate::index::ActionIndex;

/// Identities by path.
type Identities = BTreeMap<String, String>;

fn files<'m>(actions: impl IntoIterator<Item = &'m Action>) -> Vec<&'m Action> {
    actions.into_iter().filter(|action| action.kind() == Kind::File).collect()
}

/// The identities that are written down.
fn recorded(files: &[&Action]) -> Identities {
    files.iter().filter_map(|file| Some((file.key().to_owned(), file.get(attr::ORIGINAL_NAME)?.to_owned()))).collect()
}

/// For each content, the paths at which `one` has it and `other` has no file.
fn unmatched<'m>(one: &[&'m Action], other: &[&Action]) -> BTreeMap<&'m str, BTreeSet<&'m str>> {
    let others: BTreeSet<&str> = other.iter().map(|file| file.key()).collect();
    let mut paths: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    // That two files are empty says nothing of their being the same one.
    for file in one.iter().filter(|file| !others.contains(file.key()) && file.size() != Some(0)) {
        paths.entry(file.payload().unwrap_or_default()).or_default().insert(file.key());
    }
    paths
}

/// The identities of `last`, with those of files whose content has left just one path for just one other in `new`.
fn identities(name: &str, last: &[&Action], new: &[&Action]) -> Identities {
    let (mut identities, departed) = (recorded(last), unmatched(last, new));
    let only = |paths: &BTreeSet<&str>| if paths.len() == 1 { paths.first().map(|it| it.to_string()) } else { None };
    for (content, arrived) in unmatched(new, last) {
        if let (Some(from), Some(to)) = (departed.get(content).and_then(only), only(&arrived)) {
            let identity = identities.get(&from).cloned().unwrap_or_else(|| format!("{name}:{from}"));
            identities.insert(to, identity);
        }
    }
    identities
}

/// Writes down the identity of each file that has none yet, and that is no longer at its first path.
fn assign<'i>(name: &str, manifest: &mut Manifest, identities_for: impl Fn(&Action) -> &'i Identities) {
    let taken: BTreeSet<String> = recorded(&files(&manifest.actions)).into_values().collect();
    for file in manifest.actions.iter_mut().filter(|it| it.kind() == Kind::File && !it.has(attr::ORIGINAL_NAME)) {
        if let Some(identity) = identities_for(file).get(file.key())
            && *identity != format!("{name}:{}", file.key())
            && !taken.contains(identity)
        {
            file.set(attr::ORIGINAL_NAME, identity);
        }
    }
}

/// Gives the files of `new`, a version of the package `name`, the identities that they had in `last`: at the same path,
/// or where their content has left just one path for just one other. What was written by hand stays.
pub fn carry_identities(name: &str, last: &Manifest, new: &mut Manifest) {
    let identities = identities(name, &files(&last.actions), &files(&new.actions));
    assign(name, new, |_| &identities);
}

/// [`carry_identities`], for each of `builds`, from the first of the `earlier` fat manifests that is for its variants.
pub fn track_renames(name: &str, earlier: &[Manifest], builds: &mut [Build]) {
    let (Some(newest), Some(first)) = (earlier.first(), builds.first()) else { return };
    let indexes: Vec<_> = earlier.iter().map(|fat| ActionIndex::new(fat, &first.variants)).collect();
    let own_identities = |build: &Build| {
        let (variants, target) = (&build.variants, Selector::partial(&build.variants));
        let index = indexes.iter().find(|index| supports(&index.declarations(variants), variants))?;
        let (offered, mut flavors) = (index.declarations(variants).flavors(target), build.flavors());
        flavors.retain(|flavor| offered.contains(flavor));
        let last = files(index.select(variants, if flavors.is_empty() { None } else { Some(&flavors) }));
        Some(identities(name, &last, &files(target.select(&build.manifest))))
    };
    let own: Vec<Option<Identities>> = builds.iter().map(own_identities).collect();
    // A build that is new follows the others, and all must agree on a file that they blend.
    let mut shared = recorded(&files(&newest.actions));
    for (path, identity) in own.iter().flatten().flatten() {
        shared.entry(path.clone()).or_insert_with(|| identity.clone());
    }
    for (build, own) in builds.iter_mut().zip(&own) {
        let identities_for = |file: &Action| own.as_ref().filter(|_| !file.has(attr::BLEND)).unwrap_or(&shared);
        // A build's own repository may not go back as far as the fat one, and then takes a later path for the first.
        for file in &mut build.manifest.actions {
            let identities = identities_for(file);
            if let Some((package, path)) = file.original_name()
                && package == name
                && let Some(identity) = identities.get(file.key()).or(identities.get(path))
            {
                file.set(attr::ORIGINAL_NAME, identity);
            }
        }
        assign(name, &mut build.manifest, identities_for);
    }
}
