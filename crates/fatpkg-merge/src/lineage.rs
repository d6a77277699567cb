//! The version of a fat package whose builds are on a label.

use fatpkg_manifest::attr::setting::{BUILD_TIMES, BUILT_FROM, FOLLOWS, LINEAGE};
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, Manifest, Timestamp, attr};

use crate::{Build, MergeError};

/// Whether an action places a build in the version tree, and so is no part of its content.
pub(crate) fn is_placement(action: &Action) -> bool {
    [LINEAGE, BUILT_FROM, FOLLOWS, BUILD_TIMES].iter().any(|name| action.sets(name))
}

/// When a build, or the last build of a fat package, was published. On a label a fat package's timestamp does not tell.
pub(crate) fn published(manifest: &Manifest) -> Option<Timestamp> {
    let times = manifest.actions.iter().find(|action| action.sets(BUILD_TIMES));
    let last = times.and_then(|times| times.values(attr::VALUE).nth(1)?.parse().ok());
    last.or_else(|| manifest.fmri().ok()?.version()?.timestamp())
}

/// Gives every build the highest of their build counts, if they all come from one source.
pub(crate) fn unify(builds: &mut [Build]) -> Result<(), MergeError> {
    let Some((highest, named)) = common(builds)? else { return Ok(()) };
    for actions in builds.iter_mut().map(|build| &mut build.manifest.actions) {
        actions.retain(|action| !is_placement(action));
        actions.push(Action::setting(LINEAGE, [highest.to_string()]));
        actions.extend(named.iter().map(|source| Action::setting(BUILT_FROM, [source])));
    }
    Ok(())
}

/// The highest version of builds on a label, and the source that they name.
pub(crate) fn common(builds: &[Build]) -> Result<Option<(Lineage, Option<String>)>, MergeError> {
    let version = |build: &Build| build.manifest.setting(LINEAGE)?.parse::<Lineage>().ok();
    let Some(highest) =
        builds.iter().filter_map(version).max_by(|a, b| a.revision().build().cmp(&b.revision().build()))
    else {
        return Ok(None);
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
    Ok(Some((highest, named)))
}
