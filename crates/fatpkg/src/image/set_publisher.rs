//! `fatpkg set-publisher`

use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use fatpkg_image::{Config, ImageError, Origin, PublisherConfig, SearchPosition, discover_publishers};
use fatpkg_manifest::Publisher;
use fatpkg_manifest::text::suggestion;
use fatpkg_repo::{Access, Location};
use miette::IntoDiagnostic;

use super::ca_certs::CaCerts;
use super::illumos::Zones;
use super::property;
use super::target::Target;
use crate::input;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct Credentials {
    /// The client certificate to present, as PEM; '' for none
    #[arg(short = 'c', value_name = "FILE", value_parser = path_or_empty())]
    certificate: Option<PathBuf>,
    /// Its key
    #[arg(short = 'k', value_name = "FILE", value_parser = path_or_empty())]
    key: Option<PathBuf>,
}

/// clap's own parser for paths refuses an empty one.
fn path_or_empty() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().map(PathBuf::from)
}

impl Credentials {
    pub(super) fn access(&self, config: &Config, proxy: Option<&String>) -> Access {
        let mut access = config.access();
        let file = |given: &Option<PathBuf>| given.clone().filter(|path| !path.as_os_str().is_empty());
        (access.client_certificate, access.client_key) = (file(&self.certificate), file(&self.key));
        access.proxy = proxy.cloned();
        access
    }

    pub(super) fn give_to(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        for (given, kept) in [(&self.certificate, &mut publisher.certificate), (&self.key, &mut publisher.key)] {
            if given.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
                *kept = None;
            } else if let Some(path) = given {
                fs_err::File::open(path).into_diagnostic()?;
                *kept = Some(std::path::absolute(path).into_diagnostic()?.display().to_string());
            }
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct SetPublisher {
    /// The publisher; with -p it may be left out
    #[arg(required_unless_present = "repository")]
    name: Option<Publisher>,
    /// Add or update the publishers that this repository has
    #[arg(short = 'p', conflicts_with_all = ["add_origins", "remove_origins", "add_mirrors", "remove_mirrors", "only_origin", "no_refresh"])]
    repository: Vec<Location>,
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
    /// Make its packages available
    #[arg(short = 'e', long)]
    enable: bool,
    /// Make its packages unavailable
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
    ca_certs: CaCerts,
    #[command(flatten)]
    zones: Zones,
}

fn proxy(text: &str) -> Result<String, ImageError> {
    Origin::check_proxy(text)?;
    Ok(text.to_owned())
}

impl SetPublisher {
    fn check(&self) -> miette::Result<()> {
        if self.repository.iter().any(|other| *other != self.repository[0]) {
            return Err(usage("-p takes one repository; run the command once for each"));
        }
        if self.add_origins.iter().any(|it| it == "*") && !self.enable && !self.disable {
            return Err(usage("`-g '*'` goes with -e or -d"));
        }
        Ok(())
    }

    /// Mirrors have no catalog, so they cannot make a publisher, and a name that is new is a slip.
    fn has_only_mirrors(&self) -> bool {
        !self.add_mirrors.is_empty() && self.add_origins.is_empty() && self.only_origin.is_none()
    }

    fn edit_origins(&self, publisher: &mut PublisherConfig) -> miette::Result<()> {
        let all = self.only_origin.iter().map(|_| ("*", false));
        let removed = self.remove_origins.iter().map(|it| (it.as_str(), false)).chain(all);
        for (text, is_mirror) in removed.chain(self.remove_mirrors.iter().map(|it| (it.as_str(), true))) {
            let location = if text == "*" { None } else { Some(text.parse::<Location>().into_diagnostic()?) };
            let before = publisher.origins.len();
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
                for it in publisher.origins.iter_mut().filter(|it| !it.is_mirror) {
                    it.enabled = self.enable;
                }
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

    fn edit(&self, publisher: &mut PublisherConfig, ui: &Ui) -> miette::Result<()> {
        self.edit_origins(publisher)?;
        if let Some(location) = self.repository.first() {
            publisher.add_origin(self.origin(location.clone(), publisher));
        }
        self.credentials.give_to(publisher)?;
        self.ca_certs.give_to(publisher)?;
        if self.add_origins.is_empty() {
            publisher.enabled = (publisher.enabled || self.enable) && !self.disable;
        }
        publisher.sticky = (publisher.sticky || self.sticky) && !self.non_sticky;
        let properties = &mut publisher.properties;
        property::set_all(properties, &self.set_property, ui)?;
        for (name, value) in &self.add_property_value {
            properties.add(name, value)?;
        }
        for (name, value) in &self.remove_property_value {
            properties.remove(name, value)?;
        }
        for name in &self.unset_property {
            properties.unset(name)?;
        }
        for warning in publisher.property_warnings() {
            ui.warn(warning);
        }
        Ok(())
    }

    /// Where in the search order the options put the publishers.
    fn position(&self) -> Option<SearchPosition<'_>> {
        match (&self.search_before, &self.search_after) {
            (Some(other), _) => Some(SearchPosition::Before(other)),
            (_, Some(other)) => Some(SearchPosition::After(other)),
            _ if self.search_first => Some(SearchPosition::First),
            _ => None,
        }
    }
}

pub(super) fn run(args: &SetPublisher, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    args.zones.check()?;
    args.check()?;
    target.change("update-publisher", |image| {
        let mut config = image.config().clone();
        let mut names = match args.repository.first() {
            Some(location) => discover_publishers(
                location,
                args.name.as_ref(),
                &args.credentials.access(&config, args.proxy.as_ref()),
            )?,
            None => Vec::from_iter(args.name.clone()),
        };
        for name in names.iter() {
            if args.has_only_mirrors() {
                config.rank(name)?;
            }
            let publisher = config.publisher_or_new(name);
            args.edit(publisher, ui)?;
            // A slip in the name would leave the real publisher without the policy or the revocation.
            let has_settings = !publisher.authorities.is_empty() || publisher.properties.iter().next().is_some();
            if has_settings && publisher.origins.is_empty() && image.config().publisher(name).is_none() {
                let hint = suggestion(name.as_str(), image.config().publishers.iter().map(|it| it.name.as_str()));
                ui.warn(format_args!("these settings are for a new publisher `{name}`, which has no origin{hint}"));
            }
        }
        let is_new = |name: &Publisher| image.config().publisher(name).is_none();
        let report: Vec<String> =
            names.iter().map(|it| format!("{} {it}", if is_new(it) { "Added" } else { "Updated" })).collect();
        names.retain(|name| args.repository.is_empty() || is_new(name));
        if let Some(position) = args.position() {
            config.move_publishers(&names, position)?;
        }
        image.configure(config, !args.no_refresh)?;
        if args.verbose || !args.repository.is_empty() {
            for line in &report {
                ui.note(line);
            }
        }
        Ok(Outcome::Done)
    })
}
