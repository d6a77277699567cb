//! Publishing in steps to an object store, with the same transactions that a depot keeps there.

use std::time::Duration;

use fatpkg_manifest::Fmri;

use crate::Repository;
use crate::backend::{NewAction, Purpose, Transactions};
use crate::error::Result;
use crate::serving::{Limits, Transaction};

/// A person may take long between two steps.
const IDLE: Duration = Duration::from_secs(7 * 24 * 3600);

pub(super) struct StoredTransactions<'r>(pub(super) &'r Repository);

/// Whoever may write to the store needs no protection from themselves.
fn limits() -> Limits {
    Limits { transactions: usize::MAX, idle: IDLE, payload_bytes: u64::MAX, ..Limits::default() }
}

impl StoredTransactions<'_> {
    fn resume(&self, id: &str) -> Result<Transaction<'_>> {
        Ok(Transaction::resume(self.0, id, limits())?)
    }
}

impl Transactions for StoredTransactions<'_> {
    fn open(&self, fmri: &Fmri, purpose: Purpose) -> Result<String> {
        // With no depot running, nothing else clears away what was never closed. It may be another user's.
        if let Err(error) = Transaction::sweep(self.0) {
            tracing::debug!(%error, "leaving idle transactions");
        }
        let start = if purpose == Purpose::NewPackage { Transaction::open } else { Transaction::append };
        Ok(start(self.0, fmri, limits())?.id())
    }

    fn add(&self, id: &str, actions: &[NewAction]) -> Result<()> {
        Ok(self.resume(id)?.add_actions(actions)?)
    }

    fn close(&self, id: &str, listed: bool) -> Result<Fmri> {
        Ok(self.resume(id)?.close(listed)?)
    }

    fn abandon(&self, id: &str) -> Result<()> {
        Ok(self.resume(id)?.abandon()?)
    }
}
