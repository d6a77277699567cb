//! A profile as a fleet file has it.

use serde_json::{Value, json};

use super::packages::spell;
use super::{KEYS, WHOLE_SITE};
use crate::fleet::profile::{Profile, layout_name};
use crate::overrides::{FreezeOverride, PropertyValues, PublisherOverride};

/// A longer list gets a line for each item.
const MAX_LINE: usize = 120;

/// TOML's quoted strings are JSON's, but for one control character.
fn quoted(text: &str) -> String {
    json!(text).to_string().replace('\x7f', "\\u007F")
}

fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if is_bare { name.to_owned() } else { quoted(name) }
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(inline)).join(", ")),
        Value::Object(table) => {
            let set = table.iter().filter(|(_, value)| !value.is_null());
            let entries = Vec::from_iter(set.map(|(name, value)| format!("{} = {}", key(name), inline(value))));
            if entries.is_empty() { "{}".into() } else { format!("{{ {} }}", entries.join(", ")) }
        }
        other => other.to_string(),
    }
}

fn properties(all: &PropertyValues) -> Value {
    let value = |values: &[String]| if let [only] = values { json!(only) } else { json!(values) };
    if all.is_empty() { Value::Null } else { all.iter().map(|(name, values)| (name, value(values))).collect() }
}

fn publisher(PublisherOverride { name, sticky, properties: own }: &PublisherOverride) -> Value {
    if *sticky && own.is_empty() {
        return json!(name);
    }
    json!({"name": name, "sticky": sticky, "properties": properties(own)})
}

fn freeze(FreezeOverride { version, reason }: &FreezeOverride) -> Value {
    let version = version.without_build();
    if reason.is_empty() { json!(version) } else { json!({"version": version, "reason": reason}) }
}

impl Profile {
    /// Its settings and packages, under the keys of a fleet file.
    pub fn to_json(&self) -> Value {
        let short = |name: &str| name.split_once('.').map_or(name, |(_, rest)| rest).to_owned();
        let scope = |package: &String| if package.is_empty() { WHOLE_SITE.to_owned() } else { package.clone() };
        let overrides = &self.overrides;
        let mut table = json!({
            "variants": Value::from_iter(self.variants.iter().map(|(name, value)| (short(name), value))),
            "facets": Value::from_iter(self.facets.iter().map(|(name, value)| (short(name), value))),
            "flavor": self.flavor.to_string(),
            "install": spell(&self.install, &self.components),
            "automatic": Some(spell(&self.automatic, &self.components)).filter(|it| !it.is_empty()),
            "layout": self.isolated.map(layout_name),
            "avoid": self.avoided,
            "mediators": self.mediators,
            "publishers": overrides.publishers.as_ref().map(|all| Value::from_iter(all.iter().map(publisher))),
            "properties": properties(&overrides.properties),
            "frozen": overrides.frozen.as_ref().map(|all| Value::from_iter(all.iter().map(|it| (it.0, freeze(it.1))))),
            "outside": overrides.outside,
            "options": overrides.options.as_ref().map(|all| Value::from_iter(all.iter().map(|it| (scope(it.0), json!(it.1))))),
        });
        if let Some(table) = table.as_object_mut() {
            table.retain(|_, value| !value.is_null());
        }
        table
    }

    /// Its table in a fleet file.
    pub fn to_toml(&self, name: &str) -> String {
        let (mut text, values) = (format!("[image.{}]\n", key(name)), self.to_json());
        for name in KEYS {
            let Some(value) = values.get(name) else { continue };
            let line = format!("{name} = {}\n", inline(value));
            match (name, value) {
                ("variants" | "facets", Value::Object(table)) if table.is_empty() => {}
                ("flavor", _) if value == "" => {}
                (_, Value::Array(items)) if line.len() > MAX_LINE => {
                    let lines: String = items.iter().map(|item| format!("    {},\n", inline(item))).collect();
                    text += &format!("{name} = [\n{lines}]\n");
                }
                _ => text += &line,
            }
        }
        text
    }
}
