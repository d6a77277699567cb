//! Tables in the formats that pkg5's tools have: columns, tab-separated values and JSON.

use std::borrow::Cow;

use serde_json::{Map, Value};

use crate::escape;
use crate::ui::Ui;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    #[default]
    Default,
    Tsv,
    Json,
    JsonFormatted,
}

/// The options of a command that prints a table.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub(crate) struct Listing {
    /// Leave out the header
    #[arg(short = 'H')]
    pub(crate) no_header: bool,
    /// The output format
    #[arg(short = 'F', long, alias = "output-format", value_enum, default_value_t)]
    pub(crate) format: Format,
}

/// A column's heading, its key in JSON, and the least width that it takes.
pub(crate) struct Column<'a>(pub(crate) &'a str, pub(crate) &'a str, pub(crate) usize);

impl Format {
    /// Prints `value` if the format is one of the JSON ones, and says whether it was.
    pub(crate) fn print_json(self, ui: &Ui, value: impl FnOnce() -> Value) -> bool {
        match self {
            Format::Json => ui.json(&value()),
            Format::JsonFormatted => ui.json_formatted(&value()),
            Format::Default | Format::Tsv => return false,
        }
        true
    }
}

impl Listing {
    /// See [`Format::print_json`].
    pub(crate) fn print_json(self, ui: &Ui, value: impl FnOnce() -> Value) -> bool {
        self.format.print_json(ui, value)
    }

    /// [`print`](Self::print), with no header over an empty table.
    pub(crate) fn print_if_any(self, ui: &Ui, columns: &[Column<'_>], rows: &[Vec<String>]) {
        Self { no_header: self.no_header || rows.is_empty(), ..self }.print(ui, columns, rows);
    }

    /// Prints a table. In the default format each column is as wide as its widest cell.
    pub(crate) fn print(self, ui: &Ui, columns: &[Column<'_>], rows: &[Vec<String>]) {
        let object = |row: &Vec<String>| -> Map<String, Value> {
            columns.iter().zip(row).map(|(Column(_, key, _), cell)| ((*key).to_owned(), cell.as_str().into())).collect()
        };
        if self.print_json(ui, || rows.iter().map(object).collect()) {
            return;
        }
        let header: Vec<String> = columns.iter().map(|Column(heading, ..)| (*heading).to_owned()).collect();
        let lines = (!self.no_header).then_some(&header).into_iter().chain(rows);
        let lines = lines.map(|cells| cells.iter().map(|cell| escape::cell(cell)).collect::<Vec<_>>());
        if self.format == Format::Tsv {
            return lines.for_each(|cells| ui.line(cells.join("\t")));
        }
        let mut widths: Vec<usize> = columns.iter().map(|Column(_, _, least)| *least).collect();
        for cells in lines.clone() {
            widths.iter_mut().zip(cells).for_each(|(width, cell)| *width = cell.chars().count().max(*width));
        }
        for cells in lines {
            let pad = |(cell, width): (&Cow<'_, str>, &usize)| {
                String::from(&**cell) + &" ".repeat(width - cell.chars().count())
            };
            ui.line(cells.iter().zip(&widths).map(pad).collect::<Vec<_>>().join(" ").trim_end());
        }
    }
}
