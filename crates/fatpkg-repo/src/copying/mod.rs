//! Copying packages from one repository to another, or out of it as plain files.
//!
//! A [`Selection`] chooses from the source's catalog, [`Shipment::prepare`] reads the chosen manifests, and
//! [`Repository::receive`] moves the payloads that the destination lacks and commits all the packages at once.
//!
//! ```
//! use fatpkg_manifest::Manifest;
//! use fatpkg_repo::copying::{Selection, Shipment};
//! use fatpkg_repo::{PublishOptions, Repository, RepositoryVersion};
//!
//! let directory = tempfile::tempdir()?;
//! let create = |name| Repository::create(&directory.path().join(name).as_path().into(), RepositoryVersion::V4);
//! let (source, mirror) = (create("source")?, create("mirror")?);
//! let manifest = Manifest::parse("hello.p5m", "set name=pkg.fmri value=pkg://example/hello@1")?;
//! let fmri = source.publish(manifest, &|_| Err("no payloads".into()), &PublishOptions::default(), &())?;
//!
//! let chosen = Selection::new(vec!["hello".parse()?]).choose(&source)?;
//! mirror.receive(Shipment::prepare(&source, chosen, Some(&mirror), None, &())?, &())?;
//! assert_eq!(mirror.packages(&"example".parse()?)?, [fmri]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clone;
mod raw;
mod select;
mod shipment;
mod thin;

pub use clone::ClonePlan;
use fatpkg_manifest::{Fmri, Manifest};
use rayon::prelude::*;
pub use select::{Selection, Versions};
pub use shipment::{Shipment, Transform, Volume};

use self::shipment::Parcel;
use crate::error::Result;
use crate::payload::transfer::Scrutiny;
use crate::storage::Hold;
use crate::{Progress, Repository};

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
    /// Adds the packages of `shipment`: all of them, or none. Payloads that arrived before a failure are kept.
    pub fn receive(&self, shipment: Shipment<'_>, progress: &dyn Progress) -> Result<Vec<Received>> {
        shipment.parcels.iter().try_for_each(|parcel| self.check_accepts(&parcel.publisher))?;
        let _session = self.begin(Hold::Shared)?;
        let held = self.bring_payloads(&shipment.payloads(), Scrutiny::Hash, progress)?;
        let settle = |Parcel { publisher, mut package, payloads, is_signed, dropped_signatures }| {
            let differs = payloads.iter().any(|it| it.misdescribes(held.get(&publisher, it.content.name())));
            if differs && !is_signed {
                let mut manifest = Manifest::read(package.fmri.name(), package.body.as_bytes())?;
                held.restate(&publisher, &mut manifest);
                package.body = manifest.to_string();
            }
            Ok((package, (dropped_signatures, differs && is_signed)))
        };
        let (packages, remarks): (Vec<_>, Vec<_>) =
            shipment.parcels.into_par_iter().map(settle).collect::<Result<_>>()?;
        let received = self.commit_packages(&packages, true)?.into_iter().zip(remarks);
        Ok(received
            .map(|(fmri, (dropped_signatures, misdescribed))| Received { fmri, dropped_signatures, misdescribed })
            .collect())
    }
}
