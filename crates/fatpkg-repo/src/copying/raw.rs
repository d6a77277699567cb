//! Packages as plain files, to be changed and published again.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fatpkg_manifest::{Action, Manifest};
use rayon::prelude::*;
use tempfile::NamedTempFile;

use super::Transfer;
use crate::error::{At, RepoError, Result};
use crate::layout::escape;
use crate::payload::copy::PayloadRef;
use crate::{Progress, Unit};

/// Makes the file at `path` appear whole or not at all.
fn write_whole(path: &Path, write: impl FnOnce(&mut NamedTempFile) -> Result<()>) -> Result<()> {
    let mut builder = tempfile::Builder::new();
    builder.permissions(fs::Permissions::from_mode(0o666));
    let mut file = builder.tempfile_in(path.parent().unwrap_or(path)).at("write", path)?;
    write(&mut file)?;
    file.persist(path).map(drop).at("write", path)
}

fn export(needed: &PayloadRef<'_>, path: &Path, compressed: bool) -> Result<()> {
    let matches =
        |reader: &mut dyn Read| needed.content.digest_of(reader).is_ok_and(|it| it == needed.content.digest());
    let is_there = match fs::File::open(path) {
        Ok(file) if compressed => matches(&mut flate2::read::GzDecoder::new(file)),
        Ok(mut file) => matches(&mut file),
        Err(_) => false,
    };
    if is_there {
        return Ok(());
    }
    write_whole(path, |file| {
        if compressed {
            needed.copy_to(file.path()).map(drop)
        } else {
            needed.source.unpack(&needed.publisher, &needed.content, file, &path.display().to_string())
        }
    })
}

impl Transfer<'_> {
    /// Writes each package to `directory/NAME/VERSION/`: its payloads under their hashes, `manifest.TYPE` with the
    /// actions of each type, and then `manifest`.
    pub fn export(&self, directory: &Path, compressed: bool, progress: &dyn Progress) -> Result<()> {
        let (mut directories, mut seen) = (Vec::new(), BTreeSet::new());
        for fmri in self.packages() {
            let version = fmri.version().map(ToString::to_string).unwrap_or_default();
            directories.push(directory.join(escape(fmri.name())).join(escape(&version)));
            if !seen.insert((fmri.name(), fmri.version())) {
                return Err(RepoError::Refused(format!("two publishers have {}; name one of them", fmri.brief())));
            }
        }
        let all = self.items.iter().flat_map(|item| &item.payloads);
        progress.stage("Retrieving", all.map(PayloadRef::cost).fold(0, u64::saturating_add), Unit::Bytes);
        let write = |(item, target): (&super::TransferItem<'_>, &std::path::PathBuf)| {
            fs::create_dir_all(target).at("create", target)?;
            item.payloads.par_iter().try_for_each(|needed| {
                export(needed, &target.join(needed.content.name().as_str()), compressed)?;
                progress.advance(needed.cost());
                Ok::<_, RepoError>(())
            })?;
            let write_text = |name: &str, text: &str| {
                let path = target.join(name);
                write_whole(&path, |file| fs::write(file.path(), text).at("write", &path))
            };
            let manifest = Manifest::parse(item.package.fmri.name(), &item.package.body)?;
            for kind in manifest.actions.iter().map(Action::kind).collect::<BTreeSet<_>>() {
                let actions: Manifest = manifest.of_kind(kind).cloned().collect();
                write_text(&format!("manifest.{kind}"), &actions.to_string())?;
            }
            write_text("manifest", &item.package.body)
        };
        let write_all = || self.items.par_iter().zip(&directories).try_for_each(write);
        match self.items.iter().flat_map(|item| &item.payloads).next() {
            Some(needed) => needed.source.with_io_pool(write_all),
            None => write_all(),
        }
    }
}
