//! Connects a repository to the authoring library, which knows none.

use fatpkg_author::lookup::{CatalogEntry, LookupError, PackageSource};
use fatpkg_manifest::{Fmri, Manifest};
use fatpkg_repo::{RepoError, Repository};

pub(crate) struct RepositorySource(pub(crate) Repository);

fn failed(error: RepoError) -> LookupError {
    LookupError::Source(Box::new(error))
}

impl PackageSource for RepositorySource {
    fn packages(&self) -> Result<Vec<Fmri>, LookupError> {
        let mut packages = Vec::new();
        for publisher in self.0.publishers().map_err(failed)? {
            packages.extend(self.0.packages(&publisher).map_err(failed)?);
        }
        Ok(packages)
    }

    fn catalog(&self) -> Result<Vec<CatalogEntry>, LookupError> {
        let mut entries = Vec::new();
        for publisher in self.0.publishers().map_err(failed)? {
            for entry in self.0.catalog(&publisher).map_err(failed)? {
                entries.push(CatalogEntry::new(entry.fmri, entry.manifest_hash, entry.actions));
            }
        }
        Ok(entries)
    }

    fn manifest(&self, fmri: &Fmri, hash: Option<&str>) -> Result<Manifest, LookupError> {
        self.0.manifest(fmri, hash).map_err(failed)
    }
}
