//! `fatpkg libraries` and `relink`

use fatpkg_image::LibraryUse;
use fatpkg_manifest::{Fmri, FmriPattern};

use super::change::{Change, Planning};
use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image libraries --outdated openssl")]
pub(crate) struct Libraries {
    /// Only libraries that have been removed, or have a newer version installed
    #[arg(long)]
    outdated: bool,
    #[command(flatten)]
    listing: Listing,
    /// Only the libraries of these packages
    #[arg(value_name = "PATTERN")]
    patterns: Vec<FmriPattern>,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image relink --library openssl '*'")]
pub(crate) struct Relink {
    /// The packages that are to get newer libraries
    #[arg(required = true, value_name = "PATTERN")]
    programs: Vec<FmriPattern>,
    /// Only the libraries of this package
    #[arg(short = 'l', long = "library", value_name = "NAME")]
    libraries: Vec<FmriPattern>,
    #[command(flatten)]
    planning: Planning,
}

fn state(LibraryUse { library, is_installed, is_outdated, .. }: &LibraryUse) -> &'static str {
    match library {
        None => "unpackaged",
        Some(_) if !is_installed => "removed",
        Some(_) if *is_outdated => "outdated",
        Some(_) => "current",
    }
}

pub(super) fn show(args: &Libraries, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let image = target.open()?;
    let mut uses = image.library_uses()?;
    uses.retain(|it| {
        args.patterns.is_empty() || args.patterns.iter().any(|pattern| it.library.iter().any(|it| pattern.matches(it)))
    });
    uses.retain(|it| !args.outdated || state(it) != "current");
    uses.sort_by(|a, b| (&a.library, &a.file, &a.user).cmp(&(&b.library, &b.file, &b.user)));
    let row = |it: &LibraryUse| {
        vec![
            it.library.as_ref().map_or_else(|| "-".into(), Fmri::brief),
            it.file.clone(),
            it.user.brief(),
            state(it).into(),
        ]
    };
    let columns = [
        Column("LIBRARY", "library", 0),
        Column("FILE", "file", 0),
        Column("USED BY", "used-by", 0),
        Column("STATE", "state", 0),
    ];
    args.listing.print(ui, &columns, &uses.iter().map(row).collect::<Vec<_>>());
    Ok(Outcome::Done)
}

pub(super) fn relink(args: &Relink, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let idle = "They have the newest libraries that are installed.";
    Change { name: "relink", planning: &args.planning, sources: None, idle }.run(target, ui, |image| {
        // Only to refuse a library that is not installed.
        image.installed_slots(&args.libraries)?;
        image.plan_relink(&image.installed_slots(&args.programs)?, &args.libraries)
    })
}
