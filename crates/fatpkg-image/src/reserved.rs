//! The paths that belong to the image itself, and that no package may change.

use crate::Image;

use crate::image::RECORDS;
use crate::root::is_within;

/// The directory that operations work in, at the top of each file system but that of the records.
pub(crate) const WORK_DIRECTORY: &str = ".fatpkg";

/// The records, both as packages would name them and where they really are.
#[derive(Clone, Copy)]
pub(crate) struct Reserved<'a>([&'a str; 2]);

impl Image {
    pub(crate) fn reserved(&self) -> Reserved<'_> {
        Reserved([RECORDS, &self.records])
    }
}

impl Reserved<'_> {
    /// Those of an image where no link leads to the records.
    pub(crate) const DEFAULT: Self = Self([RECORDS, RECORDS]);

    /// Whether a path is among the records, or in a place where an operation keeps its files.
    pub(crate) fn contains(self, path: &str) -> bool {
        self.0.iter().any(|records| path != *records && is_within(path, records))
            || path.split('/').any(|part| part == WORK_DIRECTORY)
    }

    /// Whether a path leads to the records, and so must stay what it is.
    pub(crate) fn lies_below(self, path: &str) -> bool {
        self.0.iter().any(|records| is_within(records, path))
    }
}
