//! What an image tells the planner: the packages available, and what they deliver.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fatpkg_manifest::{Action, Fmri, FmriPattern, ImagePath, Manifest};
use fatpkg_plan::{Claim, Contents, Package, Slot, Source, SourceError};
use fatpkg_repo::{Content, Location, PayloadHash, Repository};
use rayon::prelude::*;

use crate::error::{ImageError, Result};
use crate::origins::Endpoint;
use crate::{Image, trust};

/// The most that the manifests which one plan fetches may take.
const MAX_FETCHED_BYTES: usize = fatpkg_manifest::text::MAX_BYTES;

impl Image {
    /// Offers a repository's packages too, for as long as the image is open.
    pub fn add_source(&mut self, location: &Location) -> Result<()> {
        let endpoint = Arc::new(Endpoint::new(location.clone(), self.config.access(), false));
        for publisher in endpoint.ask(Repository::publishers).map_err(ImageError::Refused)? {
            for entry in endpoint.ask(|repository| repository.catalog(&publisher)).map_err(ImageError::Refused)? {
                self.temporary.packages.entry(entry.fmri.name().to_owned()).or_default().push(entry);
            }
            self.origins.add_temporary(publisher.clone(), endpoint.clone());
            self.temporary.publishers.push(publisher);
        }
        Ok(())
    }

    /// The names, installed or available, that a pattern matches.
    pub(crate) fn matching_names(&self, pattern: &FmriPattern) -> Result<Vec<String>> {
        let mut names = self.ask_src(|src| src.names((!pattern.has_wildcards()).then(|| pattern.name())))?;
        let installed = self.state.slots.iter().map(|slot| slot.fmri.name());
        let others = installed.chain(self.temporary.packages.keys().map(String::as_str));
        names.retain(|name| pattern.matches_name(name));
        names.extend(others.filter(|name| pattern.matches_name(name)).map(str::to_owned));
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// Every version of a name that is installed or available, newest first.
    pub(crate) fn packages(&self, name: &str) -> Result<Vec<Arc<Package>>> {
        let offered = || self.ask_src(|src| src.versions(name));
        let fault = match self.packages_among(name, offered()?) {
            Ok(packages) => return Ok(packages),
            Err(fault) => fault,
        };
        // The text of a row can be damaged where SQLite sees nothing wrong.
        if self.can_refresh() && self.reload_catalogs(true) {
            return self.packages_among(name, offered()?);
        }
        let installed = self.packages_among(name, Vec::new())?;
        self.warnings.add(format!("what is offered of {name} is left out until `refresh --full`: {fault}"));
        Ok(installed)
    }

    fn has_enabled_publisher(&self, fmri: &Fmri) -> bool {
        fmri.publisher().and_then(|it| self.config.publisher(it)).is_some_and(|it| it.enabled)
    }

    fn packages_among(&self, name: &str, offered: Vec<(Fmri, String)>) -> Result<Vec<Arc<Package>>> {
        let mut versions: BTreeMap<Fmri, String> =
            offered.into_iter().filter(|(fmri, _)| self.has_enabled_publisher(fmri)).collect();
        versions.extend(self.temporary.of(name).iter().map(|entry| (entry.fmri.clone(), entry.actions.clone())));
        for slot in self.state.slots_of(name) {
            versions.insert(slot.fmri.clone(), self.bin.summary(&slot.fmri)?.unwrap_or_default());
        }
        let packages = versions.into_iter().map(|(fmri, actions)| Ok(Arc::new(Package::new(fmri, actions)?)));
        let mut packages = packages.collect::<Result<Vec<_>>>()?;
        packages.sort_by(|a, b| b.recency().cmp(&a.recency()));
        Ok(packages)
    }

    /// Manifests as they were published: the image's own copies, else fetched and checked. `trusted` also holds the
    /// ones that are not installed to the signature policy.
    fn manifests_of(&self, packages: &[&Fmri], trusted: bool) -> Result<Vec<Vec<u8>>> {
        let mut wanted = Vec::new();
        for fmri in packages {
            let hash = match self.temporary.find(fmri) {
                Some(entry) => entry.manifest_hash.clone(),
                None => self.ask_src(|src| src.manifest_hash(fmri))?,
            };
            let is_new = trusted && self.state.slots_of(fmri.name()).iter().all(|slot| slot.fmri != **fmri);
            // A package that was once installed may have been signed since.
            let is_current = |kept: &Vec<u8>| {
                let listed = hash.as_ref().and_then(|hash| hash.parse::<PayloadHash>().ok()).map(Content::from);
                listed.is_none_or(|it| it.digest_of(&kept[..]).is_ok_and(|digest| digest == it.digest()))
            };
            let kept = self.bin.manifest(fmri)?.filter(|kept| !is_new || is_current(kept));
            wanted.push((*fmri, hash, is_new, kept));
        }
        let missing: Vec<&Fmri> = wanted.iter().filter(|(.., kept)| kept.is_none()).map(|(fmri, ..)| *fmri).collect();
        let (checker, origins) = (trust::SignatureChecker::of(self), &self.origins);
        let fetched = AtomicUsize::new(0);
        let fetch = |(fmri, hash, is_new, kept): (&Fmri, Option<String>, bool, Option<Vec<u8>>)| {
            let bytes = match kept {
                Some(bytes) => bytes,
                None => origins.manifest(fmri, hash.as_deref())?,
            };
            if is_new && fetched.fetch_add(bytes.len(), Ordering::Relaxed) + bytes.len() > MAX_FETCHED_BYTES {
                let limit = MAX_FETCHED_BYTES >> 20;
                return Err(ImageError::Refused(format!(
                    "the new packages' manifests come to more than {limit} MiB; install fewer packages at once"
                )));
            }
            if is_new {
                checker.check(fmri, &bytes)?;
            }
            Ok(bytes)
        };
        self.origins.in_parallel(missing.into_iter(), || wanted.into_par_iter().with_max_len(1).map(fetch).collect())
    }

    /// The manifests of packages that are installed or available, with the actions of every variant.
    pub fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Manifest>> {
        let texts = packages.par_iter().zip(self.manifests_of(packages, false)?);
        texts.map(|(fmri, bytes)| Ok(Manifest::read(&fmri.without_build(), &bytes)?)).collect()
    }

    /// One of [`manifests`](Self::manifests).
    pub fn manifest(&self, fmri: &Fmri) -> Result<Manifest> {
        Ok(self.manifests(&[fmri])?.pop().unwrap_or_default())
    }

    /// The text of a licence of a package that is installed or available.
    pub fn license_text(&self, fmri: &Fmri, license: &Action) -> Result<String> {
        let bytes = match self.bin.license(fmri, license.payload().unwrap_or_default())? {
            Some(bytes) => bytes,
            None => self.origins.text(fmri, license)?,
        };
        Ok(readable(&bytes))
    }

    /// The mediated links that the installed packages offer.
    pub fn mediated_links(&self) -> Result<Vec<Claim>> {
        let mut claims = self.bin.claims(&self.all_slots(), true)?;
        claims.retain(|claim| fatpkg_plan::Mediation::of(&claim.action).is_some());
        Ok(claims)
    }
}

/// A package's text, in whatever encoding, without the control characters that could command a terminal.
pub(crate) fn readable(bytes: &[u8]) -> String {
    let text = fatpkg_manifest::text::decode("", bytes).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    text.chars().filter(|it| !it.is_control() || matches!(it, '\n' | '\t' | '\x0c')).collect()
}

/// An image, as the planner asks it.
pub(crate) struct Catalog<'a> {
    image: &'a Image,
    checks_signatures: bool,
}

