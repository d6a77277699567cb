//! Checks of a package's settings, and of what it says twice.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::attr::setting::CLASSIFICATION;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Action, DependKind, Fmri, Kind};

use crate::depend::{SMF_FMRI, is_service_manifest};
use crate::lint::finding::Level;
use crate::lint::overlap::{Claim, under};
use crate::lint::report::{LINTED, Report};

/// Only pkglint reads this attribute.
const FILE_TYPE: &str = "pkg.filetype";
const CONSOLIDATION: &str = "org.opensolaris.consolidation";
const CLASSIFICATION_SCHEME: &str = "org.opensolaris.category.2008:";

pub(super) fn distribution_settings(report: &mut Report<'_>) {
    for name in [CONSOLIDATION, CLASSIFICATION] {
        if !report.package.is_gone() && report.package.setting(name).is_none() {
            report.warning(".1", None, format!("{name} is not set"));
        }
    }
}

pub(super) fn one_consolidation(report: &mut Report<'_>) {
    let settings = report.package.manifest.actions.iter().filter(|action| action.sets(CONSOLIDATION));
    let mut values = settings.flat_map(|action| action.values(attr::VALUE).map(move |value| (action, value)));
    let first = values.next().map(|(_, value)| value);
    if let Some((second, _)) = values.find(|(_, value)| Some(*value) != first) {
        report.error(".1", second, format!("{CONSOLIDATION} has more than one value"));
    }
}

pub(super) fn variants(report: &mut Report<'_>) {
    let package = report.package;
    if !report.index.config.checks_publication {
        return;
    }
    let mut seen = BTreeSet::new();
    for action in &package.manifest.actions {
        for (name, value) in action.variant_tags().filter(|(name, _)| !name.starts_with("variant.debug")) {
            let (case, what) = match package.variants.get(name) {
                None => (".1", format!("the package does not set {name}")),
                Some(values) if values.contains(value) => continue,
                Some(_) => (".2", format!("the package's {name} does not list `{value}`")),
            };
            if !report.is_waived(case, action) && seen.insert(what.clone()) {
                report.error(case, action, what);
            }
        }
    }
    let is_elf = |action: &&Action| action.has(attr::ELFARCH) || action.get(FILE_TYPE) == Some("elf");
    let elf = package.manifest.actions.iter().filter(is_elf).find(|action| !report.is_waived(".3", action));
    if let Some(action) = elf
        && !package.variants.contains_key(setting::ARCH)
    {
        report.error(
            ".3",
            action,
            format!("{} is an ELF file, but the package does not set variant.arch", action.key()),
        );
    }
}

pub(super) fn leaf_name(report: &mut Report<'_>) {
    let (package, leaf) = (report.package, report.package.leaf_name());
    let sharing = report.index.by_leaf_name.get(leaf).into_iter().flatten().map(|other| other.fmri.name());
    let others: Vec<&str> = sharing.filter(|name| *name != package.fmri.name()).collect();
    if !package.is_gone() && !others.is_empty() {
        report.warning("", None, format!("`{leaf}` also ends the name of {}", others.join(", ")));
    }
}

