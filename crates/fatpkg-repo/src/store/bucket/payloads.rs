//! Adding an object by upload or by copy, without ever replacing one.
//!
//! Two writers can hold different compressed bytes for one payload. The first to store its bytes describes them in a
//! manifest, so they must stay.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;
use fatpkg_net::random;
use object_store::multipart::{MultipartStore, PartId};
use object_store::{Attributes, Error, MultipartId, ObjectStoreExt, PutMode, PutPayload};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rayon::prelude::*;

use super::conditional::Found;
use super::connect::{CopyMethod, status};
use super::objects::{DIGESTS, Objects};
use super::transport::COPY_SOURCE;
use crate::error::{At, Result};
use crate::layout::SCRATCH;
use crate::payload::{Digests, digest_copy};

/// Larger objects are written in parts of this size, or of a ten-thousandth of them, which is as many as S3 takes.
const PART: u64 = 8 << 20;
const IF_ABSENT: (&str, &str) = ("if-none-match", "*");
const ESCAPED_IN_KEY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// An object to be copied within its bucket.
pub(super) struct Original<'a> {
    pub(super) objects: &'a Objects,
    pub(super) key: &'a str,
    pub(super) size: u64,
    pub(super) digests: Option<&'a Digests>,
}

fn attributes(digests: Option<&Digests>) -> Attributes {
    digests.into_iter().map(|Digests { sha1, sha512, .. }| (DIGESTS, format!("{sha1} {sha512}"))).collect()
}

fn part_ranges(size: u64) -> Vec<Range<u64>> {
    let part = PART.max(size.div_ceil(10_000));
    (0..size.div_ceil(part).max(1)).map(|number| number * part..size.min((number + 1) * part)).collect()
}

