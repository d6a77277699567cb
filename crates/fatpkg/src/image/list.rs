//! `fatpkg list`

use std::collections::BTreeSet;

use fatpkg_image::{Image, Listed, View};
use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::{FmriPattern, Version};
use fatpkg_repo::Location;

use super::refresh;
use super::show_plan::bracketed;
use super::target::Target;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
pub(crate) struct List {
    /// Also the newest version that could be installed of every other package
    #[arg(short = 'a', group = "view")]
    available: bool,
    /// With -a, every version for every variant
    #[arg(short = 'f')]
    every_version: bool,
    /// The newest version of every package, whatever is installed
    #[arg(short = 'n', group = "view")]
    newest: bool,
    /// Installed packages that have newer versions
    #[arg(short = 'u', group = "view", conflicts_with = "sources")]
    upgradable: bool,
    /// Only versions that are not installed, obsolete or renamed; implies -n unless -a is given
    #[arg(short = 'i')]
    installable: bool,
    /// Only packages that were asked for by name
    #[arg(short = 'm')]
    manual: bool,
    /// Only packages that came as dependencies
    #[arg(short = 'M', conflicts_with = "manual")]
    automatic: bool,
    /// Only installed packages that nothing depends on
    #[arg(short = 'r')]
    removable: bool,
    /// As -r, and also those that only optional dependencies name, which are flagged S
    #[arg(short = 'R')]
    all_removable: bool,
    /// List this repository or archive; implies -a
    #[arg(short = 'g', value_name = "REPOSITORY")]
    sources: Vec<Location>,
    /// Go by the catalogs as they were last read
    #[arg(long)]
    no_refresh: bool,
    /// Show summaries
    #[arg(short = 's', group = "layout")]
    summary: bool,
    /// Show whole FMRIs
    #[arg(short = 'v', group = "layout")]
    verbose: bool,
    /// The columns to show
    #[arg(short = 'o', value_enum, value_delimiter = ',', group = "layout", value_name = "COLUMN")]
    columns: Vec<Field>,
    /// Print nothing, and only give the exit status
    #[arg(short = 'q')]
    quiet: bool,
    #[command(flatten)]
    listing: Listing,
    /// Only these packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Field {
    Branch,
    Flags,
    Flavor,
    Fmri,
    Name,
    Namepub,
    Osrelease,
    Publisher,
    Release,
    Revision,
    Summary,
    Timestamp,
    Version,
}

impl Field {
    fn column(self, args: &List) -> Column<'static> {
        let Column(heading, key, width) = match self {
            Self::Branch => Column("BRANCH", "branch", 0),
            Self::Flags => Column("IFO", "flags", 3),
            Self::Flavor => Column("FLAVOR", "flavor", 0),
            Self::Fmri => Column("FMRI", "fmri", 76),
            Self::Name => Column("NAME", "name", 0),
            Self::Namepub => Column("NAME (PUBLISHER)", "namepub", if args.summary { 55 } else { 49 }),
            Self::Osrelease => Column("OSRELEASE", "osrelease", 0),
            Self::Publisher => Column("PUBLISHER", "publisher", 0),
            Self::Release => Column("RELEASE", "release", 0),
            Self::Revision => Column("REVISION", "revision", 0),
            Self::Summary => Column("SUMMARY", "summary", 0),
            Self::Timestamp => Column("TIMESTAMP", "timestamp", 0),
            Self::Version => Column("VERSION", "version", 26),
        };
        Column(heading, key, if args.columns.is_empty() { width } else { 0 })
    }

    fn cell(self, listed: &Listed, image: &Image) -> String {
        let (fmri, target) = (listed.package.fmri(), image.state().settings.selector().flavor(&listed.flavor));
        let version = |part: fn(&Version) -> String| fmri.version().map(part).unwrap_or_default();
        let first = image.config().publishers.iter().find(|it| it.enabled).map(|it| &it.name);
        match self {
            Self::Branch => version(|it| it.branch().unwrap_or_default().to_owned()),
            Self::Flags => flags(listed, image, false),
            Self::Flavor => listed.flavor.to_string(),
            Self::Fmri => fmri.without_build(),
            Self::Namepub if fmri.publisher() != first => {
                format!("{} ({})", fmri.name(), Self::Publisher.cell(listed, image))
            }
            Self::Name | Self::Namepub => fmri.name().to_owned(),
            Self::Osrelease => version(|it| it.build().to_owned()),
            Self::Publisher => fmri.publisher().map(ToString::to_string).unwrap_or_default(),
            Self::Release => version(|it| it.release().to_owned()),
            Self::Revision => listed.package.lineage().map(|it| it.revision().to_string()).unwrap_or_default(),
            Self::Summary => summary(listed, target).to_owned(),
            Self::Timestamp => version(|it| it.timestamp().map(|time| time.to_string()).unwrap_or_default()),
            Self::Version => version(Version::short),
        }
    }
}

