//! The built-in tag `shlib`: telling the dynamic linker where libraries are.

use std::collections::BTreeSet;
use std::path::Path;

use fatpkg_manifest::with_causes;

use super::SHLIB;
use super::program::{command, run};
use crate::LockedImage;
use crate::error::{ImageError, Result};
use crate::root::{Attrs, FileType, above, join, split};

const CONFIGURATION: &str = "etc/ld.so.conf";
const DIRECTORIES: &str = "etc/ld.so.conf.d/fatpkg.conf";
/// What `ldconfig` writes, with the drafts that it renames.
const CACHES: [&str; 4] =
    ["etc/ld.so.cache", "etc/ld.so.cache~", "var/cache/ldconfig/aux-cache", "var/cache/ldconfig/aux-cache~"];

impl LockedImage {
    pub(super) fn index_libraries(&self, root: &Path) -> Result<(), String> {
        let rows = self.bin.tagged().map_err(|error| with_causes(&error))?;
        let libraries = rows.iter().filter(|(_, tag, _)| tag == SHLIB);
        let directories: BTreeSet<String> = libraries.map(|(.., path)| format!("/{}", split(path).0)).collect();
        self.configure_linker(&directories).map_err(|error| with_causes(&error))?;
        // -X: links are the packages' business. The directories are named in case `ld.so.conf` includes nothing.
        let indexed = run(command(Path::new("ldconfig"), root).arg("-X").arg("-r").arg(root).args(&directories));
        indexed.map_err(|error| format!("ldconfig failed: {error}"))
    }

    fn configure_linker(&self, directories: &BTreeSet<String>) -> Result<()> {
        for path in CACHES.into_iter().chain([DIRECTORIES]) {
            self.check_output(path)?;
        }
        let real = self.place_output(CONFIGURATION)?;
        if self.root.stat(&real)?.is_none() {
            self.replace_file(&real, b"include /etc/ld.so.conf.d/*.conf\n")?;
        }
        let lines: String = directories.iter().flat_map(|directory| [directory.as_str(), "\n"]).collect();
        let text = format!("# Written by fatpkg, from the files that are tagged shlib.\n{lines}");
        self.replace_file(&self.place_output(DIRECTORIES)?, text.as_bytes())
    }

    /// Refuses a path that links lead into the records, or to a place that is yet to be made and so could be there.
    fn check_output(&self, path: &str) -> Result<()> {
        for part in above(path).chain([path]) {
            let reason = match self.root.resolve(part)? {
                Some(real) if real == self.records || self.reserved().contains(&real) => {
                    "leads into the image's own records"
                }
                None if self.root.find(part)?.is_some() => "is a link that leads nowhere",
                _ => continue,
            };
            return Err(ImageError::Refused(format!("{path} is not written, since {part} {reason}")));
        }
        Ok(())
    }

    /// The real path for a file, whose directories are made.
    fn place_output(&self, path: &str) -> Result<String> {
        let ((parent, name), mut real) = (split(path), String::new());
        for part in parent.split('/') {
            real = join(&real, part);
            match self.root.resolve_as(&real, FileType::Dir)? {
                Some(found) => real = found,
                None => {
                    self.root.make_dir(&real)?;
                    self.root.set_attrs(&real, Attrs { mode: 0o755, owner: None, modified: None })?;
                }
            }
        }
        Ok(join(&real, name))
    }
}
