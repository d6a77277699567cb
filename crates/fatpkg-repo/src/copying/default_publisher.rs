//! Giving a copy its source's default publisher, which is the one that images search first.

use fatpkg_manifest::Publisher;

use crate::Repository;
use crate::error::Result;

/// The publishers of the repositories that packages come from.
#[derive(Default)]
pub(crate) struct SourcePublishers {
    /// In the order of the sources.
    defaults: Vec<Publisher>,
    all: Vec<Publisher>,
}

impl SourcePublishers {
    pub(crate) fn add(&mut self, source: &Repository) -> Result<()> {
        self.defaults.extend(source.default_publisher()?);
        self.all.extend(source.publishers()?);
        Ok(())
    }

    pub(crate) fn default_publisher(&self) -> Option<&Publisher> {
        self.defaults.first()
    }
}

impl Repository {
    /// After a commit: takes the sources' default publisher, if this repository has it, has no default, and has no
    /// publisher from elsewhere. Failing that, it takes `fallback`.
    pub(crate) fn inherit_default_publisher(&self, sources: &SourcePublishers, fallback: Option<&Publisher>) {
        let inherit = || {
            // A depot's properties cannot be set from outside.
            if self.backend.write_access().is_err() || self.default_publisher()?.is_some() {
                return Ok(());
            }
            let own = self.publishers()?;
            let is_copy = own.iter().all(|publisher| sources.all.contains(publisher));
            match sources.defaults.iter().find(|default| is_copy && own.contains(default)).or(fallback) {
                Some(default) => self.set_default_publisher(Some(default)),
                None => Ok(()),
            }
        };
        self.warn_after_commit(inherit());
    }

    /// Warns if `name`, which the source's `default` publisher and an `other` both have, comes from the other here.
    pub(super) fn check_publisher_order(&self, name: &str, default: &Publisher, other: &Publisher) -> Result<()> {
        let ranked = self.ranked_publishers()?;
        if ranked.iter().find(|it| [default, other].contains(it)) == Some(other) {
            self.warn(format_args!(
                "`{}` offers {name} from {other} first, and its source from {default}; \
                 `fatpkg repo set publisher/prefix={default}` makes them agree",
                self.name()
            ));
        }
        Ok(())
    }
}