pub(super) fn summary<'a>(listed: &'a Listed, target: fatpkg_manifest::Selector<'_>) -> &'a str {
    [attr::setting::SUMMARY, attr::setting::OLD_SUMMARY]
        .iter()
        .find_map(|name| listed.package.setting(name, target))
        .unwrap_or_default()
}

fn flags(listed: &Listed, image: &Image, is_optional: bool) -> String {
    let (package, target) = (&listed.package, image.state().settings.selector());
    let is_manual = listed.slot.as_ref().is_some_and(|slot| slot.manual);
    let is_legacy = package.settings().is_marked(Mark::Legacy, target);
    let columns: [&[(bool, char)]; 3] = [
        &[(listed.slot.is_some(), 'i')],
        &[(image.config().is_frozen(package.fmri()), 'f'), (is_optional, 'S'), (is_manual, 'm')],
        &[(package.is_obsolete(target), 'o'), (package.is_renamed(target), 'r'), (is_legacy, 'l')],
    ];
    columns.iter().map(|choices| choices.iter().find(|it| it.0).map_or('-', |it| it.1)).collect()
}

pub(super) fn run(args: &List, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let wants_available = args.available || args.installable || !args.sources.is_empty();
    let view = match args {
        List { every_version: true, .. } if !wants_available || args.newest => return Err(usage("-f goes with -a")),
        List { every_version: true, .. } => View::All,
        List { newest: true, .. } => View::Newest,
        List { upgradable: true, .. } => View::Upgradable,
        List { installable: true, available: false, .. } => View::Newest,
        _ if wants_available => View::Installable,
        _ => View::Installed,
    };
    let image = target.open_with(&args.sources)?;
    if view != View::Installed && !args.no_refresh && args.sources.is_empty() {
        refresh::before_listing(&image, ui);
    }
    let mut inventory = image.inventory(view, &args.patterns)?;
    let has_matches = !inventory.packages.is_empty();
    let removable = if args.removable || args.all_removable { Some(image.removable()?) } else { None };
    let optional = if removable.is_some() { image.optionally_used()? } else { BTreeSet::new() };
    let selector = image.state().settings.selector();
    inventory.packages.retain(|Listed { package, slot, .. }| {
        let is_manual = slot.as_ref().map(|slot| slot.manual);
        !(args.installable && (slot.is_some() || package.is_obsolete(selector) || package.is_renamed(selector)))
            && (!args.manual || is_manual == Some(true))
            && (!args.automatic || is_manual == Some(false))
            && removable.as_ref().is_none_or(|names| names.contains(package.fmri().name()))
            && (args.all_removable || !optional.contains(package.fmri().name()))
    });
    // That all which matches is installed already is an answer, and no failure.
    if args.installable && has_matches && inventory.packages.is_empty() && inventory.unmatched.is_empty() {
        return Ok(Outcome::Done);
    }
    if !args.quiet {
        print(args, &inventory.packages, &optional, &image, ui);
        let lack = match view {
            View::Installed => "installed",
            View::Upgradable => "installed with a newer version available",
            _ => "available for this image",
        };
        for pattern in &inventory.unmatched {
            ui.complain(format_args!("no package that matches `{pattern}` is {lack}"));
        }
        if inventory.packages.is_empty() && inventory.unmatched.is_empty() {
            ui.complain(format_args!("no such package is {lack}"));
        }
    }
    Ok(if inventory.packages.is_empty() { Outcome::Failed } else { Outcome::of(1, inventory.unmatched.len()) })
}

fn print(args: &List, packages: &[Listed], optional: &BTreeSet<String>, image: &Image, ui: &Ui) {
    let mut fields = match args {
        List { columns, .. } if !columns.is_empty() => columns.clone(),
        List { verbose: true, .. } => vec![Field::Fmri, Field::Flags],
        List { summary: true, .. } => vec![Field::Namepub, Field::Summary],
        _ => vec![Field::Namepub, Field::Version, Field::Flags],
    };
    // Scripts count on the usual columns, so the flavor comes after them, and only where there is one.
    let adds_flavor = args.columns.is_empty() && !args.summary && packages.iter().any(|it| !it.flavor.is_empty());
    if adds_flavor {
        fields.push(Field::Flavor);
    }
    let cell = |field: &Field, listed: &Listed| match field {
        Field::Flags => flags(listed, image, optional.contains(listed.package.fmri().name())),
        Field::Flavor if adds_flavor && args.listing.format == Format::Default => bracketed(&listed.flavor),
        Field::Version if args.listing.format == Format::Default && listed.package.lineage().is_some() => {
            Field::Revision.cell(listed, image)
        }
        _ => field.cell(listed, image),
    };
    let rows: Vec<Vec<String>> =
        packages.iter().map(|listed| fields.iter().map(|field| cell(field, listed)).collect()).collect();
    args.listing.print_if_any(ui, &fields.iter().map(|field| field.column(args)).collect::<Vec<_>>(), &rows);
}
