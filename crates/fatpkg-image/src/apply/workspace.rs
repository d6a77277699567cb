//! Where an operation keeps files that are on their way in or out.
//!
//! A file can only be renamed within its file system. So besides the operation's home among the image's records, each
//! other file system that it touches gets a work directory at its top.

use std::io::{ErrorKind, Write};

use fatpkg_manifest::Timestamp;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Image;
use crate::error::Result;
use crate::reserved::WORK_DIRECTORY;
use crate::root::{FileType, Root, is_within, join, split};

pub(super) const OPERATIONS: &str = "operations";
/// A file system searches a small directory from end to end, for each file that enters or leaves it.
const FILES_PER_DIRECTORY: usize = 64;
const NOTE: &str = "spare.";

/// Where things are kept that outlast an operation. Each file system has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shelf {
    /// For the administrator to look through.
    LostAndFound,
    /// For what was there before a package, and holds nothing that the package does not.
    Originals,
}

impl Shelf {
    fn name(self) -> &'static str {
        match self {
            Self::LostAndFound => "lost+found",
            Self::Originals => "originals",
        }
    }

    /// The one that a path among the records is on.
    pub(super) fn of(path: &str) -> Option<Self> {
        path.split('/').find_map(|part| [Self::LostAndFound, Self::Originals].into_iter().find(|it| it.name() == part))
    }
}

#[derive(Debug)]
struct Area {
    mount: (u64, u64),
    /// A directory on it that is there already.
    anchor: String,
    staging: String,
    /// The directory that its shelves are in.
    shelves: String,
    /// The number of the next staged path.
    next: usize,
    has_work_directory: bool,
}

#[derive(Debug)]
pub(super) struct Workspace<'a> {
    root: &'a Root,
    pub(super) id: i64,
    pub(super) home: String,
    areas: Vec<Area>,
    area_of: FxHashMap<String, usize>,
    salvaged: FxHashSet<String>,
    started: Timestamp,
    /// For a preview: names are handed out, and nothing is made.
    pub(super) is_imagined: bool,
}

impl<'a> Workspace<'a> {
    /// That of the next operation. What an earlier script of it has staged is left alone.
    pub(super) fn create(image: &'a Image) -> Result<Self> {
        let id = image.bin.last_operation()? + 1;
        image.root.make_dirs(&image.operation_home(id))?;
        Self::open(image, id)
    }

    pub(super) fn open(image: &'a Image, id: i64) -> Result<Self> {
        Ok(Self::at(image, id, image.root.mount(&image.operation_home(id))?))
    }

    pub(super) fn imagine(image: &'a Image) -> Result<Self> {
        Ok(Self { is_imagined: true, ..Self::at(image, 0, image.root.mount(&image.records)?) })
    }

    fn at(image: &'a Image, id: i64, mount: (u64, u64)) -> Self {
        let (root, home, shelves) = (&image.root, image.operation_home(id), image.records.clone());
        let (anchor, staging) = (home.clone(), home.clone());
        let areas = vec![Area { mount, anchor, staging, shelves, next: 0, has_work_directory: true }];
        let (area_of, salvaged) = Default::default();
        Self { root, id, home, areas, area_of, salvaged, started: Timestamp::now(), is_imagined: false }
    }

    /// The area for an existing directory. Its file system is synced from now on.
    pub(super) fn area(&mut self, directory: &str) -> Result<usize> {
        if let Some(known) = self.area_of.get(directory) {
            return Ok(*known);
        }
        let mount = self.root.mount(directory)?;
        let known = self.areas.iter().position(|area| area.mount == mount);
        let area = known.unwrap_or(self.areas.len());
        if known.is_none() {
            let mut anchor = directory;
            while !anchor.is_empty() && self.root.mount(split(anchor).0)? == mount {
                anchor = split(anchor).0;
            }
            let anchor = anchor.to_owned();
            let shelves = join(&anchor, WORK_DIRECTORY);
            let staging = join(&shelves, &self.id.to_string());
            self.areas.push(Area { mount, anchor, staging, shelves, next: 0, has_work_directory: false });
        }
        self.area_of.insert(directory.to_owned(), area);
        Ok(area)
    }

    fn make_work_directory(&mut self, number: usize) -> Result<()> {
        let (root, area) = (self.root, &mut self.areas[number]);
        if area.has_work_directory || self.is_imagined {
            return Ok(());
        }
        if work_directories(root, &self.home)?.contains(&area.staging) {
            root.make_dirs(&area.staging)?;
        } else {
            // The note comes first, so that the directory is found again whatever happens.
            let mut note = String::new();
            for count in 1.. {
                note = join(&self.home, &format!("{NOTE}{count}"));
                if !root.exists(&note)? {
                    break;
                }
            }
            let written = root.create(&note)?.write_all(area.staging.as_bytes());
            let made = written.map_err(|error| root.failed("write", &note, error));
            made.and_then(|()| root.remove_all(&area.staging))
                .and_then(|()| root.make_dirs(&area.staging))
                .inspect_err(|_| _ = root.unlink(&note))?;
        }
        area.has_work_directory = true;
        Ok(())
    }

