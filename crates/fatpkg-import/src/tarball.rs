//! Describing a tar archive.

use std::io::Read;
use std::path::Path;

use fatpkg_manifest::{Kind, Manifest, attr};
use tar::EntryType;

use crate::archive;
use crate::error::SourceError;
use crate::importer::{Importer, image_path, link, text};

pub(crate) fn describe(
    importer: &Importer,
    source: &Path,
    mut tar: tar::Archive<impl Read>,
) -> Result<Manifest, SourceError> {
    let damaged = &archive::damaged(source);
    let mut actions = Vec::new();
    for entry in tar.entries().map_err(damaged)? {
        let entry = entry.map_err(damaged)?;
        let (header, name) = (entry.header(), entry.path().map_err(damaged)?);
        let target = entry.link_name().map_err(damaged)?.unwrap_or_default();
        let kind = match header.entry_type() {
            // `./` or `/` is the image's root, which no package delivers.
            EntryType::Directory if text(&name)?.trim_matches('/').len() < 2 && name.file_name().is_none() => continue,
            EntryType::Directory => Kind::Dir,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => Kind::File,
            EntryType::Symlink => Kind::Link,
            EntryType::Link => Kind::Hardlink,
            _ => continue,
        };
        let path = image_path(&name)?;
        let action = match kind {
            Kind::Link => link(kind, &path, text(&target)?),
            Kind::Hardlink => link(kind, &path, &path.route_to(&image_path(&target)?)),
            _ => {
                let modified = i64::try_from(header.mtime().map_err(damaged)?).unwrap_or(i64::MAX);
                importer
                    .entry(kind, &path, header.mode().map_err(damaged)?, modified)
                    .with(attr::OWNER, account_name(header.username_bytes()).unwrap_or("root"))
                    .with(attr::GROUP, account_name(header.groupname_bytes()).unwrap_or("bin"))
            }
        };
        actions.push(action);
    }
    Ok(Manifest { actions })
}

/// A header's user or group name, if it has one that a manifest can hold.
fn account_name(field: Option<&[u8]>) -> Option<&str> {
    str::from_utf8(field?).ok().filter(|name| !name.is_empty() && !name.contains(char::is_control))
}
