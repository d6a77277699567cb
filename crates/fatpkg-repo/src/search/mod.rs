//! Finding actions and packages by pkg5's query language. There is no index to fall behind: manifests are read.
//!
//! ```
//! use fatpkg_repo::search::Query;
//!
//! let query = Query::parse("link:basename:vi*", false, false)?;
//! let hits = query.hits(&"editor/vim@9".parse()?, "link path=usr/bin/view target=vim\ndir path=usr/share/vim\n");
//! let found = Vec::from_iter(hits.iter().flat_map(|hit| &hit.found).map(|it| (it.index(), it.value())));
//! assert_eq!(found, [("basename", "usr/bin/view")]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod query;
mod tokens;

use fatpkg_manifest::{Action, Fmri, Kind, Publisher, text};
pub use query::Query;
use rayon::prelude::*;

use crate::Repository;
use crate::error::{RepoError, Result};

/// One result of a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hit {
    /// The package.
    pub fmri: Fmri,
    /// What was found in it, unless the query asks for packages.
    pub found: Option<Found>,
}

/// An action that a query found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// The action.
    pub action: Action,
    /// As pkg5's protocol gives it: the value that matched in a `set` action, and otherwise the [index](Self::index).
    pub matched: String,
}

impl Found {
    /// What kind of word matched, such as `basename`, `require` or `pkg.summary`.
    pub fn index(&self) -> &str {
        if self.action.kind() == Kind::Set { self.action.key() } else { &self.matched }
    }

    /// What the word is part of, such as a path or a summary.
    pub fn value(&self) -> &str {
        if self.action.kind() == Kind::Set { &self.matched } else { self.action.key() }
    }
}

impl Repository {
    /// Searches every version of a publisher's packages. A depot is asked to do it, if it can.
    pub fn search(&self, publisher: &Publisher, query: &Query) -> Result<Vec<Hit>> {
        if let Some(hits) = self.backend.search(publisher, query)? {
            return Ok(hits);
        }
        let packages = self.packages(publisher)?;
        let search = |fmri: &Fmri| match self.manifest_bytes(fmri, None) {
            Err(RepoError::Damaged { .. }) if self.was_removed(fmri) => Ok(Vec::new()),
            bytes => Ok(query.hits(fmri, &text::decode(fmri.name(), &bytes?)?)),
        };
        let candidates = packages.par_iter().filter(|fmri| query.could_match_package(fmri));
        let hits: Vec<Vec<Hit>> = self.with_io_pool(|| candidates.map(search).collect::<Result<_>>())?;
        Ok(hits.into_iter().flatten().collect())
    }
}
