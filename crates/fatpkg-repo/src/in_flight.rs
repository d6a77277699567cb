//! A bound on the memory that manifests take while they arrive, however many connections bring them.

use std::io::{self, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};

use fatpkg_manifest::text;

use crate::error::{RepoError, Result};
use crate::store::ReadStore;

/// Any number of manifests up to this size may arrive at once. Larger ones take turns.
const SMALL_MANIFEST: u64 = 2 << 20;

/// While it is held, no other large manifest goes the same way.
pub(crate) type Turn = MutexGuard<'static, ()>;

/// Each has its own turns, since a depot may download a manifest while it deals with an upload.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    Download,
    Upload,
}

impl Direction {
    fn wait_for_turn(self) -> Turn {
        static TURNS: [Mutex<()>; 2] = [Mutex::new(()), Mutex::new(())];
        TURNS[self as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits for a turn, if a manifest of this size needs one.
    pub(crate) fn turn_for(self, size: u64) -> Option<Turn> {
        if size > SMALL_MANIFEST { Some(self.wait_for_turn()) } else { None }
    }

    /// All that `reader` gives, with its turn if it needed one; `None` if that is more than `limit` bytes.
    pub(crate) fn read_manifest(self, reader: impl Read, limit: u64) -> io::Result<Option<(Vec<u8>, Option<Turn>)>> {
        let (mut reader, mut bytes) = (reader.take(limit), Vec::new());
        let turn = self.turn_for(reader.by_ref().take(SMALL_MANIFEST + 1).read_to_end(&mut bytes)? as u64);
        if turn.is_some() {
            reader.read_to_end(&mut bytes)?;
        }
        if bytes.len() as u64 == limit && reader.into_inner().read(&mut [0])? > 0 {
            return Ok(None);
        }
        Ok(Some((bytes, turn)))
    }
}

/// A manifest in an object store. One that is too large is not read at all.
pub(crate) fn read_stored_manifest(store: &dyn ReadStore, key: &str) -> Result<Option<Vec<u8>>> {
    let is_remote = store.connections().is_some();
    // A download cannot be resumed if the object has been replaced meanwhile.
    let mut may_retry = is_remote;
    loop {
        let Some((mut reader, size)) = store.open(key)? else { return Ok(None) };
        if size > text::MAX_BYTES as u64 {
            let reason = format!("it is larger than the limit of {} MiB", text::MAX_BYTES >> 20);
            return Err(store.damaged(key, &reason));
        }
        let _turn = if is_remote { Direction::Download.turn_for(size) } else { None };
        let mut bytes = vec![0; size as usize];
        match reader.read_exact(&mut bytes) {
            Ok(()) => return Ok(Some(bytes)),
            Err(_) if may_retry => may_retry = false,
            Err(source) => return Err(RepoError::Io { verb: "read", place: store.describe(key), source }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_is_read_right_up_to_the_limit_and_a_large_one_has_the_turn() {
        let read = |size, limit| {
            Direction::Upload
                .read_manifest(io::repeat(0).take(size), limit)
                .unwrap()
                .map(|(bytes, turn)| (bytes.len(), turn.is_some()))
        };
        assert_eq!([read(10, 10), read(11, 10)], [Some((10, false)), None]);
        assert_eq!([read(3 << 20, 3 << 20), read(u64::MAX, 3 << 20)], [Some((3 << 20, true)), None]);
        assert_eq!(read(2 << 20, 3 << 20), Some((2 << 20, false)));
    }
}