    /// A staged path that nothing has had.
    pub(super) fn new_staged_path(&mut self, number: usize) -> Result<String> {
        self.make_work_directory(number)?;
        let area = &mut self.areas[number];
        // Threads that fill different directories do not wait for each other.
        let directory = |area: &Area| format!("{}/{}", area.staging, area.next / FILES_PER_DIRECTORY);
        if area.next.is_multiple_of(FILES_PER_DIRECTORY) && !self.is_imagined {
            while self.root.exists(&directory(area))? {
                area.next += FILES_PER_DIRECTORY;
            }
            self.root.make_dir(&directory(area))?;
        }
        let staged_path = format!("{}/{}", directory(area), area.next + 1);
        area.next += 1;
        Ok(staged_path)
    }

    /// Whether a path is one of this operation's staged paths.
    pub(super) fn holds(&self, path: &str) -> bool {
        self.areas.iter().any(|area| is_within(path, &area.staging))
    }

    /// A free name in `lost+found` for what was at `path`, and is now at `place`.
    pub(super) fn salvage_path_from(&mut self, place: &str, path: &str) -> Result<String> {
        let area = self.area(split(place).0)?;
        self.shelf_path(area, Shelf::LostAndFound, path)
    }

    /// Makes a directory on a shelf, if it is not there.
    pub(super) fn make_dirs(&self, directory: &str) -> Result<()> {
        if self.is_imagined { Ok(()) } else { self.root.make_dirs(directory) }
    }

    /// A free name on a shelf for what is at `path`.
    pub(super) fn shelf_path(&mut self, area: usize, shelf: Shelf, path: &str) -> Result<String> {
        let (parent, name) = split(path);
        let directory = join(&join(&self.areas[area].shelves, shelf.name()), parent);
        let directory = directory.trim_end_matches('/');
        self.make_dirs(directory)?;
        let stem = format!("{directory}/{}-{}", &name[..name.floor_char_boundary(200)], self.started);
        let mut free = stem.clone();
        for attempt in 1.. {
            if (self.is_imagined || !self.root.exists(&free)?) && self.salvaged.insert(free.clone()) {
                break;
            }
            free = format!("{stem}.{attempt}");
        }
        Ok(free)
    }

    /// A directory on each file system that the operation touches. Each gets its work directory now, even if nothing is
    /// staged there, since by that recovery tells whether it is mounted.
    pub(super) fn file_systems(&mut self) -> Result<Vec<String>> {
        for number in 0..self.areas.len() {
            match self.make_work_directory(number) {
                // Such as `proc`, where only the mode of the top is set.
                Err(error) if error.io_kind().is_some_and(is_unwritable) => {}
                made => made?,
            }
        }
        Ok(self.areas.iter().map(|area| area.anchor.clone()).collect())
    }
}

fn is_unwritable(kind: ErrorKind) -> bool {
    use ErrorKind::{NotFound, PermissionDenied, ReadOnlyFilesystem, StorageFull};
    matches!(kind, NotFound | PermissionDenied | ReadOnlyFilesystem | StorageFull)
}

/// Each note of the operation at `home`, with the work directory that it names.
fn notes(root: &Root, home: &str) -> Result<Vec<(String, String)>> {
    let mut notes = Vec::new();
    if root.file_type(home)? != Some(FileType::Dir) {
        return Ok(notes);
    }
    for name in root.list(home)? {
        if let Some(name) = name.to_str()
            && name.starts_with(NOTE)
        {
            let note = join(home, name);
            let path = String::from_utf8_lossy(&root.read(&note)?).into_owned();
            // A note may have been cut short.
            let (parent, id) = split(&path);
            if split(parent).1 == WORK_DIRECTORY && id == split(home).1 {
                notes.push((note, path));
            }
        }
    }
    Ok(notes)
}

/// The work directories that the operation at `home` has on other file systems.
pub(super) fn work_directories(root: &Root, home: &str) -> Result<Vec<String>> {
    Ok(notes(root, home)?.into_iter().map(|(_, directory)| directory).collect())
}

/// The top of a work directory's file system.
pub(super) fn top_of(work_directory: &str) -> &str {
    split(split(work_directory).0).0
}

/// Those work directories that are not there.
pub(super) fn missing(root: &Root, home: &str) -> Result<Vec<String>> {
    let mut missing = Vec::new();
    for directory in work_directories(root, home)? {
        if !root.exists(&directory)? {
            missing.push(directory);
        }
    }
    Ok(missing)
}

/// Those missing work directories that may come back, since nothing is mounted where they were.
pub(super) fn unmounted(root: &Root, home: &str) -> Result<Vec<String>> {
    let mut unmounted = Vec::new();
    for directory in missing(root, home)? {
        let top = top_of(&directory);
        let is_mounted = top.is_empty()
            || root.file_type(top)? == Some(FileType::Dir) && root.mount(top)? != root.mount(split(top).0)?;
        if !is_mounted && !root.exists(split(&directory).0)? {
            unmounted.push(directory);
        }
    }
    Ok(unmounted)
}

/// Removes all that the operation at `home` kept.
pub(super) fn remove(root: &Root, home: &str) -> Result<()> {
    for (note, directory) in notes(root, home)? {
        root.remove_all(&directory)?;
        root.unlink(&note)?;
        // It stays while other operations use it.
        _ = root.remove_dir(split(&directory).0);
    }
    root.remove_all(home)
}
