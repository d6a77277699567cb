//! `fatpkg change-variant`, `change-facet` and `change-flavor`

use fatpkg_flavor::Override;
use fatpkg_manifest::{Facets, Variants};
use fatpkg_plan::{Goal, Settings};

use super::change::{Change, Planning, Sources};
use super::stage::Staging;
use super::target::Target;
use crate::input;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    staging: Staging,
    #[command(flatten)]
    planning: Planning,
}

impl Common {
    fn run(&self, name: &str, target: &Target, ui: &Ui, edit: impl FnOnce(&mut Settings)) -> miette::Result<Outcome> {
        let idle = "No updates necessary for this image.";
        let change = Change { name, planning: &self.planning, sources: Some(&self.sources), idle };
        self.staging.run(&change, target, ui, |image| {
            let mut request = self.sources.request(Goal::Keep);
            edit(request.settings.insert(image.state().settings.clone()));
            request
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct ChangeVariant {
    /// As in arch=sparc
    #[arg(required = true, value_name = "NAME=VALUE", value_parser = input::variant)]
    variants: Vec<(String, String)>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct ChangeFacet {
    /// As in 'doc.*=false'; the value None returns a facet to its default
    #[arg(required = true, value_name = "NAME=VALUE", value_parser = facet_or_none)]
    facets: Vec<(String, Option<bool>)>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct ChangeFlavor {
    /// Flags to lay over the image's own setting, as in 'ssl,~!gtk'
    #[arg(value_name = "SPEC", required_unless_present = "reset")]
    flavor: Option<Override>,
    /// Drop the image's own setting first
    #[arg(long)]
    reset: bool,
    #[command(flatten)]
    common: Common,
}

fn facet_or_none(text: &str) -> Result<(String, Option<bool>), String> {
    match input::assignment(text)? {
        (name, value) if value.eq_ignore_ascii_case("none") => Ok((name, None)),
        _ => input::facet(text).map(|(name, value)| (name, Some(value))).map_err(|error| error + ", or NAME=None"),
    }
}

pub(super) fn variant(args: &ChangeVariant, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    for (name, _) in &args.variants {
        Variants::check_name(name)?;
    }
    args.common.run("change-variant", target, ui, |settings| {
        for (name, value) in &args.variants {
            settings.variants.choose(name, value);
        }
    })
}

pub(super) fn facet(args: &ChangeFacet, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    // An image may have such a name already, and can then be rid of it.
    for (name, _) in args.facets.iter().filter(|(_, value)| value.is_some()) {
        Facets::check_name(name)?;
    }
    args.common.run("change-facet", target, ui, |settings| {
        for (name, value) in &args.facets {
            settings.facets.set(name, *value);
        }
    })
}

pub(super) fn flavor(args: &ChangeFlavor, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    args.common.run("change-flavor", target, ui, |settings| {
        let kept = if args.reset { Override::default() } else { settings.flavor.clone() };
        settings.flavor = args.flavor.iter().fold(kept, |kept, later| kept.then(later));
    })
}
