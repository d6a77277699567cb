//! Repositories as the planner sees them, and plans for new images from them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use fatpkg_manifest::attr::setting;
use fatpkg_manifest::{Fmri, FmriPattern, ImagePath, Problems, Publisher};
use fatpkg_plan::{Claim, Contents, Package, Plan, PlanError, Policy, Settings, Slot, Source, SourceError, State};
use fatpkg_repo::{CatalogEntry, Repository};
use rayon::prelude::*;

use super::profile::Profile;
use crate::Config;
use crate::error::{ImageError, Result};
use crate::exclude::exclude;

#[derive(Default)]
pub(super) struct Versions {
    /// By publisher, and each one's newest last.
    pub(super) entries: Vec<CatalogEntry>,
    parsed: OnceLock<Result<Vec<Arc<Package>>, Problems>>,
}

/// The catalogs of some repositories, read once for any number of plans.
pub struct CatalogIndex<'r> {
    /// For each package version, the first repository that has it.
    origins: HashMap<Fmri, &'r Repository>,
    pub(super) policy: Policy,
    pub(super) by_name: BTreeMap<String, Versions>,
}

impl<'r> CatalogIndex<'r> {
    /// Reads one repository. The default publisher is searched first, and then the others by name.
    pub fn read(repository: &'r Repository) -> Result<Self> {
        Self::read_all([repository])
    }

    /// Reads several. An earlier one's publishers are searched first, and a publisher has its packages from all of them.
    pub fn read_all(repositories: impl IntoIterator<Item = &'r Repository>) -> Result<Self> {
        let mut index = Self { origins: HashMap::new(), policy: Policy::default(), by_name: BTreeMap::new() };
        let mut catalogs: Vec<(Publisher, Vec<CatalogEntry>)> = Vec::new();
        for repository in repositories {
            for publisher in repository.ranked_publishers()? {
                let mut entries = repository.catalog(&publisher)?;
                entries.retain(|entry| !index.origins.contains_key(&entry.fmri));
                index.origins.extend(entries.iter().map(|entry| (entry.fmri.clone(), repository)));
                if let Some((_, catalog)) = catalogs.iter_mut().find(|(known, _)| *known == publisher) {
                    catalog.extend(entries);
                    catalog.sort_by(|a, b| a.fmri.cmp(&b.fmri));
                } else {
                    catalogs.push((publisher, entries));
                }
            }
        }
        for (publisher, mut catalog) in catalogs {
            CatalogEntry::order_by_recency(&mut catalog);
            for entry in catalog {
                index.by_name.entry(entry.fmri.name().to_owned()).or_default().entries.push(entry);
            }
            index.policy.publishers.push((publisher, true));
        }
        Ok(index)
    }

    /// Keeps just these publishers, to be searched in this order.
    pub fn with_publishers(mut self, publishers: &[Publisher]) -> Result<Self> {
        for publisher in publishers {
            self.check_publisher(publisher)?;
        }
        self.policy.publishers = publishers.iter().map(|publisher| (publisher.clone(), true)).collect();
        let is_kept = |fmri: &Fmri| fmri.publisher().is_some_and(|own| publishers.contains(own));
        self.origins.retain(|fmri, _| is_kept(fmri));
        for versions in self.by_name.values_mut() {
            versions.entries.retain(|entry| is_kept(&entry.fmri));
            versions.parsed = OnceLock::new();
        }
        self.by_name.retain(|_, versions| !versions.entries.is_empty());
        Ok(self)
    }

    fn check_publisher(&self, publisher: &Publisher) -> Result<()> {
        if self.policy.publishers.iter().all(|(known, _)| known != publisher) {
            return Err(ImageError::Refused(format!("no repository has the publisher `{publisher}`")));
        }
        Ok(())
    }

