//! pkg5's publishing operations: a transaction for each package.

use std::collections::BTreeMap;
use std::io::Write;

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Action, Fmri, Manifest, Publisher};
use fatpkg_net::{Request, Response};
use rayon::prelude::*;
use tempfile::TempDir;

use super::Depot;
use crate::backend::{NewPackage, NewPayload, Session, Stamp};
use crate::error::{RepoError, Result};
use crate::layout::{ESCAPED, escape};
use crate::{PayloadHash, Repository};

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
            if let Err(error) = self.transact("append", fmri, &text, true) {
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
            Stamp::Fresh => self.transact("open", fmri, &package.body, listed)?,
            _ if self.is_listed(fmri)? => return Ok(None),
            Stamp::Copied => self.transact("open", fmri, &without_fmri(fmri, &package.body)?, listed)?,
            _ => self.transact("open", fmri, &package.body, listed)?,
        }))
    }

    fn is_listed(&self, fmri: &Fmri) -> Result<bool> {
        Ok(self.depot.listing(self.repository.publisher_of(fmri)?)?.binary_search(fmri).is_ok())
    }

    /// One transaction, which starts with the operation `open` or `append`.
    fn transact(&self, start: &str, fmri: &Fmri, actions: &str, listed: bool) -> Result<Fmri> {
        let connection = &self.depot.connection;
        let url = format!("{}{start}/0/{}", connection.base, escape(&fmri.to_string()));
        let opened = connection.command(Request::get(url.clone()), Some(fmri))?;
        // It comes escaped already.
        const IN_ID: &percent_encoding::AsciiSet = &ESCAPED.remove(b'%');
        let id =
            percent_encoding::utf8_percent_encode(&required_header(&url, opened, "Transaction-ID")?, IN_ID).to_string();
        let transaction = Transaction { depot: self.depot, fmri, id };
        let result = transaction.complete(self.repository.publisher_of(fmri)?, actions, listed);
        match &result {
            Ok(published) => tracing::debug!(repository = connection.base, fmri = %published, "committed"),
            // The first failure is the one to report. A depot that cannot be reached expires the transaction itself.
            Err(_) => drop(transaction.send(Request::get(transaction.url("abandon/0")).committing())),
        }
        result
    }
}

struct Transaction<'a> {
    depot: &'a Depot,
    fmri: &'a Fmri,
    id: String,
}

impl Transaction<'_> {
    fn url(&self, operation: &str) -> String {
        format!("{}{operation}/{}", self.depot.connection.base, self.id)
    }

    /// Whoever knows the id can add to the package, so it stays out of the trace.
    fn send<'a>(&'a self, request: Request<'a>) -> Result<Response> {
        self.depot.connection.command(request.hiding(&self.id), Some(self.fmri))
    }

    fn complete(&self, publisher: &Publisher, actions: &str, listed: bool) -> Result<Fmri> {
        let uploaded = self.upload_payloads(publisher, actions)?;
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        // Writing to memory cannot fail.
        let packed = packed.write_all(actions.as_bytes()).and_then(|()| packed.finish()).unwrap_or_default();
        // A depot adds a second manifest to the first, so this too is not repeated blindly.
        self.send(Request::post(self.url("manifest/1"), &packed).committing())?.discard();
        let close = Request::get(self.url("close/0")).committing();
        let closed = self.send(close.with("X-IPkg-Add-To-Catalog", if listed { "1" } else { "0" }))?;
        let published = required_header(&self.url("close/0"), closed, "Package-FMRI")?.parse()?;
        for hash in uploaded {
            self.depot.spool.remove(publisher, hash);
        }
        Ok(published)
    }

    /// Sends the spooled payloads that the actions name, and returns their hashes.
    fn upload_payloads(&self, publisher: &Publisher, actions: &str) -> Result<Vec<PayloadHash>> {
        let mut waiting = BTreeMap::new();
        for hash in Manifest::parse(self.fmri.name(), actions)?.actions.iter().flat_map(PayloadHash::all_in).flatten() {
            if let Some(path) = self.depot.spool.path_of(publisher, &hash) {
                waiting.insert(hash, path);
            }
        }
        waiting.iter().par_bridge().try_for_each(|(hash, path)| {
            let request = Request::post_file(self.url("file/1"), path);
            self.send(request.with("X-IPkg-SetAttr0", format!("basename={hash}"))).map(Response::discard)
        })?;
        Ok(waiting.into_keys().collect())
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

fn required_header(url: &str, response: Response, name: &str) -> Result<String> {
    let value = response.header(name).map(str::to_owned);
    response.discard();
    value.ok_or_else(|| RepoError::Refused(format!("the answer to `{url}` has no {name}")))
}
