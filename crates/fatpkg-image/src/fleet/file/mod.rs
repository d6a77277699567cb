//! The fleet file: a shared `install` list, and an `[image.NAME]` table for each profile.

mod packages;
mod print;
mod reader;

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Facets, Fmri, Problems, Variants, Version};
use fatpkg_plan::MediatorChoice;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use self::packages::{Entry, combine};
use self::reader::{Item, Reader};
use super::profile::{Profile, layout_name};
use crate::overrides::{FreezeOverride, Options, PropertyValues, PublisherOverride, set_properties};
use crate::tables::check_outside;
use crate::{Outside, Properties};

const MAX_BYTES: usize = 16 << 20;

/// The keys of a profile, in the order that they are printed.
const KEYS: [&str; 13] = [
    "variants",
    "facets",
    "flavor",
    "layout",
    "publishers",
    "properties",
    "install",
    "automatic",
    "avoid",
    "frozen",
    "mediators",
    "outside",
    "options",
];

/// Stands for a package in `options`.
const WHOLE_SITE: &str = "*";

/// The machines of a fleet.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Fleet {
    /// By name, in the order of the file. Each has the shared packages before its own.
    pub profiles: Vec<(String, Profile)>,
}

impl Fleet {
    /// Reads the text of `file`, and reports all of its errors.
    pub fn parse(file: &str, text: &str) -> Result<Self, Problems> {
        let mut reader = Reader { file, text, errors: Vec::new() };
        if text.len() > MAX_BYTES {
            reader.error(0, "a fleet file may have at most 16 MiB");
            return reader.finish(Self::default());
        }
        let document = match DeTable::parse(text) {
            Ok(document) => Spanned::new(document.span(), DeValue::Table(document.into_inner())),
            Err(error) => {
                reader.error(error.span().unwrap_or_default().start, error.message());
                return reader.finish(Self::default());
            }
        };
        let [shared, images] = reader.fields(&document, ["install", "image"]);
        let shared = shared.map(|list| reader.packages(list)).unwrap_or_default();
        let mut fleet = Self::default();
        for (name, at, item) in images.map(|table| reader.table(table)).unwrap_or_default() {
            fleet.profiles.push((name.to_owned(), reader.profile(name, at, item, &shared)));
        }
        if fleet.profiles.is_empty() && reader.errors.is_empty() {
            reader.error(0, "there is no [image.NAME] table");
        }
        reader.finish(fleet)
    }
}

