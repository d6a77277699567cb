//! The paths that `exclude-patterns` keeps out of an image.

use fatpkg_plan::{Node, Plan, State};
use rustc_hash::FxHashSet;

use crate::Properties;
use crate::error::{ImageError, Result};
use crate::root::above;

/// Tells whether a path is kept out. In the directory of an isolated package of these states, a pattern also matches
/// the path that the manifest has.
pub(crate) fn excluder(properties: &Properties, states: &[&State]) -> Result<impl Fn(&str) -> bool + Sync + use<>> {
    let matches = properties.excluder()?;
    let mut homes = FxHashSet::default();
    if !properties.get("exclude-patterns").is_empty() {
        let slots = states.iter().flat_map(|state| &state.slots);
        homes.extend(slots.filter_map(|slot| Some(slot.home.as_ref()?.directory.to_string())));
    }
    Ok(move |path: &str| {
        let matches_in = |home: &str| homes.contains(home) && matches(&path[home.len() + 1..]);
        matches(path) || !homes.is_empty() && above(path).any(matches_in)
    })
}

/// Takes those paths from a plan, or refuses it, as `exclude-policy` says.
pub(crate) fn exclude(properties: &Properties, plan: &mut Plan) -> Result<()> {
    let (is_excluded, policy) =
        (excluder(properties, &[&plan.before, &plan.after])?, properties.effective("exclude-policy"));
    let excluded = plan.paths.extract_if(.., |change| {
        is_excluded(change.path.as_str())
            || matches!(&change.to, Some(Node::Hardlink(_, file)) if is_excluded(file.as_str()))
    });
    let delivered = excluded.filter(|change| change.to.as_ref().is_some_and(|node| node.claim().is_some()));
    let paths: Vec<String> = delivered.map(|change| change.path.to_string()).collect();
    match policy {
        "reject" if !paths.is_empty() => {
            return Err(ImageError::Refused(format!("exclude-patterns forbids:\n  {}", paths.join("\n  "))));
        }
        "warn" => plan.excluded = paths,
        _ => {}
    }
    Ok(())
}
