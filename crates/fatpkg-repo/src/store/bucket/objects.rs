//! The objects below a prefix, through calls that block. They must not be made from asynchronous code.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use fatpkg_net::Client;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{Attribute, Error, GetOptions, GetResult, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

use super::connect::{self, Service, cause};
use crate::error::{RepoError, Result};
use crate::payload::Digests;
use crate::store::{DOCUMENT_LIMIT, ETag};

/// A payload's hashes are kept with it, so that describing it takes no download.
pub(super) const DIGESTS: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("fatpkg-digests-1"));

pub(super) struct Objects {
    pub(super) service: Arc<Service>,
    runtime: &'static Runtime,
    pub(super) bucket: String,
    prefix: String,
}

impl std::fmt::Debug for Objects {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.describe(""))
    }
}

/// `None` if the object is absent. A missing bucket stays an error; object_store tells that apart only by
/// quoting the service's error code.
fn if_present<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error @ Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => Ok(None),
        other => other.map(Some),
    }
}

pub(super) fn tag(e_tag: Option<String>) -> ETag {
    ETag(e_tag.unwrap_or_default())
}

impl Objects {
    pub(super) fn new(bucket: &str, prefix: &str, client: Client) -> Result<Self> {
        let url = format!("s3://{bucket}/{prefix}");
        let service = Arc::new(Service::new(&url, bucket, client)?);
        let runtime = connect::runtime().map_err(|source| RepoError::Io { verb: "reach", place: url, source })?;
        Ok(Self { service, runtime, bucket: bucket.into(), prefix: prefix.into() })
    }

    /// Another repository's objects in the same bucket.
    pub(super) fn with_prefix(&self, prefix: &str) -> Self {
        Self {
            service: self.service.clone(),
            runtime: self.runtime,
            bucket: self.bucket.clone(),
            prefix: prefix.into(),
        }
    }

    pub(super) fn describe(&self, key: &str) -> String {
        format!("s3://{}/{}{key}", self.bucket, self.prefix)
    }

    /// Keys are kept as they are, so that a bucket holds what a copy of a repository's directory would.
    pub(super) fn path(&self, key: &str) -> Result<Path> {
        let outside = |_| RepoError::Damaged { place: self.describe(""), reason: format!("it refers to `{key}`") };
        Path::parse(format!("{}{key}", self.prefix)).map_err(outside)
    }

    pub(super) fn request<T>(
        &self,
        verb: &str,
        key: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let start = std::time::Instant::now();
        let result = self.runtime.block_on(work);
        tracing::debug!(verb, object = self.describe(key), ok = result.is_ok(), elapsed = ?start.elapsed(), "request");
        result
    }

    /// [`request`](Self::request), for a caller that does not look into the error.
    pub(super) fn run<T>(
        &self,
        verb: &'static str,
        key: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T> {
        self.request(verb, key, work).map_err(|error| RepoError::Io {
            verb,
            place: self.describe(key),
            source: cause(&error),
        })
    }

    fn get(&self, key: &str) -> Result<Option<GetResult>> {
        let path = self.path(key)?;
        self.run("read", key, async { if_present(self.service.store.get(&path).await) })
    }

    pub(super) fn read(&self, key: &str) -> Result<Option<(Vec<u8>, ETag)>> {
        let mut attempts = 0;
        loop {
            let Some(object) = self.get(key)? else { return Ok(None) };
            if object.meta.size > DOCUMENT_LIMIT {
                return Err(RepoError::Refused(format!("`{}` is larger than the limit of 1 GiB", self.describe(key))));
            }
            let tag = tag(object.meta.e_tag.clone());
            // A download cannot be resumed if the object has been replaced meanwhile.
            match self.run("read", key, object.bytes()) {
                Err(_) if attempts == 0 => attempts += 1,
                bytes => return Ok(Some((bytes?.into(), tag))),
            }
        }
    }

    pub(super) fn open(&self, key: &str) -> Result<Option<(Reader, u64)>> {
        Ok(self.get(key)?.map(|object| {
            let size = object.meta.size;
            (Reader { runtime: self.runtime, stream: object.into_stream(), chunk: Bytes::new() }, size)
        }))
    }

    /// An object's size, and its digests if they were stored with it.
    pub(super) fn head(&self, key: &str) -> Result<Option<(u64, Option<Digests>)>> {
        let (path, options) = (self.path(key)?, GetOptions { head: true, ..GetOptions::default() });
        let object = self.run("read", key, async { if_present(self.service.store.get_opts(&path, options).await) })?;
        Ok(object.map(|GetResult { meta: ObjectMeta { size, .. }, attributes, .. }| {
            let hashes = attributes.get(&DIGESTS).and_then(|value| value.split_once(' '));
            (size, hashes.map(|(sha1, sha512)| Digests { size, sha1: sha1.into(), sha512: sha512.into() }))
        }))
    }

    pub(super) fn names_below(&self, key: &str) -> Result<Vec<String>> {
        let found = self.run("list", key, self.service.store.list_with_delimiter(Some(&self.path(key)?)))?;
        let own = self.path(key)?;
        // Consoles make an empty object to stand for a folder.
        let paths =
            found.objects.into_iter().map(|it| it.location).filter(|it| *it != own).chain(found.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(str::to_owned)).collect())
    }

    /// The keys at any depth below a key.
    pub(super) fn tags_below(&self, key: &str) -> Result<Vec<(String, ETag)>> {
        let found: Vec<ObjectMeta> =
            self.run("list", key, self.service.store.list(Some(&self.path(key)?)).try_collect())?;
        let entry = |it: ObjectMeta| Some((it.location.as_ref().strip_prefix(&self.prefix)?.to_owned(), tag(it.e_tag)));
        Ok(found.into_iter().filter_map(entry).collect())
    }

    pub(super) fn write(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        self.run("write", key, self.service.store.put(&self.path(key)?, bytes.into())).map(drop)
    }

    /// Moves an object, if it is still there, over whatever is at `to`.
    pub(super) fn rename(&self, from: &str, to: &str) -> Result<()> {
        match self.run("write", to, self.service.store.copy(&self.path(from)?, &self.path(to)?)) {
            Ok(()) => self.delete(from),
            // Services differ in what they answer if the source has gone: SeaweedFS says 400.
            Err(_) if self.head(from)?.is_none() => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn delete(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        self.run("remove", key, async { if_present(self.service.store.delete(&path).await) }).map(drop)
    }

    pub(super) fn delete_below(&self, key: &str) -> Result<()> {
        let paths = self.service.store.list(Some(&self.path(key)?)).map_ok(|object| object.location).boxed();
        self.run("remove", key, self.service.store.delete_stream(paths).try_for_each(async |_| Ok(())))
    }
}

/// An object's bytes. object_store resumes the download if it breaks.
pub(super) struct Reader {
    runtime: &'static Runtime,
    stream: BoxStream<'static, Result<Bytes, Error>>,
    chunk: Bytes,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.runtime.block_on(self.stream.next()) else { return Ok(0) };
            self.chunk = chunk.map_err(|error| cause(&error))?;
        }
        let count = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
