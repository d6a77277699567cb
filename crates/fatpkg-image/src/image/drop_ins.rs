//! The directories below `etc/fatpkg` that packages put settings in. Anything may be there, and none of it is an error.

use std::fmt::Display;

use fatpkg_manifest::with_causes;

use crate::error::Result;
use crate::root::{FileType, Root, join};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_DIRECTORY_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct DropIns {
    /// Each file's name and content, in the order of the names.
    pub(crate) files: Vec<(String, Vec<u8>)>,
    /// A sentence for each thing that could not be read.
    pub(crate) faults: Vec<String>,
}

impl DropIns {
    /// Reads the files with the names that `is_wanted`.
    pub(crate) fn read(root: &Root, directory: &str, is_wanted: impl Fn(&str) -> bool) -> Self {
        let mut found = Self::default();
        if let Err(error) = found.read_directory(root, directory, is_wanted) {
            found.add_fault(root, directory, with_causes(&error));
        }
        found
    }

    fn add_fault(&mut self, root: &Root, path: &str, reason: impl Display) {
        self.faults.push(format!("{}: {reason}", root.path().join(path).display()));
    }

    fn read_directory(&mut self, root: &Root, directory: &str, is_wanted: impl Fn(&str) -> bool) -> Result<()> {
        let Some(real) = root.resolve_as(directory, FileType::Dir)? else {
            if root.find(directory)?.is_some() {
                self.add_fault(root, directory, "it is not a directory");
            }
            return Ok(());
        };
        let mut room = MAX_DIRECTORY_BYTES;
        for name in root.list(&real)? {
            let name = name.to_string_lossy();
            if !is_wanted(&name) {
                continue;
            }
            match read_file(root, &join(&real, &name)).unwrap_or_else(|error| Err(with_causes(&error))) {
                Ok(bytes) if bytes.len() > room => {
                    let reason =
                        format!("with the files before it, it has more than {} MiB", MAX_DIRECTORY_BYTES >> 20);
                    self.add_fault(root, &join(directory, &name), reason);
                }
                Ok(bytes) => {
                    room -= bytes.len();
                    self.files.push((name.into_owned(), bytes));
                }
                Err(reason) => self.add_fault(root, &join(directory, &name), reason),
            }
        }
        Ok(())
    }
}

/// The content, or why there is none.
fn read_file(root: &Root, path: &str) -> Result<Result<Vec<u8>, String>> {
    let Some(real) = root.resolve_as(path, FileType::File)? else {
        return Ok(Err("it is not a file with a UTF-8 name, nor a link to one".into()));
    };
    if root.stat(&real)?.is_some_and(|found| found.size > MAX_FILE_BYTES) {
        return Ok(Err(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    root.read(&real).map(Ok)
}
