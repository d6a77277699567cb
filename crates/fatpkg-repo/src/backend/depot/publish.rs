//! pkg5's publishing operations: a transaction for each package.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::Duration;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Manifest, Publisher};
use fatpkg_net::{Request, cause_of_unknown_outcome, network_error, sleep_with_jitter};
use tempfile::TempDir;

use super::Depot;
use super::transaction::{Content, Outcome, Transaction};
use crate::Repository;
use crate::backend::{NewPackage, NewPayload, Purpose, Session, Stamp};
use crate::error::{RepoError, Result};

pub(super) struct DepotSession<'r> {
    pub(super) depot: &'r Depot,
    pub(super) repository: &'r Repository,
}

impl Session for DepotSession<'_> {
    fn scratch(&self) -> Result<TempDir> {
        self.depot.spool.scratch()
    }

    fn add_payloads(&self, files: &[NewPayload<'_>]) -> Result<Vec<bool>> {
        files.iter().map(|new| self.depot.spool.add(new)).collect()
    }

    fn commit_packages(&self, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>> {
        let sent = self.repository.with_io_pool(|| self.send_all(packages, listed));
        // Also after a failure: a caller that lost a race tries again, and must then see the winner's package.
        self.depot.clear_cached_lists();
        sent
    }

    fn add_signatures(&self, signatures: &BTreeMap<Fmri, &[Action]>) -> Result<BTreeMap<Fmri, RepoError>> {
        let mut failures = BTreeMap::new();
        for (fmri, actions) in signatures {
            let text = actions.iter().cloned().collect::<Manifest>().to_string();
            if let Err(error) = self.transact(Purpose::Signatures, fmri, &text, true) {
                failures.insert(fmri.clone(), error);
            }
        }
        Ok(failures)
    }
}

impl DepotSession<'_> {
    fn send_all(&self, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>> {
        // All are named before any is sent, so that a clash with what the depot has publishes nothing.
        let mut fmris = Vec::new();
        for package in packages {
            fmris.push(match (package.stamp, package.fmri.version()) {
                // The depot gives it the time.
                (Stamp::Fresh, Some(version)) => package.fmri.with_version(version.at(None)),
                _ => self.repository.stamp(package)?,
            });
        }
        let mut published = 0;
        for (package, fmri) in packages.iter().zip(&mut fmris) {
            match self.send(package, fmri, listed) {
                Ok(Some(stored)) => (*fmri, published) = (stored, published + 1),
                Ok(None) => {}
                // The caller tries again after a lost race.
                Err(error @ (RepoError::AlreadyPublished(_) | RepoError::Overtaken(_))) => return Err(error),
                Err(error) if published == 0 => return Err(error),
                Err(error) => {
                    return Err(RepoError::PartlyPublished { published, total: packages.len(), source: error.into() });
                }
            }
        }
        Ok(fmris)
    }

    /// Gives the FMRI that the package got, or `None` if the depot had it already.
    fn send(&self, package: &NewPackage, fmri: &Fmri, listed: bool) -> Result<Option<Fmri>> {
        Ok(Some(match package.stamp {
            Stamp::Fresh => self.transact(Purpose::NewPackage, fmri, &package.body, listed)?,
            _ if self.is_listed(fmri)? => return Ok(None),
            Stamp::Copied => self.transact(Purpose::NewPackage, fmri, &without_fmri(fmri, &package.body)?, listed)?,
            _ => self.transact(Purpose::NewPackage, fmri, &package.body, listed)?,
        }))
    }

    fn is_listed(&self, fmri: &Fmri) -> Result<bool> {
        Ok(self.depot.listing(self.repository.publisher_of(fmri)?)?.binary_search(fmri).is_ok())
    }

    /// Publishes in one transaction. A request that may have been carried out is never repeated: its transaction is
    /// ended, and if nothing was published, another is started.
    fn transact(&self, purpose: Purpose, fmri: &Fmri, actions: &str, listed: bool) -> Result<Fmri> {
        let repository = self.repository;
        let content = Content { repository, publisher: repository.publisher_of(fmri)?, fmri, actions, listed };
        let mut attempts = 1;
        loop {
            let transaction = Transaction::start(self.depot, purpose, &content)?;
            let error = match self.complete(&transaction, &content)? {
                Ok(published) => return Ok(published),
                Err(error) => error,
            };
            let RepoError::Io { verb, place, source } = &error else { return Err(error) };
            let Some(cause) = cause_of_unknown_outcome(source) else { return Err(error) };
            if attempts >= self.depot.connection.client.attempts() {
                let source = network_error(ErrorKind::Other, format!("{cause}; {fmri} was not published"));
                return Err(RepoError::Io { verb, place: place.clone(), source });
            }
            tracing::debug!(%fmri, attempts, cause, "starting another transaction");
            sleep_with_jitter(Duration::from_millis(200) * 2_u32.pow(attempts.min(7)));
            attempts += 1;
        }
    }

    /// Takes a transaction to its end. After the inner error nothing was published; after the outer, that is unknown.
    fn complete(&self, transaction: &Transaction<'_>, content: &Content<'_>) -> Result<Result<Fmri>> {
        let uploaded = match transaction.upload() {
            Ok(uploaded) => uploaded,
            Err(error) => {
                transaction.abandon();
                return Ok(Err(error));
            }
        };
        let sent = jiff::Timestamp::now();
        let published = match transaction.close() {
            Ok(published) => published,
            Err(error) if error.has_unknown_outcome() => match transaction.outcome(sent) {
                Ok(Outcome::Published(published)) => published,
                Ok(Outcome::NotPublished) => return Ok(Err(error)),
                Ok(Outcome::Unknown) | Err(_) => return Err(RepoError::MaybeCommitted { source: error.into() }),
            },
            Err(error) => {
                transaction.abandon();
                return Ok(Err(error));
            }
        };
        tracing::debug!(repository = self.depot.connection.base, fmri = %published, "committed");
        for hash in uploaded {
            self.depot.spool.remove(content.publisher, hash);
        }
        self.repository.warn_after_commit(transaction.warn_of_broken_signatures(&published));
        Ok(Ok(published))
    }
}

impl Depot {
    /// Has the depot `refresh` or `rebuild` catalogs. pkg5's depot answers before it has finished.
    pub(super) fn administer(&self, command: &str, publishers: &[Publisher]) -> Result<()> {
        self.connection.check_writable()?;
        for publisher in publishers {
            let url = self.connection.url(publisher, &format!("admin/0?cmd={command}"));
            self.connection.command(Request::get(url).committing(), None)?.discard();
        }
        self.clear_cached_lists();
        Ok(())
    }
}

/// A copied manifest less the line that sets its FMRI, which the depot writes. The rest keeps its bytes if it can.
fn without_fmri(fmri: &Fmri, text: &str) -> Result<String> {
    if let Some(rest) = text.strip_prefix(&format!("{}\n", Action::setting(setting::FMRI, [fmri.to_string()]))) {
        return Ok(rest.to_owned());
    }
    let mut manifest = Manifest::read(fmri.name(), text.as_bytes())?;
    manifest.actions.retain(|action| !action.sets(setting::FMRI) && !action.sets(setting::OLD_FMRI));
    Ok(manifest.to_string())
}
