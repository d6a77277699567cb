//! What `fatpkg merge --report` prints.

use fatpkg_repo::MergeOutcome;
use serde_json::json;

use crate::listing::{Column, Listing};
use crate::ui::Ui;

fn figures(package: &MergeOutcome) -> [u64; 5] {
    let it = &package.sharing;
    [it.shared.actions, it.shared.bytes, it.specific.actions, it.specific.bytes, it.saved_bytes]
}

pub(super) fn print(packages: &[MergeOutcome], listing: Listing, ui: &Ui) {
    let add = |sum: [u64; 5], own: [u64; 5]| std::array::from_fn(|at| sum[at].saturating_add(own[at]));
    let total = packages.iter().map(figures).fold([0; 5], add);
    let tally = |at: usize| json!({"actions": total[at], "bytes": total[at + 1]});
    let whole =
        || json!({"packages": packages, "total": {"shared": tally(0), "specific": tally(2), "saved_bytes": total[4]}});
    if listing.print_json(ui, whole) {
        return;
    }
    let row = |name: String, figures: [u64; 5], lacking: String| {
        [name].into_iter().chain(figures.map(|it| it.to_string())).chain([lacking]).collect()
    };
    let rows = packages.iter().map(|package| {
        let lacking: Vec<String> = package.lacking.iter().map(ToString::to_string).collect();
        row(package.fmri.brief(), figures(package), lacking.join(" "))
    });
    let rows: Vec<Vec<String>> = rows.chain([row("(total)".into(), total, String::new())]).collect();
    let headings = ["PACKAGE", "SHARED", "SHARED-BYTES", "SPECIFIC", "SPECIFIC-BYTES", "SAVED-BYTES", "LACKING"];
    listing.print(ui, &headings.map(|heading| Column(heading, heading, 0)), &rows);
}