    /// The plan that fills a new image of `profile`. Its payloads are at each package's [`origin`](Self::origin).
    pub fn plan(&self, profile: &Profile) -> Result<Plan> {
        let mut config = Config::default();
        for (publisher, _) in &self.policy.publishers {
            config.publisher_or_new(publisher);
        }
        for publisher in profile.overrides.publishers.iter().flatten() {
            self.check_publisher(&publisher.name)?;
        }
        profile.overrides.apply_to(&mut config)?;
        let policy = config.policy(&profile.overrides.outside.clone().unwrap_or_default())?;
        let mut plan = plan_new_image(profile, &policy, &Enabled { index: self, config: &config }, self)?;
        exclude(&config.properties, &mut plan)?;
        // With no architecture, a package that has some would come without the files of any.
        if profile.variants.arch().is_none() {
            for slot in &plan.after.slots {
                let versions = self.versions(slot.fmri.name()).map_err(PlanError::Source)?;
                let package = versions.iter().find(|package| *package.fmri() == slot.fmri);
                if package.is_some_and(|package| package.settings().setting(setting::ARCH).is_some()) {
                    return Err(ImageError::Refused(format!(
                        "{} needs a target with an architecture",
                        slot.fmri.brief()
                    )));
                }
            }
        }
        Ok(plan)
    }

    /// The repository that has a package's manifest and payloads.
    pub fn origin(&self, package: &Fmri) -> Option<&'r Repository> {
        self.origins.get(package).copied()
    }

    pub(super) fn manifest(&self, fmri: &Fmri) -> Result<Vec<u8>> {
        let mut entries = self.by_name.get(fmri.name()).into_iter().flat_map(|versions| &versions.entries);
        let (Some(entry), Some(origin)) = (entries.find(|entry| entry.fmri == *fmri), self.origin(fmri)) else {
            return Err(ImageError::Refused(format!("no repository has {fmri}")));
        };
        Ok(origin.manifest_bytes(fmri, entry.manifest_hash.as_deref())?)
    }
}

pub(super) fn plan_new_image(
    profile: &Profile,
    policy: &Policy,
    source: &dyn Source,
    contents: &dyn Contents,
) -> Result<Plan, PlanError> {
    let mut settings = Settings::default();
    settings.isolated = profile.isolated.unwrap_or_default();
    let request = profile.request(settings);
    let empty = State::new(request.settings.clone().unwrap_or_default(), Vec::new());
    let wanted = fatpkg_plan::solve(&empty, &request, policy, source)?;
    Plan::new(empty, wanted, contents)
}

/// The packages of the publishers that a profile has.
struct Enabled<'a> {
    index: &'a CatalogIndex<'a>,
    config: &'a Config,
}

impl Source for Enabled<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        self.index.names(pattern)
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        let mut versions = self.index.versions(name)?;
        versions.retain(|package| {
            package.fmri().publisher().and_then(|name| self.config.publisher(name)).is_some_and(|it| it.enabled)
        });
        Ok(versions)
    }
}

impl Source for CatalogIndex<'_> {
    fn names(&self, pattern: &FmriPattern) -> Result<Vec<String>, SourceError> {
        // A check asks for each package by its whole name, which must not cost a pass over all names.
        if !pattern.has_wildcards() && pattern.to_string().starts_with("pkg:/") {
            return Ok(Vec::from_iter(self.by_name.get_key_value(pattern.name()).map(|(name, _)| name.clone())));
        }
        Ok(self.by_name.keys().filter(|name| pattern.matches_name(name)).cloned().collect())
    }

    fn versions(&self, name: &str) -> Result<Vec<Arc<Package>>, SourceError> {
        let Some(Versions { entries, parsed }) = self.by_name.get(name) else { return Ok(Vec::new()) };
        let parse = |entry: &CatalogEntry| Package::new(entry.fmri.clone(), entry.actions.clone()).map(Arc::new);
        Ok(parsed.get_or_init(|| entries.iter().map(parse).collect()).clone()?)
    }
}

impl Contents for CatalogIndex<'_> {
    fn manifests(&self, packages: &[&Fmri]) -> Result<Vec<Vec<u8>>, SourceError> {
        packages.par_iter().map(|fmri| Ok(self.manifest(fmri)?)).collect()
    }

    fn neighbours(&self, _: &[&Slot], _: &BTreeSet<ImagePath>) -> Result<Vec<Claim>, SourceError> {
        // Every plan starts from an empty image.
        Ok(Vec::new())
    }
}

