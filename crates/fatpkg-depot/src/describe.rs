//! The operations that describe the repository, a publisher or a package.

use std::io;

use axum::http::header;
use axum::response::{IntoResponse, Response};
use fatpkg_manifest::{Action, Kind, Publisher};
use fatpkg_repo::{Content, Property, PropertyValue};
use serde_json::{Map, Value, json};

use crate::depot::Depot;
use crate::failure::Answer;
use crate::operation::Call;

const P5I: &str = "application/vnd.pkg5.info";
/// `info` shows this much of a package's licences.
const LICENSE_BYTES: usize = 1 << 20;

/// An answer that caches must ask about each time.
pub(crate) fn fresh(content_type: &'static str, body: String) -> Response {
    ([(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-cache")], body).into_response()
}

pub(crate) fn plain(text: String) -> Response {
    fresh("text/plain; charset=utf-8", text)
}

fn to_json(value: PropertyValue) -> Value {
    match value {
        PropertyValue::Unset => Value::Null,
        PropertyValue::Text(text) => text.into(),
        PropertyValue::List(values) => values.into(),
    }
}

fn publisher_entry(depot: &Depot, publisher: &Publisher, packages: &[String]) -> Answer<Value> {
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
    let repositories = Vec::from_iter((!repository.values().all(is_blank)).then_some(repository));
    Ok(json!({"alias": alias, "name": publisher, "packages": packages, "repositories": repositories}))
}

fn p5i_file(publishers: Vec<Value>) -> Response {
    fresh(P5I, format!("{:#}\n", json!({"packages": [], "publishers": publishers, "version": 1})))
}

pub(crate) fn publishers(depot: &Depot, call: &Call) -> Answer {
    let publishers = depot.scope(call.publisher.as_ref())?;
    publishers.iter().map(|publisher| publisher_entry(depot, publisher, &[])).collect::<Answer<_>>().map(p5i_file)
}

pub(crate) fn p5i(depot: &Depot, call: &Call) -> Answer {
    let wanted = call.argument.strip_suffix(".p5i").unwrap_or(&call.argument);
    let (fmri, _) = depot.resolve(call.publisher.as_ref(), wanted)?;
    let version = fmri.version().filter(|_| wanted.contains('@'));
    let name = [version.map_or_else(|| fmri.name().to_owned(), |version| format!("{}@{version}", fmri.name()))];
    fmri.publisher()
        .iter()
        .map(|publisher| publisher_entry(depot, publisher, &name))
        .collect::<Answer<_>>()
        .map(p5i_file)
}

pub(crate) fn status(depot: &Depot) -> Answer {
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
    Ok(fresh("application/json; charset=utf-8", format!("{:#}\n", json!({"repository": repository, "version": 1}))))
}

/// The sum of an attribute such as `pkg.size`.
pub(crate) fn total<'a>(actions: impl IntoIterator<Item = &'a Action>, attribute: &str) -> u64 {
    actions.into_iter().filter_map(|action| action.get(attribute)?.parse().ok()).fold(0, u64::saturating_add)
}

pub(crate) fn human_size(bytes: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / 1024_f64.powi(power as i32), units[power as usize]),
    }
}

pub(crate) fn info(depot: &Depot, call: &Call) -> Answer {
    let (fmri, _) = depot.resolve(call.publisher.as_ref(), &call.argument)?;
    let manifest = depot.repository.manifest(&fmri, None)?;
    let mut text = String::new();
    let mut field = |name: &str, value: &str| text += &format!("{name:>15}: {value}\n");
    field("Name", fmri.name());
    field("Summary", manifest.setting("pkg.summary").or(manifest.setting("description")).unwrap_or_default());
    field("Publisher", fmri.publisher().map_or("", Publisher::as_str));
    if let Some(version) = fmri.version() {
        let human = manifest.setting("pkg.human-version").filter(|it| *it != version.release());
        field("Version", &format!("{}{}", version.release(), human.map(|it| format!(" ({it})")).unwrap_or_default()));
        field("Build Release", version.build());
        field("Branch", version.branch().unwrap_or("None"));
        let time = version.timestamp().and_then(|time| jiff::Timestamp::from_second(time.unix()).ok());
        field("Packaging Date", &time.map(|it| it.strftime("%a %b %e %T %Y").to_string()).unwrap_or_default());
    }
    field("Size", &human_size(total(&manifest.actions, "pkg.size")));
    field("Compressed Size", &human_size(total(&manifest.actions, "pkg.csize")));
    field("FMRI", &fmri.to_string());

    text += "\nLicense:\n";
    let mut room = LICENSE_BYTES;
    for (action, publisher) in manifest.of_kind(Kind::License).zip(fmri.publisher().into_iter().cycle()) {
        let mut out = io::Cursor::new(vec![0; room.min(total([action], "pkg.size") as usize)]);
        let unpack = |content| depot.repository.unpack(publisher, &content, &mut out, "").is_ok();
        if Content::try_from(action).is_ok_and(unpack) {
            room -= out.get_ref().len();
            text += &String::from_utf8_lossy(out.get_ref());
        } else {
            text += &format!("({} cannot be shown)\n", action.key());
        }
    }
    Ok(plain(text))
}
