//! `fatpkg set-publisher`

use std::path::PathBuf;

use fatpkg_image::{Config, Origin, PublisherConfig};
use fatpkg_manifest::Publisher;
use fatpkg_repo::{Access, Location, Repository};
use miette::IntoDiagnostic;

use super::Target;
use super::authorities::Authorities;
use super::illumos::Zones;
use crate::input;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Credentials {
    /// The client certificate to present, as PEM
    #[arg(short = 'c', value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Its key
    #[arg(short = 'k', value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Credentials {
    pub(super) fn access(&self, config: &Config, proxy: Option<&String>) -> Access {
        let mut access = config.access();
        (access.client_certificate, access.client_key) = (self.certificate.clone(), self.key.clone());
        access.proxy = proxy.cloned();
        access
    }

    pub(super) fn give_to(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        for (given, kept) in [(&self.certificate, &mut publisher.certificate), (&self.key, &mut publisher.key)] {
            if let Some(path) = given {
                fs_err::File::open(path).into_diagnostic()?;
                *kept = Some(std::path::absolute(path).into_diagnostic()?.display().to_string());
            }
        }
        Ok(())
    }
}

/// The publishers of a repository, its default first; or just `only`, which it must have unless it has none.
pub(super) fn discover(
    location: &Location,
    only: Option<&Publisher>,
    access: &Access,
) -> miette::Result<Vec<Publisher>> {
    let names = Repository::open_with(location, access)?.ranked_publishers()?;
    match only {
        Some(name) if names.is_empty() || names.contains(name) => Ok(vec![name.clone()]),
        Some(name) => {
            let known: Vec<&str> = names.iter().map(Publisher::as_str).collect();
            miette::bail!("`{location}` has no publisher `{name}`, only {}", known.join(", "))
        }
        None if names.is_empty() => {
            miette::bail!(help = "name one, as NAME=REPOSITORY", "`{location}` has no publishers")
        }
        None => Ok(names),
    }
}

#[derive(clap::Args)]
pub(crate) struct SetPublisher {
    /// The publisher; with -p it may be left out
    #[arg(required_unless_present = "repository")]
    name: Option<Publisher>,
    /// Add or update the publishers that this repository has
    #[arg(short = 'p', conflicts_with_all = ["add_origins", "remove_origins", "add_mirrors", "remove_mirrors", "only_origin", "no_refresh"])]
    repository: Option<Location>,
    /// Add an origin; with -e or -d, switch it on or off, or with * all
    #[arg(short = 'g', long = "add-origin", value_name = "REPOSITORY")]
    add_origins: Vec<String>,
    /// Remove an origin, or with * all
    #[arg(short = 'G', long = "remove-origin", value_name = "REPOSITORY")]
    remove_origins: Vec<String>,
    /// Make this the only origin
    #[arg(short = 'O', long = "origin-uri", value_name = "REPOSITORY", conflicts_with_all = ["add_origins", "remove_origins"])]
    only_origin: Option<String>,
    /// Add a mirror, which is asked for payloads only
    #[arg(short = 'm', long = "add-mirror", value_name = "REPOSITORY")]
    add_mirrors: Vec<String>,
    /// Remove a mirror, or with * all
    #[arg(short = 'M', long = "remove-mirror", value_name = "REPOSITORY")]
    remove_mirrors: Vec<String>,
    /// Reach the origins and mirrors that are added through this proxy
    #[arg(long, value_name = "URL", value_parser = proxy)]
    proxy: Option<String>,
    /// Offer its packages
    #[arg(short = 'e', long)]
    enable: bool,
    /// Do not offer its packages
    #[arg(short = 'd', long, conflicts_with = "enable")]
    disable: bool,
    /// Update what was installed from it from it alone
    #[arg(long)]
    sticky: bool,
    /// Let publishers before it update its packages
    #[arg(long, conflicts_with = "sticky")]
    non_sticky: bool,
    /// Search it first
    #[arg(short = 'P', long, group = "order")]
    search_first: bool,
    /// Search it just before this one
    #[arg(long, value_name = "PUBLISHER", group = "order")]
    search_before: Option<Publisher>,
    /// Search it just after this one
    #[arg(long, value_name = "PUBLISHER", group = "order")]
    search_after: Option<Publisher>,
    /// Set a property of the publisher
    #[arg(long, value_name = "NAME=VALUE", value_parser = input::assignment)]
    set_property: Vec<(String, String)>,
    /// Add a value to one
    #[arg(long, value_name = "NAME=VALUE", value_parser = input::assignment)]
    add_property_value: Vec<(String, String)>,
    /// Take a value from one
    #[arg(long, value_name = "NAME=VALUE", value_parser = input::assignment)]
    remove_property_value: Vec<(String, String)>,
    /// Remove one
    #[arg(long, value_name = "NAME")]
    unset_property: Vec<String>,
    /// Do not read its catalog
    #[arg(long)]
    no_refresh: bool,
    /// Accepted; fatpkg sends no identifier of the image
    #[arg(long)]
    reset_uuid: bool,
    /// Say which publishers were set
    #[arg(short = 'v')]
    verbose: bool,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    authorities: Authorities,
    #[command(flatten)]
    zones: Zones,
}

