//! The record of one operation: its steps, in case it is cut short, and what it would take to roll it back.

use std::collections::BTreeMap;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};

use fatpkg_plan::State;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::account_files::AccountFiles;
use super::content::{Digest, Placed, Stamp, stamp_of};
use super::guard::Digests;
use super::stage::Staged;
use super::steps::Step;
use super::undo::Left;
use crate::accounts::LineEdit;
use crate::error::{ImageError, Result};
use crate::originals::Originals;
use crate::root::{Attrs, FileType, Root, join};

const FORMAT: i64 = 1;
/// A larger journal is not written. One of any size is read, since earlier versions had no limit.
const MAX_BYTES: u64 = 512 << 20;

const DRAFT: &str = "journal.new";
/// The journal's name until its operation has been committed and tidied.
pub(super) const OPEN: &str = "journal.json";
/// Its name from then on.
pub(super) const CLOSED: &str = "rollback.json";
/// An empty file that is made after the journal, so that a lost journal is not taken for one that was never written.
const STARTED: &str = "started";

/// Something that an operation did, in the terms that a rollback needs.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum UndoRecord {
    Placed {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
        stamp: Stamp,
    },
    Removed {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
    },
    /// A hard link was removed. Its staged path goes after the commit, so as not to count among the file's links.
    Unlinked {
        path: String,
        #[serde(rename = "slot")]
        staged_path: String,
        file: String,
    },
    /// What was there before any package came back from where it was kept.
    Restored {
        path: String,
        kept_at: String,
        stamp: Stamp,
    },
    MadeDir {
        path: String,
    },
    RemovedDir {
        path: String,
        attrs: Attrs,
    },
    SetAttrs {
        path: String,
        #[serde(rename = "shape")]
        file_type: FileType,
        before: Attrs,
    },
    /// Lines of an account file were changed. Others may be by the time of a rollback.
    Edited {
        path: String,
        #[serde(rename = "slot")]
        staged_path: Option<String>,
        edit: LineEdit,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Journal {
    format: i64,
    pub(super) steps: Vec<Step>,
    #[serde(rename = "deeds")]
    pub(super) undo: Vec<UndoRecord>,
    pub(super) before: State,
    #[serde(rename = "adopted")]
    pub(super) originals: Originals,
    /// What the steps put in place, by staged path. Earlier versions wrote neither this nor the next.
    #[serde(default)]
    pub(super) digests: FxHashMap<String, Digest>,
    /// What the steps do to account files, by real path.
    #[serde(default)]
    edits: BTreeMap<String, LineEdit>,
}

impl Journal {
    pub(super) fn new(steps: Vec<Step>, undo: Vec<UndoRecord>, before: State, originals: Originals) -> Self {
        let (digests, edits) = Default::default();
        Self { format: FORMAT, steps, undo, before, originals, digests, edits }
    }

    /// Notes what the steps will put in place, once it has been staged. `displaced` gets what they will displace, for
    /// the files that are read here. No payload is read.
    pub(super) fn describe_files(
        &mut self,
        root: &Root,
        staged: &[(String, Staged<'_>)],
        account_files: &AccountFiles,
        displaced: &mut Digests,
    ) -> Result<()> {
        self.undo.par_iter_mut().with_min_len(256).try_for_each(|record| -> Result<()> {
            if let UndoRecord::Placed { staged_path, stamp, .. } = record {
                *stamp = root.stat(staged_path)?.as_ref().map(stamp_of).unwrap_or_default();
            }
            Ok(())
        })?;
        self.note_digests(root, staged)?;
        for (staged_path, item) in staged {
            if let (Staged::Copy(original, _), Some(digest)) = (item, self.digests.get(staged_path)) {
                displaced.insert(original.clone(), digest.clone());
            }
        }
        let text_of =
            |path| if root.file_type(path)? == Some(FileType::File) { root.read(path).map(Some) } else { Ok(None) };
        for step in self.steps.iter().filter(|step| account_files.contains(step.path())) {
            let (path, old) = (step.path(), text_of(step.path())?);
            displaced.extend(old.as_deref().map(|old| (path.to_owned(), Digest::of_bytes(old))));
            if let Some(source) = step.source()
                && let Some(new) = text_of(source)?
            {
                self.edits.insert(path.to_owned(), LineEdit::between_texts(&old.unwrap_or_default(), &new));
            }
        }
        Ok(())
    }

    fn note_digests(&mut self, root: &Root, staged: &[(String, Staged<'_>)]) -> Result<()> {
        let mut links = FxHashSet::default();
        for (staged_path, item) in staged {
            self.digests.extend(item.digest().map(|digest| (staged_path.clone(), digest)));
            if let Staged::Hardlink(_) = item {
                links.insert(staged_path.as_str());
            }
        }
        // Copies, account files, and what comes back from an earlier operation.
        let sources = self.steps.iter().filter_map(Step::source);
        let unknown: Vec<&str> = sources.filter(|it| !self.digests.contains_key(*it) && !links.contains(it)).collect();
        let read = |path: &&str| root.stat(path)?.map_or(Ok(None), |found| Digest::read(root, path, &found));
        for (path, digest) in unknown.iter().zip(unknown.par_iter().map(read).collect::<Result<Vec<_>>>()?) {
            self.digests.extend(digest.map(|digest| ((*path).to_owned(), digest)));
        }
        for (staged_path, item) in staged {
            if let Staged::Hardlink(file) = item
                && let Some(digest) = self.digests.get(file)
            {
                self.digests.insert(staged_path.clone(), digest.clone());
            }
        }
        Ok(())
    }

    /// A function that says what a step put at its path.
    pub(super) fn left_by_steps<'a>(&'a self) -> impl Fn(&Step) -> Left<'a> {
        let (mut stamps, mut edits) = (FxHashMap::default(), FxHashMap::default());
        for record in &self.undo {
            match record {
                UndoRecord::Placed { staged_path, stamp, .. } => _ = stamps.insert(staged_path.as_str(), *stamp),
                UndoRecord::Edited { path, edit, .. } => _ = edits.insert(path.as_str(), edit),
                _ => {}
            }
        }
        edits.extend(self.edits.iter().map(|(path, edit)| (path.as_str(), edit)));
        move |step| {
            let source = step.source().unwrap_or_default();
            let placed = Placed { digest: self.digests.get(source), stamp: stamps.get(source).copied() };
            Left { placed, edit: edits.get(step.path()).copied() }
        }
    }

    /// The journal gets its name only once `sync` has made it, and all that it refers to, durable.
    pub(super) fn write(&self, root: &Root, home: &str, sync: impl Fn() -> Result<()>) -> Result<()> {
        let draft = join(home, DRAFT);
        root.unlink(&draft)?;
        let mut file = BufWriter::with_capacity(256 << 10, Bounded { file: root.create(&draft)?, bytes: 0 });
        if let Err(error) = serde_json::to_writer(&mut file, self).map_err(io::Error::from).and_then(|()| file.flush())
        {
            if file.get_ref().bytes > MAX_BYTES {
                return Err(ImageError::Refused(format!(
                    "the journal of this change would be larger than {} MiB: it has too many paths, or too long ones; \
                     change fewer packages at a time",
                    MAX_BYTES >> 20
                )));
            }
            return Err(root.failed("write", &draft, error));
        }
        sync()?;
        super::failpoint();
        root.rename(&draft, &join(home, OPEN))?;
        root.append(&join(home, STARTED))?;
        root.sync(home)
    }

    pub(super) fn read(root: &Root, home: &str, name: &str) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Versioned {
            format: i64,
        }
        let path = join(home, name);
        let place = root.path().join(&path);
        let version = match parse::<Self>(root, &path) {
            Ok(Ok(journal)) if journal.format == FORMAT => return Ok(Some(journal)),
            Ok(Ok(journal)) => journal.format,
            // Another format may not parse at all, and is not to be called damaged.
            Ok(Err(error)) => match parse(root, &path)? {
                Ok(Versioned { format }) if format != FORMAT => format,
                _ => return Err(ImageError::Record { place, source: error.into() }),
            },
            Err(error) if error.io_kind() == Some(ErrorKind::NotFound) => return Ok(None),
            Err(error) => return Err(error),
        };
        Err(ImageError::UnknownFormat { place, version })
    }

    /// Tidies up after the commit, and keeps the journal for a rollback.
    pub(super) fn close(&self, root: &Root, home: &str) -> Result<()> {
        for record in &self.undo {
            if let UndoRecord::Unlinked { staged_path, .. } = record {
                root.unlink(staged_path)?;
            }
        }
        root.rename(&join(home, OPEN), &join(home, CLOSED))
    }
}

/// The inner error is the text's own.
fn parse<T: DeserializeOwned>(root: &Root, path: &str) -> Result<serde_json::Result<T>> {
    let (mut file, mut bytes) = (root.open_file(path)?, Vec::new());
    let failed = |error: io::Error| root.failed("read", path, error);
    if file.metadata().map_err(failed)?.len() <= MAX_BYTES {
        file.read_to_end(&mut bytes).map_err(failed)?;
        return Ok(serde_json::from_slice(&bytes));
    }
    // This is slower, but finds damage before the whole file is in memory.
    match serde_json::from_reader(BufReader::new(file)) {
        Err(error) if error.is_io() => Err(failed(error.into())),
        parsed => Ok(parsed),
    }
}

/// Whether the operation at `home` has come as far as its steps.
pub(super) fn has_started(root: &Root, home: &str) -> Result<bool> {
    Ok(root.exists(&join(home, OPEN))? || root.exists(&join(home, STARTED))?)
}

/// Removes the journal of steps that are all undone. Were their staged paths removed first, they would seem done.
pub(super) fn withdraw(root: &Root, home: &str) -> Result<()> {
    if !has_started(root, home)? {
        return Ok(());
    }
    root.unlink(&join(home, STARTED))?;
    root.unlink(&join(home, OPEN))?;
    root.sync(home)
}

/// Fails once more than [`MAX_BYTES`] have been offered to it.
struct Bounded {
    file: std::fs::File,
    bytes: u64,
}

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes += bytes.len() as u64;
        if self.bytes > MAX_BYTES {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.file.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
