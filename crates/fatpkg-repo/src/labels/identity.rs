//! A file's identity is its package's name and its first path. Once it has moved, `original_name` holds that.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Action, Kind, Manifest, attr};

fn files(manifest: &Manifest) -> impl Iterator<Item = (&str, &Action)> {
    manifest.of_kind(Kind::File).map(|action| (action.key(), action))
}

/// For each content, the paths at which `one` has it and `other` has no file.
fn unmatched<'m>(one: &'m Manifest, other: &Manifest) -> BTreeMap<&'m str, BTreeSet<&'m str>> {
    let others: BTreeSet<&str> = files(other).map(|(path, _)| path).collect();
    let mut paths: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    // That two files are empty says nothing of their being the same one.
    for (path, action) in files(one).filter(|(path, it)| !others.contains(path) && it.size() != Some(0)) {
        paths.entry(action.payload().unwrap_or_default()).or_default().insert(path);
    }
    paths
}

/// Gives the files of `new` the identities that they had in `last`: at the same path, or where their content has left
/// just one path for just one other. What was written by hand stays.
pub(super) fn carry(name: &str, last: &Manifest, new: &mut Manifest) {
    let named =
        files(last).filter_map(|(path, action)| Some((path.to_owned(), action.get(attr::ORIGINAL_NAME)?.to_owned())));
    let mut identities: BTreeMap<String, String> = named.collect();
    let departed = unmatched(last, new);
    for (content, arrived) in unmatched(new, last) {
        let only =
            |paths: &BTreeSet<&str>| if paths.len() == 1 { paths.first().map(|path| path.to_string()) } else { None };
        if let (Some(from), Some(to)) = (departed.get(content).and_then(only), only(&arrived)) {
            let identity = identities.get(&from).cloned().unwrap_or_else(|| format!("{name}:{from}"));
            identities.insert(to, identity);
        }
    }
    let by_hand: BTreeSet<String> =
        files(new).filter_map(|(_, it)| it.get(attr::ORIGINAL_NAME)).map(str::to_owned).collect();
    for action in new.actions.iter_mut().filter(|it| it.kind() == Kind::File && it.get(attr::ORIGINAL_NAME).is_none()) {
        let is_news =
            |identity: &&String| **identity != format!("{name}:{}", action.key()) && !by_hand.contains(*identity);
        if let Some(identity) = identities.get(action.key()).filter(is_news) {
            action.set(attr::ORIGINAL_NAME, identity);
        }
    }
}
