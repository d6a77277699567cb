//! An image's choices that change no file: its publishers, properties and freezes.

use std::collections::BTreeMap;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{Publisher, Version};
use fatpkg_plan::{Freeze, Policy};
use fatpkg_repo::{Access, Location, Repository};

use crate::error::{ImageError, Result};
use crate::{Outside, Properties};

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

impl Origin {
    /// Refuses a proxy that cannot be kept in an image's settings.
    pub fn check_proxy(proxy: &str) -> Result<()> {
        // The scheme may be left out, and a URL parser would then take the user's name for it.
        if proxy.contains('@') {
            let reason = "everyone can read an image's settings, so give a proxy with a password in http_proxy instead";
            return Err(ImageError::Refused(reason.into()));
        }
        Ok(())
    }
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
    /// Whether its packages are available.
    pub enabled: bool,
    /// Whether what was installed from it is updated from it alone.
    pub sticky: bool,
    /// Its origins and mirrors, in the order that they are tried.
    pub origins: Vec<Origin>,
    /// The path of the client certificate to present.
    pub certificate: Option<String>,
    /// The path of that certificate's key.
    pub key: Option<String>,
    /// CA certificates for its signatures, by hash: with its PEM if it is approved, and with none if it is revoked.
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

    /// What is set among its properties but does not have the effect that was probably meant.
    pub fn property_warnings(&self) -> Vec<String> {
        self.properties.publisher_warnings().iter().map(|warning| format!("{}: {warning}", self.name)).collect()
    }

    /// Adds an origin or mirror, or replaces the settings of one that it has.
    pub fn add_origin(&mut self, origin: Origin) {
        match self.origins.iter_mut().find(|it| (&it.location, it.is_mirror) == (&origin.location, origin.is_mirror)) {
            Some(known) => *known = origin,
            None => self.origins.push(origin),
        }
    }
}

/// The publishers that an image takes from a repository: all, with its default first, or just `only`.
pub fn discover_publishers(location: &Location, only: Option<&Publisher>, access: &Access) -> Result<Vec<Publisher>> {
    let names = Repository::open_with(location, access)?.ranked_publishers()?;
    if let Some(name) = only {
        check_publisher(location, name, &names)?;
        return Ok(vec![name.clone()]);
    }
    if names.is_empty() {
        return Err(ImageError::NoPublishers(location.to_string()));
    }
    Ok(names)
}

/// Refuses a repository that has only other publishers. One that has none yet may get this one later.
pub(crate) fn check_publisher(location: &Location, name: &Publisher, known: &[Publisher]) -> Result<()> {
    if known.is_empty() || known.contains(name) {
        return Ok(());
    }
    let known: Vec<&str> = known.iter().map(Publisher::as_str).collect();
    Err(ImageError::Refused(format!("`{location}` has no publisher `{name}`, only {}", known.join(", "))))
}

/// A place in the publishers' search order.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum SearchPosition<'a> {
    /// Before all others.
    First,
    /// Just before this one.
    Before(&'a Publisher),
    /// Just after this one.
    After(&'a Publisher),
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
        let rank = self.rank(name).unwrap_or(self.publishers.len());
        if rank == self.publishers.len() {
            self.publishers.push(PublisherConfig::new(name.clone()));
        }
        &mut self.publishers[rank]
    }

    /// Moves publishers in the search order. They keep their order among themselves.
    pub fn move_publishers(&mut self, names: &[Publisher], position: SearchPosition<'_>) -> Result<()> {
        let end_of_those_before = match position {
            SearchPosition::First => 0,
            SearchPosition::Before(other) | SearchPosition::After(other) if names.contains(other) => {
                return Err(ImageError::Refused("a publisher cannot be searched before or after itself".into()));
            }
            SearchPosition::Before(other) => self.rank(other)?,
            SearchPosition::After(other) => self.rank(other)? + 1,
        };
        let at = self.publishers[..end_of_those_before].iter().filter(|it| !names.contains(&it.name)).count();
        let moved: Vec<_> = self.publishers.extract_if(.., |it| names.contains(&it.name)).collect();
        self.publishers.splice(at..at, moved);
        Ok(())
    }

    /// Checks what no single value shows.
    pub(crate) fn check(&self) -> Result<()> {
        self.properties.check()?;
        self.publishers.iter().try_for_each(|publisher| publisher.properties.check())
    }

    /// What guides the solver, as far as that takes no image on disk.
    pub(crate) fn policy(&self, outside: &BTreeMap<String, Outside>) -> Result<Policy> {
        let mut policy = Policy::default();
        policy.publishers =
            self.publishers.iter().filter(|it| it.enabled).map(|it| (it.name.clone(), it.sticky)).collect();
        policy.label_path = self.properties.label_path()?;
        policy.frozen = self.frozen.clone();
        for (name, outside) in outside {
            policy.outside.insert(name.clone(), outside.version.as_deref().and_then(Version::from_upstream));
        }
        policy.detected = self.detected.clone();
        Ok(policy)
    }

    /// How the image reaches a repository that needs no certificate and no proxy.
    pub fn access(&self) -> Access {
        let mut access = Access::default();
        access.ca_file = self.properties.get("ca-path").first().map(Into::into);
        access
    }
}