impl Reader<'_> {
    fn profile(&mut self, name: &str, at: usize, table: &Item<'_>, shared: &[Entry]) -> Profile {
        let (mut profile, errors) = (Profile::default(), self.errors.len());
        let (mut install, mut automatic) = (None, Vec::new());
        for (key, at, item) in self.table(table) {
            match key {
                "variants" => profile.variants = self.variants(item),
                "facets" => profile.facets = self.facets(item),
                "flavor" => profile.flavor = self.parsed(item).unwrap_or_default(),
                "layout" => profile.isolated = self.layout(item),
                "publishers" => profile.overrides.publishers = Some(self.publishers(item)),
                "properties" => profile.overrides.properties = self.properties(item),
                "install" => install = Some(self.packages(item)),
                "automatic" => automatic = self.packages(item),
                "avoid" => profile.avoided = Some(self.names(item)),
                "frozen" => profile.overrides.frozen = Some(self.frozen(item)),
                "mediators" => profile.mediators = Some(self.mediators(item)),
                "outside" => profile.overrides.outside = Some(self.outside(item)),
                "options" => profile.overrides.options = Some(self.options(item)),
                _ => self.unknown(key, at, &KEYS),
            }
        }
        profile.install = combine(&[shared, install.as_deref().unwrap_or_default()].concat(), &mut profile.components);
        profile.automatic = combine(&automatic, &mut profile.components);
        if self.errors.len() > errors {
            return profile;
        } else if profile.variants.arch().is_none() {
            self.error(at, format_args!("`{name}` needs an architecture, as in variants = {{ arch = \"x86_64\" }}"));
        } else if profile.install.is_empty() && install.is_none() && errors == 0 {
            self.error(at, format_args!("`{name}` has nothing to install"));
        }
        profile
    }

    fn packages(&mut self, list: &Item<'_>) -> Vec<Entry> {
        self.list(list, "packages").into_iter().filter_map(|item| self.parsed(item)).collect()
    }

    /// A package's whole name.
    fn name(&mut self, text: &str, at: usize) -> Option<String> {
        self.checked(at, Fmri::new(None, text, None)).map(|_| text.to_owned())
    }

    fn names(&mut self, list: &Item<'_>) -> BTreeSet<String> {
        let mut names = BTreeSet::new();
        for item in self.list(list, "package names") {
            if let Some(text) = self.parsed::<String>(item) {
                names.extend(self.name(&text, item.span().start));
            }
        }
        names
    }

    fn variants(&mut self, table: &Item<'_>) -> Variants {
        let mut variants = Variants::default();
        for (name, item) in self.settings("", table) {
            match self.scalar(item, "a variant's value") {
                Some(value) if value.trim().is_empty() => self.expected(item, "a variant's value"),
                Some(value) => variants.set(&name, value.trim()),
                None => {}
            }
        }
        variants
    }

    fn facets(&mut self, table: &Item<'_>) -> Facets {
        self.settings("", table).into_iter().filter_map(|(name, item)| Some((name, self.boolean(item)?))).collect()
    }

    fn layout(&mut self, item: &Item<'_>) -> Option<bool> {
        let text: String = self.parsed(item)?;
        let is_isolated = [false, true].into_iter().find(|each| layout_name(*each) == text.trim());
        self.checked(
            item.span().start,
            is_isolated.ok_or(format!("`{text}` is not a layout: expected shared or isolated")),
        )
    }

    fn publishers(&mut self, list: &Item<'_>) -> Vec<PublisherOverride> {
        let mut publishers: Vec<PublisherOverride> = Vec::new();
        for item in self.list(list, "publishers") {
            let [name, sticky, properties] = match item.get_ref().is_table() {
                true => self.fields(item, ["name", "sticky", "properties"]),
                false => [Some(item), None, None],
            };
            let sticky = sticky.and_then(|item| self.boolean(item)).unwrap_or(true);
            let properties = properties.map(|item| self.properties(item)).unwrap_or_default();
            let Some(name) = self.required(item, "name", name) else { continue };
            if publishers.iter().any(|earlier| earlier.name == name) {
                self.error(item.span().start, format_args!("the publisher `{name}` is listed twice"));
            }
            publishers.push(PublisherOverride { name, sticky, properties });
        }
        publishers
    }

    fn properties(&mut self, table: &Item<'_>) -> PropertyValues {
        let mut all = PropertyValues::new();
        for (name, item) in self.settings("", table) {
            let items = if item.get_ref().is_array() { self.list(item, "values") } else { vec![item] };
            let values = items.into_iter().filter_map(|item| self.scalar(item, "a property's value")).collect();
            let (property, mut alone) = (PropertyValues::from([(name, values)]), Properties::default());
            let checked = set_properties(&mut alone, &property).and_then(|()| alone.check_values());
            self.checked(item.span().start, checked);
            all.extend(property);
        }
        all
    }

    fn frozen(&mut self, table: &Item<'_>) -> BTreeMap<String, FreezeOverride> {
        let mut frozen = BTreeMap::new();
        for (name, at, item) in self.table(table) {
            let [version, reason] =
                if item.get_ref().is_table() { self.fields(item, ["version", "reason"]) } else { [Some(item), None] };
            let reason = reason.and_then(|item| self.parsed(item)).unwrap_or_default();
            if let (Some(name), Some(version)) = (self.name(name, at), self.required(item, "version", version)) {
                frozen.insert(name, FreezeOverride { version, reason });
            }
        }
        frozen
    }

    fn mediators(&mut self, table: &Item<'_>) -> BTreeMap<String, MediatorChoice> {
        let mut mediators = BTreeMap::new();
        for (name, _, item) in self.table(table) {
            let [version, implementation] = self.fields(item, ["version", "implementation"]);
            let is_none = |item: &Item<'_>| item.get_ref().as_str() == Some(MediatorChoice::NONE);
            let version = version.filter(|item| is_none(item) || self.parsed::<Version>(item).is_some());
            let [version, implementation] = [version, implementation].map(|item| self.parsed(item?));
            if version.is_some() || implementation.is_some() {
                mediators.insert(name.to_owned(), MediatorChoice { version, implementation });
            }
        }
        mediators
    }

    fn outside(&mut self, table: &Item<'_>) -> BTreeMap<String, Outside> {
        let mut outside = BTreeMap::new();
        for (name, at, item) in self.table(table) {
            let [version, location] = self.fields(item, ["version", "location"]);
            let version: Option<String> = version.and_then(|item| self.parsed(item));
            if let Some(location) = self.required::<String>(item, "location", location) {
                self.checked(at, check_outside(name, version.as_deref(), &location));
                outside.insert(name.to_owned(), Outside { version, location });
            }
        }
        outside
    }

    fn options(&mut self, table: &Item<'_>) -> Options {
        let mut options = Options::new();
        for (package, at, item) in self.table(table) {
            let package = if package == WHOLE_SITE { Some(String::new()) } else { self.name(package, at) };
            let values = self.settings("", item).into_iter().filter_map(|(name, it)| Some((name, self.boolean(it)?)));
            let values = values.collect();
            if let Some(package) = package {
                options.insert(package, values);
            }
        }
        options
    }
}