impl<'a> Catalog<'a> {
    pub(crate) fn checking(image: &'a Image) -> Self {
        Self { image, checks_signatures: true }
    }

    /// For a rollback, whose packages passed the policy once, and which must not need their certificates again.
    pub(crate) fn returning(image: &'a Image) -> Self {
        Self { image, checks_signatures: false }
    }
}

impl Source for Catalog<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        Ok(self.image.matching_names(pattern)?)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        Ok(self.image.packages(name)?)
    }

    fn fmris(&self, name: &str) -> Result<Vec<Fmri>, SourceError> {
        let image = self.image;
        let mut fmris = image.ask_src(|src| src.fmris(name))?;
        fmris.retain(|fmri| image.has_enabled_publisher(fmri));
        let others = image.packages_among(name, Vec::new())?;
        fmris.retain(|fmri| others.iter().all(|package| package.fmri() != fmri));
        fmris.extend(others.iter().map(|package| package.fmri().clone()));
        Ok(fmris)
    }

    fn versions_among(&self, name: &str, wanted: &BTreeSet<Fmri>) -> Result<Vec<Arc<Package>>, SourceError> {
        let image = self.image;
        let is_installed = |fmri: &Fmri| image.state.slots_of(name).iter().any(|slot| slot.fmri == *fmri);
        let mut offered = Vec::new();
        if !wanted.iter().all(is_installed) {
            offered = image.ask_src(|src| src.versions_among(name, wanted))?;
        }
        // Reading them all repairs a damaged row.
        let mut packages = image.packages_among(name, offered).or_else(|_| image.packages(name))?;
        packages.retain(|package| wanted.contains(package.fmri()));
        Ok(packages)
    }
}

impl Contents for Catalog<'_> {
    fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Vec<u8>>, SourceError> {
        Ok(self.image.manifests_of(packages, self.checks_signatures)?)
    }

    fn neighbours(&self, slots: &[&Slot], paths: &BTreeSet<ImagePath>) -> Result<Vec<Claim>, SourceError> {
        Ok(self.image.bin.neighbours(slots, paths)?)
    }

    fn recorded(&self, slot: &Slot) -> Result<Option<Vec<Claim>>, SourceError> {
        Ok(Some(self.image.bin.claims_of(slot)?))
    }
}