#[cfg(test)]
mod tests {
    use fatpkg_manifest::Manifest;
    use fatpkg_repo::{PublishOptions, RepositoryVersion};
    use tempfile::TempDir;

    use super::*;

    const APP: &str = "set name=variant.arch value=x86_64 value=aarch64
set name=pkg.flavor value=~gtk value=~!gtk
depend type=require fmri=lib
link path=arm target=x variant.arch=aarch64
link path=intel target=x variant.arch=x86_64
link path=full target=x variant.opensolaris.imagetype=full
link path=gui target=x flavor=~gtk
link path=manual target=x facet.doc=true";

    fn repository(packages: &[(&str, &str)]) -> (TempDir, Repository) {
        let directory = tempfile::tempdir().unwrap();
        let repository = Repository::create(&directory.path().into(), RepositoryVersion::V4).unwrap();
        for (fmri, actions) in packages {
            let manifest = Manifest::parse(fmri, &format!("set name=pkg.fmri value=pkg://{fmri}\n{actions}")).unwrap();
            repository.publish(manifest, &|_| Err("no payloads".into()), &PublishOptions::default(), &()).unwrap();
        }
        (directory, repository)
    }

    fn profile(arch: &str, package: &str) -> Profile {
        let variants = [("arch", arch)].into_iter().collect();
        Profile { variants, install: vec![package.parse().unwrap()], ..Profile::default() }
    }

    #[test]
    fn a_plan_has_what_a_new_image_of_the_target_gets() {
        let (_directory, repository) = repository(&[("a/app@1", APP), ("a/lib@1", "link path=lib target=x")]);
        let index = CatalogIndex::read(&repository).unwrap();
        let paths = |profile: &Profile| -> Vec<String> {
            index.plan(profile).unwrap().paths.iter().map(|change| change.path.to_string()).collect()
        };
        assert_eq!(paths(&profile("x86_64", "app")), ["full", "intel", "lib", "manual"]);

        let mut arm = profile("aarch64", "app");
        arm.facets.set("doc", Some(false));
        arm.flavor = "gtk".parse().unwrap();
        assert_eq!(paths(&arm), ["arm", "full", "gui", "lib"]);

        assert!(matches!(index.plan(&profile("riscv64", "app")), Err(ImageError::Plan(PlanError::Unsolvable(_)))));
        let refusal = index.plan(&Profile { variants: Default::default(), ..arm }).unwrap_err();
        assert_eq!(refusal.to_string(), "app@1 needs a target with an architecture");
    }

    #[test]
    fn each_package_comes_from_the_repository_and_publisher_that_are_searched_first() {
        let (_one, first) = repository(&[("a/app@1", APP), ("a/lib@1", "")]);
        let (_two, second) = repository(&[("a/lib@2", ""), ("b/lib@3", "")]);
        let origins = |index: CatalogIndex<'_>| -> Vec<(String, String)> {
            let slots = index.plan(&profile("x86_64", "app")).unwrap().after.slots;
            slots.iter().map(|slot| (slot.fmri.brief(), index.origin(&slot.fmri).unwrap().name())).collect()
        };
        let both = || CatalogIndex::read_all([&first, &second]).unwrap();
        let only = |names: &[&str]| both().with_publishers(&Vec::from_iter(names.iter().map(|it| it.parse().unwrap())));
        let app = ("app@1".to_owned(), first.name());

        assert_eq!(origins(both()), [app.clone(), ("lib@2".into(), second.name())]);
        assert_eq!(origins(only(&["b", "a"]).unwrap()), [app, ("lib@3".into(), second.name())]);
        let refusal = only(&["b"]).unwrap().plan(&profile("x86_64", "app")).unwrap_err();
        assert_eq!(refusal.to_string(), "no package matches `app`");
        assert_eq!(only(&["c"]).err().unwrap().to_string(), "no repository has the publisher `c`");
    }
}
