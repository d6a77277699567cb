//! `repo diff`

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::{ArgAction, ArgMatches, Args, FromArgMatches};
use fatpkg_manifest::{Fmri, Publisher};
use fatpkg_repo::{Location, Repository};
use serde_json::{Value, json};

use super::{Context, Publishers};
use crate::listing::{Column, Listing};
use crate::repository::client::Client;
use crate::ui::{Outcome, Ui, usage};

const DIFFERENT: Outcome = Outcome::Other(10);

#[derive(Args)]
pub(super) struct Diff {
    /// List each package version that only one side has
    #[arg(short = 'v', long)]
    verbose: bool,
    /// Print nothing; the exit status tells
    #[arg(short = 'q', long, conflicts_with = "verbose")]
    quiet: bool,
    /// Also compare when the catalogs last changed, as for a clone
    #[arg(long)]
    strict: bool,
    /// Print JSON
    #[arg(long)]
    parsable: bool,
    #[command(flatten)]
    publishers: Publishers,
    #[command(flatten)]
    sides: Sides,
}

/// The repositories, each with the `--key` and `--cert` that follow its `-s`.
struct Sides {
    /// For a repository that is named in front of the subcommand.
    leading: Client,
    named: Vec<(Location, Client)>,
}

impl Args for Sides {
    fn augment_args(command: clap::Command) -> clap::Command {
        let side = clap::arg!(side: -s <REPO> "A repository; give two, each followed by its --key and --cert");
        Client::augment_args(command.arg(side.action(ArgAction::Append).value_parser(clap::value_parser!(Location))))
            .mut_arg("key", |key| key.action(ArgAction::Append))
            .mut_arg("cert", |cert| cert.action(ArgAction::Append))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Sides {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let client = Client::from_arg_matches(matches)?;
        let starts: Vec<usize> = matches.indices_of("side").into_iter().flatten().collect();
        let file = |id, sides_before| {
            let given = matches.indices_of(id)?.zip(matches.get_many::<PathBuf>(id)?);
            let mut own = given.filter(|(at, _)| starts.partition_point(|start| start < at) == sides_before);
            own.next_back().map(|(_, file)| file.clone())
        };
        let after = |sides| client.presenting(file("key", sides), file("cert", sides));
        let locations = matches.get_many::<Location>("side").into_iter().flatten().cloned();
        Ok(Self { leading: after(0), named: locations.zip((1..).map(after)).collect() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|sides| *self = sides)
    }
}

/// What one repository has of a publisher.
#[derive(Default)]
struct Holding {
    present: bool,
    versions: BTreeSet<Fmri>,
    updated: String,
}

impl Holding {
    fn of(repository: &Repository, publisher: &Publisher) -> miette::Result<Self> {
        if !repository.publishers()?.contains(publisher) {
            return Ok(Self::default());
        }
        let versions = repository.packages(publisher)?.into_iter().collect();
        Ok(Self { present: true, versions, updated: repository.catalog_status(publisher)?.updated })
    }

    fn names(&self) -> BTreeSet<&str> {
        self.versions.iter().map(Fmri::name).collect()
    }
}

/// A publisher whose two sides differ.
struct Difference {
    publisher: Publisher,
    sides: [Holding; 2],
    in_time: bool,
}

const SIGNS: [&str; 2] = ["-", "+"];

impl Difference {
    fn only_in(&self, side: usize) -> impl Iterator<Item = &Fmri> {
        self.sides[side].versions.difference(&self.sides[1 - side].versions)
    }

    /// The side that has the publisher, if the other does not.
    fn sole_side(&self) -> Option<usize> {
        (0..2).find(|side| !self.sides[1 - side].present)
    }

    fn in_packages(&self) -> bool {
        self.sole_side().is_some() || self.sides[0].versions != self.sides[1].versions
    }

    /// The numbers of names and versions in only the first, only the second, both and either.
    fn counts(&self) -> [Option<(usize, usize)>; 4] {
        fn split<T: Ord>(first: &BTreeSet<T>, second: &BTreeSet<T>) -> [usize; 4] {
            let both = first.intersection(second).count();
            [first.len() - both, second.len() - both, both, first.len() + second.len() - both]
        }
        let [first, second] = &self.sides;
        let (names, versions) = (split(&first.names(), &second.names()), split(&first.versions, &second.versions));
        std::array::from_fn(|at| self.sides.get(at).is_none_or(|it| it.present).then_some((names[at], versions[at])))
    }
}

fn count_json(count: Option<(usize, usize)>) -> Value {
    count.map(|(packages, versions)| json!({"packages": packages, "versions": versions})).into()
}

pub(super) fn run(args: &Diff, context: &Context<'_>) -> miette::Result<Outcome> {
    let leading = context.repository.iter().map(|location| (location, &args.sides.leading));
    let sides: Vec<_> = leading.chain(args.sides.named.iter().map(|(location, client)| (location, client))).collect();
    let [first, second] = sides[..] else { return Err(usage("name two repositories, each with -s")) };
    let (first, second) = (first.1.open(first.0)?, second.1.open(second.0)?);
    let known = Vec::from_iter(BTreeSet::from_iter([first.publishers()?, second.publishers()?].concat()));
    let place = format!("{}` or `{}", first.name(), second.name());
    let (publishers, outcome) = args.publishers.among(&known, &place, context.ui)?;

    let mut differences = Vec::new();
    for publisher in publishers {
        let sides = [Holding::of(&first, &publisher)?, Holding::of(&second, &publisher)?];
        let in_time = args.strict && sides.iter().all(|it| it.present) && sides[0].updated != sides[1].updated;
        differences.extend(Some(Difference { publisher, sides, in_time }).filter(|it| it.in_time || it.in_packages()));
    }
    differences.sort_by_key(|difference| difference.sole_side().unwrap_or(2));
    match (args.verbose, args.parsable) {
        _ if differences.is_empty() => return Ok(outcome),
        _ if args.quiet => {}
        (true, true) => context.ui.json(&details_json(&differences)),
        (true, false) => differences.iter().for_each(|difference| print_details(difference, context.ui)),
        (false, as_json) => print_summary(&differences, [first.name(), second.name()], as_json, context.ui),
    }
    Ok(DIFFERENT)
}

fn print_summary(differences: &[Difference], names: [String; 2], as_json: bool, ui: &Ui) {
    let header = ["Publisher", "Repo1 only", "Repo2 only", "In both", "Total"];
    let legend = [["Repo1", &names[0]], ["Repo2", &names[1]]];
    let untimely: Vec<&str> = differences.iter().filter(|it| it.in_time).map(|it| it.publisher.as_str()).collect();
    let rows = differences.iter().filter(|difference| difference.in_packages());
    if as_json {
        let data =
            rows.map(|it| Value::from_iter([json!(it.publisher)].into_iter().chain(it.counts().map(count_json))));
        let mut summary = json!({"table_legend": legend, "table_header": header, "table_data": Value::from_iter(data)});
        if !untimely.is_empty() {
            summary["nonstrict_pubs"] = untimely.into();
        }
        return ui.json(&summary);
    }
    untimely.iter().for_each(|name| ui.line(format_args!("The catalogs of {name} last changed at different times.")));
    let cell = |count: Option<_>| count.map_or("-".into(), |(names, versions)| format!("{names} [{versions}]"));
    let rows: Vec<Vec<_>> =
        rows.map(|it| [it.publisher.to_string()].into_iter().chain(it.counts().map(cell)).collect()).collect();
    if !rows.is_empty() {
        ui.line(format_args!("Packages [versions] in\n* Repo1: {}\n* Repo2: {}\n", names[0], names[1]));
        Listing::default().print(ui, &header.map(|heading| Column(heading, heading, 0)), &rows);
    }
}

fn print_details(difference: &Difference, ui: &Ui) {
    let (publisher, counts) = (&difference.publisher, difference.counts().map(Option::unwrap_or_default));
    if let Some(side) = difference.sole_side() {
        let (sign, (names, versions)) = (SIGNS[side], counts[side]);
        return ui
            .line(format_args!("{sign}Publisher: {publisher}\n{sign}  ({names} package(s), {versions} version(s))"));
    }
    ui.line(format_args!(" Publisher: {publisher}"));
    for (sign, side) in SIGNS.iter().zip(&difference.sides).filter(|_| difference.in_time) {
        ui.line(format_args!("{sign}  catalog last modified: {}", side.updated));
    }
    for (side, sign) in SIGNS.iter().enumerate() {
        difference.only_in(side).for_each(|fmri| ui.line(format_args!("{sign}  {fmri}")));
    }
    ui.line(format_args!("   ({} package(s), {} version(s) in both)", counts[2].0, counts[2].1));
}

fn details_json(differences: &[Difference]) -> Value {
    let mut lists: [Vec<Value>; 3] = Default::default();
    for difference in differences {
        let (sole_side, counts) = (difference.sole_side(), difference.counts());
        let mut object = sole_side.map_or_else(|| json!({}), |side| count_json(counts[side]));
        object["publisher"] = json!(difference.publisher);
        for (side, sign) in SIGNS.into_iter().enumerate().filter(|_| sole_side.is_none()) {
            object[sign] = difference.only_in(side).map(Fmri::to_string).collect();
            if difference.in_time {
                object["catalog"][sign] = format!("catalog last modified: {}", difference.sides[side].updated).into();
            }
        }
        if sole_side.is_none() && difference.in_packages() {
            object["common"] = count_json(counts[2]);
        }
        lists[sole_side.unwrap_or(2)].push(object);
    }
    json!({"minus_pubs": lists[0], "plus_pubs": lists[1], "common_pubs": lists[2]})
}
