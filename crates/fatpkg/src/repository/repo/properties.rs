//! `repo get` and `repo set`

use fatpkg_repo::{Property, PropertyValue};
use serde_json::{Value, json};

use super::{Context, Scope, worse};
use crate::input::assignment;
use crate::listing::{Column, Listing};
use crate::ui::Outcome;

#[derive(clap::Args)]
pub(super) struct Get {
    #[command(flatten)]
    listing: Listing,
    /// The properties to show [default: all]
    #[arg(value_name = "SECTION/NAME")]
    names: Vec<String>,
    #[command(flatten)]
    scope: Scope,
}

/// A value as a shell would take it back.
fn shell_text(value: &PropertyValue) -> String {
    let escaped = |text: &String| {
        let escape = |c| ";&()|^<>\\\"'` \t\n".contains(c).then_some('\\').into_iter().chain([c]);
        if text.is_empty() { "\"\"".to_owned() } else { text.chars().flat_map(escape).collect() }
    };
    match value {
        PropertyValue::Unset => String::new(),
        PropertyValue::Text(text) => escaped(text),
        PropertyValue::List(values) => format!("({})", values.iter().map(escaped).collect::<Vec<_>>().join(" ")),
    }
}

fn is_named(property: &Property, name: &str) -> bool {
    format!("{}/{}", property.section, property.name).replace('_', "-") == name.replace('_', "-")
}

pub(super) fn get(args: &Get, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, publishers, outcome) = context.open_scope(&args.scope)?;
    let by_publisher = !args.scope.publishers.named.is_empty();
    let mut found = Vec::new();
    if by_publisher {
        for publisher in &publishers {
            found.extend(repository.publisher_properties(publisher)?.into_iter().map(|it| (Some(publisher), it)));
        }
    } else {
        found.extend(repository.properties()?.into_iter().map(|property| (None, property)));
    }
    found.retain(|(_, property)| args.names.is_empty() || args.names.iter().any(|name| is_named(property, name)));
    found.sort_by(|(a, x), (b, y)| (a, &x.section, &x.name).cmp(&(b, &y.section, &y.name)));
    let unknown: Vec<_> = args.names.iter().filter(|name| !found.iter().any(|it| is_named(&it.1, name))).collect();

    let as_json = found.iter().map(|(publisher, Property { section, name, value })| {
        let value: Value = match value {
            PropertyValue::Unset => "".into(),
            PropertyValue::Text(text) => text.as_str().into(),
            PropertyValue::List(values) => values.as_slice().into(),
        };
        let mut object = json!({"section": section, "property": name, "value": value});
        publisher.iter().for_each(|publisher| object["publisher"] = json!(publisher));
        object
    });
    if (unknown.is_empty() || !found.is_empty()) && !args.listing.print_json(context.ui, || as_json.collect()) {
        let columns = ["PUBLISHER", "SECTION", "PROPERTY", "VALUE"].map(|heading| Column(heading, heading, 0));
        let rows = found.iter().map(|(publisher, Property { section, name, value })| {
            let cells = [section.clone(), name.clone(), shell_text(value)];
            publisher.map(ToString::to_string).into_iter().chain(cells).collect()
        });
        args.listing.print(context.ui, &columns[usize::from(!by_publisher)..], &rows.collect::<Vec<_>>());
    }
    unknown.iter().for_each(|name| context.ui.complain(format_args!("there is no property `{name}`")));
    Ok(worse(Outcome::of(found.len(), unknown.len()), outcome))
}

#[derive(clap::Args)]
pub(super) struct Set {
    /// An empty value clears a property, and `(A B)` is a list
    #[arg(required = true, value_name = "SECTION/NAME=VALUE", value_parser = property)]
    properties: Vec<Property>,
    #[command(flatten)]
    scope: Scope,
}

fn property(text: &str) -> Result<Property, String> {
    let (name, value) = assignment(text)?;
    let (section, name) = name.split_once('/').ok_or("expected SECTION/NAME=VALUE")?;
    let value = match value.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
        Some(list) => PropertyValue::List(shlex::split(list).ok_or("a quote in the list is not closed")?),
        None if value.is_empty() => PropertyValue::Unset,
        None => PropertyValue::Text(value),
    };
    Ok(Property { section: section.into(), name: name.into(), value })
}

pub(super) fn set(args: &Set, context: &Context<'_>) -> miette::Result<Outcome> {
    let (repository, chosen) = (context.open(&args.scope.target)?, &args.scope.publishers);
    if chosen.named.is_empty() {
        repository.set_properties(&args.properties)?;
        return Ok(Outcome::Done);
    }
    let publishers = if chosen.includes_all() { repository.publishers()? } else { chosen.named.clone() };
    miette::ensure!(!publishers.is_empty(), "`{}` has no publishers", repository.name());
    repository.set_properties_of_each(&publishers, &args.properties)?;
    Ok(Outcome::Done)
}
