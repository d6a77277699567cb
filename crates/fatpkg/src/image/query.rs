//! `fatpkg query` and `canover`

use fatpkg_image::{Answer, Image};
use fatpkg_manifest::canover;
use fatpkg_manifest::text::suggestion;
use miette::miette;
use serde_json::Value;

use super::target::Target;
use crate::listing::{self, Column, Listing};
use crate::ui::{Outcome, Ui};
use crate::{escape, spreadsheet};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    #[value(alias = "default")]
    Table,
    Tsv,
    Csv,
    Json,
    JsonFormatted,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fatpkg -R image query dependents libxml2\n  \
    fatpkg -R image query -F csv 'select name, version from bin.packages'")]
pub(crate) struct Query {
    /// Leave out the header
    #[arg(short = 'H')]
    no_header: bool,
    /// The output format
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: Format,
    /// Save the SQL under this name instead of running it
    #[arg(long, value_name = "NAME", requires = "sql", conflicts_with = "arguments")]
    save: Option<String>,
    /// Remove a saved query
    #[arg(long, value_name = "NAME", conflicts_with = "sql")]
    forget: Option<String>,
    /// One statement, or the name of a saved query [default: list those]
    sql: Option<String>,
    /// The values of ?1, ?2 and so on
    arguments: Vec<String>,
}

pub(super) fn run(args: &Query, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    if let Some(name) = args.save.as_ref().or(args.forget.as_ref()) {
        return target.change("save-query", |image| {
            args.sql.as_ref().map_or_else(|| image.forget_query(name), |sql| image.save_query(name, sql))?;
            Ok(Outcome::Done)
        });
    }
    let image = target.open()?;
    let answer = match &args.sql {
        Some(words) => image.query(&statement(&image, words.trim())?, &args.arguments)?,
        None => saved(&image)?,
    };
    print(args, &answer, ui).map(|()| Outcome::Done)
}

/// One word is never a statement that reads, so it is a name.
fn statement(image: &Image, words: &str) -> miette::Result<String> {
    if !words.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_')) {
        return Ok(words.to_owned());
    }
    let queries = image.saved_queries()?;
    queries.iter().find(|query| query.name == words).map(|query| query.sql.clone()).ok_or_else(|| {
        let hint = suggestion(words, queries.iter().map(|query| query.name.as_str()));
        miette!(help = "`query` alone lists them; put SQL in quotes", "there is no saved query `{words}`{hint}")
    })
}

fn saved(image: &Image) -> miette::Result<Answer> {
    let mut answer = Answer::default();
    answer.columns = vec!["name".into(), "description".into()];
    for query in image.saved_queries()? {
        let first_line = query.sql.lines().next().unwrap_or_default().trim_start_matches(['-', ' ']);
        answer.rows.push(vec![query.name.as_str().into(), first_line.into()]);
    }
    Ok(answer)
}

fn text(cell: &Value) -> String {
    match cell {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        number => number.to_string(),
    }
}

/// A table writes controls as escapes. Doubled, a backslash cannot be taken for the start of one.
fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\")
}

/// Two columns with one name would be one key in JSON.
fn distinct(columns: &[String]) -> Vec<String> {
    let numbered = |(at, name): (usize, &String)| match columns[..at].iter().filter(|other| *other == name).count() {
        0 => name.clone(),
        earlier => format!("{name}:{}", earlier + 1),
    };
    columns.iter().enumerate().map(numbered).collect()
}

fn print(args: &Query, Answer { columns, rows, .. }: &Answer, ui: &Ui) -> miette::Result<()> {
    let format = match args.format {
        Format::Table => listing::Format::Default,
        Format::Tsv => listing::Format::Tsv,
        Format::Json => listing::Format::Json,
        Format::JsonFormatted => listing::Format::JsonFormatted,
        Format::Csv => {
            let header = (!args.no_header).then(|| columns.iter().cloned().map(Value::String).collect::<Vec<_>>());
            ui.print(spreadsheet::to_csv(header.iter().chain(rows))?);
            return Ok(());
        }
    };
    let (listing, keys) = (Listing { no_header: args.no_header, format }, distinct(columns));
    let object = |row: &Vec<Value>| Value::Object(keys.iter().cloned().zip(row.iter().cloned()).collect());
    if !listing.print_json(ui, || rows.iter().map(object).collect()) {
        let headings: Vec<String> = columns.iter().map(|name| escaped(name)).collect();
        let cells: Vec<Vec<String>> =
            rows.iter().map(|row| row.iter().map(|it| escaped(&text(it))).collect()).collect();
        listing.print(ui, &headings.iter().map(|name| Column(name, name, 0)).collect::<Vec<_>>(), &cells);
    }
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg canover 1.10 1.9 1.0rc1 | LC_ALL=C sort | cut -f 2")]
pub(crate) struct Canover {
    /// Versions as their authors spell them [default: one a line on standard input]
    versions: Vec<String>,
}

pub(super) fn print_keys(args: &Canover, ui: &Ui) -> miette::Result<Outcome> {
    let piped = if args.versions.is_empty() { Some(crate::input::Input::read("-".as_ref())?) } else { None };
    let piped = piped.iter().flat_map(|input| input.text.lines()).map(str::trim).filter(|line| !line.is_empty());
    for version in args.versions.iter().map(String::as_str).chain(piped) {
        ui.line(format_args!("{}\t{}", canover(version), escape::cell(version)));
    }
    Ok(Outcome::Done)
}
