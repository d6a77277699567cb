//! `fatpkg info`

use std::borrow::Cow;

use fatpkg_image::{Image, Inventory, Listed, View};
use fatpkg_manifest::attr::{self, Mark};
use fatpkg_manifest::{Action, ByteSize, DependKind, FmriPattern, Kind, Manifest, Timestamp};
use fatpkg_repo::Location;
use serde_json::{Map, Value};

use super::list::summary;
use super::target::Target;
use crate::escape;
use crate::listing::Format;
use crate::ui::{Outcome, Ui, usage};

const WIDTH: usize = 80;

/// The packages that `info` and `contents` are about.
#[derive(clap::Args)]
pub(crate) struct Subject {
    /// The newest versions of the first publishers that have them, not the installed ones
    #[arg(short = 'r')]
    remote: bool,
    /// Take them from this repository or archive; implies -r
    #[arg(short = 'g', value_name = "REPOSITORY")]
    sources: Vec<Location>,
    /// Only these packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

impl Subject {
    fn is_remote(&self) -> bool {
        self.remote || !self.sources.is_empty()
    }

    /// `remote` says which versions `-r` means.
    pub(super) fn find(&self, remote: View, target: &Target) -> miette::Result<(Image, Inventory, Vec<Manifest>)> {
        if self.is_remote() && self.patterns.is_empty() {
            return Err(usage("name the packages to look for in the repository"));
        }
        let image = target.open_with(&self.sources)?;
        let inventory = image.inventory(if self.is_remote() { remote } else { View::Installed }, &self.patterns)?;
        let manifests = image.manifests(&inventory.packages.iter().map(|it| it.package.fmri()).collect::<Vec<_>>())?;
        Ok((image, inventory, manifests))
    }

