//! The list of checks.

mod actions;
mod duplicates;
mod flavors;
mod packages;
mod renames;

use fatpkg_manifest::Action;

use super::config::Config;
use super::families::FAMILIES;
use super::report::Report;

#[derive(Clone, Copy, Debug)]
enum Run {
    Package(fn(&mut Report<'_>)),
    Action(for<'a> fn(&mut Report<'a>, &'a Action)),
}

/// One check.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    /// Its id, which starts the ids of its findings.
    pub id: &'static str,
    /// What it demands.
    pub description: &'static str,
    method: &'static str,
    run: Run,
}

const fn on_package(
    id: &'static str,
    method: &'static str,
    run: fn(&mut Report<'_>),
    description: &'static str,
) -> Check {
    Check { id, description, method, run: Run::Package(run) }
}

const fn on_action(
    id: &'static str,
    method: &'static str,
    run: for<'a> fn(&mut Report<'a>, &'a Action),
    description: &'static str,
) -> Check {
    Check { id, description, method, run: Run::Action(run) }
}

#[rustfmt::skip]
static CHECKS: [Check; 46] = [
    on_action("fatpkg.collision001", "", duplicates::collision, "No variants and flavor select two rival actions."),
    on_package("fatpkg.flavor001", "", flavors::choosable, "Some machine chooses each flavor."),
    on_package("fatpkg.flavor002", "", flavors::ties, "No two flavors always tie."),
    on_package("fatpkg.flavor003", "", flavors::declared, "Flavors are well formed and declared."),
    on_action("fatpkg.spelling001", "", actions::spelling, "No attribute is a near miss of a known one."),
    on_action("fatpkg.variant001", "", actions::variant_values, "Each variant tag has a declared value."),
    on_package("opensolaris.manifest001", "missing_attrs", packages::distribution_settings, "A consolidation and a classification are set."),
    on_package("opensolaris.manifest005", "attrs_multiple_values", packages::one_consolidation, "There is only one consolidation."),
    on_action("pkglint.action001", "underscores", actions::underscores, "Attribute names have no underscores."),
    on_action("pkglint.action002", "unusual_perms", actions::mode, "Modes are valid and ordinary."),
    on_action("pkglint.action003", "legacy", renames::legacy, "Legacy actions are complete, and renames lead back to them."),
    on_package("pkglint.action004", "unknown", actions::unknown, "No action has the type `unknown`."),
    on_action("pkglint.action005", "dep_obsolete", renames::required, "Required packages exist and are not obsolete."),
    on_action("pkglint.action006", "valid_fmri", actions::fmris, "FMRIs are well formed."),
    on_action("pkglint.action007", "license", actions::license_path, "Licenses have no path."),
    on_action("pkglint.action008", "linted", actions::waivers, "Actions with pkg.linted are pointed out."),
    on_action("pkglint.action009", "validate", actions::publishable, "Actions can be published."),
    on_action("pkglint.action010", "username_format", actions::user_name, "User names are portable."),
    on_action("pkglint.action011", "version_incorporate", actions::incorporation, "Incorporations name a version."),
    on_action("pkglint.action012", "facet_value", actions::facet_values, "Facet tags are true, false or all."),
    on_action("pkglint.action013", "supported_pkg_actuator", actions::actuator, "Package actuators are known and well formed."),
    on_action("pkglint.action014", "arch64", actions::word_size, "Programs are 64-bit."),
    on_action("pkglint.dupaction001", "duplicate_paths", duplicates::paths, "A file's path is delivered once."),
    on_action("pkglint.dupaction002", "duplicate_drivers", duplicates::drivers, "A driver is delivered once."),
    on_action("pkglint.dupaction003", "duplicate_usernames", duplicates::user_names, "A user name is delivered once."),
    on_action("pkglint.dupaction004", "duplicate_uids", duplicates::user_ids, "A uid is delivered once."),
    on_action("pkglint.dupaction005", "duplicate_groupnames", duplicates::group_names, "A group name is delivered once."),
    on_action("pkglint.dupaction006", "duplicate_gids", duplicates::group_ids, "A gid is delivered once."),
    on_action("pkglint.dupaction007", "duplicate_refcount_path_attrs", duplicates::shared, "Shared directories and links agree."),
    on_action("pkglint.dupaction008", "duplicate_path_types", duplicates::path_types, "A path has one type of action."),
    on_action("pkglint.dupaction009", "overlays", duplicates::overlays, "Overlays pair up."),
    on_action("pkglint.dupaction010", "mediated_links", duplicates::mediators, "Links at one path have one mediator."),
    on_action("pkglint.dupaction011", "dir_parents", duplicates::parents, "A path's parent is a directory."),
    on_action("pkglint.dupaction015", "duplicate_legacy", duplicates::legacy_names, "A legacy package is delivered once."),
    on_package("pkglint.manifest001", "obsoletion", renames::obsolete, "Obsolete packages are empty and not needed."),
    on_package("pkglint.manifest002", "renames", renames::renamed, "Renamed packages lead to a live one."),
    on_package("pkglint.manifest003", "variants", packages::variants, "Variants are declared."),
    on_package("pkglint.manifest004", "naming", packages::leaf_name, "The last part of a name is unique."),
    on_package("pkglint.manifest005", "duplicate_deps", packages::repeated_dependencies, "A package is required once."),
    on_package("pkglint.manifest006", "duplicate_sets", packages::repeated_settings, "An attribute is set once."),
    on_package("pkglint.manifest007", "linted", packages::waivers, "Packages with pkg.linted are pointed out."),
    on_package("pkglint.manifest008", "info_classification", packages::classification, "info.classification names a known category."),
    on_package("pkglint.manifest009", "bogus_description", packages::description, "Summary and description say something, and differ."),
    on_package("pkglint.manifest010", "missing_attrs", packages::summary, "There is a summary."),
    on_package("pkglint.manifest011", "missing_smf_fmri", packages::services, "Packages with SMF manifests list their services."),
    on_package("pkglint.manifest016", "duplicate_licenses", packages::repeated_licenses, "A license is named once."),
];

impl Check {
    /// Every check, in order of id.
    pub fn all() -> &'static [Self] {
        &CHECKS
    }

    pub(super) fn run(&self, report: &mut Report<'_>) {
        report.check = self.id;
        match self.run {
            Run::Package(run) => run(report),
            Run::Action(run) => {
                for action in &report.package.manifest.actions {
                    run(report, action);
                }
            }
        }
    }

    /// The name of pkglint's method for it, by which a configuration can exclude it; for fatpkg's own, the id.
    pub fn method(&self) -> String {
        let family = FAMILIES.iter().find(|(prefix, ..)| self.id.starts_with(prefix));
        family.map_or_else(|| self.id.to_owned(), |(_, module, class)| format!("{module}.{class}.{}", self.method))
    }
}

impl Config {
    /// Whether `pkglint.exclude` names a check: by its id, or by pkglint's module, class or method for it.
    pub fn excludes(&self, check: &Check) -> bool {
        let method = check.method();
        self.get("pkglint.exclude").unwrap_or_default().split_whitespace().any(|name| {
            name == check.id || method.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        })
    }
}
