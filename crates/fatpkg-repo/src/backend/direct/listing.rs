//! Finding the manifests in a store, without the catalog.

use fatpkg_manifest::{Fmri, Publisher};
use rayon::iter::Either;
use rayon::prelude::*;

use crate::RepositoryVersion;
use crate::backend::{StoredPackages, Stray};
use crate::error::Result;
use crate::layout::{Area, is_bookkeeping, unescape};
use crate::repository::with_io_pool;
use crate::store::ReadStore;

pub(super) fn stored_packages(
    store: &dyn ReadStore,
    version: RepositoryVersion,
    publisher: &Publisher,
) -> Result<StoredPackages> {
    let (mut packages, strays) = visit_manifests(store, version, publisher, |fmri, _| Ok(fmri))?;
    packages.par_sort_unstable();
    Ok(StoredPackages { packages, strays })
}

/// What `visit` makes of each package and its manifest's key, not quite in order, and the files that are no manifests.
pub(super) fn visit_manifests<T: Send>(
    store: &dyn ReadStore,
    version: RepositoryVersion,
    publisher: &Publisher,
    visit: impl Fn(Fmri, &str) -> Result<T> + Sync,
) -> Result<(Vec<T>, Vec<Stray>)> {
    let area = Area::new(version, publisher);
    let top = area.key("pkg");
    let versions = |name: &String| {
        let directory = [&top, "/", name].concat();
        let identify = |file: String| {
            let key = [&directory, "/", &file].concat();
            if let Ok(version) = unescape(&file).parse()
                && let Ok(fmri) = Fmri::new(Some(publisher.clone()), &unescape(name), Some(version))
                && area.manifest(&fmri) == key
            {
                return visit(fmri, &key).map(Either::Left);
            }
            Ok(Either::Right(key))
        };
        store
            .list(&directory)?
            .into_iter()
            .filter(|file| !is_bookkeeping(file))
            .map(identify)
            .collect::<Result<Box<[_]>>>()
    };
    let mut names = store.list(&top)?;
    names.retain(|name| !is_bookkeeping(name));
    names.par_sort_unstable();
    let found: Vec<_> = with_io_pool(store.connections(), || names.par_iter().map(versions).collect::<Result<_>>())?;
    let (mut visited, mut strays) = (Vec::with_capacity(found.len()), Vec::new());
    for file in found.into_iter().flatten() {
        match file {
            Either::Left(package) => visited.push(package),
            Either::Right(key) => strays.push(Stray { place: store.describe(&key), key }),
        }
    }
    Ok((visited, strays))
}
