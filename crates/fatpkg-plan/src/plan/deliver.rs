//! From slots to the actions that they deliver.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, Manifest, Problem};
use rayon::prelude::*;

use crate::{Claim, Contents, PlanError, Settings, Slot, isolation};

/// What one slot delivers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The slot.
    pub slot: Slot,
    /// Its manifest as it was published.
    pub manifest: Vec<u8>,
    /// The actions that apply.
    pub claims: Vec<Claim>,
}

impl Delivery {
    /// Its full version, if it is on a label.
    pub(super) fn lineage(&self) -> Option<Lineage> {
        let claim = self.claims.iter().find(|claim| claim.action.sets(setting::LINEAGE))?;
        Lineage::of(&self.slot.fmri, &Manifest { actions: vec![Action::clone(&claim.action)] })
    }
}

fn select(slot: &Slot, manifest: &[u8], settings: &Settings) -> Result<Vec<Action>, PlanError> {
    let selector = settings.selector_for(slot);
    let mut actions = Manifest::read(&slot.fmri.without_build(), manifest)?.actions;
    actions.retain(|action| selector.admits(action));
    Ok(actions)
}

fn manifests(slots: &[&Slot], contents: &dyn Contents) -> Result<Vec<Vec<u8>>, PlanError> {
    Ok(contents.manifests(&slots.iter().map(|slot| &slot.fmri).collect::<Vec<_>>())?)
}

pub(super) fn deliver(
    slots: &[&Slot],
    settings: &Settings,
    contents: &dyn Contents,
) -> Result<Vec<Delivery>, PlanError> {
    let bindings = slots.iter().filter_map(|slot| slot.home.as_ref()).flat_map(|home| &home.libraries);
    let bound: BTreeSet<_> = bindings.map(|it| (&it.fmri, &it.flavor)).collect();
    let bound: Vec<Slot> = bound.into_iter().map(|(fmri, flavor)| Slot::new(fmri.clone(), flavor.clone())).collect();
    let libraries = bound.par_iter().zip(manifests(&bound.iter().collect::<Vec<_>>(), contents)?);
    let libraries = libraries.map(|(slot, manifest)| Ok((slot.key(), select(slot, &manifest, settings)?)));
    let libraries = libraries.collect::<Result<BTreeMap<_, _>, PlanError>>()?;

    let deliver = |(slot, manifest): (&&Slot, Vec<u8>)| {
        let mut actions = select(slot, &manifest, settings)?;
        if let Some(home) = &slot.home {
            let own: Vec<&[Action]> =
                home.libraries.iter().map(|it| libraries[&(&it.fmri, &it.flavor)].as_slice()).collect();
            actions = isolation::relocate(slot, home, &actions, &own)
                .map_err(|error| Problem { origin: None, message: format!("{}: {error}", slot.fmri.brief()) })?;
        }
        let package = Arc::new(slot.fmri.clone());
        let claims = actions.into_iter().map(|action| Claim { package: package.clone(), action: action.into() });
        Ok(Delivery { slot: (*slot).clone(), claims: claims.collect(), manifest })
    };
    slots.par_iter().zip(manifests(slots, contents)?).with_max_len(1).map(deliver).collect()
}
