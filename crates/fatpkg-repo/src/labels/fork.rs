//! Starting a branch or a shadow, in the parent's repository or another.

use std::collections::BTreeMap;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::{Label, Lineage};
use fatpkg_manifest::{Action, Kind};

use super::{Committed, PARENT, PARENT_BUILDS, is_lineage_setting};
use crate::error::{RepoError, Result};
use crate::payload::Digests;
use crate::payload::copy::{PayloadRef, distinct};
use crate::store::VerifyLevel;
use crate::{Content, Progress, Repository};

/// How a new line of development relates to its parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fork {
    /// It leaves one version, and goes its own way.
    Branch,
    /// It runs beside the parent's branch, and can take in its later sources.
    Shadow,
}

/// Whether a version on a shadow is still the one that was shadowed.
pub(super) fn is_untouched(version: &Lineage) -> bool {
    version.parent().is_some_and(|parent| parent.revision() == version.revision())
}

impl Repository {
    /// Commits `original`, a package of `parent`, to a branch or shadow in this repository. Its signatures are dropped.
    pub fn fork(
        &self,
        parent: &Repository,
        original: &Committed,
        (fork, label): (Fork, &Label),
        progress: &dyn Progress,
    ) -> Result<Committed> {
        let version = match fork {
            Fork::Branch => original.version.branched(label)?,
            Fork::Shadow => original.version.shadowed(label)?,
        };
        let is_source = version.revision().build().is_none();
        let mut settings: Vec<_> =
            original.settings.actions.iter().filter(|it| it.sets(setting::BUILT_FROM)).cloned().collect();
        if fork == Fork::Shadow && is_source {
            settings.push(Action::setting(PARENT, [original.version.to_string()]));
            settings.extend(parent.builds_of(original)?);
        }
        let fmri = original.fmri.with_publisher(label.publisher().clone());
        // The list of a group or fileset is its source.
        let is_edited_here = is_source || original.settings.setting(setting::LIST).is_some();
        let check = |history: &[Committed]| {
            let mut own =
                history.iter().filter(|it| it.fmri.name() == fmri.name() && it.version.shares_branch(&version));
            if let Some(same) = own.clone().find(|it| it.version == version) {
                return Err(RepoError::Refused(format!("`{}` already has {same}", self.name())));
            }
            if is_edited_here
                && let Some(last) = own.next_back()
                && !is_untouched(&last.version)
            {
                return Err(RepoError::ShadowHasChanges(last.to_string()));
            }
            Ok(())
        };
        self.check_accepts(label.publisher())?;
        check(&self.label_history(label)?)?;

        let mut manifest = parent.manifest_of(original)?;
        manifest
            .actions
            .retain(|it| !is_lineage_setting(it) && !it.sets(setting::FMRI) && it.kind() != Kind::Signature);
        let mut payloads = Vec::new();
        for action in manifest.actions.iter().filter(|action| action.kind().has_payload()) {
            payloads.push(PayloadRef {
                content: Content::try_from(action).map_err(|error| action.problem(error))?,
                source: parent,
                publisher: original.version.label().publisher().clone(),
                described: Digests::of_stored(action),
                chash: None,
            });
        }
        let session = self.begin()?;
        let wanted = distinct(payloads.iter().map(|needed| (label.publisher(), needed)));
        self.copy_payloads(&*session, &wanted, VerifyLevel::Hash, progress)?
            .update_actions(label.publisher(), &mut manifest);
        self.append_to_label(&*session, &fmri, label, |history| {
            check(history)?;
            Ok(((version.clone(), settings.clone()), manifest.clone()))
        })
    }

    /// The setting that says how often each package has been built from a source here, if any has.
    pub(super) fn builds_of(&self, source: &Committed) -> Result<Option<Action>> {
        let (history, named) = (self.history(source.version.label().publisher())?, source.to_string());
        let mut highest = BTreeMap::new();
        for binary in history.iter().filter(|it| it.settings.setting(setting::BUILT_FROM) == Some(&named)) {
            let count = highest.entry(binary.fmri.name()).or_insert(None);
            *count = binary.version.revision().build().max(*count);
        }
        let values: Vec<_> = highest.iter().filter_map(|(name, count)| Some(format!("{name}={}", (*count)?))).collect();
        Ok((!values.is_empty()).then(|| Action::setting(PARENT_BUILDS, values)))
    }
}
