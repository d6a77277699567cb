//! The operations that describe the repository, a publisher or a package.

use std::io;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, ByteSize, FmriPattern, Kind, Publisher};
use fatpkg_repo::{Content, Property, PropertyValue};
use serde_json::{Map, Value, json};

use crate::depot::Depot;
use crate::http_error::{HttpError, HttpResult};
use crate::operation::Call;

const P5I: &str = "application/vnd.pkg5.info";
/// `info` shows this much of a package's licences.
const LICENSE_BYTES: usize = 1 << 20;

/// An answer that caches must ask about each time.
pub(crate) fn uncached(content_type: &'static str, body: String) -> Response {
    ([(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-cache")], body).into_response()
}

pub(crate) fn plain(text: String) -> Response {
    uncached("text/plain; charset=utf-8", text)
}

fn to_json(value: PropertyValue) -> Value {
    match value {
        PropertyValue::Unset => Value::Null,
        PropertyValue::Text(text) => text.into(),
        PropertyValue::List(values) => values.into(),
    }
}

fn publisher_entry(depot: &Depot, publisher: &Publisher, packages: &[String]) -> HttpResult<Value> {
    let (mut alias, mut repository) = (Value::Null, Map::new());
    for Property { section, name, value } in depot.repository.publisher_properties(publisher)? {
        let value = to_json(value);
        match (section.as_str(), name.as_str()) {
            ("publisher", "alias") => alias = value,
            ("repository", "refresh-seconds") => {
                repository
                    .insert("refresh_seconds".into(), value.as_str().and_then(|it| it.parse::<u64>().ok()).into());
            }
            ("repository", _) => drop(repository.insert(name.replace('-', "_"), value)),
            _ => {}
        }
    }
    let is_blank = |value: &Value| [Value::Null, json!(""), json!([]), json!("core")].contains(value);
    let repositories = if repository.values().all(is_blank) { Vec::new() } else { vec![repository] };
    Ok(json!({"alias": alias, "name": publisher, "packages": packages, "repositories": repositories}))
}

fn p5i_file(publishers: Vec<Value>) -> Response {
    uncached(P5I, format!("{:#}\n", json!({"packages": [], "publishers": publishers, "version": 1})))
}

pub(crate) fn publishers(depot: &Depot, call: &Call) -> HttpResult {
    let publishers = depot.scope(call.publisher.as_ref())?;
    publishers.iter().map(|publisher| publisher_entry(depot, publisher, &[])).collect::<HttpResult<_>>().map(p5i_file)
}

pub(crate) fn p5i(depot: &Depot, call: &Call) -> HttpResult {
    let wanted = call.argument.strip_suffix(".p5i").unwrap_or(&call.argument);
    let pattern: FmriPattern = wanted.parse()?;
    if pattern.has_wildcards() && pattern.version().is_none() {
        return p5i_of_all(depot, call, &pattern);
    }
    let (fmri, _) = depot.resolve(call.publisher.as_ref(), wanted)?;
    let name = match fmri.version() {
        Some(version) if wanted.contains('@') => [format!("{}@{version}", fmri.name())],
        _ => [fmri.name().to_owned()],
    };
    fmri.publisher()
        .iter()
        .map(|publisher| publisher_entry(depot, publisher, &name))
        .collect::<HttpResult<_>>()
        .map(p5i_file)
}

/// Every name that a pattern matches, under each publisher that has any.
fn p5i_of_all(depot: &Depot, call: &Call, pattern: &FmriPattern) -> HttpResult {
    let mut entries = Vec::new();
    for publisher in depot.scope(pattern.publisher().or(call.publisher.as_ref()))? {
        let catalogs = depot.catalogs(Some(&publisher))?;
        let matching = catalogs.iter().flat_map(|catalog| catalog.iter()).filter(|it| pattern.matches(&it.fmri));
        let mut names: Vec<String> = matching.map(|package| package.fmri.name().to_owned()).collect();
        names.dedup();
        if !names.is_empty() {
            entries.push(publisher_entry(depot, &publisher, &names)?);
        }
    }
    if entries.is_empty() {
        return Err(HttpError::not_found(format!("this depot has no package `{pattern}`")));
    }
    Ok(p5i_file(entries))
}

pub(crate) fn status(depot: &Depot) -> HttpResult {
    let (mut configuration, mut publishers) = (json!({"publisher": {"prefix": null}}), Map::new());
    for Property { section, name, value } in depot.repository.properties()? {
        configuration[section][name] = to_json(value);
    }
    for publisher in depot.publishers()?.iter() {
        let catalog = depot.repository.catalog_status(publisher)?;
        let entry = json!({
            "last-catalog-update": catalog.updated.replace(['-', ':'], ""),
            "package-count": catalog.packages,
            "package-version-count": catalog.versions,
            "status": "online",
        });
        publishers.insert(publisher.to_string(), entry);
    }
    let version = configuration["repository"]["version"].as_str().and_then(|it| it.parse().ok()).unwrap_or(4);
    let repository =
        json!({"configuration": configuration, "publishers": publishers, "status": "online", "version": version});
    Ok(uncached("application/json; charset=utf-8", format!("{:#}\n", json!({"repository": repository, "version": 1}))))
}

/// The sum of an attribute such as `pkg.size`.
pub(crate) fn total<'a>(actions: impl IntoIterator<Item = &'a Action>, attribute: &str) -> u64 {
    actions.into_iter().filter_map(|action| action.get(attribute)?.parse().ok()).fold(0, u64::saturating_add)
}

pub(crate) fn human_size(bytes: u64) -> String {
    format!("{:.1}", ByteSize(bytes))
}

pub(crate) fn info(depot: &Depot, call: &Call) -> HttpResult {
    let (fmri, _) = match depot.resolve(call.publisher.as_ref(), &call.argument) {
        // pkg5 wants a version here, and so takes this for a malformed request.
        Err(error) if error.status == StatusCode::NOT_FOUND && !call.argument.contains('@') => {
            return Err(HttpError { status: StatusCode::BAD_REQUEST, ..error });
        }
        resolved => resolved?,
    };
    let manifest = depot.repository.manifest(&fmri, None)?;
    let mut text = String::new();
    let mut field = |name: &str, value: &str| text += &format!("{name:>15}: {value}\n");
    field("Name", fmri.name());
    field("Summary", manifest.setting(setting::SUMMARY).or(manifest.setting(setting::OLD_SUMMARY)).unwrap_or_default());
    field("Publisher", fmri.publisher().map_or("", Publisher::as_str));
    if let Some(version) = fmri.version() {
        let human = manifest.setting(setting::HUMAN_VERSION).filter(|it| *it != version.release());
        field("Version", &format!("{}{}", version.release(), human.map(|it| format!(" ({it})")).unwrap_or_default()));
        field("Build Release", version.build());
        field("Branch", version.branch().unwrap_or("None"));
        let time = version.timestamp().and_then(|time| jiff::Timestamp::from_second(time.unix()).ok());
        field("Packaging Date", &time.map(|it| it.strftime("%a %b %e %T %Y").to_string()).unwrap_or_default());
    }
    field("Size", &format!("{:#}", ByteSize(total(&manifest.actions, attr::SIZE))));
    field("Compressed Size", &format!("{:#}", ByteSize(total(&manifest.actions, attr::CSIZE))));
    field("FMRI", &fmri.to_string());

    text += "\nLicense:\n";
    let mut room = LICENSE_BYTES;
    for (action, publisher) in manifest.of_kind(Kind::License).zip(fmri.publisher().into_iter().cycle()) {
        let mut out = io::Cursor::new(vec![0; room.min(total([action], attr::SIZE) as usize)]);
        if let Ok(content) = Content::try_from(action)
            && depot.repository.unpack(publisher, &content, &mut out, "").is_ok()
        {
            room -= out.get_ref().len();
            text += &String::from_utf8_lossy(out.get_ref());
        } else {
            text += &format!("({} cannot be shown)\n", action.key());
        }
    }
    Ok(plain(text))
}
