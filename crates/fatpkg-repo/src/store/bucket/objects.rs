//! The objects below a prefix, through calls that block. They must not be made from asynchronous code.

use std::fs::File;
use std::io::{self, Read};

use bytes::{Buf, Bytes};
use fatpkg_net::{Limits, Settings};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{
    Attribute, Attributes, Error, GetOptions, GetResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
    UpdateVersion,
};
use tokio::runtime::Runtime;

use super::connect::{self, cause};
use crate::error::{At, RepoError, Result};
use crate::payload::{Digests, digest_copy};
use crate::store::{DOCUMENT_LIMIT, ETag};

/// A payload's hashes are kept with it, so that describing it takes no download.
const DIGESTS: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("fatpkg-digests-1"));

/// Larger files go up in parts of this size, or of a ten-thousandth of the file, which is as many as S3 takes.
const PART: u64 = 8 << 20;

pub(super) struct Objects {
    store: AmazonS3,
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
    pub(super) fn new(bucket: &str, prefix: &str, settings: &Settings, limits: &Limits) -> Result<Self> {
        let url = format!("s3://{bucket}/{prefix}");
        let store = connect::store(&url, bucket, settings, limits)?;
        let runtime = connect::runtime().map_err(|source| RepoError::Io { verb: "reach", place: url, source })?;
        Ok(Self { store, runtime, bucket: bucket.into(), prefix: prefix.into() })
    }

    /// Another repository's objects in the same bucket.
    pub(super) fn with_prefix(&self, prefix: &str) -> Self {
        Self { store: self.store.clone(), runtime: self.runtime, bucket: self.bucket.clone(), prefix: prefix.into() }
    }

    pub(super) fn describe(&self, key: &str) -> String {
        format!("s3://{}/{}{key}", self.bucket, self.prefix)
    }

    /// Keys are kept as they are, so that a bucket holds what a copy of a repository's directory would.
    fn path(&self, key: &str) -> Result<Path> {
        let outside = |_| RepoError::Damaged { place: self.describe(""), reason: format!("it refers to `{key}`") };
        Path::parse(format!("{}{key}", self.prefix)).map_err(outside)
    }

    fn run<T>(&self, verb: &'static str, key: &str, work: impl Future<Output = Result<T, Error>>) -> Result<T> {
        let start = std::time::Instant::now();
        let result = self.runtime.block_on(work);
        tracing::debug!(verb, object = self.describe(key), ok = result.is_ok(), elapsed = ?start.elapsed(), "request");
        result.map_err(|error| RepoError::Io { verb, place: self.describe(key), source: cause(&error) })
    }

    fn get(&self, key: &str) -> Result<Option<GetResult>> {
        let path = self.path(key)?;
        self.run("read", key, async { if_present(self.store.get(&path).await) })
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
        let object = self.run("read", key, async { if_present(self.store.get_opts(&path, options).await) })?;
        Ok(object.map(|GetResult { meta: ObjectMeta { size, .. }, attributes, .. }| {
            let hashes = attributes.get(&DIGESTS).and_then(|value| value.split_once(' '));
            (size, hashes.map(|(sha1, sha512)| Digests { size, sha1: sha1.into(), sha512: sha512.into() }))
        }))
    }