impl Objects {
    /// Stores a file unless the key is taken, and says whether the key has its bytes.
    pub(super) fn upload(&self, file: &Path, key: &str) -> Result<bool> {
        let source = File::open(file).at("read", file)?;
        let (_, digests) = digest_copy(&source, io::sink()).at("read", file)?;
        let read = |range: &Range<u64>| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            source.read_exact_at(&mut bytes, range.start).at("read", file).map(|()| Bytes::from(bytes))
        };
        if digests.size <= PART {
            return self.create_whole(key, Some(&digests), &read(&(0..digests.size))?);
        } else if self.head(key)?.is_some() {
            return Ok(false);
        }
        let path = self.path(key)?;
        self.create_in_parts(key, Some(&digests), |upload| {
            let mut parts = Vec::new();
            for (number, range) in part_ranges(digests.size).iter().enumerate() {
                let part = self.service.store.put_part(&path, upload, number, read(range)?.into());
                parts.push(self.run("write", key, part)?);
            }
            Ok(parts)
        })
    }

    /// Copies an object unless the key is taken, and says whether the key has its bytes.
    pub(super) fn copy_if_absent(&self, original: &Original<'_>, key: &str) -> Result<bool> {
        let method = if original.size <= PART { self.copy_method()? } else { CopyMethod::InParts };
        match method {
            CopyMethod::Whole => {
                let (from, to) = (original.objects.path(original.key)?, self.path(key)?);
                let store = self.service.once_with(&[IF_ABSENT])?;
                self.create(key, original.digests, || Ok(self.request("write", key, store.copy(&from, &to))))
            }
            CopyMethod::InParts => self.copy_in_parts(original, key),
            CopyMethod::Download => match original.objects.read(original.key)? {
                Some((bytes, _)) => self.create_whole(key, original.digests, &bytes.into()),
                None => Ok(false),
            },
        }
    }

    fn copy_in_parts(&self, original: &Original<'_>, key: &str) -> Result<bool> {
        let (from, to) = (original.objects.path(original.key)?, self.path(key)?);
        let source = format!("{}/{}", self.bucket, utf8_percent_encode(from.as_ref(), ESCAPED_IN_KEY));
        let ranges = part_ranges(original.size);
        let copy_part = |upload: &MultipartId, number: usize, range: &Range<u64>| {
            let bytes = format!("bytes={}-{}", range.start, range.end.saturating_sub(1));
            let mut headers = vec![(COPY_SOURCE, source.as_str())];
            // S3 takes no range of a small object.
            if ranges.len() > 1 {
                headers.push(("x-amz-copy-source-range", &bytes));
            }
            let store = self.service.store_with(&headers)?;
            self.run("write", key, store.put_part(&to, upload, number, PutPayload::new()))
        };
        self.create_in_parts(key, original.digests, |upload| {
            ranges.par_iter().enumerate().map(|(number, range)| copy_part(upload, number, range)).collect()
        })
    }

    /// MinIO and moto ignore a condition on a copy of a whole object without a word, so it is tried once, on scratch
    /// objects.
    fn copy_method(&self) -> Result<CopyMethod> {
        let mut known = self.service.copy_method.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if let Some(known) = *known {
            return Ok(known);
        }
        let directory = format!("{SCRATCH}/probe-{:016x}", random());
        let (from, to) = (format!("{directory}/from"), format!("{directory}/to"));
        self.write(&from, b"from".into())?;
        self.write(&to, b"to".into())?;
        let store = self.service.store_with(&[IF_ABSENT])?;
        let (path, once) = (self.path(&to)?, &self.service.once);
        let copied = self.request("write", &to, store.copy(&self.path(&from)?, &path));
        // What is left of the trial harms nothing, so failures to remove it are ignored.
        let method = if matches!(copied, Err(Error::Precondition { .. })) {
            CopyMethod::Whole
        } else if let Ok(upload) = self.request("write", &to, once.create_multipart(&path)) {
            let _ = self.request("remove", &to, once.abort_multipart(&path, &upload));
            CopyMethod::InParts
        } else {
            CopyMethod::Download
        };
        let _ = self.delete_below(&directory);
        Ok(*known.insert(method))
    }

    fn create_whole(&self, key: &str, digests: Option<&Digests>, bytes: &Bytes) -> Result<bool> {
        self.create(key, digests, || Ok(self.put_once(key, bytes, PutMode::Create, attributes(digests))?.map(drop)))
    }

    fn create(
        &self,
        key: &str,
        digests: Option<&Digests>,
        send: impl FnMut() -> Result<Result<(), Error>>,
    ) -> Result<bool> {
        let read_back = || {
            Ok(match self.head(key)? {
                Some((_, Some(stored))) if Some(&stored) == digests => Found::Written(()),
                Some(_) => Found::Other,
                None => Found::Unchanged,
            })
        };
        Ok(self.write_checked(key, send, read_back)?.is_some())
    }

    fn create_in_parts(
        &self,
        key: &str,
        digests: Option<&Digests>,
        send_parts: impl Fn(&MultipartId) -> Result<Vec<PartId>>,
    ) -> Result<bool> {
        let (path, store) = (self.path(key)?, &self.service.store);
        let conditional = self.service.once_with(&[IF_ABSENT])?;
        let (mut unfinished, mut ready) = (Vec::new(), None);
        let created = self.create(key, digests, || {
            let (upload, parts) = match ready.take() {
                Some(ready) => ready,
                None => {
                    let upload =
                        self.run("write", key, store.create_multipart_opts(&path, attributes(digests).into()))?;
                    unfinished.push(upload.clone());
                    let parts = send_parts(&upload)?;
                    (upload, parts)
                }
            };
            let completed = self.request("write", key, conditional.complete_multipart(&path, &upload, parts.clone()));
            match &completed {
                Ok(_) => drop(unfinished.pop()),
                // After a conflict, S3 wants the whole upload again.
                Err(error) if matches!(status(error), Some(404 | 409 | 412)) => {}
                Err(_) => ready = Some((upload, parts)),
            }
            Ok(completed.map(drop))
        });
        for upload in unfinished {
            // Parts that cannot be discarded now are left to the bucket's own expiry rule.
            let _ = self.request("remove", key, self.service.once.abort_multipart(&path, &upload));
        }
        created
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_cover_an_object_within_the_limits_of_s3() {
        for size in [0, 1, PART, PART + 1, (5 << 30) + 1, 16 << 30, 5 << 40] {
            let ranges = part_ranges(size);
            assert!(ranges.len() <= 10_000 && ranges.iter().all(|range| range.end - range.start <= 5 << 30));
            assert!(ranges.windows(2).all(|pair| pair[0].end == pair[1].start && !pair[1].is_empty()));
            assert_eq!((ranges[0].start, ranges[ranges.len() - 1].end), (0, size));
        }
    }
}
