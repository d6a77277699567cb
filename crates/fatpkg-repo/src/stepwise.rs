//! Publishing in steps, which separate commands may take: open a transaction, add actions, and close it.

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Manifest, Problems};

use crate::backend::{NewAction, Purpose};
use crate::error::Result;
use crate::publish::find_payloads;
use crate::{FindPayload, PublishOptions, Repository};

impl Repository {
    /// Starts a new package, and returns the id of its transaction. If the FMRI has a timestamp, the package keeps it.
    pub fn open_transaction(&self, fmri: &Fmri) -> Result<String> {
        self.backend.transactions(self)?.open(fmri, Purpose::NewPackage)
    }

    /// Starts adding signatures to a published package, and returns the id of the transaction.
    pub fn open_signing_transaction(&self, fmri: &Fmri) -> Result<String> {
        self.backend.transactions(self)?.open(fmri, Purpose::Signatures)
    }

    /// Adds actions with their payloads. None is sent unless all are sound. One that sets the FMRI is left out, since
    /// the transaction has its own. Of the options, only `timestamped` counts.
    pub fn add_to_transaction(
        &self,
        id: &str,
        mut manifest: Manifest,
        find: &FindPayload<'_>,
        options: &PublishOptions,
    ) -> Result<()> {
        let transactions = self.backend.transactions(self)?;
        manifest.actions.retain(|action| !action.sets(setting::FMRI) && !action.sets(setting::OLD_FMRI));
        let mut problems: Vec<_> = manifest.actions.iter().flat_map(Action::problems).collect();
        let payloads = find_payloads(&mut manifest, find, options, &mut problems);
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        Problems(problems).or(())?;
        let mut actions: Vec<_> =
            manifest.actions.into_iter().map(|action| NewAction { action, content: None }).collect();
        for payload in payloads {
            actions[payload.position].content = Some(payload.file);
        }
        transactions.add(id, &actions)
    }

    /// Publishes what was added, whole or not at all, and returns the package's full FMRI. After a refusal the
    /// transaction is still open. Of the options, only `defer_catalog` counts.
    pub fn close_transaction(&self, id: &str, options: &PublishOptions) -> Result<Fmri> {
        self.backend.transactions(self)?.close(id, !options.defer_catalog)
    }

    /// Ends a transaction, and discards what was added.
    pub fn abandon_transaction(&self, id: &str) -> Result<()> {
        self.backend.transactions(self)?.abandon(id)
    }
}
