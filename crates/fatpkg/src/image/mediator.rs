//! `fatpkg mediator`, `set-mediator` and `unset-mediator`

use std::collections::BTreeSet;

use fatpkg_manifest::Version;
use fatpkg_plan::{Mediation, MediatorChoice};

use super::change::{Change, Planning};
use super::mediation::sources;
use super::target::Target;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Mediator {
    /// Show all that the installed packages offer
    #[arg(short = 'a')]
    all: bool,
    #[command(flatten)]
    listing: Listing,
    /// Only these
    mediators: Vec<String>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("choice").required(true).multiple(true))]
pub(crate) struct Set {
    /// The implementation: NAME, NAME@VERSION, or NAME@ for the one with no version
    #[arg(short = 'I', group = "choice")]
    implementation: Option<String>,
    /// The version
    #[arg(short = 'V', group = "choice", value_parser = version)]
    version: Option<String>,
    /// The mediators
    #[arg(required = true)]
    mediators: Vec<String>,
    #[command(flatten)]
    planning: Planning,
}

#[derive(clap::Args)]
pub(crate) struct Unset {
    /// Only the implementation
    #[arg(short = 'I')]
    implementation: bool,
    /// Only the version
    #[arg(short = 'V')]
    version: bool,
    /// The mediators
    #[arg(required = true)]
    mediators: Vec<String>,
    #[command(flatten)]
    planning: Planning,
}

fn version(text: &str) -> Result<String, fatpkg_manifest::BadValue> {
    text.parse::<Version>().map(|_| text.to_owned())
}

pub(super) fn show(args: &Mediator, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let (settings, is_plain) = (&image.state().settings, args.listing.format == Format::Default);
    let row = |name: &str, [(version, by), (implementation, implemented_by)]: [(Option<&str>, Option<&str>); 2]| {
        let whole = implementation.unwrap_or_default();
        let (implementation, its_version) = (whole, whole.split_once('@').map_or("", |(_, version)| version));
        let [by, implemented_by] = [by, implemented_by].map(|source| source.unwrap_or("system"));
        let cells = [name, by, version.unwrap_or_default(), implemented_by, implementation, its_version];
        cells[..6 - usize::from(is_plain)].iter().map(|cell| (*cell).to_owned()).collect::<Vec<_>>()
    };
    let mut rows = Vec::new();
    if args.all {
        let links = image.mediated_links()?;
        for (name, mediations) in Mediation::offered(links.iter().map(|claim| &*claim.action)) {
            let parts = mediations
                .iter()
                .map(|it| [&it.version, &it.implementation].map(|part| (part.as_deref(), it.priority.as_deref())));
            rows.extend(parts.map(|parts| row(name, parts)));
        }
    } else {
        let names: BTreeSet<&String> = settings.mediations.keys().chain(settings.mediators.keys()).collect();
        rows.extend(names.into_iter().map(|name| row(name, sources(settings, name))));
    }
    rows.retain(|row| args.mediators.is_empty() || args.mediators.contains(&row[0]));
    let columns = [
        Column("MEDIATOR", "mediator", 0),
        Column("VER. SRC.", "version-source", 0),
        Column("VERSION", "version", 0),
        Column("IMPL. SRC.", "implementation-source", 0),
        Column("IMPLEMENTATION", "implementation", 0),
        Column("IMPL. VER.", "implementation-version", 0),
    ];
    args.listing.print(ui, &columns[..6 - usize::from(is_plain)], &rows);
    let unknown: Vec<_> = args.mediators.iter().filter(|name| !rows.iter().any(|row| row[0] == **name)).collect();
    for name in &unknown {
        ui.complain(format_args!("there is no mediator `{name}`"));
    }
    Ok(Outcome::of(rows.len(), unknown.len()))
}

fn choose(
    name: &str,
    mediators: &[String],
    planning: &Planning,
    target: &Target,
    ui: &Ui,
    edit: impl Fn(&mut MediatorChoice),
) -> miette::Result<Outcome> {
    Change { name, planning, sources: None, idle: "No changes required." }.run(target, ui, |image| {
        let mut settings = image.state().settings.clone();
        for name in mediators.iter() {
            edit(settings.mediators.entry(name.clone()).or_default());
        }
        settings.mediators.retain(|_, choice| *choice != MediatorChoice::default());
        let plan = image.plan_settings(settings)?;
        let after = &plan.after.settings;
        for name in
            mediators.iter().filter(|it| after.mediators.contains_key(*it) && !after.mediations.contains_key(*it))
        {
            ui.warn(format_args!(
                "no installed package offers that for `{name}`, so it has no links; see `mediator -a`"
            ));
        }
        Ok(plan)
    })
}

pub(super) fn set(args: &Set, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    choose("set-mediator", &args.mediators, &args.planning, target, ui, |choice| {
        choice.version = args.version.clone().or(choice.version.take());
        choice.implementation = args.implementation.clone().or(choice.implementation.take());
    })
}

pub(super) fn unset(args: &Unset, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    choose("unset-mediator", &args.mediators, &args.planning, target, ui, |choice| {
        // With neither option, both go.
        if args.version || !args.implementation {
            choice.version = None;
        }
        if args.implementation || !args.version {
            choice.implementation = None;
        }
    })
}
