//! Where an operation keeps files that are on their way in or out.
//!
//! A file can only be renamed within its file system. So besides the operation's home among the image's records, each
//! other file system that it touches gets a work directory at its top.

use std::io::Write;

use fatpkg_manifest::Timestamp;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Image;
use crate::error::Result;
use crate::reserved::WORK_DIRECTORY;
use crate::root::{Root, above, join, split};

pub(super) const OPERATIONS: &str = "operations";
/// A file system searches a small directory from end to end, for each file that enters or leaves it.
const FILES_PER_DIRECTORY: usize = 64;
const NOTE: &str = "spare.";

#[derive(Debug)]
struct Area {
    mount: (u64, u64),
    /// A directory on it that is there already.
    anchor: String,
    staging: String,
    lost_and_found: String,
    used: usize,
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
}

impl<'a> Workspace<'a> {
    pub(super) fn create(image: &'a Image) -> Result<Self> {
        let (root, id) = (&image.root, image.bin.last_operation()? + 1);
        let home = join(&image.record(OPERATIONS), &id.to_string());
        root.make_dirs(&home)?;
        let (mount, lost_and_found) = (root.mount(&home)?, image.record("lost+found"));
        let areas = vec![Area { mount, anchor: home.clone(), staging: home.clone(), lost_and_found, used: 0 }];
        let (area_of, salvaged) = Default::default();
        Ok(Self { root, id, home, areas, area_of, salvaged, started: Timestamp::now() })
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
            let upwards = above(directory).chain([""]).take_while(|it| self.root.mount(it).is_ok_and(|it| it == mount));
            let anchor = upwards.last().unwrap_or(directory).to_owned();
            let work_directories = join(&anchor, WORK_DIRECTORY);
            let (staging, lost_and_found) =
                (join(&work_directories, &self.id.to_string()), join(&work_directories, "lost+found"));
            self.areas.push(Area { mount, anchor, staging, lost_and_found, used: 0 });
        }
        self.area_of.insert(directory.to_owned(), area);
        Ok(area)
    }

    /// A staged path that nothing has had.
    pub(super) fn new_staged_path(&mut self, number: usize) -> Result<String> {
        let area = &mut self.areas[number];
        if area.used == 0 && number > 0 {
            // The note comes first, so that the directory is found again whatever happens.
            let note = join(&self.home, &format!("{NOTE}{number}"));
            self.root
                .create(&note)?
                .write_all(area.staging.as_bytes())
                .map_err(|it| self.root.failed("write", &note, it))?;
            self.root.remove_all(&area.staging)?;
        }
        // Threads that fill different directories do not wait for each other.
        let directory = format!("{}/{}", area.staging, area.used / FILES_PER_DIRECTORY);
        if area.used.is_multiple_of(FILES_PER_DIRECTORY) {
            self.root.make_dirs(&directory)?;
        }
        area.used += 1;
        Ok(format!("{directory}/{}", area.used))
    }

    /// A free name in `lost+found` for what is at `path`.
    pub(super) fn salvage_path(&mut self, area: usize, path: &str) -> Result<String> {
        let (parent, name) = split(path);
        let directory = join(&self.areas[area].lost_and_found, parent);
        let directory = directory.trim_end_matches('/');
        self.root.make_dirs(directory)?;
        let stem = format!("{directory}/{}-{}", &name[..name.floor_char_boundary(200)], self.started);
        let mut free = stem.clone();
        for attempt in 1.. {
            if self.root.stat(&free)?.is_none() && self.salvaged.insert(free.clone()) {
                break;
            }
            free = format!("{stem}.{attempt}");
        }
        Ok(free)
    }

    /// A directory on each file system that the operation touches.
    pub(super) fn file_systems(&self) -> Vec<String> {
        self.areas.iter().map(|area| area.anchor.clone()).collect()
    }
}

/// The work directories that the operation at `home` has on other file systems.
pub(super) fn work_directories(root: &Root, home: &str) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    for name in root.list(home)? {
        if let Some(note) = name.to_str()
            && note.starts_with(NOTE)
        {
            let path = String::from_utf8_lossy(&root.read(&join(home, note))?).into_owned();
            // A note may have been cut short.
            let (parent, id) = split(&path);
            if split(parent).1 == WORK_DIRECTORY && id == split(home).1 {
                paths.push(path);
            }
        }
    }
    Ok(paths)
}

/// Removes all that the operation at `home` kept.
pub(super) fn remove(root: &Root, home: &str) -> Result<()> {
    for directory in work_directories(root, home)? {
        root.remove_all(&directory)?;
        // It stays while other operations use it.
        _ = root.remove_dir(split(&directory).0);
    }
    root.remove_all(home)
}