    /// Says what was not found, and whether anything was not.
    pub(super) fn complain(&self, inventory: &Inventory, ui: &Ui) {
        let lack = if self.is_remote() { "available for this image" } else { "installed; -r asks the publishers" };
        for it in &inventory.unmatched {
            ui.complain(format_args!("no package that matches `{it}` is {lack}"));
        }
        if inventory.packages.is_empty() && self.patterns.is_empty() {
            ui.complain("no packages are installed");
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Info {
    /// Installed packages, which is the default
    #[arg(short = 'l', conflicts_with_all = ["remote", "sources"])]
    local: bool,
    /// Print nothing, and only give the exit status
    #[arg(short = 'q')]
    quiet: bool,
    /// Show the licences' texts
    #[arg(long)]
    license: bool,
    /// The output format
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    subject: Subject,
}

pub(super) fn run(args: &Info, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let (image, inventory, manifests) = args.subject.find(View::Preferred, target)?;
    let (mut records, mut unlicensed) = (Vec::new(), Vec::new());
    for (listed, manifest) in inventory.packages.iter().zip(&manifests) {
        let actions: Vec<&Action> = image.selector_for(listed).select(manifest).collect();
        let licenses = actions.iter().filter(|action| action.kind() == Kind::License);
        match args.license {
            true if licenses.clone().next().is_none() => unlicensed.push(listed.package.fmri().brief()),
            true => {
                let text = |action: &&Action| {
                    Ok((action.key().to_owned(), image.license_text(listed.package.fmri(), action)?))
                };
                records.push(licenses.map(text).collect::<miette::Result<_>>()?);
            }
            false => records.push(describe(&image, listed, &actions)?),
        }
    }
    if !args.quiet {
        print(args, &records, ui);
        args.subject.complain(&inventory, ui);
        for package in unlicensed.iter() {
            ui.complain(format_args!("{package} has no licence"));
        }
    }
    let failed = inventory.unmatched.len() + unlicensed.len();
    Ok(if records.is_empty() { Outcome::Failed } else { Outcome::of(1, failed) })
}

fn date(time: Timestamp) -> String {
    jiff::Timestamp::from_second(time.unix())
        .map(|time| time.strftime("%a %b %e %H:%M:%S %Y").to_string())
        .unwrap_or_default()
}

fn describe(image: &Image, listed: &Listed, actions: &[&Action]) -> miette::Result<Vec<(String, String)>> {
    let (package, target) = (&listed.package, image.selector_for(listed));
    let (fmri, version) = (package.fmri(), package.fmri().version());
    let values = |name: &'static str| {
        actions.iter().filter(move |action| action.sets(name)).flat_map(|it| it.values(attr::VALUE))
    };
    let setting = |name| values(name).collect::<Vec<_>>().join("\n");
    let categories = values(attr::setting::CLASSIFICATION).map(|value| value.split_once(':').map_or(value, |it| it.1));
    let is_gone = package.is_obsolete(target) || package.is_renamed(target);
    let marks = [
        (package.is_obsolete(target), "Obsolete"),
        (package.is_renamed(target), "Renamed"),
        (!is_gone && package.settings().is_marked(Mark::Legacy, target), "Legacy"),
        (image.config().is_frozen(fmri), "Frozen"),
        (listed.slot.as_ref().is_some_and(|slot| slot.manual), "Manually installed"),
    ];
    let marks: Vec<&str> = marks.iter().filter(|it| it.0).map(|it| it.1).collect();
    let state = if listed.slot.is_some() { "Installed" } else { "Not installed" };
    let successors = actions
        .iter()
        .filter(|it| package.is_renamed(target) && it.depend_kind() == Some(DependKind::Require))
        .map(|it| it.key());
    let release = version.map(|it| it.release().to_owned()).unwrap_or_default();
    let human = Some(setting(attr::setting::HUMAN_VERSION)).filter(|it| !it.is_empty() && *it != release);
    let times = listed.slot.as_ref().map(|slot| image.times(slot)).transpose()?.flatten();
    let bytes = actions.iter().filter_map(|it| it.size()).fold(0, u64::saturating_add);
    let components = package.settings().components(target).into_iter().map(|name| match &listed.slot {
        Some(slot) if !slot.components.contains(name) => format!("{name} (not installed)"),
        _ => name.to_owned(),
    });
    let fields = [
        ("Name", fmri.name().to_owned()),
        ("Summary", summary(listed, target).to_owned()),
        ("Description", setting(attr::setting::DESCRIPTION)),
        ("Category", categories.collect::<Vec<_>>().join("\n")),
        ("State", if marks.is_empty() { state.to_owned() } else { format!("{state} ({})", marks.join(", ")) }),
        ("Renamed to", successors.collect::<Vec<_>>().join("\n")),
        ("Publisher", fmri.publisher().map(ToString::to_string).unwrap_or_default()),
        ("Version", human.map_or(release.clone(), |human| format!("{release} ({human})"))),
        ("Branch", version.and_then(|it| it.branch()).unwrap_or("None").to_owned()),
        ("Full Version", package.lineage().map(ToString::to_string).unwrap_or_default()),
        ("Built From", setting(attr::setting::BUILT_FROM)),
        ("Flavor", listed.flavor.to_string()),
        ("Components", components.collect::<Vec<_>>().join(", ")),
        ("Directory", listed.slot.iter().flat_map(|slot| &slot.home).map(|home| home.directory.as_str()).collect()),
        ("Packaging Date", version.and_then(|it| it.timestamp()).map(date).unwrap_or_default()),
        ("Last Install Time", times.map(|(first, _)| date(first)).unwrap_or_default()),
        ("Last Update Time", times.and_then(|(_, last)| last).map(date).unwrap_or_default()),
        ("Size", format!("{:#}", ByteSize(bytes))),
        ("FMRI", fmri.without_build()),
        ("Project Maintainer", setting("info.maintainer")),
        ("Project Maintainer URL", setting("info.maintainer-url")),
        ("Project Contact", setting("info.upstream")),
        ("Project URL", setting("info.upstream-url")),
        ("Source URL", setting("info.source-url")),
    ];
    Ok(fields
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(label, value)| (label.to_owned(), value))
        .collect())
}

fn print(args: &Info, records: &[Vec<(String, String)>], ui: &Ui) {
    let key = |label: &str| if args.license { label.to_owned() } else { label.to_lowercase().replace(' ', "-") };
    let object = |record: &Vec<(String, String)>| -> Map<String, Value> {
        record.iter().map(|(label, value)| (key(label), value.as_str().into())).collect()
    };
    if args.format.print_json(ui, || records.iter().map(object).collect()) {
        return;
    }
    for (number, record) in records.iter().enumerate() {
        if number > 0 {
            ui.line("");
        }
        let margin = record.iter().map(|(label, _)| label.len()).max().unwrap_or_default();
        for (label, value) in record {
            match args.format {
                _ if args.license => ui.line(value.trim_end()),
                Format::Tsv => {
                    for line in value.lines() {
                        ui.line(format_args!("{label}\t{}", escape::cell(line)));
                    }
                }
                _ => {
                    let lines: Vec<_> = value.lines().flat_map(|line| wrap(line, WIDTH - margin - 2)).collect();
                    ui.line(format_args!("{label:>margin$}: {}", lines.join(&format!("\n{:margin$}  ", ""))));
                }
            }
        }
    }
}

/// Lines break only at spaces, so that an FMRI or a URL stays whole.
fn wrap(text: &str, width: usize) -> Vec<Cow<'_, str>> {
    let options = textwrap::Options::new(width)
        .break_words(false)
        .word_separator(textwrap::WordSeparator::AsciiSpace)
        .word_splitter(textwrap::WordSplitter::NoHyphenation)
        .wrap_algorithm(textwrap::WrapAlgorithm::FirstFit);
    textwrap::wrap(text, options)
}
