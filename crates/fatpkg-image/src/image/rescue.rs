//! The way back from a lost or damaged `site` or `bin`, and the copies that it needs.

use std::path::Path;

use fatpkg_manifest::{Kind, Timestamp, with_causes};
use fatpkg_plan::{Plan, Slot, State};
use serde::{Deserialize, Serialize};

use super::find;
use crate::catalog::Catalog;
use crate::db::{Bin, Db, Site, Src, is_damage, set_aside};
use crate::error::{ImageError, IoContext, Result};
use crate::originals::Originals;
use crate::root::{FileType, Root, join};
use crate::{Image, Operation, lock};

const INSTALLED: &str = "installed.json";
const DIRECTORIES: [&str; 5] = ["lost+found", "originals", "operations", "cache", "certs"];
const FILES: [&str; 5] = ["unsettled", "modified", "site.copy", INSTALLED, "adopted-accounts.json"];

/// What `bin` holds that no manifest does.
#[derive(Serialize, Deserialize)]
struct Installed {
    slots: Vec<Slot>,
    adopted: Originals,
}

impl Installed {
    fn of(bin: &Bin) -> Result<Self> {
        Ok(Self { slots: bin.slots()?, adopted: bin.originals()? })
    }
}

/// Whether a database is lost or damaged. Any other failure, such as a later format, is an error.
fn is_damaged(opened: Result<Db>) -> Result<bool> {
    match opened.and_then(|db| db.check_integrity()) {
        Ok(()) => Ok(false),
        Err(error) if is_damage(&error) => Ok(true),
        Err(error) => Err(error),
    }
}

/// Renames what stands in the place of a record, and says so.
fn clear_wrong_type(root: &Root, path: &str, wanted: FileType) -> Result<Option<String>> {
    if root.file_type(path)?.is_none_or(|found| found == wanted) {
        return Ok(None);
    }
    let aside = format!("{path}-{}", Timestamp::now());
    root.rename(path, &aside)?;
    let wanted = if wanted == FileType::Dir { "directory" } else { "file" };
    Ok(Some(format!("{path} was not a {wanted}, and is now {aside}")))
}

fn beyond_repair(file: &str, reason: &str) -> ImageError {
    ImageError::Refused(format!(
        "`{file}` cannot be made again: {reason}\n\
         `fatpkg image-create --force` gives the image new records and leaves its files; then install its packages again"
    ))
}

impl Image {
    /// Makes again whichever of the records of the image at `path` are lost or damaged, under its lock. Gives a
    /// sentence for each. What was damaged is kept in `lost+found`.
    pub fn repair_records(path: &Path, operation: &Operation) -> Result<Vec<String>> {
        let (root, records) = find(path)?;
        let (directory, mut repairs) = (root.path().join(&records), Vec::new());
        // Nobody can be holding a lock that is not a file.
        repairs.extend(clear_wrong_type(&root, &join(&records, "lock"), FileType::File)?);
        let _lock = lock::acquire(&directory, &operation.command)?;
        for (names, file_type) in [(&DIRECTORIES[..], FileType::Dir), (&FILES[..], FileType::File)] {
            for name in names {
                repairs.extend(clear_wrong_type(&root, &join(&records, name), file_type)?);
            }
        }
        let is_bin_damaged = is_damaged(Bin::open(&directory).and_then(|bin| Installed::of(&bin).map(|_| bin.0)))?;
        if is_damaged(Site::open(&directory).and_then(|site| site.read().map(|_| site.0)))? {
            Site::restore(&directory).map_err(|error| beyond_repair("site.db", &with_causes(&error)))?;
            repairs.push("site.db was lost or damaged, and has been restored from its copy".into());
        }
        if is_bin_damaged {
            rebuild_bin(root, records, operation).map_err(|error| beyond_repair("bin.db", &with_causes(&error)))?;
            repairs.push(
                "bin.db was lost or damaged, and has been made again from the list of installed packages; \
                 the history, rollbacks and waiting tag calls are gone"
                    .into(),
            );
        }
        let (root, records) = find(path)?;
        let mut image = Self::connect(root, records)?;
        image.load()?;
        image.ask_src(Src::check_integrity)?;
        repairs.extend(image.warnings.all());
        image.site.drop_damaged_copy();
        image.save_copies();
        if image.repair_adopted_accounts()? {
            repairs.push(
                "the list of the accounts that were there before their packages was damaged; \
                 every account that is there now will stay when its package goes"
                    .into(),
            );
        }
        Ok(repairs)
    }

    /// Brings the copies up to date after an operation. A full disk must not fail it, and an old list is worse than none.
    pub(crate) fn save_copies(&self) {
        let (path, installed) = (self.record(INSTALLED), Installed::of(&self.bin));
        let text = installed.ok().and_then(|installed| serde_json::to_vec(&installed).ok());
        if text.is_none_or(|text| self.replace_file(&path, &text).is_err()) {
            _ = self.root.unlink(&path);
        }
        self.site.ensure_copy();
    }
}

fn rebuild_bin(root: Root, records: String, operation: &Operation) -> Result<()> {
    let directory = root.path().join(&records);
    let installed = match root.read(&join(&records, INSTALLED)) {
        Ok(text) => serde_json::from_slice(&text).map_err(|error| root.failed("read", INSTALLED, error))?,
        Err(missing) => Bin::open(&directory).and_then(|bin| Installed::of(&bin)).map_err(|_| missing)?,
    };
    let draft = tempfile::tempdir_in(&directory).io_context("write in", &directory)?;
    let mut image = Image::with_bin(root, records, Bin::create(draft.path())?)?;
    image.load()?;
    image.reload_catalogs(false);
    let after = State::new(image.state.settings.clone(), installed.slots);
    // Whether the packages are still trusted is for `verify` to say. None of their files is delivered here.
    let plan = Plan::returning(image.state.clone(), after, &Catalog::returning(&image))?;
    image.bin.0.transaction(|| {
        image.bin.write_packages(&plan)?;
        image.bin.write_originals(&installed.adopted)?;
        image.record_tagged(&plan)?;
        let claims = plan.deliveries.iter().flat_map(|delivery| &delivery.claims);
        for claim in claims.filter(|claim| claim.action.kind() == Kind::License) {
            let text = image.origins.text(&claim.package, &claim.action)?;
            image.bin.write_license(&claim.package, claim.action.payload().unwrap_or_default(), &text)?;
        }
        operation.record(&image.bin, None, "", "")
    })?;
    // The new database knows none of their numbers, so recovery would undo or delete them.
    set_aside(&image.record_path("operations"))?;
    image.bin.0.install_at(&image.record_path("bin.db"))
}
