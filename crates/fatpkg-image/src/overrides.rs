//! Changes to an image's choices that no plan holds, but that a plan may rest on and be committed with.
//!
//! They take effect in memory first. The transaction that commits a plan notes them in `bin`, and recovery copies them
//! to `site`, as it does a plan's own settings.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::{Publisher, Timestamp, Version, with_causes};
use fatpkg_plan::Freeze;
use fatpkg_repo::Repository;
use serde::{Deserialize, Serialize};

use crate::apply::IfStuck;
use crate::db::Pending;
use crate::error::{ImageError, Result};
use crate::{Config, Image, LockedImage, Outside, Properties};

/// Properties with their values. One with none is returned to its default.
pub(crate) type PropertyValues = BTreeMap<String, Vec<String>>;
/// Build options by package. The site-wide ones have an empty one.
pub(crate) type Options = BTreeMap<String, BTreeMap<String, bool>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PublisherOverride {
    pub(crate) name: Publisher,
    pub(crate) sticky: bool,
    pub(crate) properties: PropertyValues,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FreezeOverride {
    pub(crate) version: Version,
    pub(crate) reason: String,
}

/// What is `None`, and a property that is not named, stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Overrides {
    /// The enabled ones, in search order.
    pub(crate) publishers: Option<Vec<PublisherOverride>>,
    pub(crate) properties: PropertyValues,
    pub(crate) frozen: Option<BTreeMap<String, FreezeOverride>>,
    pub(crate) outside: Option<BTreeMap<String, Outside>>,
    pub(crate) options: Option<Options>,
}

pub(crate) fn set_properties(properties: &mut Properties, values: &PropertyValues) -> Result<()> {
    for (name, values) in values {
        if !values.is_empty() {
            properties.set(name, values)?;
        } else if !properties.get(name).is_empty() {
            properties.unset(name)?;
        }
    }
    Ok(())
}

fn values_of(properties: &Properties) -> PropertyValues {
    properties.iter().map(|(name, values)| (name.to_owned(), values.to_vec())).collect()
}

impl Overrides {
    pub(crate) fn apply_to(&self, config: &mut Config) -> Result<()> {
        set_properties(&mut config.properties, &self.properties)?;
        if let Some(wanted) = &self.publishers {
            for each in wanted {
                let publisher = config.publisher_or_new(&each.name);
                publisher.sticky = each.sticky;
                set_properties(&mut publisher.properties, &each.properties)?;
            }
            let rank = |name: &Publisher| wanted.iter().position(|each| each.name == *name);
            for publisher in &mut config.publishers {
                publisher.enabled = rank(&publisher.name).is_some();
            }
            // A disabled publisher keeps its place, unless the others have to move.
            if !config.publishers.iter().filter_map(|it| rank(&it.name)).is_sorted() {
                config.publishers.sort_by_key(|it| rank(&it.name).unwrap_or(usize::MAX));
            }
        }
        if let Some(wanted) = &self.frozen {
            let earlier = std::mem::take(&mut config.frozen);
            for (name, FreezeOverride { version, reason }) in wanted.clone() {
                let same = earlier.get(&name).filter(|freeze| freeze.version == version);
                let since = same.map_or_else(Timestamp::now, |freeze| freeze.since);
                config.frozen.insert(name, Freeze { version, reason, since });
            }
        }
        Ok(())
    }
}

impl Image {
    /// The overrides that give another image this one's choices.
    pub(crate) fn own_overrides(&self) -> Result<Overrides> {
        let mut publishers = Vec::new();
        for publisher in self.config.publishers.iter().filter(|it| it.enabled) {
            let (name, properties) = (publisher.name.clone(), values_of(&publisher.properties));
            publishers.push(PublisherOverride { name, sticky: publisher.sticky, properties });
        }
        let goes_without_saying = match &publishers[..] {
            [] => true,
            [only] if self.config.publishers.len() == 1 && only.sticky && only.properties.is_empty() => {
                let mut offered = self.origins.of(&only.name).map(|origin| origin.ask(Repository::publishers));
                offered.all(|names| names.is_ok_and(|names| names.len() < 2))
            }
            _ => false,
        };
        let mut frozen = BTreeMap::new();
        for (name, Freeze { version, reason, .. }) in self.config.frozen.clone() {
            frozen.insert(name, FreezeOverride { version, reason });
        }
        Ok(Overrides {
            publishers: Some(publishers).filter(|_| !goes_without_saying),
            properties: values_of(&self.config.properties),
            frozen: Some(frozen).filter(|it| !it.is_empty()),
            outside: Some(self.outside()?).filter(|it| !it.is_empty()),
            options: Some(self.all_options()?).filter(|it| !it.is_empty()),
        })
    }

