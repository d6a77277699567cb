//! pkg5's publishing operations: a transaction for each package.

use std::collections::BTreeMap;
use std::io::Write;

use fatpkg_manifest::{Action, Fmri, Manifest, Publisher};
use rayon::prelude::*;

use super::{Depot, locked};
use crate::commit::{NewPackage, Stamp};
use crate::error::{RepoError, Result};
use crate::layout::{Area, ESCAPED, escape};
use crate::storage::http::{Request, Response, Upload, drain, header};
use crate::{PayloadHash, Repository, RepositoryVersion};

impl Repository {
    /// Publishes packages to a depot one after another, each whole or not at all, and returns their final FMRIs.
    pub(crate) fn send_packages(&self, depot: &Depot, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>> {
        // `None` leaves the time to the depot.
        let stamp = |package: &NewPackage| (package.stamp != Stamp::Fresh).then(|| self.stamp(package)).transpose();
        let stamped: Vec<Option<Fmri>> = packages.iter().map(stamp).collect::<Result<_>>()?;
        let send = |(package, stamped): (&NewPackage, Option<Fmri>)| match stamped {
            Some(fmri) if is_listed(depot, &fmri)? => Ok(fmri),
            Some(fmri) if package.stamp == Stamp::Copied => {
                // The depot writes the line that sets the FMRI.
                let mut manifest = Manifest::read(fmri.name(), package.body.as_bytes())?;
                manifest.actions.retain(|action| !action.sets("pkg.fmri") && !action.sets("fmri"));
                let first_line = format!("{}\n", Action::setting("pkg.fmri", [fmri.to_string()]));
                let verbatim = package.body.strip_prefix(&first_line).map(str::to_owned);
                depot.send("open", &fmri, &verbatim.unwrap_or_else(|| manifest.to_string()), listed)
            }
            Some(fmri) => depot.send("open", &fmri, &package.body, listed),
            None => {
                let version = package.fmri.version().map(|version| version.at(None));
                let fmri = version.map_or_else(|| package.fmri.clone(), |version| package.fmri.with_version(version));
                depot.send("open", &fmri, &package.body, listed)
            }
        };
        let sent = self.widened(&[], || packages.iter().zip(stamped).map(send).collect());
        depot.forget();
        sent
    }
}

fn is_listed(depot: &Depot, fmri: &Fmri) -> Result<bool> {
    let (Some(publisher), Some(version)) = (fmri.publisher(), fmri.version()) else { return Ok(false) };
    Ok(depot.listing(publisher)?.get(&escape(fmri.name())).is_some_and(|it| it.contains(&escape(&version.to_string()))))
}

impl Depot {
    pub(super) fn check_writable(&self) -> Result<()> {
        let reason = match (self.supports("open", 0)?, self.supports("manifest", 1)?) {
            (true, true) => return Ok(()),
            (false, _) => "is read-only",
            (true, false) => "is too old to publish to: it lacks `manifest/1`",
        };
        Err(RepoError::Refused(format!("the depot `{}` {reason}", self.base)))
    }

    /// Adds signature actions, one a line, to a package. Their certificates have been adopted or are there already.
    pub(crate) fn append(&self, fmri: &Fmri, actions: &str) -> Result<()> {
        self.check_writable()?;
        self.send("append", fmri, &format!("{}\n", actions.trim_end()), true).map(drop)
    }

    /// Has the depot `refresh` or `rebuild` catalogs. pkg5's depot answers before it has finished.
    pub(crate) fn administer(&self, command: &str, publishers: &[Publisher]) -> Result<()> {
        self.check_writable()?;
        for publisher in publishers {
            let url = self.url(publisher.as_str(), &format!("admin/0?cmd={command}"));
            self.command(Request { commits: true, ..Request::get(url) }).map(drain)?;
        }
        self.forget();
        Ok(())
    }

    /// Makes a request that changes the depot. Only these carry the token.
    fn command(&self, request: Request<'_>) -> Result<Response> {
        let mut request = request.with("Client-Release", "5.11").with("Cache-Control", "no-cache");
        if let Some(token) = &self.client.access.token {
            if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(RepoError::Refused("the token must be one word of ASCII characters".into()));
            }
            request = request.with("Authorization", format!("Bearer {token}"));
        }
        let response = self.client.send(&request)?;
        match response.status().as_u16() {
            200..300 => Ok(response),
            401 => {
                Err(RepoError::Unauthorized { url: self.base.clone(), has_token: self.client.access.token.is_some() })
            }
            _ => Err(request.refused(response)),
        }
    }

    /// One transaction, which starts with the operation `open` or `append`.
    fn send(&self, start: &str, fmri: &Fmri, actions: &str, listed: bool) -> Result<Fmri> {
        let url = format!("{}{start}/0/{}", self.base, escape(&fmri.to_string()));
        let answered = |url: &str, response: Response, name: &str| {
            let value = header(&response, name).map(str::to_owned);
            drain(response);
            value.ok_or_else(|| RepoError::Refused(format!("the answer to `{url}` has no {name}")))
        };
        let id = answered(&url, self.command(Request::get(url.clone()))?, "Transaction-ID")?;
        // It comes escaped already.
        const IN_ID: &percent_encoding::AsciiSet = &ESCAPED.remove(b'%');
        let id = percent_encoding::utf8_percent_encode(&id, IN_ID);
        let url = |operation: &str| format!("{}{operation}/{id}", self.base);

        let complete = || {
            let uploaded = self.upload_payloads(fmri, actions, &url("file/1"))?;
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            // Writing to memory cannot fail.
            let packed = packed.write_all(actions.as_bytes()).and_then(|()| packed.finish()).unwrap_or_default();
            // A depot adds a second manifest to the first, so this too is not repeated blindly.
            let manifest = Request { commits: true, ..Request::post(url("manifest/1"), Upload::Bytes(&packed)) };
            self.command(manifest).map(drain)?;
            let close = Request { commits: true, ..Request::get(url("close/0")) };
            let closed = self.command(close.with("X-IPkg-Add-To-Catalog", if listed { "1" } else { "0" }))?;
            let published = answered(&url("close/0"), closed, "Package-FMRI")?.parse()?;
            for path in uploaded.iter().filter_map(|key| locked(&self.spooled).remove(key)) {
                // The spool goes as a whole in the end.
                let _ = std::fs::remove_file(path);
            }
            Ok(published)
        };
        complete().inspect_err(|_| {
            // The first failure is the one to report. A depot that cannot be reached expires the transaction itself.
            let _ = self.command(Request { commits: true, ..Request::get(url("abandon/0")) });
        })
    }

    /// Sends the spooled payloads that the actions name, and returns their keys.
    fn upload_payloads(&self, fmri: &Fmri, actions: &str, url: &str) -> Result<Vec<String>> {
        let Some(publisher) = fmri.publisher() else { return Ok(Vec::new()) };
        let (area, mut waiting) = (Area::new(RepositoryVersion::V4, publisher), BTreeMap::new());
        for hash in Manifest::parse(fmri.name(), actions)?.actions.iter().flat_map(PayloadHash::all_in).flatten() {
            let key = area.payload(&hash);
            waiting.extend(self.spooled(&key).map(|path| (key, (hash, path))));
        }
        waiting.values().par_bridge().try_for_each(|(hash, path)| {
            let request = Request::post(url.into(), Upload::File(path));
            self.command(request.with("X-IPkg-SetAttr0", format!("basename={hash}"))).map(drain).map(drop)
        })?;
        Ok(waiting.into_keys().collect())
    }
}
