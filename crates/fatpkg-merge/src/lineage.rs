//! The version of a fat package whose builds are on a label.

use fatpkg_manifest::Action;
use fatpkg_manifest::attr::setting::{BUILT_FROM, FOLLOWS, LINEAGE};
use fatpkg_manifest::lineage::Lineage;

use crate::{Build, MergeError};

/// Gives every build the highest of their build counts, if they all come from one source.
pub(crate) fn unify(builds: &mut [Build]) -> Result<(), MergeError> {
    let version = |build: &Build| build.manifest.setting(LINEAGE)?.parse::<Lineage>().ok();
    let Some(highest) =
        builds.iter().filter_map(version).max_by(|a, b| a.revision().build().cmp(&b.revision().build()))
    else {
        return Ok(());
    };
    let named = builds.iter().find_map(|build| build.manifest.setting(BUILT_FROM)).map(str::to_owned);
    let agrees = |build: &Build| {
        let source = |it: &Lineage| (it.revision().upstream().to_owned(), it.revision().source().clone());
        version(build).is_some_and(|own| own.shares_branch(&highest) && source(&own) == source(&highest))
            && build.manifest.setting(BUILT_FROM).is_none_or(|own| Some(own) == named.as_deref())
    };
    if !builds.iter().all(agrees) {
        let describe = |Build { source, manifest, .. }: &Build| {
            let from = manifest.setting(BUILT_FROM).map(|it| format!(", built from {it}")).unwrap_or_default();
            format!("{source} has {}{from}", manifest.setting(LINEAGE).unwrap_or("no label"))
        };
        return Err(MergeError::SourcesDiffer(builds.iter().map(describe).collect()));
    }
    for actions in builds.iter_mut().map(|build| &mut build.manifest.actions) {
        actions.retain(|action| ![LINEAGE, BUILT_FROM, FOLLOWS].iter().any(|name| action.sets(name)));
        actions.push(Action::setting(LINEAGE, [highest.to_string()]));
        actions.extend(named.iter().map(|source| Action::setting(BUILT_FROM, [source])));
    }
    Ok(())
}
