//! All the files of a catalog at one moment, for a clone or a check.

use fatpkg_manifest::Publisher;

use super::view::View;
use super::{ATTRS, BASE, CatalogEntry, part};
use crate::Repository;
use crate::error::Result;

/// Names and contents, in the order to write them. Empty where there is no catalog.
#[derive(Default)]
pub(crate) struct Snapshot(pub(crate) Vec<(String, Vec<u8>)>);

impl Repository {
    /// A publisher's catalog files, each checked against its signature, and the packages that they list.
    pub(crate) fn snapshot(&self, publisher: &Publisher) -> Result<(Snapshot, Vec<CatalogEntry>)> {
        self.read_catalog(publisher, read_snapshot)
    }

    /// Whether a publisher's catalog is the one in `snapshot`.
    pub(crate) fn has_catalog(&self, publisher: &Publisher, snapshot: &Snapshot) -> bool {
        self.snapshot(publisher).is_ok_and(|(own, _)| own.0 == snapshot.0)
    }
}

fn read_snapshot(view: &View<'_>) -> Result<(Snapshot, Vec<CatalogEntry>)> {
    let Some((attrs, listing)) = view.attrs()? else { return Ok(Default::default()) };
    let (mut files, mut entries) = (Vec::new(), Vec::new());
    for (name, listed) in attrs.updates.iter().chain(attrs.parts.iter().rev()) {
        let bytes = view.read_listed(name, listed)?;
        if name == BASE {
            entries = part::entries(&bytes, view.publisher).map_err(|error| view.damaged(name, error))?;
        }
        files.push((name.clone(), bytes));
    }
    if entries.len() != attrs.package_version_count {
        let counted = attrs.package_version_count;
        return Err(view.damaged(ATTRS, format!("it counts {counted} versions, but {} are listed", entries.len())));
    }
    files.push((ATTRS.into(), listing));
    Ok((Snapshot(files), entries))
}
