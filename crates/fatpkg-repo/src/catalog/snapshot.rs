//! All the files of a catalog at one moment, for a clone.

use fatpkg_manifest::Publisher;

use super::{ATTRS, Attrs, BASE, CatalogEntry, json, part, patiently};
use crate::Repository;
use crate::error::Result;
use crate::layout::Area;

/// Names and contents, in the order to write them. Empty where there is no catalog.
#[derive(Default)]
pub(crate) struct Snapshot(pub(crate) Vec<(String, Vec<u8>)>);

impl Repository {
    /// A publisher's catalog files, each checked against its signature, and the packages that they list.
    pub(crate) fn snapshot(&self, publisher: &Publisher) -> Result<(Snapshot, Vec<CatalogEntry>)> {
        patiently(|| self.read_snapshot(&self.area(publisher)))
    }

    /// Whether a publisher's catalog is the one in `snapshot`.
    pub(crate) fn has_catalog(&self, publisher: &Publisher, snapshot: &Snapshot) -> bool {
        self.read_snapshot(&self.area(publisher)).is_ok_and(|(own, _)| own.0 == snapshot.0)
    }

    fn read_snapshot(&self, area: &Area) -> Result<(Snapshot, Vec<CatalogEntry>)> {
        let key = area.catalog(ATTRS);
        let Some((listing, _)) = self.storage.read(&key)? else { return Ok(Default::default()) };
        let attrs: Attrs = self.parse_attrs(&key, &listing)?;
        let (mut files, mut entries) = (Vec::new(), Vec::new());
        for (name, listed) in attrs.updates.iter().chain(attrs.parts.iter().rev()) {
            let key = area.catalog(name);
            let (bytes, _) = self.storage.read(&key)?.ok_or_else(|| self.damaged(&key, "it is missing"))?;
            if listed.signature.as_ref().is_some_and(|expected| !json::has_signature(&bytes, expected)) {
                return Err(self.damaged(&key, "it does not have the signature that catalog.attrs gives for it"));
            } else if name == BASE {
                entries = part::entries(&bytes, &area.publisher).map_err(|error| self.damaged(&key, error))?;
            }
            files.push((name.clone(), bytes));
        }
        if entries.len() != attrs.package_version_count {
            let counted = attrs.package_version_count;
            return Err(self.damaged(&key, format!("it counts {counted} versions, but {} are listed", entries.len())));
        }
        files.push((ATTRS.into(), listing));
        Ok((Snapshot(files), entries))
    }
}
