//! `fatpkg mediator`, `set-mediator` and `unset-mediator`

use std::collections::BTreeSet;

use fatpkg_plan::{Mediation, MediatorChoice};

use super::change::{Change, Planning};
use super::mediation::{implied_version, sources};
use super::target::Target;
use crate::listing::{Column, Format, Listing};
use crate::ui::{Outcome, Ui, usage};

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
    /// The implementation: NAME, NAME@VERSION, NAME@ for the one with no version, None for links that name none, or '' to unset it
    #[arg(short = 'I', group = "choice", value_parser = implementation)]
    implementation: Option<String>,
    /// The version; None for links that name none, or '' to unset it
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

fn version(text: &str) -> Result<String, String> {
    if !text.is_empty() {
        MediatorChoice::check_version(text)?;
    }
    Ok(text.to_owned())
}

fn implementation(text: &str) -> Result<String, String> {
    if !text.is_empty() {
        MediatorChoice::check_implementation(text)?;
    }
    Ok(text.to_owned())
}

pub(super) fn show(args: &Mediator, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let (settings, is_plain) = (&image.state().settings, args.listing.format == Format::Default);
    let row = |name: &str, parts: [(Option<&str>, Option<&str>); 2], its_version: Option<&str>| {
        let [(version, by), (implementation, implemented_by)] =
            parts.map(|(value, source)| (value.unwrap_or_default(), source.unwrap_or("system")));
        let mut cells = [name, by, version, implemented_by, implementation].map(str::to_owned).to_vec();
        if !is_plain {
            cells.push(its_version.unwrap_or_default().to_owned());
        } else if let Some(its_version) = its_version {
            cells[4] = format!("{implementation}(@{its_version})");
        }
        cells
    };
    let mut rows = Vec::new();
    if args.all {
        let links = image.mediated_links()?;
        for (name, mediations) in Mediation::offered(links.iter().map(|claim| &*claim.action)) {
            let parts = mediations
                .iter()
                .map(|it| [&it.version, &it.implementation].map(|part| (part.as_deref(), it.priority.as_deref())));
            rows.extend(parts.map(|parts| row(name, parts, None)));
        }
    } else {
        let names: BTreeSet<&String> = settings.mediations.keys().chain(settings.mediators.keys()).collect();
        rows.extend(names.into_iter().map(|name| row(name, sources(settings, name), implied_version(settings, name))));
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
    if args.version.iter().chain(&args.implementation).all(String::is_empty) {
        return Err(usage("give a version or an implementation; `unset-mediator` takes a choice back"));
    }
    choose("set-mediator", &args.mediators, &args.planning, target, ui, |choice| {
        for (part, given) in [(&mut choice.version, &args.version), (&mut choice.implementation, &args.implementation)]
        {
            if given.is_some() {
                *part = given.clone().filter(|text| !text.is_empty());
            }
        }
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
