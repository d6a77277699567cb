//! From slots to the actions that they deliver.

use std::collections::BTreeMap;
use std::sync::Arc;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, Manifest, Problem};
use rayon::prelude::*;

use crate::{Binding, Claim, Contents, PlanError, Settings, Slot, isolation};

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

    /// An earlier release may have laid an isolated slot out in another way, and what it recorded is what is there.
    pub(super) fn follow_record(&mut self, recorded: Vec<Claim>) {
        let has_path = |claim: &&Claim| claim.action.kind().has_path();
        let text = |claim: &Claim| claim.action.to_string();
        if !self.claims.iter().filter(has_path).map(text).eq(recorded.iter().filter(has_path).map(text)) {
            self.claims.retain(|claim| !has_path(&claim));
            self.claims.extend(recorded.iter().filter(has_path).cloned());
        }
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
    let key = |binding: &Binding| (binding.fmri.clone(), binding.flavor.clone(), binding.components.to_string());
    let bound = Vec::from_iter(bindings.map(|binding| (key(binding), binding)).collect::<BTreeMap<_, _>>());
    let texts = contents.manifests(&Vec::from_iter(bound.iter().map(|(_, binding)| &binding.fmri)))?;
    let libraries = bound.par_iter().zip(texts).map(|((key, binding), manifest)| {
        let mut slot = Slot::new(binding.fmri.clone(), binding.flavor.clone());
        slot.components = binding.components.clone();
        Ok((key, select(&slot, &manifest, settings)?))
    });
    let libraries = libraries.collect::<Result<BTreeMap<_, _>, PlanError>>()?;

    let deliver = |(slot, manifest): (&&Slot, Vec<u8>)| {
        let mut actions = select(slot, &manifest, settings)?;
        if let Some(home) = &slot.home {
            let own: Vec<&[Action]> = home.libraries.iter().map(|it| libraries[&key(it)].as_slice()).collect();
            actions = isolation::relocate(slot, home, &actions, &own)
                .map_err(|error| Problem { origin: None, message: format!("{}: {error}", slot.fmri.brief()) })?;
        }
        let package = Arc::new(slot.fmri.clone());
        let claims = actions.into_iter().map(|action| Claim { package: package.clone(), action: action.into() });
        Ok(Delivery { slot: (*slot).clone(), claims: claims.collect(), manifest })
    };
    slots.par_iter().zip(manifests(slots, contents)?).with_max_len(1).map(deliver).collect()
}
