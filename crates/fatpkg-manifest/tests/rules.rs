//! The rules that every command shares.
#![allow(clippy::unwrap_used)]

use fatpkg_manifest::attr::{self, Mark, Overlay, Preserve};
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, ByteSize, Fmri, FmriPattern, Kind, Manifest, NameMatch, Selector, Variants};

fn action(text: &str) -> Action {
    text.parse().unwrap()
}

fn pattern(text: &str) -> FmriPattern {
    text.parse().unwrap()
}

#[test]
fn a_mark_holds_however_it_is_capitalised_and_only_for_its_variants() {
    let text = "set name=pkg.obsolete value=True variant.arch=sparc\nset name=pkg.renamed value=false";
    let manifest = Manifest::parse("p", text).unwrap();
    let on = |arch| Variants::from_iter([("arch", arch)]);
    assert!(manifest.is_marked(Mark::Obsolete, Selector::any()));
    assert!(manifest.is_marked(Mark::Obsolete, Selector::new(&on("sparc"))));
    assert!(!manifest.is_marked(Mark::Obsolete, Selector::new(&on("i386"))));
    assert!(!manifest.is_marked(Mark::Renamed, Selector::any()));
}

#[test]
fn preserve_and_overlay_have_one_reading() {
    let preserve = |attributes: &str| action(&format!("file path=a {attributes}")).preserve();
    assert_eq!(preserve("preserve=renameold"), Some(Preserve::RenameOld));
    assert_eq!(preserve("preserve=strawberry"), Some(Preserve::True));
    assert_eq!(preserve("preserve=false"), None);
    assert_eq!(preserve("preserve=true elfhash=1"), None);
    assert_eq!(action("file path=a overlay=True").overlay(), Some(Overlay::True));
    assert_eq!(action("file path=a overlay=allow").overlay(), Some(Overlay::Allow));
    assert_eq!(action("dir path=a overlay=allow").overlay(), None);
}

#[test]
fn variants_facets_flavors_and_components_select() {
    let file = action("file path=a tag=t component=c facet.f=true flavor=x variant.pkg.flavored=true variant.v=1");
    let tags: Vec<&str> = file.selection_tags().map(|(name, _)| name).collect();
    assert_eq!(tags, ["component", "facet.f", "flavor", "variant.pkg.flavored", "variant.v"]);
    assert_eq!(Vec::from_iter(file.variant_tags()), [("variant.v", "1")]);
}

#[test]
fn a_near_miss_names_the_attribute_that_was_meant() {
    assert_eq!(attr::misspelling_of(Kind::File, "presrve").as_deref(), Some("preserve"));
    assert_eq!(attr::misspelling_of(Kind::Link, "varient.arch").as_deref(), Some("variant.arch"));
    assert_eq!(attr::misspelling_of(Kind::File, "preserve"), None);
    assert_eq!(attr::misspelling_of(Kind::Link, "presrve"), None);
}

#[test]
fn a_pattern_means_one_package_unless_it_has_wildcards() {
    let both = ["app", "web/app"];
    let refusal = pattern("app").resolve(both).unwrap_err().to_string();
    assert_eq!(refusal, "`app` matches several packages; name one of /app, web/app");
    assert_eq!(pattern("*app").resolve(both), Ok(both.into()));
    assert_eq!(pattern("app").resolve_one(both), Ok("app"));
    assert!(pattern("*app").resolve_one(both).is_err());
    assert_eq!(pattern("app").resolve([""; 0]).unwrap_err().to_string(), "no package matches `app`");

    let [mut gone, mut installed] = both.map(NameMatch::from);
    (gone.is_gone, installed.is_installed) = (true, true);
    assert_eq!(pattern("app").resolve([gone]), Ok(["app"].into()));
    assert_eq!(pattern("app").resolve([gone, "cli/app".into()]), Ok(["cli/app"].into()));
    assert_eq!(pattern("app").resolve([installed, "cli/app".into()]), Ok(["web/app"].into()));
}

#[test]
fn the_newest_is_the_highest_but_on_a_label_the_last_committed() {
    let all: [Fmri; 2] = ["app@2:20200101T000000Z", "app@1:20210101T000000Z"].map(|text| text.parse().unwrap());
    let lineage: Lineage = "/example.com@ex:trunk/1-1-1".parse().unwrap();
    let latest = pattern("app@latest");
    assert_eq!(latest.filter_version_tree(&all, |fmri| fmri, |_| None), [&all[0]]);
    assert_eq!(latest.filter_version_tree(&all, |fmri| fmri, |_| Some(lineage.clone())), [&all[1]]);
}

#[test]
fn a_new_image_is_a_full_global_one_unless_told_otherwise() {
    let given = Variants::from_iter([("arch", "sparc"), ("opensolaris.zone", "nonglobal")]);
    assert_eq!(given.for_new_image().to_string(), "arch=sparc,opensolaris.imagetype=full,opensolaris.zone=nonglobal");
}

#[test]
fn sizes_print_in_binary_units() {
    assert_eq!(format!("{0}, {0:.1}, {0:#}", ByteSize(1536)), "1.50 KiB, 1.5 KiB, 1.50 kB");
    assert_eq!(format!("{0}, {0:.1}, {0:#}", ByteSize(0)), "0 B, 0 B, 0.00 B");
    assert_eq!(ByteSize(u64::MAX).to_string(), "16.00 EiB");
}
