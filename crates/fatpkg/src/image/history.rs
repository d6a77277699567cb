//! `fatpkg history` and `purge-history`

use std::ops::RangeInclusive;

use clap::ValueEnum;
use fatpkg_image::Event;
use fatpkg_manifest::{BadValue, Timestamp};
use jiff::tz::TimeZone;

use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui};

const TIME: &str = "%Y-%m-%dT%H:%M:%S";

#[derive(clap::Args)]
pub(crate) struct History {
    /// Show all that is known of each operation
    #[arg(short = 'l', conflicts_with_all = ["columns", "notes"])]
    long: bool,
    /// Show the release notes
    #[arg(short = 'N', conflicts_with = "columns")]
    notes: bool,
    /// Only the last so many
    #[arg(short = 'n', value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// The columns to show
    #[arg(short = 'o', value_enum, value_delimiter = ',', value_name = "COLUMN")]
    columns: Vec<Field>,
    /// Only those that began at TIME or within TIME-TIME; a time is `now`, or as 2026-01-31T23:59:59
    #[arg(short = 't', value_name = "TIMES", value_delimiter = ',', conflicts_with = "count")]
    spans: Vec<String>,
    #[command(flatten)]
    listing: Listing,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "snake_case")]
enum Field {
    Be,
    BeUuid,
    Client,
    ClientVer,
    Command,
    Finish,
    Id,
    NewBe,
    NewBeUuid,
    Operation,
    Outcome,
    Reason,
    #[value(alias = "release_note")]
    ReleaseNotes,
    Snapshot,
    Start,
    Time,
    User,
}

/// A time in the user's zone.
pub(super) fn local(time: Timestamp, format: &str) -> String {
    let zoned = jiff::Timestamp::from_second(time.unix()).map(|time| time.to_zoned_datetime(TimeZone::system()));
    zoned.map(|time| time.strftime(format).to_string()).unwrap_or_default()
}

fn span(text: &str) -> Result<RangeInclusive<i64>, BadValue> {
    let moment = |text: &str| match text {
        "now" => Some(Timestamp::now().unix()),
        _ => Some(
            jiff::civil::DateTime::strptime(TIME, text)
                .ok()?
                .to_zoned_datetime(TimeZone::system())
                .ok()?
                .timestamp()
                .as_second(),
        ),
    };
    let range = text.match_indices('-').find_map(|(at, _)| Some(moment(&text[..at])?..=moment(&text[at + 1..])?));
    let span = range.or_else(|| moment(text).map(|time| time..=time)).filter(|span| !span.is_empty());
    span.ok_or_else(|| {
        let rule = "expected `now` or a time as 2026-01-31T23:59:59, or an earlier and a later one with `-` between";
        BadValue::new(text, "a time", rule)
    })
}

impl Field {
    fn cell(self, event: &Event) -> String {
        let operation = &event.operation;
        let seconds = (event.finished.unix() - operation.started.unix()).max(0);
        match self {
            Self::Be | Self::BeUuid | Self::NewBe | Self::NewBeUuid | Self::Snapshot => "(None)".into(),
            Self::Client => operation.client.clone(),
            Self::ClientVer => operation.version.clone(),
            Self::Command => operation.command.clone(),
            Self::Finish => local(event.finished, TIME),
            Self::Id => operation.uid.to_string(),
            Self::Operation => operation.name.clone(),
            Self::Outcome => if event.failure.is_some() { "Failed" } else { "Succeeded" }.into(),
            Self::Reason => event.failure.as_deref().and_then(|it| it.lines().next()).unwrap_or("None").into(),
            Self::ReleaseNotes => if event.release_notes.is_empty() { "No" } else { "Yes" }.into(),
            Self::Start => local(operation.started, TIME),
            Self::Time => format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
            Self::User => operation.user.clone(),
        }
    }
}

fn print_long(event: &Event, ui: &Ui) {
    use Field::{Client, ClientVer, Command, Finish, Operation, Outcome, Reason, ReleaseNotes, Start, Time};
    let field = |label: &str, value: &str| ui.line(format_args!("{label:>18}: {value}"));
    let cells = |cells: &[(&str, Field)]| cells.iter().for_each(|(label, it)| field(label, &it.cell(event)));
    cells(&[
        ("Operation", Operation),
        ("Outcome", Outcome),
        ("Reason", Reason),
        ("Client", Client),
        ("Version", ClientVer),
    ]);
    field("User", &format!("{} ({})", event.operation.user, event.operation.uid));
    cells(&[
        ("Start Time", Start),
        ("End Time", Finish),
        ("Total Time", Time),
        ("Command", Command),
        ("Release Notes", ReleaseNotes),
    ]);
    for (label, text) in
        [("End State", event.changes.as_str()), ("Errors", event.failure.as_deref().unwrap_or_default())]
    {
        if !text.is_empty() {
            ui.line(format_args!("{label:>18}:\n{}", text.trim_end()));
        }
    }
    ui.line("");
}

pub(super) fn run(args: &History, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let spans = args.spans.iter().map(|text| span(text)).collect::<Result<Vec<_>, _>>()?;
    let mut events = target.open()?.history()?;
    events.retain(|it| spans.is_empty() || spans.iter().any(|span| span.contains(&it.operation.started.unix())));
    let events = &events[args.count.map_or(0, |count| events.len().saturating_sub(count as usize))..];
    if args.long {
        for event in events.iter() {
            print_long(event, ui);
        }
    } else if args.notes {
        for it in events.iter().filter(|it| !it.release_notes.is_empty()) {
            ui.line(it.release_notes.trim_end());
        }
    } else {
        let usual = [Field::Start, Field::Operation, Field::Client, Field::Outcome];
        let fields = if args.columns.is_empty() { &usual[..] } else { &args.columns };
        let keys: Vec<String> =
            fields.iter().filter_map(|it| Some(it.to_possible_value()?.get_name().to_owned())).collect();
        let headings: Vec<String> = keys.iter().map(|key| key.to_uppercase().replace('_', " ")).collect();
        let width = |field: &Field| match field {
            Field::Start | Field::Finish | Field::Operation => 24,
            Field::Client => 18,
            _ => 0,
        };
        let columns: Vec<Column<'_>> = fields
            .iter()
            .zip(&headings)
            .zip(&keys)
            .map(|((it, heading), key)| Column(heading, key, width(it)))
            .collect();
        let rows: Vec<Vec<String>> =
            events.iter().map(|event| fields.iter().map(|it| it.cell(event)).collect()).collect();
        args.listing.print(ui, &columns, &rows);
    }
    Ok(Outcome::Done)
}

pub(super) fn purge(target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("purge-history", |image| {
        image.purge_history()?;
        ui.note("History purged.");
        Ok(Outcome::Done)
    })
}
