//! All the files of a catalog at one moment, for a clone.

use fatpkg_manifest::Publisher;

use super::{ATTRS, Attrs, BASE, CatalogEntry, part, retry_if_damaged};
use crate::Repository;
use crate::error::Result;
use crate::layout::Object;

/// Names and contents, in the order to write them. Empty where there is no catalog.
#[derive(Default)]
pub(crate) struct Snapshot(pub(crate) Vec<(String, Vec<u8>)>);

impl Repository {
    /// A publisher's catalog files, each checked against its signature, and the packages that they list.
    pub(crate) fn snapshot(&self, publisher: &Publisher) -> Result<(Snapshot, Vec<CatalogEntry>)> {
        retry_if_damaged(|| self.read_snapshot(publisher))
    }

    /// Whether a publisher's catalog is the one in `snapshot`.
    pub(crate) fn has_catalog(&self, publisher: &Publisher, snapshot: &Snapshot) -> bool {
        self.read_snapshot(publisher).is_ok_and(|(own, _)| own.0 == snapshot.0)
    }

    fn read_snapshot(&self, publisher: &Publisher) -> Result<(Snapshot, Vec<CatalogEntry>)> {
        let file = Object::Catalog(publisher, ATTRS);
        let Some((listing, _)) = self.backend.read(file)? else { return Ok(Default::default()) };
        let attrs: Attrs = self.parse_attrs(file, &listing)?;
        let (mut files, mut entries) = (Vec::new(), Vec::new());
        for (name, listed) in attrs.updates.iter().chain(attrs.parts.iter().rev()) {
            let file = Object::Catalog(publisher, name);
            let bytes = self.read_listed(file, listed)?;
            if name == BASE {
                entries = part::entries(&bytes, publisher).map_err(|error| self.damaged(file, error))?;
            }
            files.push((name.clone(), bytes));
        }
        if entries.len() != attrs.package_version_count {
            let counted = attrs.package_version_count;
            return Err(self.damaged(file, format!("it counts {counted} versions, but {} are listed", entries.len())));
        }
        files.push((ATTRS.into(), listing));
        Ok((Snapshot(files), entries))
    }
}
