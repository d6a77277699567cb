//! The order of actions, of their attributes, and of a driver's aliases.

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Kind};

use super::options::Style;

/// An action with what moves along with it.
pub(super) struct Entry {
    pub(super) comments: Vec<String>,
    /// The macro in front of the action.
    pub(super) prefix: String,
    pub(super) action: Action,
}

/// Orders the values of each attribute. This comes before actions are compared, or a second run would move them.
pub(super) fn sort_values(action: &mut Action, style: Style) {
    let attributes: Vec<(&str, &str)> = action.attributes().collect();
    let lists = attributes.chunk_by(|a, b| a.0 == b.0).filter(|run| run.len() > 1);
    let lists: Vec<(String, Vec<String>)> =
        lists.map(|run| (run[0].0.to_owned(), run.iter().map(|(_, value)| (*value).to_owned()).collect())).collect();
    for (name, mut values) in lists {
        match name.as_str() {
            attr::ALIAS if style == Style::V2 => values.sort_by_cached_key(|alias| alias_key(alias)),
            _ => values.sort_unstable(),
        }
        action.remove(&name);
        for value in values.iter() {
            action.add(&name, value);
        }
    }
}

pub(super) fn sort(entries: &mut [Entry], style: Style) {
    let is_v2 = style == Style::V2;
    let mut licenses = entries.iter().map(|entry| &entry.action).filter(|action| action.kind() == Kind::License);
    let licenses_go_by_path = is_v2 && licenses.all(|action| action.has(attr::PATH));
    entries.sort_by_cached_key(|Entry { action, .. }| {
        let kind = action.kind();
        let section = match kind {
            Kind::Set => 1,
            Kind::Driver | Kind::Group | Kind::User if is_v2 => 3,
            Kind::Legacy | Kind::License if is_v2 => 4,
            Kind::Depend => 5,
            _ => 2,
        };
        let subsection = if is_v2 && kind.has_path() { "" } else { kind.name() };
        let key = if kind == Kind::License && licenses_go_by_path { attr::PATH } else { kind.key_attribute() };
        let mut keys: Vec<String> = action.values(key).map(str::to_owned).collect();
        if keys.len() > 1 {
            // Alternatives come after single packages; in v1, where a `[` would.
            keys.insert(0, if is_v2 { char::MAX } else { '[' }.into());
        }
        if is_v2 && kind == Kind::Depend {
            keys.splice(0..0, action.get(attr::TYPE).map(str::to_owned));
        } else if is_v2 && kind.is_link() {
            keys.extend(action.get(attr::TARGET).map(str::to_owned));
        }
        (section, subsection, setting_rank(action, style), keys, action.to_string())
    });
}

fn setting_rank(action: &Action, style: Style) -> u8 {
    match (action.kind(), action.key(), style) {
        (Kind::Set, setting::FMRI, _) => 0,
        (Kind::Set, setting::SUMMARY, Style::V2) => 1,
        (Kind::Set, setting::DESCRIPTION, Style::V2) => 2,
        (Kind::Set, name, _) if name.starts_with("pkg.") => 3,
        _ => 4,
    }
}

/// Attributes of one rank go by name.
pub(super) fn attribute_rank(kind: Kind, name: &str, is_list: bool, style: Style) -> usize {
    let leading: &[&[&str]] = match (style, kind) {
        (Style::V1, _) | (_, Kind::User) => &[],
        (_, Kind::Depend) => &[&[attr::TYPE], &[attr::FMRI]],
        (_, Kind::Driver) => &[
            &[],
            &[attr::PERMS],
            &[attr::CLONE_PERMS],
            &[attr::PRIVS],
            &[attr::POLICY],
            &[attr::DEVLINK],
            &[attr::ALIAS],
        ],
        _ => &[&[], &[attr::OWNER, attr::TARGET], &[attr::GROUP], &[attr::MODE]],
    };
    match leading.iter().position(|names| names.contains(&name)) {
        _ if attr::is_variant(name) => 7,
        _ if attr::is_facet(name) => 6,
        _ if is_list => 5,
        Some(rank) => rank,
        None if name == kind.key_attribute() => 0,
        None => 4,
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum AliasPart {
    Number(u128),
    Text(String),
}

/// Where one bus name starts another, the longer comes first.
const BUSES: [&str; 12] =
    ["firewire", "pccard", "pciexclass", "pciclass", "pciex", "pcie", "pci", "pnpPNP", "usbia", "usbif", "usbi", "usb"];

/// Orders `pci8086,100` before `pci8086,1000` and after `pci8086,ff`.
fn alias_key(alias: &str) -> Vec<AliasPart> {
    let Some(bus) = BUSES.into_iter().find(|bus| alias.starts_with(bus)) else {
        return vec![AliasPart::Text(alias.to_owned())];
    };
    let part = |text: &str| match u128::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16) {
        Ok(number) => AliasPart::Number(number),
        Err(_) => AliasPart::Text(text.to_owned()),
    };
    [AliasPart::Text(bus.to_owned())].into_iter().chain(alias.replace(bus, "").split([',', '.']).map(part)).collect()
}