/// Reports each action that can be installed beside an earlier one with the same key, where `repeats` agrees.
fn repeated<'a>(
    report: &mut Report<'a>,
    case: &str,
    keyed: impl Iterator<Item = (String, &'a Action)>,
    repeats: impl Fn(&Action, &Action) -> bool,
) {
    let (package, mut seen) = (report.package, BTreeMap::<String, Vec<Claim<'a>>>::new());
    for (key, action) in keyed {
        if report.is_waived(case, action) {
            continue;
        }
        let (own, earlier) = (Claim { package, action }, seen.entry(key.clone()).or_default());
        let mut conflicting = earlier.iter().filter(|other| !other.is(action) && repeats(action, other.action));
        if let Some((other, tags)) = conflicting.find_map(|other| Some((other, own.overlap(*other)?))) {
            report.error(
                case,
                action,
                format!("{} {key} repeats {}{}", action.kind(), other.place(package), under(&tags)),
            );
        }
        earlier.push(own);
    }
}

fn target_names(action: &Action) -> BTreeSet<String> {
    action
        .values(attr::FMRI)
        .map(|text| text.parse::<Fmri>().map_or_else(|_| text.into(), |it| it.name().into()))
        .collect()
}

pub(super) fn repeated_dependencies(report: &mut Report<'_>) {
    let is_choice =
        |action: &Action| matches!(action.depend_kind(), Some(DependKind::RequireAny | DependKind::GroupAny));
    let required = report
        .package
        .manifest
        .of_kind(Kind::Depend)
        .filter(|it| it.depend_kind() == Some(DependKind::Require) || is_choice(it));
    let keyed = required.flat_map(|action| target_names(action).into_iter().map(move |name| (name, action)));
    repeated(report, ".2", keyed, |a, b| !is_choice(a) || !is_choice(b) || target_names(a) == target_names(b));
}

fn repeated_keys(report: &mut Report<'_>, kind: Kind) {
    let keyed = report.package.manifest.of_kind(kind).map(|action| (action.key().to_owned(), action));
    repeated(report, "", keyed, |_, _| true);
}

pub(super) fn repeated_settings(report: &mut Report<'_>) {
    repeated_keys(report, Kind::Set);
}

pub(super) fn repeated_licenses(report: &mut Report<'_>) {
    repeated_keys(report, Kind::License);
}

pub(super) fn waivers(report: &mut Report<'_>) {
    for action in report.package.manifest.of_kind(Kind::Set).filter(|action| action.key().starts_with(LINTED)) {
        let message = format!("the package sets {}={}", action.key(), action.get(attr::VALUE).unwrap_or_default());
        report.add_unwaived(Level::Info, "", Some(action), message);
    }
}

pub(super) fn classification(report: &mut Report<'_>) {
    let Some(action) = report.package.setting(CLASSIFICATION) else { return };
    let known = match report.index.config.categories() {
        Some(Err(fault)) => return report.error(".1", action, format!("{CLASSIFICATION} cannot be checked: {fault}")),
        known => known.and_then(|known| known.as_ref().ok()),
    };
    for value in action.values(attr::VALUE) {
        let parts = value.strip_prefix(CLASSIFICATION_SCHEME).map(|rest| rest.split_once('/'));
        let (case, fault) = match (parts, known) {
            (None, _) => (".2", format!("does not start with {CLASSIFICATION_SCHEME}")),
            (Some(None), _) => (".3", "does not end with SECTION/CATEGORY".to_owned()),
            (Some(Some(_)), None) => continue,
            (Some(Some((section, category))), Some(known)) => match known.get(section) {
                None => {
                    (".4", format!("has an unknown section{}", suggestion(section, known.keys().map(String::as_str))))
                }
                Some(None) => (".5", "is in a section that has no categories".to_owned()),
                Some(Some(categories)) if categories.iter().any(|each| each == category) => continue,
                Some(Some(categories)) => {
                    (".6", format!("has an unknown category; there are {}", categories.join(", ")))
                }
            },
        };
        report.error(case, action, format!("the classification `{value}` {fault}"));
    }
}

pub(super) fn description(report: &mut Report<'_>) {
    let [description, summary] = [setting::DESCRIPTION, setting::SUMMARY].map(|name| report.package.setting(name));
    for (case, action) in [(".1", description), (".3", summary)] {
        if let Some(action) = action.filter(|action| action.get(attr::VALUE) == Some("")) {
            report.warning(case, action, format!("{} is empty", action.key()));
        }
    }
    let [long, short] = [description, summary].map(|action| action.and_then(|action| action.get(attr::VALUE)));
    if long == short && long.is_some_and(|text| !text.is_empty()) {
        report.warning(".2", summary, "pkg.description only repeats pkg.summary");
    }
}

pub(super) fn summary(report: &mut Report<'_>) {
    if !report.package.is_gone() && report.package.setting(setting::SUMMARY).is_none() {
        report.error(".2", None, "pkg.summary is not set");
    }
}

pub(super) fn services(report: &mut Report<'_>) {
    let manifest = report.package.manifest.of_kind(Kind::File).find(|it| is_service_manifest(it.key()));
    if let Some(action) = manifest
        && report.package.setting(SMF_FMRI).is_none()
    {
        let message = format!("{} declares services, but org.opensolaris.smf.fmri is not set", action.key());
        report.warning("", action, message);
    }
}
