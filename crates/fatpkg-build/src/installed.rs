//! The files of installed packages, and everything that a job is built against.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use fatpkg_image::Image;
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Fmri, ImagePath};
use fatpkg_plan::Slot;

use crate::error::Result;
use crate::job::{Job, Provider, ResolvedNeed};

/// A package that is in the image, or is to be before the build.
pub(crate) struct Installed {
    pub(crate) fmri: Fmri,
    /// The image's directory.
    pub(crate) root: PathBuf,
    /// Its own directory below that, in an isolated image. All that is there belongs to it.
    pub(crate) home: Option<String>,
    /// What it delivers, from its home or else the image's root.
    pub(crate) paths: BTreeSet<ImagePath>,
    /// The directories below the image's that have its `bin`, `include` and `lib`.
    pub(crate) prefixes: Vec<PathBuf>,
}

impl fmt::Debug for Installed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmri.fmt(f)
    }
}

impl Installed {
    fn new(image: &Image, fmri: &Fmri, home: Option<String>, paths: BTreeSet<ImagePath>) -> Result<Arc<Self>> {
        let top = PathBuf::from(home.clone().unwrap_or_default());
        let has = |directory| paths.iter().any(|path| path.starts_with(directory));
        let mut prefixes = Vec::new();
        if home.is_none() || has("usr") {
            prefixes.push(top.join("usr"));
        }
        if home.is_some() || ["bin", "include", "lib", "lib64"].into_iter().any(has) {
            prefixes.push(top);
        }
        let root = std::path::absolute(image.path())?;
        Ok(Arc::new(Self { fmri: fmri.clone(), root, home, paths, prefixes }))
    }

    /// A published package, as far as a dry run can tell.
    pub(crate) fn expected(image: &Image, fmri: &Fmri) -> Result<Arc<Self>> {
        let mut home = None;
        if image.state().settings.isolated {
            home = Some(image.state().free_home(fmri).map_err(fatpkg_image::ImageError::from)?.to_string());
        }
        Self::new(image, fmri, home, BTreeSet::new())
    }

    pub(crate) fn in_slot(image: &Image, slot: &Slot) -> Result<Arc<Self>> {
        let (state, mut paths) = (image.state(), BTreeSet::new());
        // In a shared image, the slots of a name are one set of files, such as a library of both word sizes.
        let slots = if slot.home.is_some() { std::slice::from_ref(slot) } else { state.slots_of(slot.fmri.name()) };
        for slot in slots {
            let manifest = image.manifest(&slot.fmri)?;
            for action in state.settings.selector_for(slot).select(&manifest).filter(|it| it.kind().has_path()) {
                paths.insert(action.key().parse()?);
            }
        }
        Self::new(image, &slot.fmri, slot.home.as_ref().map(|home| home.directory.to_string()), paths)
    }
}

/// The newest of some slots. Of two flavors of one version, it is the first.
pub(crate) fn newest<'a>(image: &Image, slots: Vec<&'a Slot>) -> Result<Option<&'a Slot>> {
    let mut ranked = Vec::new();
    for slot in slots {
        let manifest = image.manifest(&slot.fmri)?;
        ranked.push((slot.fmri.recency(Lineage::of(&slot.fmri, &manifest).as_ref()), slot));
    }
    Ok(ranked.into_iter().rev().max_by_key(|(recency, _)| *recency).map(|(_, slot)| slot))
}

/// Follows needs through the packages that meet them.
pub(crate) struct Closure<'a> {
    image: &'a Image,
    /// The names that each installed package brings in.
    required: BTreeMap<&'a Fmri, Vec<String>>,
    outside: BTreeMap<String, fatpkg_image::Outside>,
}

impl<'a> Closure<'a> {
    pub(crate) fn new(image: &'a Image) -> Result<Self> {
        let mut required: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (fmri, dependency) in image.dependencies()?.into_iter().filter(|(_, it)| it.kind.brings_in()) {
            required.entry(fmri).or_default().extend(dependency.targets.iter().map(|it| it.name().to_owned()));
        }
        Ok(Self { image, required, outside: image.outside()? })
    }

    /// What meets `needs`, and what that needs in order to run, nearest first. Each name is there once.
    pub(crate) fn of(&self, needs: &[ResolvedNeed], jobs: &[Job]) -> Result<Vec<Provider>> {
        let (mut seen, mut found) = (BTreeSet::new(), Vec::new());
        let mut queue: Vec<&ResolvedNeed> = needs.iter().collect();
        let mut next = 0;
        while let Some(&resolved) = queue.get(next) {
            next += 1;
            if seen.insert(resolved.need.name.as_str()) {
                found.push(resolved.provider.clone());
                if let Provider::Job(number) = resolved.provider {
                    queue.extend(jobs[number].needs.iter().filter(|it| !it.need.is_for_building));
                }
            }
        }
        // What recipes name goes before what an installed package happens to have.
        next = 0;
        while let Some(provider) = found.get(next).cloned() {
            next += 1;
            let Provider::Image(package) = provider else { continue };
            for name in self.required.get(&package.fmri).into_iter().flatten() {
                if seen.insert(name) {
                    found.extend(self.provider_for(&package.fmri, name)?);
                }
            }
        }
        Ok(found)
    }

    /// What an installed package has for one of its dependencies.
    fn provider_for(&self, user: &Fmri, name: &str) -> Result<Option<Provider>> {
        let state = self.image.state();
        let homes = state.slots_of(user.name()).iter().filter(|it| it.fmri == *user).filter_map(|it| it.home.as_ref());
        let mut bindings = homes.flat_map(|home| &home.libraries);
        let slots = state.slots_of(name);
        let bound = bindings.find_map(|binding| slots.iter().find(|it| it.key() == (&binding.fmri, &binding.flavor)));
        match bound.or(newest(self.image, slots.iter().collect())?) {
            Some(slot) => Ok(Some(Provider::Image(Installed::in_slot(self.image, slot)?))),
            None => Ok(self.outside.get(name).map(|outside| Provider::Outside(outside.location.clone().into()))),
        }
    }
}
