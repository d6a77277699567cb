//! Backends, which give catalogs, manifests and payloads and take commits.
//!
//! There is one over any object store, and one for the depot protocol. Only `open` knows which a location has.

mod depot;
mod direct;
mod open;
mod package;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub(crate) use direct::{Change, DirectBackend, Store, Writer};
use fatpkg_manifest::{Action, Fmri, Publisher, Version};
pub(crate) use package::{NewPackage, Stamp, no_later_timestamp};
use tempfile::TempDir;

use crate::error::{RepoError, Result};
use crate::layout::Object;
use crate::search::{Hit, Query};
use crate::store::{CopySource, DigestLookup, ETag, LinkOutcome, Stream, WriteStore};
use crate::{Repository, RepositoryVersion};

/// The packages of a publisher that have a manifest.
#[derive(Default)]
pub(crate) struct StoredPackages {
    /// Sorted.
    pub(crate) packages: Vec<Fmri>,
    /// Files among the manifests that are not named like one.
    pub(crate) strays: Vec<Stray>,
}

pub(crate) struct Stray {
    pub(crate) key: String,
    /// How messages name it.
    pub(crate) place: String,
}

/// The methods that change something are given the repository that they serve, to read its catalogs through.
pub(crate) trait Backend: Send + Sync + std::fmt::Debug {
    /// How messages name the repository.
    fn name(&self) -> String;

    fn version(&self) -> RepositoryVersion;

    /// How messages name an object.
    fn describe(&self, object: Object<'_>) -> String;

    fn read(&self, object: Object<'_>) -> Result<Option<(Vec<u8>, ETag)>>;

    fn open(&self, object: Object<'_>) -> Result<Option<Stream>>;

    /// [`open`](Self::open), for a caller that will read nothing if the size is above `limit`.
    fn open_within(&self, object: Object<'_>, _limit: u64) -> Result<Option<Stream>> {
        self.open(object)
    }

    fn size(&self, object: Object<'_>) -> Result<Option<u64>>;

    fn digests(&self, object: Object<'_>) -> Result<DigestLookup>;

    /// The file that an object is, if it is one on this machine.
    fn local_path(&self, _object: Object<'_>) -> Option<PathBuf> {
        None
    }

    /// Notes that an object came with the wrong content, and says whether reading it again could give another.
    fn mark_corrupt(&self, object: Object<'_>) -> bool;

    /// How many requests to have under way at once, if it is across a network.
    fn connections(&self) -> Option<usize>;

    /// The publishers that it holds anything for, in any order.
    fn publishers(&self) -> Result<Vec<Publisher>>;

    fn stored_packages(&self, publisher: &Publisher) -> Result<StoredPackages>;

    /// The versions of a name that have a manifest, in any order.
    fn stored_versions(&self, publisher: &Publisher, name: &str) -> Result<Vec<Version>>;

    /// Whether a publisher that has no `catalog.attrs` shows signs of having had one.
    fn has_lost_catalog(&self, publisher: &Publisher) -> Result<bool>;

    /// Fails if its own record of commits is damaged.
    fn check_record(&self) -> Result<()> {
        Ok(())
    }

    /// Whether a commit is known to be unfinished.
    fn has_pending_commit(&self) -> bool {
        false
    }

    /// The files that an unfinished commit makes of a catalog, by name, as far as they can be worked out.
    fn pending_catalog(&self, _repository: &Repository, _publisher: &Publisher) -> BTreeMap<String, Vec<u8>> {
        BTreeMap::new()
    }

    /// `None` if it has no quicker way to search than for the caller to read every manifest.
    fn search(&self, _publisher: &Publisher, _query: &Query) -> Result<Option<Vec<Hit>>> {
        Ok(None)
    }

    /// Starts adding packages, or says why none can be added.
    fn begin<'r>(&'r self, repository: &'r Repository) -> Result<Box<dyn Session + 'r>>;

    /// Publishing in steps, each of which another process may take.
    fn transactions<'r>(&'r self, repository: &'r Repository) -> Result<Box<dyn Transactions + 'r>>;

    /// Adds to the catalogs what was published without them, and returns those packages as far as it knows them.
    fn refresh(&self, repository: &Repository, publishers: &[Publisher]) -> Result<Vec<Fmri>>;

    /// Makes the catalogs again from the stored manifests.
    fn rebuild(&self, repository: &Repository, publishers: &[Publisher]) -> Result<()>;

    /// The object store, for what goes beyond adding packages: removal, repair, properties, and a depot's own
    /// transactions. The error tells the user why these cannot be done here.
    fn write_access(&self) -> Result<&dyn WriteStore>;
}

/// Adding packages: first their payloads, and then a commit. While it lasts, no payload is removed.
pub(crate) trait Session: Sync {
    /// A directory for files that are to be [added](Self::add_payloads).
    fn scratch(&self) -> Result<TempDir>;

    /// Makes each file the compressed payload that it is paired with unless there is one, and says which it took.
    fn add_payloads(&self, files: &[NewPayload<'_>]) -> Result<Vec<bool>>;

    /// Makes a finished file a payload without copying it.
    fn link_payload(&self, _file: &Path, _payload: Object<'_>) -> Result<LinkOutcome> {
        Ok(LinkOutcome::Unsupported)
    }

    /// The permission bits that a file must have to be [linked](Self::link_payload).
    fn reader_bits(&self) -> Result<u32> {
        Ok(0)
    }

    /// Has the service copy a payload, if it can. Says whether it did.
    fn copy_on_server(&self, _source: &CopySource<'_>, _payload: Object<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Publishes packages whose payloads are in place, and returns their final FMRIs. An object store takes all or
    /// none. A depot takes one at a time, so a failure leaves the earlier ones published.
    fn commit_packages(&self, packages: &[NewPackage], listed: bool) -> Result<Vec<Fmri>>;

    /// Adds signatures whose certificates are in place. Where packages can fail one by one, it returns those that did.
    fn add_signatures(&self, signatures: &BTreeMap<Fmri, &[Action]>) -> Result<BTreeMap<Fmri, RepoError>>;
}

/// Packages that are published in steps. The repository keeps each under an id until it is closed or abandoned.
pub(crate) trait Transactions {
    /// Returns the id, which is safe in a URL and in a shell.
    fn open(&self, fmri: &Fmri, purpose: Purpose) -> Result<String>;

    fn add(&self, id: &str, actions: &[NewAction]) -> Result<()>;

    /// Returns the package's full FMRI.
    fn close(&self, id: &str, listed: bool) -> Result<Fmri>;

    fn abandon(&self, id: &str) -> Result<()>;
}

/// What a transaction is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    NewPackage,
    Signatures,
}

/// An action, and the file with its plain content if it has any.
pub(crate) struct NewAction {
    pub(crate) action: Action,
    pub(crate) content: Option<PathBuf>,
}

/// A compressed file, and the payload that it is to be.
pub(crate) struct NewPayload<'a> {
    pub(crate) file: PathBuf,
    pub(crate) publisher: &'a Publisher,
    pub(crate) hash: crate::PayloadHash,
}

impl NewPayload<'_> {
    pub(crate) fn object(&self) -> Object<'_> {
        Object::Payload(self.publisher, &self.hash)
    }
}
