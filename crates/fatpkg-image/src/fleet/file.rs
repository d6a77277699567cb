//! The fleet file: a shared `install` list, and an `[image.NAME]` table for each profile.

use std::fmt::Display;

use fatpkg_flavor::Override;
use fatpkg_manifest::{Facets, FmriPattern, Origin, Problem, Problems, Variants, attr, text};
use serde_json::{Value, json};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::profile::Profile;

const MAX_BYTES: usize = 16 << 20;

/// The machines of a fleet.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Fleet {
    /// By name, in the order of the file. Each has the shared packages before its own.
    pub profiles: Vec<(String, Profile)>,
}

type Item<'i> = Spanned<DeValue<'i>>;

struct Reader<'t> {
    file: &'t str,
    text: &'t str,
    /// Each with its offset in the text.
    errors: Vec<(usize, String)>,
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
        let (mut shared, mut fleet) = (Vec::new(), Self::default());
        let mut images = Vec::new();
        for (key, at, item) in reader.table(&document) {
            match key {
                "install" => shared = reader.patterns(item),
                "image" => images = reader.table(item),
                _ => reader.unknown(key, at, &["install", "image"]),
            }
        }
        for (name, at, item) in images {
            fleet.profiles.push((name.to_owned(), reader.profile(name, at, item, &shared)));
        }
        if fleet.profiles.is_empty() && reader.errors.is_empty() {
            reader.error(0, "there is no [image.NAME] table");
        }
        reader.finish(fleet)
    }
}

impl Reader<'_> {
    fn error(&mut self, at: usize, message: impl Display) {
        self.errors.push((at, message.to_string()));
    }

    fn finish(mut self, fleet: Fleet) -> Result<Fleet, Problems> {
        self.errors.sort();
        let place = |(at, message): &(usize, String)| Problem {
            origin: Some(Origin::at(self.file, self.text, *at)),
            message: message.clone(),
        };
        Problems(self.errors.iter().take(100).map(place).collect()).or(fleet)
    }

    fn unknown(&mut self, key: &str, at: usize, known: &[&str]) {
        let hint = text::suggestion(key, known.iter().copied());
        self.error(at, format_args!("`{key}` is not a key here: expected {}{hint}", known.join(", ")));
    }

    fn expected(&mut self, item: &Item<'_>, what: &str) {
        self.error(item.span().start, format_args!("expected {what}, not this {}", item.get_ref().type_str()));
    }

    /// The keys of a table with their offsets and values, in the order that they were written.
    fn table<'a, 'i>(&mut self, item: &'a Item<'i>) -> Vec<(&'a str, usize, &'a Item<'i>)> {
        let Some(table) = item.get_ref().as_table() else {
            self.expected(item, "a table");
            return Vec::new();
        };
        let mut entries = Vec::from_iter(table.iter().map(|(key, item)| (&**key.get_ref(), key.span().start, item)));
        entries.sort_by_key(|(_, at, _)| *at);
        entries
    }

    /// The values of a table by their dotted names, since TOML reads `debug.os = true` as a table within a table.
    fn settings<'a, 'i>(&mut self, prefix: &str, item: &'a Item<'i>) -> Vec<(String, &'a Item<'i>)> {
        let mut found = Vec::new();
        for (key, _, inner) in self.table(item) {
            match inner.get_ref().is_table() {
                true => found.extend(self.settings(&format!("{prefix}{key}."), inner)),
                false => found.push((format!("{prefix}{}", key.trim()), inner)),
            }
        }
        found
    }

    fn parsed<T: std::str::FromStr<Err: Display>>(&mut self, item: &Item<'_>) -> Option<T> {
        let Some(text) = item.get_ref().as_str() else {
            self.expected(item, "a string");
            return None;
        };
        match text.parse() {
            Ok(value) => Some(value),
            Err(error) => {
                self.error(item.span().start, error);
                None
            }
        }
    }

    fn patterns(&mut self, item: &Item<'_>) -> Vec<FmriPattern> {
        let Some(list) = item.get_ref().as_array() else {
            self.expected(item, "a list of packages");
            return Vec::new();
        };
        list.iter().filter_map(|each| self.parsed(each)).collect()
    }

    fn variants(&mut self, table: &Item<'_>) -> Variants {
        let mut variants = Variants::default();
        for (name, item) in self.settings("", table) {
            match item.get_ref() {
                DeValue::String(value) if !value.trim().is_empty() => variants.set(&name, value.trim()),
                DeValue::Boolean(value) => variants.set(&name, &value.to_string()),
                DeValue::Integer(value) => variants.set(&name, &value.to_string()),
                _ => self.expected(item, "a variant's value"),
            }
        }
        variants
    }

    fn facets(&mut self, table: &Item<'_>) -> Facets {
        let mut facets = Facets::default();
        for (name, item) in self.settings("", table) {
            let spelled = item.get_ref().as_str().and_then(|text| attr::boolean(text.trim()));
            match item.get_ref().as_bool().or(spelled) {
                None => self.expected(item, "true or false"),
                value => facets.set(&name, value),
            }
        }
        facets
    }

    fn profile(&mut self, name: &str, at: usize, table: &Item<'_>, shared: &[FmriPattern]) -> Profile {
        let (mut profile, errors) = (Profile { install: shared.to_vec(), ..Profile::default() }, self.errors.len());
        for (key, at, item) in self.table(table) {
            match key {
                "variants" => profile.variants = self.variants(item),
                "facets" => profile.facets = self.facets(item),
                "flavor" => profile.flavor = self.parsed(item).unwrap_or_default(),
                "install" => profile.install.extend(self.patterns(item).into_iter().filter(|it| !shared.contains(it))),
                _ => self.unknown(key, at, &["variants", "facets", "flavor", "install"]),
            }
        }
        if self.errors.len() > errors {
            return profile;
        } else if profile.variants.arch().is_none() {
            self.error(at, format_args!("`{name}` needs an architecture, as in variants = {{ arch = \"x86_64\" }}"));
        } else if profile.install.is_empty() && errors == 0 {
            self.error(at, format_args!("`{name}` has nothing to install"));
        }
        profile
    }
}

/// A key as TOML spells it. Its quoted strings are JSON's.
fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_bare { name.to_owned() } else { json!(name).to_string() }
}

impl Profile {
    /// Its settings and packages, under the keys of a fleet file.
    pub fn to_json(&self) -> Value {
        let short = |name: &str| name.split_once('.').map_or(name, |(_, rest)| rest).to_owned();
        json!({
            "variants": Value::from_iter(self.variants.iter().map(|(name, value)| (short(name), value))),
            "facets": Value::from_iter(self.facets.iter().map(|(name, value)| (short(name), value))),
            "flavor": self.flavor.to_string(),
            "install": Value::from_iter(self.install.iter().map(ToString::to_string)),
        })
    }

    /// Its table in a fleet file.
    pub fn to_toml(&self, name: &str) -> String {
        let (mut text, values) = (format!("[image.{}]\n", key(name)), self.to_json());
        for table in ["variants", "facets"] {
            let entries = values[table].as_object().into_iter().flatten();
            let entries: Vec<String> = entries.map(|(name, value)| format!("{} = {value}", key(name))).collect();
            if !entries.is_empty() {
                text += &format!("{table} = {{ {} }}\n", entries.join(", "));
            }
        }
        if self.flavor != Override::default() {
            text += &format!("flavor = {}\n", values["flavor"]);
        }
        let install = values["install"].as_array().into_iter().flatten().map(Value::to_string);
        text + &format!("install = [{}]\n", install.collect::<Vec<_>>().join(", "))
    }
}