fn proxy(text: &str) -> Result<String, &'static str> {
    match text.contains('@') {
        true => Err("everyone can read an image's settings, so give a proxy with a password in http_proxy instead"),
        false => Ok(text.to_owned()),
    }
}

impl SetPublisher {
    fn edit_origins(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        let all = self.only_origin.iter().map(|_| ("*", false));
        let removed = self.remove_origins.iter().map(|it| (it.as_str(), false)).chain(all);
        for (text, is_mirror) in removed.chain(self.remove_mirrors.iter().map(|it| (it.as_str(), true))) {
            let (location, before) = (
                (text != "*").then(|| text.parse::<Location>()).transpose().into_diagnostic()?,
                publisher.origins.len(),
            );
            publisher
                .origins
                .retain(|it| it.is_mirror != is_mirror || location.as_ref().is_some_and(|gone| *gone != it.location));
            if location.is_some() && publisher.origins.len() == before {
                miette::bail!(
                    "`{text}` is not among the {} of {}",
                    if is_mirror { "mirrors" } else { "origins" },
                    publisher.name
                );
            }
        }
        let added = self.add_origins.iter().chain(&self.only_origin).map(|it| (it, false));
        for (text, is_mirror) in added.chain(self.add_mirrors.iter().map(|it| (it, true))) {
            if text == "*" && (self.enable || self.disable) {
                publisher.origins.iter_mut().filter(|it| !it.is_mirror).for_each(|it| it.enabled = self.enable);
            } else {
                let mut origin = self.origin(text.parse().into_diagnostic()?, publisher);
                (origin.is_mirror, origin.enabled) =
                    (is_mirror, is_mirror || !self.disable || self.only_origin.is_some());
                publisher.add_origin(origin);
            }
        }
        Ok(())
    }

    fn origin(&self, location: Location, publisher: &PublisherConfig) -> Origin {
        let known = publisher.origins.iter().find(|it| it.location == location);
        let mut origin = Origin::from(location.clone());
        origin.proxy = self.proxy.clone().or_else(|| known?.proxy.clone());
        origin
    }

    fn edit(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        self.edit_origins(publisher)?;
        self.repository.iter().for_each(|location| publisher.add_origin(self.origin(location.clone(), publisher)));
        self.credentials.give_to(publisher)?;
        self.authorities.give_to(publisher)?;
        if self.add_origins.is_empty() {
            publisher.enabled = (publisher.enabled || self.enable) && !self.disable;
        }
        publisher.sticky = (publisher.sticky || self.sticky) && !self.non_sticky;
        let properties = &mut publisher.properties;
        self.set_property.iter().try_for_each(|(name, value)| properties.set(name, std::slice::from_ref(value)))?;
        self.add_property_value.iter().try_for_each(|(name, value)| properties.add(name, value))?;
        self.remove_property_value.iter().try_for_each(|(name, value)| properties.remove(name, value))?;
        Ok(self.unset_property.iter().try_for_each(|name| properties.unset(name))?)
    }

    /// Moves publishers, in their order, to where the options say.
    fn reorder(&self, config: &mut Config, names: &[Publisher]) -> miette::Result<()> {
        let anchor = self.search_before.as_ref().or(self.search_after.as_ref());
        if anchor.is_some_and(|anchor| names.contains(anchor)) {
            miette::bail!("a publisher cannot be searched before or after itself");
        } else if self.search_first || anchor.is_some() {
            let moved: Vec<_> = config.publishers.extract_if(.., |it| names.contains(&it.name)).collect();
            let at = anchor.map_or(Ok(0), |anchor| config.rank(anchor))? + usize::from(self.search_after.is_some());
            config.publishers.splice(at..at, moved);
        }
        Ok(())
    }
}

pub(super) fn run(args: &SetPublisher, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    args.zones.check()?;
    target.change("update-publisher", |image| {
        let mut config = image.config().clone();
        let mut names = match &args.repository {
            Some(location) => {
                discover(location, args.name.as_ref(), &args.credentials.access(&config, args.proxy.as_ref()))?
            }
            None => Vec::from_iter(args.name.clone()),
        };
        names.iter().try_for_each(|name| args.edit(config.publisher_or_new(name)))?;
        let is_new = |name: &Publisher| image.config().publisher(name).is_none();
        let report: Vec<String> =
            names.iter().map(|it| format!("{} {it}", if is_new(it) { "Added" } else { "Updated" })).collect();
        names.retain(|name| args.repository.is_none() || is_new(name));
        args.reorder(&mut config, &names)?;
        image.configure(config, !args.no_refresh)?;
        report.iter().filter(|_| args.verbose || args.repository.is_some()).for_each(|line| ui.note(line));
        Ok(Outcome::Done)
    })
}
