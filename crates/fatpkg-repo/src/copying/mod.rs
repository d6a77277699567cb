//! Copying packages from one repository to another, or out of it as plain files.
//!
//! A [`Selection`] chooses from the source's catalog, [`Transfer::prepare`] reads the chosen manifests, and
//! [`Repository::receive`] moves the payloads that the destination lacks and commits all the packages at once.
//!
//! ```
//! use fatpkg_manifest::Manifest;
//! use fatpkg_repo::copying::{Selection, Transfer};
//! use fatpkg_repo::{PublishOptions, Repository, RepositoryVersion};
//!
//! let directory = tempfile::tempdir()?;
//! let create = |name| Repository::create(&directory.path().join(name).as_path().into(), RepositoryVersion::V4);
//! let (source, mirror) = (create("source")?, create("mirror")?);
//! let manifest = Manifest::parse("hello.p5m", "set name=pkg.fmri value=pkg://example/hello@1")?;
//! let fmri = source.publish(manifest, &|_| Err("no payloads".into()), &PublishOptions::default(), &())?;
//!
//! let chosen = Selection::new(vec!["hello".parse()?]).choose(&source)?;
//! mirror.receive(Transfer::prepare(&source, chosen, Some(&mirror), None, &())?, &())?;
//! assert_eq!(mirror.packages(&"example".parse()?)?, [fmri]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clone;
mod default_publisher;
mod raw;
mod select;
mod surf;
mod thin;
mod transfer;

pub use clone::ClonePlan;
pub(crate) use default_publisher::SourcePublishers;
use fatpkg_manifest::{Fmri, Manifest};
use rayon::prelude::*;
pub use select::{Selection, Versions};
pub use surf::{SurfOptions, SurfPlan};
pub use transfer::{Transfer, Transform, Volume};

use self::transfer::TransferItem;
use crate::backend::NewPackage;
use crate::error::Result;
use crate::payload::copy::StoredPayloads;
use crate::store::VerifyLevel;
use crate::{Progress, Repository};

/// How often a copy starts again because its source has changed.
const ATTEMPTS: usize = 32;

/// The former name of [`Transfer`].
#[deprecated(note = "renamed to `Transfer`")]
pub type Shipment<'s> = Transfer<'s>;

/// One package that a repository received.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received {
    /// Its name there.
    pub fmri: Fmri,
    /// Whether it lost its signatures to a transform.
    pub dropped_signatures: bool,
    /// Whether its manifest describes other compressed bytes than the repository already had, and could not be
    /// corrected because it is signed. fatpkg installs such a package, but pkg5 does not.
    pub misdescribed: bool,
}

impl Repository {
    /// Adds the packages of `transfer`: all of them, or none. A depot takes one at a time, and keeps those before a
    /// failure. Payloads that arrived before a failure are kept. A repository that has no publisher from elsewhere
    /// and no default one gets the source's.
    pub fn receive(&self, transfer: Transfer<'_>, progress: &dyn Progress) -> Result<Vec<Received>> {
        self.check_can_hold(transfer.packages())?;
        let contested = transfer.contested_name();
        let session = self.begin()?;
        let held = self.copy_payloads(&*session, &transfer.payloads(), VerifyLevel::Hash, progress)?;
        let finish = |item: TransferItem<'_>| {
            let dropped_signatures = item.dropped_signatures;
            let (package, misdescribed) = item.into_package(&held)?;
            Ok((package, (dropped_signatures, misdescribed)))
        };
        let (packages, flags): (Vec<_>, Vec<_>) = transfer.items.into_par_iter().map(finish).collect::<Result<_>>()?;
        let received = session.commit_packages(&packages, true)?.into_iter().zip(flags);
        drop(session);
        self.inherit_default_publisher(&transfer.publishers, None);
        if let (Some(default), Some(rival)) = (transfer.publishers.default_publisher(), contested)
            && let Some(other) = rival.publisher()
        {
            self.warn_after_commit(self.check_publisher_order(rival.name(), default, other));
        }
        Ok(received
            .map(|(fmri, (dropped_signatures, misdescribed))| Received { fmri, dropped_signatures, misdescribed })
            .collect())
    }
}

impl TransferItem<'_> {
    /// The package, made true to the compressed bytes that are `held`, and whether its signatures prevented that.
    fn into_package(self, held: &StoredPayloads) -> Result<(NewPackage, bool)> {
        let Self { publisher, mut package, payloads, is_signed, .. } = self;
        let differs = payloads.iter().any(|it| it.misdescribes(held.get(&publisher, it.content.name())));
        if differs && !is_signed {
            let mut manifest = Manifest::read(package.fmri.name(), package.body.as_bytes())?;
            held.update_actions(&publisher, &mut manifest);
            package.body = manifest.to_string();
        }
        Ok((package, differs && is_signed))
    }
}
