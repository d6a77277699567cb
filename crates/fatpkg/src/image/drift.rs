//! `fatpkg changes`

use fatpkg_image::{Drift, Image};

use super::target::Target;
use crate::listing::{Column, Listing};
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  fatpkg -R image changes --unpackaged")]
pub(crate) struct Changes {
    /// Also list the paths that no package delivers
    #[arg(long)]
    unpackaged: bool,
    #[command(flatten)]
    listing: Listing,
}

pub(super) fn run(args: &Changes, target: &Target, ui: &Ui) -> miette::Result<Outcome> {
    let verify = |image: &Image| image.verify(&Vec::from_iter(&image.state().slots), &[], ui.progress(false));
    let (image, findings) = target.examine(ui, verify, Vec::is_empty)?;
    let mut rows = Vec::<[String; 4]>::new();
    for drift in image.drift()? {
        rows.push(match drift {
            Drift::Removed { member, group } => ["removed".into(), member, group.brief(), "it is not installed".into()],
            Drift::Trimmed { member, component, group } => [
                "removed".into(),
                format!("{}:{component}", member.name()),
                group.brief(),
                "it is not installed".into(),
            ],
            Drift::Added(package) => ["added".into(), package.brief(), String::new(), "it is in no group".into()],
            _ => continue,
        });
    }
    for finding in findings {
        let (claim, details) = (&finding.claim, [finding.errors, finding.notes].concat().join("; "));
        let name = claim
            .path()
            .map_or_else(|| format!("{} {}", claim.action.kind(), claim.action.key()), |it| format!("/{it}"));
        rows.push(["changed".into(), name, claim.package.brief(), details]);
    }
    if args.unpackaged {
        for (path, _) in image.unpackaged()? {
            rows.push(["added".into(), format!("/{path}"), String::new(), "it is in no package".into()]);
        }
    }
    let columns =
        [Column("CHANGE", "change", 0), Column("WHAT", "what", 0), Column("OF", "of", 0), Column("HOW", "how", 0)];
    args.listing.print_if_any(ui, &columns, &rows.into_iter().map(Vec::from).collect::<Vec<_>>());
    Ok(Outcome::Done)
}
