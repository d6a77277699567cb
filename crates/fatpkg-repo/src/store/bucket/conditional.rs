//! Writes that are made only if the key is as expected.
//!
//! No failure tells what became of such a write. It may have been made although the answer is a 503 or is lost, and a
//! 409 says only that it overlapped another. So none is repeated blindly: the key is read, and what it holds decides.

use std::time::Duration;

use bytes::Bytes;
use fatpkg_net::sleep_with_jitter;
use object_store::{Attributes, Error, ObjectStore, PutMode, PutOptions, PutResult, UpdateVersion};

use super::connect::{cause, status};
use super::objects::{Objects, tag};
use crate::error::{RepoError, Result};
use crate::store::ETag;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What a key holds after a write to it that did not report success.
pub(super) enum Found<T> {
    Written(T),
    Unchanged,
    /// Another writer's object.
    Other,
}

/// Whether the service refused a request, and would do so again.
fn is_final(error: &Error) -> bool {
    matches!(status(error), Some(300..=403 | 405..=407 | 410 | 411 | 413..=428 | 501))
}

impl Objects {
    /// Calls `send` until its write is made, or until another writer's is, which gives `None`. An outer error of `send`
    /// means that it did not get as far as the write.
    pub(super) fn write_checked<T>(
        &self,
        key: &str,
        mut send: impl FnMut() -> Result<Result<T, Error>>,
        read_back: impl Fn() -> Result<Found<T>>,
    ) -> Result<Option<T>> {
        let failed = |source| RepoError::Io { verb: "write", place: self.describe(key), source };
        let (mut attempts, mut pause) = (0, FIRST_PAUSE);
        loop {
            let error = match send()? {
                Ok(written) => return Ok(Some(written)),
                Err(error) if is_final(&error) && attempts == 0 => return Err(failed(cause(&error))),
                Err(error) => error,
            };
            attempts += 1;
            match read_back() {
                Ok(Found::Written(written)) => return Ok(Some(written)),
                Ok(Found::Other) => return Ok(None),
                Ok(Found::Unchanged) if attempts < self.service.attempts && !is_final(&error) => {}
                Ok(Found::Unchanged) => return Err(failed(cause(&error))),
                Err(unreadable) if attempts == 1 && matches!(status(&error), Some(400..500)) => return Err(unreadable),
                Err(_) => return Err(failed(fatpkg_net::unknown_outcome(cause(&error).to_string()))),
            }
            tracing::debug!(object = self.describe(key), attempts, "retrying a conditional write that was not made");
            sleep_with_jitter(pause);
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// One conditional `PUT`.
    pub(super) fn put_once(
        &self,
        key: &str,
        bytes: &Bytes,
        mode: PutMode,
        attributes: Attributes,
    ) -> Result<Result<PutResult, Error>> {
        let (path, options) = (self.path(key)?, PutOptions { mode, attributes, ..PutOptions::default() });
        Ok(self.request("write", key, self.service.once.put_opts(&path, bytes.clone().into(), options)))
    }

    /// Writes an object that is still as `expected`, and gives its new tag.
    pub(super) fn write_if(&self, key: &str, bytes: Vec<u8>, expected: Option<&ETag>) -> Result<Option<ETag>> {
        let bytes = Bytes::from(bytes);
        let mode = match expected {
            Some(tag) => PutMode::Update(UpdateVersion { e_tag: Some(tag.0.clone()), version: None }),
            None => PutMode::Create,
        };
        let send = || Ok(self.put_once(key, &bytes, mode.clone(), Attributes::new())?.map(|it| tag(it.e_tag)));
        self.write_checked(key, send, || {
            Ok(match self.read(key)? {
                Some((stored, tag)) if stored == bytes => Found::Written(tag),
                current if current.as_ref().map(|(_, tag)| tag) == expected => Found::Unchanged,
                _ => Found::Other,
            })
        })
    }
}
