//! Finding the files that an unpublished manifest names.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use fatpkg_manifest::{Action, ImagePath, Kind, Manifest, attr};
use tempfile::TempDir;

use crate::archive::{self, Archive};
use crate::error::{SourceError, unreadable};

/// Where to look for payloads: in each directory in turn, then in each bundle.
#[derive(Debug)]
pub struct PayloadSearch {
    places: Vec<Place>,
}

#[derive(Debug)]
struct Place {
    path: PathBuf,
    /// For an archive: the members that were needed, unpacked under numbers so that no name can lead outside.
    unpacked: Option<(TempDir, HashMap<ImagePath, PathBuf>)>,
}

/// The file that an action names: its payload, or else its path.
fn wanted(action: &Action) -> Option<&str> {
    match action.kind() {
        Kind::File | Kind::License => action.payload().or(action.get(attr::PATH)),
        Kind::Signature => action.payload(),
        _ => None,
    }
}

impl PayloadSearch {
    /// Prepares to find the payloads of `manifest`. A bundle is a directory, a tar archive or an SVR4 package.
    pub fn new(manifest: &Manifest, directories: &[PathBuf], bundles: &[PathBuf]) -> Result<Self, SourceError> {
        let mut places: Vec<Place> =
            directories.iter().map(|path| Place { path: path.clone(), unpacked: None }).collect();
        for bundle in bundles {
            let mut unpacked = None;
            if !bundle.metadata().map_err(unreadable(bundle))?.is_dir() {
                unpacked = Some(unpack(bundle, manifest).map_err(archive::damaged(bundle))?);
            }
            places.push(Place { path: bundle.clone(), unpacked });
        }
        Ok(Self { places })
    }

    /// The file with the content of `action`, or a sentence that says where it is missing from.
    pub fn find(&self, action: &Action) -> Result<PathBuf, String> {
        let name = wanted(action).ok_or("no payload is named")?;
        if self.places.is_empty() {
            let path = if action.payload().is_some() { PathBuf::from(name) } else { Path::new("/").join(name) };
            if !path.is_file() {
                return Err(format!("the payload `{}` is not a file; name its directory with -d", path.display()));
            }
            return Ok(path);
        }
        let found = self.places.iter().find_map(|place| match &place.unpacked {
            Some((_, members)) => members.get(&name.parse::<ImagePath>().ok()?).cloned(),
            None => Some(place.path.join(name.trim_start_matches('/'))).filter(|path| path.is_file()),
        });
        found.ok_or_else(|| {
            let places: Vec<String> = self.places.iter().map(|place| format!("`{}`", place.path.display())).collect();
            format!("the payload `{name}` is not in {}", places.join(" or "))
        })
    }
}

fn unpack(bundle: &Path, manifest: &Manifest) -> io::Result<(TempDir, HashMap<ImagePath, PathBuf>)> {
    let member = |name: &Path| name.to_str()?.parse::<ImagePath>().ok();
    let mut needed: HashSet<ImagePath> = manifest.actions.iter().filter_map(|it| wanted(it)?.parse().ok()).collect();
    let (directory, mut members, mut links) = (tempfile::tempdir()?, HashMap::new(), Vec::new());
    let mut numbers = 0u64..;
    let mut save = |content: &mut dyn io::Read, modified| {
        let path = directory.path().join(numbers.next().unwrap_or_default().to_string());
        let mut file = File::create(&path)?;
        io::copy(content, &mut file)?;
        let modified = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(modified));
        if let Some(time) = modified {
            file.set_modified(time)?;
        }
        io::Result::Ok(path)
    };
    // A needed member may be a hard link to an earlier one that was passed over, which takes a second reading.
    for _ in 0..2 {
        let mut next_time = HashSet::new();
        let if_needed = |name: &Path| member(name).filter(|name| needed.contains(name));
        match archive::open(bundle)? {
            Archive::Datastream(stream) => stream.walk(|name, modified, content| {
                if let Some(name) = if_needed(Path::new(name)) {
                    members.insert(name, save(content, modified)?);
                }
                Ok(true)
            })?,
            Archive::Tar(mut tar) => {
                for entry in tar.entries()? {
                    let mut entry = entry?;
                    let Some(name) = if_needed(&entry.path()?) else { continue };
                    let (kind, modified) = (entry.header().entry_type(), entry.header().mtime()?);
                    if kind.is_file() || kind.is_gnu_sparse() || kind.is_contiguous() {
                        let path = save(&mut entry, modified)?;
                        // The tar crate ends a member quietly where the archive was cut off.
                        if path.metadata()?.len() != entry.size() {
                            return Err(io::ErrorKind::UnexpectedEof.into());
                        }
                        members.insert(name, path);
                    } else if kind.is_hard_link()
                        && let Some(target) = entry.link_name()?.and_then(|name| member(&name))
                    {
                        if !members.contains_key(&target) {
                            next_time.insert(target.clone());
                        }
                        links.push((name, target));
                    }
                }
            }
        }
        if next_time.is_empty() {
            break;
        }
        needed = next_time;
    }
    for (name, target) in links {
        if let Some(path) = members.get(&target).cloned() {
            members.insert(name, path);
        }
    }
    Ok((directory, members))
}
