//! An image's choices that change no file: its publishers, properties and freezes.

use std::collections::BTreeMap;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::Publisher;
use fatpkg_plan::Freeze;
use fatpkg_repo::{Access, Location};

use crate::Properties;
use crate::error::{ImageError, Result};

/// A place that a publisher's packages come from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// Where it is.
    pub location: Location,
    /// Whether it is asked for payloads only.
    pub is_mirror: bool,
    /// Whether it is used.
    pub enabled: bool,
    /// The proxy to reach it through.
    pub proxy: Option<String>,
}

impl From<Location> for Origin {
    fn from(location: Location) -> Self {
        Self { location, is_mirror: false, enabled: true, proxy: None }
    }
}

/// How an image uses one publisher.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PublisherConfig {
    /// Its name.
    pub name: Publisher,
    /// Whether its packages are on offer.
    pub enabled: bool,
    /// Whether what was installed from it is updated from it alone.
    pub sticky: bool,
    /// Its origins and mirrors, in the order that they are tried.
    pub origins: Vec<Origin>,
    /// The path of the client certificate to present.
    pub certificate: Option<String>,
    /// The path of that certificate's key.
    pub key: Option<String>,
    /// Authorities for its signatures, by hash: with its PEM if it is approved, and with none if it is revoked.
    pub authorities: BTreeMap<String, Option<String>>,
    /// Its properties.
    pub properties: Properties,
}

impl PublisherConfig {
    /// Enabled and sticky, with no origin.
    pub fn new(name: Publisher) -> Self {
        let (origins, authorities, properties) = Default::default();
        Self { name, enabled: true, sticky: true, origins, certificate: None, key: None, authorities, properties }
    }

    /// Adds an origin or mirror, or replaces the settings of one that it has.
    pub fn add_origin(&mut self, origin: Origin) {
        match self.origins.iter_mut().find(|it| (&it.location, it.is_mirror) == (&origin.location, origin.is_mirror)) {
            Some(known) => *known = origin,
            None => self.origins.push(origin),
        }
    }
}

/// An image's publishers, properties and freezes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// In search order.
    pub publishers: Vec<PublisherConfig>,
    /// The image's own properties.
    pub properties: Properties,
    /// Frozen packages, by name.
    pub frozen: BTreeMap<String, Freeze>,
    pub(crate) detected: Option<(String, Flavor)>,
}

impl Config {
    /// A publisher's place in the search order.
    pub fn rank(&self, name: &Publisher) -> Result<usize> {
        let unknown = || ImageError::Refused(format!("this image has no publisher `{name}`"));
        self.publishers.iter().position(|it| it.name == *name).ok_or_else(unknown)
    }

    /// A publisher, if the image has it.
    pub fn publisher(&self, name: &Publisher) -> Option<&PublisherConfig> {
        self.publishers.iter().find(|it| it.name == *name)
    }

    /// A publisher, which is added last if it is new.
    pub fn publisher_or_new(&mut self, name: &Publisher) -> &mut PublisherConfig {
        let rank = self.rank(name).unwrap_or_else(|_| {
            self.publishers.push(PublisherConfig::new(name.clone()));
            self.publishers.len() - 1
        });
        &mut self.publishers[rank]
    }

    /// How the image reaches a repository that needs no certificate and no proxy.
    pub fn access(&self) -> Access {
        let mut access = Access::default();
        access.ca_file = self.properties.get("ca-path").first().map(Into::into);
        access
    }
}
