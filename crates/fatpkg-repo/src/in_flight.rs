//! A bound on the memory that manifests take while they arrive, however many connections bring them.

use std::io::{self, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Any number of manifests up to this size may arrive at once. Larger ones take turns.
pub(crate) const SMALL_MANIFEST: u64 = 2 << 20;

/// While it is held, no other large manifest is read.
pub(crate) type Turn = MutexGuard<'static, ()>;

pub(crate) fn wait_for_turn() -> Turn {
    static LARGE: Mutex<()> = Mutex::new(());
    LARGE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// All that `reader` gives, with its turn if it needed one; `None` if that is more than `limit` bytes.
pub(crate) fn read_manifest(reader: impl Read, limit: u64) -> io::Result<Option<(Vec<u8>, Option<Turn>)>> {
    let (mut reader, mut bytes, mut turn) = (reader.take(limit), Vec::new(), None);
    if reader.by_ref().take(SMALL_MANIFEST).read_to_end(&mut bytes)? as u64 == SMALL_MANIFEST {
        turn = Some(wait_for_turn());
        reader.read_to_end(&mut bytes)?;
    }
    if bytes.len() as u64 == limit && reader.into_inner().read(&mut [0])? > 0 {
        return Ok(None);
    }
    Ok(Some((bytes, turn)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_is_read_right_up_to_the_limit_and_a_large_one_has_the_turn() {
        let read = |size, limit| {
            read_manifest(io::repeat(0).take(size), limit).unwrap().map(|(bytes, turn)| (bytes.len(), turn.is_some()))
        };
        assert_eq!([read(10, 10), read(11, 10)], [Some((10, false)), None]);
        assert_eq!([read(3 << 20, 3 << 20), read(u64::MAX, 3 << 20)], [Some((3 << 20, true)), None]);
    }
}
