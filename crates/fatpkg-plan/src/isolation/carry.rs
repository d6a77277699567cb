//! What programs have written into a package's directories goes along to the next version's, as it would stay in place
//! in a shared image.

use std::collections::BTreeMap;
use std::sync::Arc;

use fatpkg_manifest::{Action, ImagePath, attr};

use crate::{Node, PackageChange, PathChange};

/// Has each packaged directory of a slot that moves salvage from its old place.
pub(crate) fn carry_contents(packages: &[PackageChange], paths: &mut [PathChange]) {
    let mut old_homes: BTreeMap<&str, &ImagePath> = BTreeMap::new();
    for PackageChange { from, to, .. } in packages {
        if let [Some(old), Some(new)] = [from, to].map(|slot| slot.as_ref()?.home.as_ref())
            && old.directory != new.directory
        {
            old_homes.insert(new.directory.as_str(), &old.directory);
        }
    }
    if old_homes.is_empty() {
        return;
    }
    let mut outermost: Option<&ImagePath> = None;
    for PathChange { path, to, .. } in paths {
        if let Some(Node::Dir(Some(claim))) = to
            && outermost.is_none_or(|directory| !path.starts_with(directory.as_str()))
            && let Some((new, old)) = path.ancestors().find_map(|above| old_homes.get_key_value(above))
        {
            let source = format!("{old}{}", &path.as_str()[new.len()..]);
            claim.action = Arc::new(Action::clone(&claim.action).with(attr::SALVAGE_FROM, &source));
            outermost = Some(path);
        }
    }
}
