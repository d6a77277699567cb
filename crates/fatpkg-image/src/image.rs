//! Opening an image, and what it knows of itself.

mod drop_ins;
mod rescue;
mod warnings;

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Fmri, Problems, Publisher, Timestamp};
use fatpkg_plan::Package;
use fatpkg_plan::{Policy, Slot, State};

pub(crate) use self::drop_ins::DropIns;
pub(crate) use self::warnings::Warnings;
use crate::db::{Bin, Site, Src};
use crate::error::{ImageError, Result};
use crate::origins::{Origins, Temporary};
use crate::overrides::Overrides;
use crate::root::{Attrs, FileType, Root, join};
use crate::{Config, machine, reserved};

/// Where an image keeps its records.
pub(crate) const RECORDS: &str = "var/pkg";

/// An image, as it was when it was opened.
#[derive(Debug)]
pub struct Image {
    pub(crate) root: Root,
    /// The real path of [`RECORDS`].
    pub(crate) records: String,
    /// The real paths of the links and directories on the way there.
    pub(crate) route: Vec<String>,
    pub(crate) src: Src,
    pub(crate) bin: Bin,
    pub(crate) site: Site,
    pub(crate) config: Config,
    /// What `config` and the image go by, and `site` does not have yet.
    pub(crate) overrides: Vec<Overrides>,
    pub(crate) state: State,
    pub(crate) origins: Origins,
    pub(crate) temporary: Temporary,
    pub(crate) warnings: Warnings,
    directories: OnceLock<BTreeSet<String>>,
}

/// The real path of the records, even if some of them are lost.
fn find_records(root: &Root) -> Result<Option<String>> {
    let Some(records) = root.resolve_as(RECORDS, FileType::Dir)? else { return Ok(None) };
    let directory = root.path().join(&records);
    Ok((Bin::exists(&directory) || Site::exists(&directory)).then_some(records))
}

pub(crate) fn refuse_pkg5(root: &Root) -> Result<()> {
    // Any package can deliver the last of these, so beside fatpkg's own records it means nothing.
    let marks = ["var/pkg/pkg5.image", "var/pkg/cfg_cache", ".org.opensolaris,pkg"];
    for mark in &marks[..if find_records(root)?.is_some() { 2 } else { 3 }] {
        if root.resolve(mark)?.is_some() {
            return Err(ImageError::MadeByPkg5(root.path().to_owned()));
        }
    }
    Ok(())
}

/// The root of the image at `path`, and the real path of its records.
pub(crate) fn find(path: &Path) -> Result<(Root, String)> {
    let absent = || ImageError::NoImage(path.to_owned());
    if !path.is_dir() {
        return Err(absent());
    }
    let root = Root::open(path)?;
    refuse_pkg5(&root)?;
    let records = find_records(&root)?;
    Ok((root, records.ok_or_else(absent)?))
}

impl Image {
    /// Opens an image for reading. If an operation was cut short and this user may write, that is finished or undone first.
    pub fn open(path: &Path) -> Result<Self> {
        let (root, records) = find(path)?;
        let mut image = Self::connect(root, records)?;
        if image.needs_recovery()? {
            image.recover_if_free()?;
        }
        // Every later question is answered from this one moment.
        image.bin.0.batch("BEGIN")?;
        image.load()?;
        Ok(image)
    }

    pub(crate) fn connect(root: Root, records: String) -> Result<Self> {
        let bin = Bin::open(&root.path().join(&records))?;
        Self::with_bin(root, records, bin)
    }

    fn with_bin(root: Root, records: String, bin: Bin) -> Result<Self> {
        let (directory, warnings) = (root.path().join(&records), Warnings::default());
        let (site, src) = (Site::open(&directory)?, Src::open(&directory, warnings.clone())?);
        let route = reserved::route_to_records(&root, &records)?;
        let (config, overrides, state, origins, temporary, directories) = Default::default();
        Ok(Self {
            root,
            records,
            route,
            src,
            bin,
            site,
            config,
            overrides,
            state,
            origins,
            temporary,
            warnings,
            directories,
        })
    }

    /// Gives `listener` a sentence for each fault that the image has worked around since it was opened, and for each
    /// that it does from now on: a damaged `src`, a faulty file in `etc/fatpkg`, an account that gets another id.
    pub fn on_warning(&self, listener: impl Fn(&str) + Send + 'static) {
        self.warnings.listen(Box::new(listener));
    }