    /// Checks overrides and goes by them. Gives a line for each choice that they change.
    pub(crate) fn add_overrides(&mut self, overrides: &Overrides) -> Result<Vec<String>> {
        if *overrides == Overrides::default() {
            return Ok(Vec::new());
        }
        for PublisherOverride { name, .. } in overrides.publishers.iter().flatten() {
            if self.config.publisher(name).is_none() && !self.temporary.publishers.contains(name) {
                let advice = format!("add it with `set-publisher -g REPOSITORY {name}`");
                return Err(ImageError::Refused(format!("this image has no publisher `{name}`; {advice}")));
            }
        }
        let mut config = self.config.clone();
        overrides.apply_to(&mut config)?;
        config.check()?;
        for warning in config.properties.warnings() {
            self.warnings.add(warning);
        }

        let before = self.shown_choices()?;
        self.origins.configure(&config, Some(self.record_path("cache")));
        self.config = config;
        self.overrides.push(overrides.clone());
        let after = self.shown_choices()?;
        if before == after {
            self.overrides.pop();
        }
        let mut lines = Vec::new();
        for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            if before.get(name) != after.get(name) {
                let [from, to] = [&before, &after].map(|side| side.get(name).map_or("(unset)", String::as_str));
                lines.push(format!("{name}: {from} -> {to}"));
            }
        }
        Ok(lines)
    }

    /// All that overrides can change.
    pub(crate) fn shown_choices(&self) -> Result<BTreeMap<String, String>> {
        let enabled = self.config.publishers.iter().filter(|it| it.enabled).map(|it| it.name.as_str());
        let mut shown = BTreeMap::from([("publishers".to_owned(), Vec::from_iter(enabled).join(" "))]);
        for (name, values) in self.config.properties.iter() {
            shown.insert(format!("property {name}"), values.join(", "));
        }
        for publisher in &self.config.publishers {
            shown.insert(format!("publisher {} sticky", publisher.name), publisher.sticky.to_string());
            for (name, values) in publisher.properties.iter() {
                shown.insert(format!("publisher {} property {name}", publisher.name), values.join(", "));
            }
        }
        for (name, Freeze { version, reason, .. }) in &self.config.frozen {
            let reason = if reason.is_empty() { String::new() } else { format!(" ({reason})") };
            shown.insert(format!("freeze {name}"), version.without_build() + &reason);
        }
        for (name, Outside { version, location }) in self.outside()? {
            shown.insert(format!("outside {name}"), format!("{} in {location}", version.as_deref().unwrap_or("any")));
        }
        for (package, options) in self.all_options()? {
            for (name, value) in options {
                let scope = if package.is_empty() { "the site" } else { &package };
                shown.insert(format!("option {name} of {scope}"), value.to_string());
            }
        }
        Ok(shown)
    }
}

impl LockedImage {
    /// Commits what has been [assumed](Self::assume), where there is no plan to commit it with.
    pub fn commit_assumed(&mut self) -> Result<()> {
        let pending = Pending {
            settings: self.state.settings.clone(),
            publishers: self.bin.pending()?.map(|earlier| earlier.publishers).unwrap_or_default(),
            overrides: self.overrides.clone(),
        };
        self.mark_in_progress()?;
        let committed = self.bin.0.transaction(|| {
            self.bin.write_journal(self.bin.last_operation()?, Some(&pending))?;
            self.operation.record(&self.bin, None, "", "")
        });
        let recovered = self.image.recover(IfStuck::Wait);
        committed?;
        // The change is made, so what fails from here on is only a warning.
        for warning in recovered.unwrap_or_else(|error| vec![with_causes(&error)]) {
            self.leave_warning(&warning);
        }
        Ok(())
    }
}
