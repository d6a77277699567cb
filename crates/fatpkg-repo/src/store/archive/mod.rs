//! A `.p5p` archive: a version 4 repository in a tar file, which begins with an index and need have no catalog.

mod members;
mod write;

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::Publisher;
use members::Members;
pub use write::NewArchive;

use super::{DOCUMENT_LIMIT, ETag, ReadStore, Stream};
use crate::backend::{DirectBackend, Store};
use crate::catalog::Edit;
use crate::config::Config;
use crate::error::{RepoError, Result};
use crate::{Repository, RepositoryVersion};

const INDEX: &str = "pkg5.index.0.gz";
const VERSION_COMMENT: &str = "pkg5.archive.version.";

/// A catalog's files, by key.
type Catalog = HashMap<String, Vec<u8>>;

#[derive(Debug)]
pub(crate) struct Archive {
    members: Arc<Members>,
    /// Catalogs made from the manifests when first asked for. `None` in the view from which they are made.
    derived: Option<Mutex<HashMap<Publisher, Arc<Catalog>>>>,
}

impl Archive {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Ok(Self { members: Arc::new(Members::open(path)?), derived: Some(Mutex::default()) })
    }

    /// The content of a key that the archive lacks but a repository has.
    fn derive(&self, key: &str) -> Result<Option<Vec<u8>>> {
        if key == Config::key(RepositoryVersion::V4) {
            return Ok(Some(Config::initial(RepositoryVersion::V4).to_string().into_bytes()));
        }
        let (["publisher", name, "catalog", _], Some(derived)) =
            (&key.split('/').collect::<Vec<_>>()[..], &self.derived)
        else {
            return Ok(None);
        };
        if self.members.has(&format!("publisher/{name}/catalog/catalog.attrs")) {
            return Ok(None);
        }
        let (publisher, derived) = (name.parse()?, || derived.lock().unwrap_or_else(PoisonError::into_inner));
        let known = derived().get(&publisher).cloned();
        let catalog = match known {
            Some(catalog) => catalog,
            None => Arc::new(self.make_catalog(&publisher)?),
        };
        Ok(derived().entry(publisher).or_insert(catalog).get(key).cloned())
    }

    fn make_catalog(&self, publisher: &Publisher) -> Result<Catalog> {
        let bare = Box::new(Self { members: self.members.clone(), derived: None });
        let backend = DirectBackend::new(Store::ReadOnly(bare), RepositoryVersion::V4);
        let repository = Repository::over(self.members.path.as_path().into(), Box::new(backend));
        let additions = repository.describe_stored(&repository.backend.stored_packages(publisher)?.packages)?;
        // The file's time makes another archive at the same path another catalog.
        let edit =
            Edit { time: self.members.modified, added: additions.iter().collect(), removed: vec![], rebuild: true };
        Ok(repository.catalog_swaps(publisher, &edit)?.into_iter().map(|swap| (swap.key, swap.bytes)).collect())
    }
}

impl ReadStore for Archive {
    fn describe(&self, key: &str) -> String {
        self.members.describe(key)
    }

    fn read(&self, key: &str) -> Result<Option<(Vec<u8>, ETag)>> {
        let Some((mut reader, size)) = ReadStore::open(self, key)? else { return Ok(None) };
        if size > DOCUMENT_LIMIT {
            return Err(RepoError::Refused(format!("`{}` is larger than the limit of 1 GiB", self.describe(key))));
        }
        let mut bytes = Vec::with_capacity(size as usize);
        reader.read_to_end(&mut bytes).map_err(|source| RepoError::Io {
            verb: "read",
            place: self.describe(key),
            source,
        })?;
        Ok(Some((bytes, ETag::default())))
    }

    fn open(&self, key: &str) -> Result<Option<Stream>> {
        if let Some((reader, size)) = self.members.member(key)? {
            return Ok(Some((Box::new(reader), size)));
        }
        Ok(self.derive(key)?.map(super::in_memory))
    }

    fn size(&self, key: &str) -> Result<Option<u64>> {
        Ok(ReadStore::open(self, key)?.map(|(_, size)| size))
    }

    fn list(&self, key: &str) -> Result<Vec<String>> {
        Ok(self.members.below(key))
    }
}