    pub(crate) fn load(&mut self) -> Result<()> {
        self.directories.take();
        let pending = self.bin.pending()?;
        let (mut config, mut settings) = self.site.read()?;
        self.overrides.clear();
        if let Some(pending) = pending {
            settings = pending.settings;
            for name in &pending.publishers {
                config.publisher_or_new(name);
            }
            for overrides in &pending.overrides {
                overrides.apply_to(&mut config)?;
            }
            self.overrides = pending.overrides;
        }
        settings.mediations = self.bin.mediations()?;
        self.state = State::new(settings, self.bin.slots()?);
        self.origins.configure(&config, Some(self.record_path("cache")));
        self.config = config;
        // The next command could not tell an emptied file from publishers that offer nothing.
        if !self.src.is_stand_in() {
            self.refill_src();
        }
        Ok(())
    }

    /// Every directory that an installed action names or implies. This reads all of them, so it is done only once.
    pub(crate) fn packaged_directories(&self) -> Result<&BTreeSet<String>> {
        if let Some(known) = self.directories.get() {
            return Ok(known);
        }
        let directories = self.bin.directories()?;
        Ok(self.directories.get_or_init(|| directories))
    }

    /// The real path of one of its records.
    pub(crate) fn record(&self, name: &str) -> String {
        join(&self.records, name)
    }

    pub(crate) fn record_path(&self, name: &str) -> PathBuf {
        self.root.path().join(self.record(name))
    }

    /// Puts a file of fatpkg's own at a real path, whole and open to all.
    pub(crate) fn replace_file(&self, path: &str, text: &[u8]) -> Result<()> {
        let draft = format!("{path}.new");
        self.root.unlink(&draft)?;
        let mut file = self.root.create(&draft)?;
        let readable = Attrs { mode: 0o644, owner: None, modified: None };
        if let Err(error) = file.write_all(text).and_then(|()| readable.set_on(&file)).and_then(|()| file.sync_all()) {
            self.root.unlink(&draft)?;
            return Err(self.root.failed("write", path, error));
        }
        self.root.rename(&draft, path)
    }

    /// Its root directory.
    pub fn path(&self) -> &Path {
        self.root.path()
    }

    /// Its settings and packages.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Its publishers, properties and freezes.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The flavor that packages are chosen for, with every layer in it. It fails if a layer's file is faulty.
    pub fn flavor(&self) -> Result<Flavor> {
        let (policy, faults) = self.policy_and_faults()?;
        faults.or(())?;
        Ok(policy.system_flavor(&self.state.settings))
    }

    /// When a slot was installed, and when it was last updated.
    pub fn times(&self, slot: &Slot) -> Result<Option<(Timestamp, Option<Timestamp>)>> {
        Ok(self.bin.times(slot)?.map(|(first, last)| (Timestamp::from_unix(first), last.map(Timestamp::from_unix))))
    }

    /// When a publisher's catalog last changed, as far as the image knows.
    pub fn catalog_updated(&self, publisher: &Publisher) -> Result<Option<String>> {
        self.ask_src(|src| src.updated(publisher))
    }

    /// A faulty layer is left out with a warning, or it would keep the package that brought it from being removed.
    pub(crate) fn policy(&self) -> Result<Policy> {
        let (policy, faults) = self.policy_and_faults()?;
        for fault in faults.0 {
            self.warnings.add(format!("{fault}; the image's flavor is worked out without it"));
        }
        Ok(policy)
    }

    fn policy_and_faults(&self) -> Result<(Policy, Problems)> {
        let mut policy = self.config.policy(&self.outside()?)?;
        for name in &self.temporary.publishers {
            if !policy.publishers.iter().any(|(known, _)| known == name) {
                policy.publishers.push((name.clone(), true));
            }
        }
        policy.is_live_root = self.is_live_root();
        let faults = machine::add_layers(&self.root, &self.state.settings, &mut policy);
        Ok((policy, faults))
    }

    pub(crate) fn is_live_root(&self) -> bool {
        self.path().canonicalize().is_ok_and(|path| path == Path::new("/"))
    }

    pub(crate) fn all_slots(&self) -> Vec<&Slot> {
        self.state.slots.iter().collect()
    }

    /// What a slot holds, as the planner sees it.
    pub(crate) fn package_in(&self, slot: &Slot) -> Result<Package> {
        self.kept_package(&slot.fmri)
    }

    /// A package that is installed, or whose manifest is kept for an isolated package or a rollback.
    pub(crate) fn kept_package(&self, fmri: &Fmri) -> Result<Package> {
        Ok(Package::new(fmri.clone(), self.bin.summary(fmri)?.unwrap_or_default())?)
    }
}
