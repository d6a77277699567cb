//! Making an image.

use std::path::Path;

use fatpkg_manifest::attr;
use fatpkg_plan::{PlanError, Policy, Settings};

use crate::db::{Bin, Site, Src};
use crate::error::{ImageError, IoContext, Result};
use crate::image::refuse_pkg5;
use crate::origins::Origins;
use crate::root::{Attrs, FileType, Root, join};
use crate::{Config, Image, Operation, lock, machine, refresh};

const PUBLIC: Attrs = Attrs { mode: 0o755, owner: None, modified: None };

/// What a new image is to be.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImageSpec {
    /// Its variants are those of every new image, unless they are set here. With no `variant.arch`,
    /// the image is for this machine and its processor.
    pub settings: Settings,
    /// Its publishers and properties.
    pub config: Config,
    /// Whether to replace the records of an image that is there. They are moved to the new one's `lost+found`.
    pub force: bool,
    /// Whether to leave the publishers' catalogs unread.
    pub no_refresh: bool,
    /// The first entry of its history.
    pub operation: Option<Operation>,
}

impl Image {
    /// Makes an image at `path`, which may hold other files. Its records appear all at once, or not at all.
    pub fn create(path: &Path, mut spec: ImageSpec) -> Result<()> {
        spec.settings.variants = spec.settings.variants.for_new_image();
        if spec.settings.variants.arch().is_none() {
            let (arch, flavor) = machine::detect();
            spec.settings.variants.set(attr::setting::ARCH, &arch);
            spec.config.detected = Some((arch, flavor));
        }
        let flavor = Policy::default().system_flavor(&spec.settings);
        if !flavor.is_one_machine() {
            return Err(PlanError::NotOneMachine(flavor.to_string()).into());
        }
        spec.config.properties.check()?;
        let is_new = !path.exists();
        std::fs::create_dir_all(path).io_context("create", path)?;
        let root = Root::open(path)?;
        refuse_pkg5(&root)?;
        let had_var = root.stat("var")?.is_some();
        if !had_var {
            root.make_dir("var")?;
            root.set_attrs("var", PUBLIC)?;
        }
        let no_room = || ImageError::Refused(format!("`{}` is not a directory", path.join("var").display()));
        let result = install_records(&root, &root.resolve_as("var", FileType::Dir)?.ok_or_else(no_room)?, &spec);
        if result.is_err() {
            // These fail where something else has been put there meanwhile, which is then left.
            if !had_var {
                _ = root.remove_dir("var");
            }
            if is_new {
                _ = std::fs::remove_dir(path);
            }
        }
        result
    }
}

fn install_records(root: &Root, var: &str, spec: &ImageSpec) -> Result<()> {
    let (records, draft) = (join(var, "pkg"), join(var, ".pkg.new"));
    let is_taken = root.stat(&records)?.is_some() && !root.list(&records)?.is_empty();
    if is_taken && !spec.force {
        return Err(ImageError::Exists(root.path().to_owned()));
    }
    let _old_lock = if is_taken { Some(lock::acquire(&root.path().join(&records), "image-create")?) } else { None };
    root.remove_all(&draft)?;
    root.make_dir(&draft)?;
    if let Err(error) = fill(root, &draft, spec) {
        root.remove_all(&draft)?;
        return Err(error);
    }
    let aside = join(var, &format!(".pkg-{}", fatpkg_manifest::Timestamp::now()));
    if is_taken {
        root.rename(&records, &aside)?;
    }
    root.rename(&draft, &records)?;
    root.forget_directories();
    if is_taken {
        root.make_dir(&join(&records, "lost+found"))?;
        root.rename(&aside, &join(&records, "lost+found/pkg"))?;
    }
    root.sync(var)?;
    root.sync("")
}

fn fill(root: &Root, draft: &str, spec: &ImageSpec) -> Result<()> {
    let directory = root.path().join(draft);
    let (src, bin, site) = (Src::create(&directory)?, Bin::create(&directory)?, Site::create(&directory)?);
    site.write(&spec.config, &spec.settings)?;
    if !spec.no_refresh {
        let mut origins = Origins::default();
        origins.configure(&spec.config, Some(directory.join("cache")));
        for publisher in &spec.config.publishers {
            refresh::load(&src, &origins, &publisher.name, false)?;
        }
    }
    if let Some(operation) = &spec.operation {
        operation.record(&bin, None, "", "")?;
    }
    for db in [src.0, bin.0, site.0] {
        db.seal()?;
    }
    for name in ["src.db", "bin.db", "site.db"] {
        root.sync(&join(draft, name))?;
    }
    root.set_attrs(draft, PUBLIC)?;
    root.sync(draft)
}