    pub(super) fn names_below(&self, key: &str) -> Result<Vec<String>> {
        let found = self.run("list", key, self.store.list_with_delimiter(Some(&self.path(key)?)))?;
        let own = self.path(key)?;
        // Consoles make an empty object to stand for a folder.
        let paths =
            found.objects.into_iter().map(|it| it.location).filter(|it| *it != own).chain(found.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(str::to_owned)).collect())
    }

    /// The keys at any depth below a key.
    pub(super) fn tags_below(&self, key: &str) -> Result<Vec<(String, ETag)>> {
        let found: Vec<ObjectMeta> = self.run("list", key, self.store.list(Some(&self.path(key)?)).try_collect())?;
        let entry = |it: ObjectMeta| Some((it.location.as_ref().strip_prefix(&self.prefix)?.to_owned(), tag(it.e_tag)));
        Ok(found.into_iter().filter_map(entry).collect())
    }

    pub(super) fn write(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        self.run("write", key, self.store.put(&self.path(key)?, bytes.into())).map(drop)
    }

    /// Writes an object that is still as `expected`, and gives its new tag.
    pub(super) fn write_if(&self, key: &str, bytes: Vec<u8>, expected: Option<&ETag>) -> Result<Option<ETag>> {
        self.write_with(key, bytes, expected, Attributes::new())
    }

    fn write_with(
        &self,
        key: &str,
        bytes: Vec<u8>,
        expected: Option<&ETag>,
        attributes: Attributes,
    ) -> Result<Option<ETag>> {
        let (path, bytes) = (self.path(key)?, Bytes::from(bytes));
        let mode = expected.map_or(PutMode::Create, |tag| {
            PutMode::Update(UpdateVersion { e_tag: Some(tag.0.clone()), version: None })
        });
        let (options, mut attempts) = (PutOptions { mode, attributes, ..PutOptions::default() }, 0);
        loop {
            let result = self.run("write", key, async {
                match self.store.put_opts(&path, bytes.clone().into(), options.clone()).await {
                    Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Ok(None),
                    other => other.map(|written| Some(tag(written.e_tag))),
                }
            });
            if let Ok(Some(_)) = result {
                return result;
            }
            // The write may have been made and its answer lost. Then a repeat of it is what failed.
            match self.read(key) {
                Ok(Some((stored, tag))) if stored == bytes => return Ok(Some(tag)),
                // S3 may refuse both of two writes that overlap, and object_store does not repeat one that was cut off.
                Ok(current) if current.as_ref().map(|(_, tag)| tag) == expected && attempts < 2 => attempts += 1,
                _ => return result,
            }
            tracing::debug!(object = self.describe(key), attempts, "retrying a conditional write");
        }
    }

    /// Stores a file unless the key is taken, and says whether the key has its bytes.
    pub(super) fn upload(&self, file: &std::path::Path, key: &str) -> Result<bool> {
        let (_, Digests { size, sha1, sha512 }) =
            File::open(file).and_then(|file| digest_copy(file, io::sink())).at("read", file)?;
        let attributes = Attributes::from_iter([(DIGESTS, format!("{sha1} {sha512}"))]);
        if size <= PART {
            return Ok(self.write_with(key, std::fs::read(file).at("read", file)?, None, attributes)?.is_some());
        } else if self.head(key)?.is_some() {
            return Ok(false);
        }
        let mut upload = self.run("write", key, self.store.put_multipart_opts(&self.path(key)?, attributes.into()))?;
        let (source, part_size) = (File::open(file).at("read", file)?, PART.max(size.div_ceil(10_000)));
        let mut send = || {
            for _ in 0..size.div_ceil(part_size) {
                let mut part = Vec::with_capacity(part_size as usize);
                (&source).take(part_size).read_to_end(&mut part).at("read", file)?;
                self.run("write", key, upload.put_part(part.into()))?;
            }
            self.run("write", key, upload.complete()).map(|_| true)
        };
        let sent = send();
        if sent.is_err() {
            // Parts that cannot be discarded now are left to the bucket's own expiry rule.
            let _ = self.run("write", key, upload.abort());
        }
        sent
    }

    /// Has the service copy an object of the same bucket. `false` if there is none.
    pub(super) fn copy(&self, source: &Self, from: &str, to: &str) -> Result<bool> {
        let paths = (source.path(from)?, self.path(to)?);
        Ok(self.run("write", to, async { if_present(self.store.copy(&paths.0, &paths.1).await) })?.is_some())
    }

    pub(super) fn delete(&self, key: &str) -> Result<()> {
        let path = self.path(key)?;
        self.run("remove", key, async { if_present(self.store.delete(&path).await) }).map(drop)
    }

    pub(super) fn delete_below(&self, key: &str) -> Result<()> {
        let paths = self.store.list(Some(&self.path(key)?)).map_ok(|object| object.location).boxed();
        self.run("remove", key, self.store.delete_stream(paths).try_for_each(async |_| Ok(())))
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
