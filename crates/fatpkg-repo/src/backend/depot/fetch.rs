//! Fetching from a depot, and asking it about payloads without fetching them.

use std::fs::File;
use std::io::{self, Read, Seek};

use fatpkg_manifest::{Publisher, attr, text};
use fatpkg_net::{Download, Request, Response};

use super::{Depot, UNANNOUNCED_LIMIT, locked};
use crate::PayloadHash;
use crate::backend::Backend;
use crate::error::{At, RepoError, Result};
use crate::in_flight::Direction;
use crate::layout::Object;
use crate::payload::{Digests, GZIP_HASH};
use crate::store::{DigestLookup, Stream};

impl Depot {
    /// A successful answer, or `None` if the depot has no such thing.
    fn request(&self, request: &Request<'_>, publisher: Option<&Publisher>) -> Result<Option<Response>> {
        let response = self.connection.client.send(request)?;
        let is_absent = match (response.status(), publisher) {
            (200, _) => return Ok(Some(response)),
            (404 | 410, _) => true,
            // This is how pkg5 answers for a publisher that it does not have.
            (400, Some(publisher)) => self.publisher_entries().is_ok_and(|all| !all.contains_key(publisher.as_str())),
            _ => false,
        };
        if !is_absent {
            return Err(request.refused(&response.into_refusal()).into());
        }
        response.discard();
        Ok(None)
    }

    /// Something that changes, so that a cache on the way must ask the depot.
    pub(super) fn fetch_current(
        &self,
        url: String,
        publisher: Option<&Publisher>,
        limit: u64,
    ) -> Result<Option<Vec<u8>>> {
        let request = Request::get(url).with("Cache-Control", "no-cache");
        let Some(response) = self.request(&request, publisher)? else { return Ok(None) };
        self.connection.body(request, response, limit).map(Some)
    }

    /// Starts to fetch a manifest or a payload, which caches may keep.
    pub(super) fn download(&self, object: Object<'_>, publisher: &Publisher) -> Result<Option<Download>> {
        // The URL depends on which operations it has.
        self.connect()?;
        let url = self.connection.url_of(object);
        let was_corrupt = locked(&self.corrupt).contains(&url);
        let mut request = Request::get(url);
        if was_corrupt {
            request = request.with("Cache-Control", "no-cache").with("Pragma", "no-cache");
        }
        let Some(response) = self.request(&request, Some(publisher))? else { return Ok(None) };
        Ok(Some(Download::new(&self.connection.client, request, response)))
    }

    pub(super) fn read_manifest(&self, object: Object<'_>, publisher: &Publisher) -> Result<Option<Vec<u8>>> {
        let Some(download) = self.download(object, publisher)? else { return Ok(None) };
        let limit = text::MAX_BYTES as u64;
        let failed = |source| RepoError::Io { verb: "fetch", place: self.describe(object), source };
        if download.length().is_none_or(|length| length <= limit)
            && let Some((bytes, _turn)) = Direction::Download.read_manifest(download, limit).map_err(failed)?
        {
            return Ok(Some(bytes));
        }
        Err(failed(io::Error::other(format!("it is larger than the limit of {} MiB", limit >> 20))))
    }

    /// If it has more than `limit` bytes, the size shows that and the rest is not fetched.
    pub(super) fn open_payload(
        &self,
        publisher: &Publisher,
        hash: &PayloadHash,
        limit: Option<u64>,
    ) -> Result<Option<Stream>> {
        if let Some(path) = self.spool.path_of(publisher, hash) {
            let file = File::open(&path).at("read", &path)?;
            let size = file.metadata().at("read", &path)?.len();
            return Ok(Some((Box::new(file), size)));
        }
        let Some(download) = self.download(Object::Payload(publisher, hash), publisher)? else { return Ok(None) };
        if let Some(length) = download.length() {
            return Ok(Some((Box::new(download), length)));
        }
        let directory = std::env::temp_dir();
        let mut file = tempfile::tempfile().at("write in", &directory)?;
        let size = match limit {
            Some(limit) => io::copy(&mut download.take(limit.saturating_add(1)), &mut file).map_err(|source| {
                RepoError::Io { verb: "fetch", place: self.describe(Object::Payload(publisher, hash)), source }
            })?,
            None => download.save(&mut file, UNANNOUNCED_LIMIT)?,
        };
        file.rewind().at("read in", &directory)?;
        Ok(Some((Box::new(file), size)))
    }

    /// The size of a manifest or a payload. It is fetched only if the depot does not say.
    pub(super) fn remote_size(&self, object: Object<'_>, publisher: &Publisher) -> Result<Option<u64>> {
        self.connect()?;
        // pkg5 takes HEAD for version 0 of these operations only.
        let url = match object {
            Object::Payload(_, hash) => self.connection.url(publisher, &format!("file/0/{hash}")),
            _ => self.connection.url_of(object),
        };
        let request = Request::head(url).with("Cache-Control", "no-cache");
        let Some(response) = self.request(&request, Some(publisher))? else { return Ok(None) };
        match content_length(&response) {
            Some(length) => Ok(Some(length)),
            None => Ok(self.open(object)?.map(|(_, size)| size)),
        }
    }

    pub(super) fn payload_digests(&self, publisher: &Publisher, hash: &PayloadHash) -> Result<DigestLookup> {
        if self.spool.path_of(publisher, hash).is_some() || !self.connection.supports("file", 2)? {
            return Ok(DigestLookup::Unknown);
        }
        let request =
            Request::head(self.connection.url(publisher, &format!("file/2/{hash}"))).with("Cache-Control", "no-cache");
        let Some(response) = self.request(&request, Some(publisher))? else { return Ok(DigestLookup::Absent) };
        let sha1 = hash_attribute(&response, attr::CHASH, "");
        let sha512 = hash_attribute(&response, attr::CONTENT_HASH, GZIP_HASH);
        Ok(match (content_length(&response), sha1, sha512) {
            (Some(size), Some(sha1), Some(sha512)) => DigestLookup::Known(Digests { size, sha1, sha512 }),
            _ => DigestLookup::Unknown,
        })
    }
}

fn content_length(response: &Response) -> Option<u64> {
    response.header("Content-Length")?.parse().ok()
}

/// The hash that follows `prefix` in an attribute, among the headers that describe a payload.
fn hash_attribute(response: &Response, name: &str, prefix: &str) -> Option<String> {
    let mut attributes = response.headers().filter(|(name, _)| name.starts_with("x-ipkg-attr"));
    let hash = attributes.find_map(|(_, value)| value.strip_prefix(name)?.strip_prefix('=')?.strip_prefix(prefix))?;
    hash.bytes().all(|byte| byte.is_ascii_hexdigit()).then(|| hash.to_owned())
}
