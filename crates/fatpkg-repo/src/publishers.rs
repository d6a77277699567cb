//! The publishers of a repository, and their properties in `pub.p5i`.

use fatpkg_manifest::{BadValue, Fmri, Publisher, text};
use serde_json::{Value, json};

use crate::backend::Writer;
use crate::error::{RepoError, Result};
use crate::layout::{Object, check_fits, check_publisher_fits};
use crate::store::{ETag, LockMode};
use crate::{Property, PropertyValue, Repository, RepositoryVersion};

fn blank_repository() -> Value {
    json!({
        "collection_type": "core", "description": "", "legal_uris": [], "mirrors": [], "name": "", "origins": [],
        "refresh_seconds": null, "registration_uri": "", "related_uris": [],
    })
}

fn property(section: &str, name: &str, value: &Value) -> Property {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let value = match value {
        Value::Null => PropertyValue::Unset,
        Value::Array(values) => PropertyValue::List(values.iter().map(text).collect()),
        other => PropertyValue::Text(text(other)),
    };
    Property { section: section.into(), name: name.replace('_', "-"), value }
}

/// Sets a property in one entry of a p5i file's `publishers`.
fn set(entry: &mut Value, property: &Property) -> Result<(), BadValue> {
    let (name, values) = (property.name.replace('-', "_"), property.value.clone().into_list());
    let (blank, single) = (blank_repository(), values.join(" "));
    let bad = |reason: &str| BadValue::new(&single, "a value for this property", format!("{} {reason}", property.name));
    let value = match (property.section.as_str(), name.as_str(), blank.get(&name)) {
        ("publisher", "alias", _) => {
            entry["alias"] = if values.is_empty() {
                Value::Null
            } else {
                single.parse::<Publisher>()?;
                single.into()
            };
            return Ok(());
        }
        ("repository", "refresh_seconds", _) if values.is_empty() => Value::Null,
        ("repository", "refresh_seconds", _) => single.parse::<u64>().map_err(|_| bad("is a whole number"))?.into(),
        ("repository", "collection_type", _) if !matches!(single.as_str(), "core" | "supplemental") => {
            return Err(bad("is core or supplemental"));
        }
        ("repository", _, Some(Value::Array(_))) => values.into(),
        ("repository", _, Some(_)) => single.into(),
        _ => {
            let known = blank.as_object().into_iter().flatten().map(|(name, _)| name.as_str());
            let reason = format!("expected publisher/alias or repository/NAME{}", text::suggestion(&name, known));
            return Err(BadValue::new(
                &format!("{}/{}", property.section, property.name),
                "a publisher property",
                reason,
            ));
        }
    };
    if !entry["repositories"][0].is_object() {
        entry["repositories"] = json!([blank]);
    }
    entry["repositories"][0][name] = value;
    Ok(())
}

impl Repository {
    /// The publisher of packages that name none.
    pub fn default_publisher(&self) -> Result<Option<Publisher>> {
        Ok(self.config()?.0.get("publisher", "prefix").map(str::parse).transpose()?)
    }

    /// Every publisher, sorted. The default one counts even before it has packages.
    pub fn publishers(&self) -> Result<Vec<Publisher>> {
        let mut publishers = Vec::from_iter(self.default_publisher()?);
        // Earlier releases took a default that can have no directory.
        publishers.retain(|default| check_publisher_fits(default).is_ok());
        publishers.extend(self.backend.publishers()?);
        publishers.sort();
        publishers.dedup();
        Ok(publishers)
    }

    /// The same in the order to search them: the default comes first.
    pub fn ranked_publishers(&self) -> Result<Vec<Publisher>> {
        let (mut publishers, default) = (self.publishers()?, self.default_publisher()?);
        publishers.sort_by_key(|publisher| Some(publisher) != default.as_ref());
        Ok(publishers)
    }

    /// Adds a publisher with no packages. A repository's first becomes its default.
    pub fn add_publisher(&self, publisher: &Publisher) -> Result<()> {
        self.needs_version_4("have publishers added")?;
        let is_first = self.publishers()?.is_empty();
        self.set_publisher_properties(publisher, &[])?;
        if is_first {
            self.warn_after_commit(self.set_default_publisher(Some(publisher)));
        }
        Ok(())
    }

    /// [`add_publisher`](Self::add_publisher) for several. If any name is refused, none is added.
    pub fn add_publishers(&self, publishers: &[Publisher]) -> Result<()> {
        publishers.iter().try_for_each(check_publisher_fits)?;
        self.change_each(publishers, "added", |publisher| self.add_publisher(publisher))
    }

    /// What [`remove_publishers`](Self::remove_publishers) would remove, in order, unless it would refuse.
    pub fn plan_publisher_removal(&self, publishers: &[Publisher]) -> Result<Vec<Publisher>> {
        self.needs_version_4("have publishers removed")?;
        for publisher in publishers {
            // A damaged catalog is no reason to keep a publisher.
            self.check_removable(&self.packages(publisher).unwrap_or_default())?;
        }
        // The default goes last, when it is known whether just one is left to succeed it.
        let (mut publishers, default) = (publishers.to_vec(), self.default_publisher()?);
        publishers.sort_by_key(|publisher| (Some(publisher) == default.as_ref(), publisher.clone()));
        publishers.dedup();
        Ok(publishers)
    }

