//! `fatpkg import`, `export`, and the commands for the site's options and outside packages

use std::path::PathBuf;

use miette::IntoDiagnostic;

use super::target::Target;
use crate::input::{self, Input};
use crate::spreadsheet;
use crate::ui::{Outcome, Ui, usage};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fatpkg -R image import recipes ./recipes\n  \
    fatpkg -R image import site.options options.csv\n  fatpkg -R image import src src.db")]
pub(crate) struct Import {
    /// Remove the recipes, or the table's rows, that were loaded before
    #[arg(long)]
    replace: bool,
    /// `recipes`, `src` for all of that database, or a table such as `src.knobs`
    #[arg(value_name = "WHAT")]
    destination: String,
    /// Recipes or directories of them; an exported database; or a TSV or CSV file, where - is standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
}

pub(super) fn import(args: &Import, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    target.change("import", |image| {
        match (args.destination.as_str(), &args.files[..]) {
            ("recipes", paths) => {
                let recipes = fatpkg_build::read_recipes(paths)?;
                image.load_recipes(&recipes, args.replace)?;
                ui.note(format_args!("Recipes loaded: {}", recipes.len()));
            }
            ("src", [file]) => image.import_src(file)?,
            (table, [file]) => {
                let Input { name, text } = Input::read(file)?;
                let imported = image.import_table(table, &name, &spreadsheet::without_guards(&text), args.replace)?;
                for column in &imported.ignored {
                    ui.warn(format_args!("{name}: {table} has no column `{column}`, so that is left out"));
                }
                ui.note(format_args!("Rows loaded: {}", imported.rows));
            }
            _ => return Err(usage("a table or database is imported from one file")),
        }
        Ok(Outcome::Done)
    })
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image export src.db")]
pub(crate) struct Export {
    /// The SQLite file to write
    file: PathBuf,
}

pub(super) fn export(args: &Export, target: &Target) -> miette::Result<Outcome> {
    target.open()?.export_src(&args.file)?;
    Ok(Outcome::Done)
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  fatpkg -R image set-option ssl=on\n  fatpkg -R image set-option -p curl ssl=off")]
pub(crate) struct SetOption {
    /// Choose for this package alone
    #[arg(short = 'p', long)]
    package: Option<String>,
    /// NAME=on or NAME=off
    #[arg(required = true, value_name = "NAME=VALUE", value_parser = choice)]
    choices: Vec<(String, Option<bool>)>,
}

fn choice(text: &str) -> Result<(String, Option<bool>), String> {
    let (name, value) = input::assignment(text)?;
    match value.to_lowercase().as_str() {
        "on" | "true" | "yes" => Ok((name, Some(true))),
        "off" | "false" | "no" => Ok((name, Some(false))),
        _ => Err("expected NAME=on or NAME=off".into()),
    }
}

pub(super) fn set_option(args: &SetOption, target: &Target) -> miette::Result<Outcome> {
    target.change("set-option", |image| {
        Ok(image.set_options(args.package.as_deref(), &args.choices).map(|()| Outcome::Done)?)
    })
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image unset-option -p curl ssl")]
pub(crate) struct UnsetOption {
    /// Take back the choice for this package
    #[arg(short = 'p', long)]
    package: Option<String>,
    /// The options
    #[arg(required = true)]
    names: Vec<String>,
}

pub(super) fn unset_option(args: &UnsetOption, target: &Target) -> miette::Result<Outcome> {
    let choices: Vec<_> = args.names.iter().map(|name| (name.clone(), None)).collect();
    target.change("unset-option", |image| {
        Ok(image.set_options(args.package.as_deref(), &choices).map(|()| Outcome::Done)?)
    })
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image set-outside openssl@3.0.15 /usr")]
pub(crate) struct SetOutside {
    /// NAME@VERSION, or NAME to meet a dependency on any version
    package: String,
    /// The directory that has its bin, include and lib
    location: PathBuf,
}

pub(super) fn set_outside(args: &SetOutside, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let (name, version) = args.package.split_once('@').map_or((&*args.package, None), |it| (it.0, Some(it.1)));
    let location = std::path::absolute(&args.location).into_diagnostic()?;
    if !location.is_dir() {
        ui.warn(format_args!("`{}` is not a directory on this machine", location.display()));
    }
    let location = location.to_str().ok_or_else(|| usage("the location is not UTF-8"))?;
    target.change("set-outside", |image| Ok(image.set_outside(name, version, location).map(|()| Outcome::Done)?))
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image unset-outside openssl")]
pub(crate) struct UnsetOutside {
    /// The package's name
    name: String,
}

pub(super) fn unset_outside(args: &UnsetOutside, target: &Target) -> miette::Result<Outcome> {
    target.change("unset-outside", |image| Ok(image.unset_outside(&args.name).map(|()| Outcome::Done)?))
}