    /// [`remove_publisher`](Self::remove_publisher) for several. If any is refused, none is removed.
    pub fn remove_publishers(&self, publishers: &[Publisher]) -> Result<()> {
        self.change_each(&self.plan_publisher_removal(publishers)?, "removed", |it| self.remove_publisher(it))
    }

    /// Each publisher's change is a commit of its own, so only the first can fail with nothing changed.
    fn change_each(&self, all: &[Publisher], verb: &str, change: impl Fn(&Publisher) -> Result<()>) -> Result<()> {
        for (count, publisher) in all.iter().enumerate() {
            match change(publisher) {
                Err(error) if count > 0 => {
                    let names: Vec<&str> = all[..count].iter().map(Publisher::as_str).collect();
                    let done = format!("{verb} {}", names.join(", "));
                    return Err(RepoError::PartlyChanged { repository: self.name(), done, source: error.into() });
                }
                result => result?,
            }
        }
        Ok(())
    }

    /// Removes a publisher and all its packages. If it was the default and just one is left, that takes its place.
    pub fn remove_publisher(&self, publisher: &Publisher) -> Result<()> {
        let writer = Writer::begin(self, LockMode::Exclusive)?;
        self.plan_publisher_removal(std::slice::from_ref(publisher))?;
        let mut others = self.publishers()?;
        others.retain(|other| other != publisher);
        let was_default = self.default_publisher()?.as_ref() == Some(publisher);
        writer.remove_publisher(publisher)?;
        drop(writer);
        if was_default {
            self.warn_after_commit(self.set_default_publisher(if others.len() == 1 { others.first() } else { None }));
        }
        Ok(())
    }

    /// What the repository says about a publisher.
    pub fn publisher_properties(&self, publisher: &Publisher) -> Result<Vec<Property>> {
        let (info, _) = self.publisher_info(publisher)?;
        let entry = &info["publishers"][0];
        let mut properties =
            vec![property("publisher", "alias", &entry["alias"]), property("publisher", "prefix", &entry["name"])];
        for (name, blank) in blank_repository().as_object().into_iter().flatten() {
            properties.push(property("repository", name, entry["repositories"][0].get(name).unwrap_or(blank)));
        }
        Ok(properties)
    }

    /// Sets a publisher's properties, all or none, and adds the publisher if it is new.
    pub fn set_publisher_properties(&self, publisher: &Publisher, properties: &[Property]) -> Result<()> {
        self.needs_version_4("hold properties for each publisher")?;
        check_publisher_fits(publisher)?;
        Writer::begin(self, LockMode::Shared)?.update(Object::PublisherInfo(publisher), || {
            let (mut info, tag) = self.publisher_info(publisher)?;
            for property in properties {
                set(&mut info["publishers"][0], property)?;
            }
            Ok((format!("{info:#}\n").into(), tag))
        })
    }

    /// [`set_publisher_properties`](Self::set_publisher_properties) for several. If any is refused, none is changed.
    pub fn set_properties_of_each(&self, publishers: &[Publisher], properties: &[Property]) -> Result<()> {
        for publisher in publishers {
            check_publisher_fits(publisher)?;
            self.publisher_info(publisher)?;
        }
        self.change_each(publishers, "set for", |publisher| self.set_publisher_properties(publisher, properties))
    }

    fn publisher_info(&self, publisher: &Publisher) -> Result<(Value, Option<ETag>)> {
        let object = Object::PublisherInfo(publisher);
        let Some((bytes, tag)) = self.backend.read(object)? else {
            let entry = json!({"alias": null, "name": publisher, "packages": [], "repositories": []});
            return Ok((json!({"packages": [], "publishers": [entry], "version": 1}), None));
        };
        let text = text::decode(&self.backend.describe(object), &bytes)?;
        let info: Value = serde_json::from_str(&text).map_err(|error| self.damaged(object, error))?;
        if info["publishers"][0].is_object() {
            Ok((info, Some(tag)))
        } else {
            Err(self.damaged(object, "it lists no publisher"))
        }
    }

    pub(crate) fn set_default_publisher(&self, publisher: Option<&Publisher>) -> Result<()> {
        let value = publisher.map_or(PropertyValue::Unset, |name| PropertyValue::Text(name.to_string()));
        self.set_properties(&[Property { section: "publisher".into(), name: "prefix".into(), value }])
    }

    /// Refuses packages that cannot be stored here.
    pub(crate) fn check_can_hold<'f>(&self, packages: impl IntoIterator<Item = &'f Fmri>) -> Result<()> {
        let mut accepted = None;
        for fmri in packages {
            check_fits(fmri)?;
            let publisher = self.publisher_of(fmri)?;
            if accepted != Some(publisher) {
                self.check_accepts(publisher)?;
                accepted = Some(publisher);
            }
        }
        Ok(())
    }

    /// Refuses a publisher whose name is too long, or that a version 3 repository, which has just one, cannot hold.
    pub(crate) fn check_accepts(&self, publisher: &Publisher) -> Result<()> {
        check_publisher_fits(publisher)?;
        if self.backend.version() == RepositoryVersion::V3 && self.default_publisher()?.as_ref() != Some(publisher) {
            return Err(RepoError::UnknownPublisher { repository: self.name(), publisher: publisher.clone() });
        }
        Ok(())
    }

    fn needs_version_4(&self, to: &str) -> Result<()> {
        match self.backend.version() {
            RepositoryVersion::V4 => Ok(()),
            _ => Err(RepoError::Refused(format!("`{}` is a version 3 repository, which cannot {to}", self.name()))),
        }
    }
}
