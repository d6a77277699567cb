//! Which actions a target gets, and why not.
#![allow(clippy::unwrap_used)]

use fatpkg_manifest::{Facets, Manifest, Selector, Variants};

fn why_not(tags: &str, facets: &[(&str, bool)]) -> Option<String> {
    let (variants, facets) = (Variants::from_iter([("arch", "i386")]), facets.iter().copied().collect::<Facets>());
    let flavor = "a,b".parse().unwrap();
    let action = format!("link path=a target=b {tags}").parse().unwrap();
    Selector::new(&variants).facets(&facets).flavor(&flavor).exclusion(&action).map(|why| why.to_string())
}

#[test]
fn unset_variants_are_false() {
    assert_eq!(why_not("variant.debug.x=false variant.arch=i386", &[]), None);
    assert_eq!(why_not("variant.other=true", &[]).unwrap(), "it is for variant.other=true, not false");
}

#[test]
fn facets_need_every_all_and_one_of_the_rest() {
    assert_eq!(why_not("facet.de=true facet.fr=true", &[("de", false)]), None);
    assert_eq!(why_not("facet.de=all facet.fr=true", &[("de", false)]).unwrap(), "facet.de is off");
    assert_eq!(
        why_not("facet.debug.a=true facet.optional.b=true", &[]).unwrap(),
        "facet.debug.a and facet.optional.b are off"
    );
    assert_eq!(why_not("facet.doc.man=true", &[("*", false), ("doc.*", true)]), None);
}

#[test]
fn flavors_are_compared_in_canonical_form() {
    assert_eq!(why_not("flavor=c flavor='b, a' variant.pkg.flavored=true", &[]), None);
    assert_eq!(why_not("flavor=a", &[]).unwrap(), "it is for the flavor [a]");
}

#[test]
fn an_action_is_split_where_the_baseline_differs_between_variants() {
    let text = "set name=pkg.flavor value=ssl value=~!ssl variant.arch=i386\n\
                set name=pkg.flavor value=ssl variant.arch=sparc\n\
                link path=a target=b flavor=ssl";
    let mut manifest = Manifest::parse("m", text).unwrap();
    manifest.normalize_flavors();
    assert!(manifest.to_string().ends_with(
        "link flavor=ssl path=a target=b variant.arch=i386 variant.pkg.flavored=true\n\
         link flavor=ssl path=a target=b variant.arch=sparc\n"
    ));
}

#[test]
fn undeclared_flavors_are_declared_from_the_actions() {
    let mut manifest = Manifest::parse("m", "link path=a target=b flavor='use: b,a'").unwrap();
    manifest.normalize_flavors();
    assert_eq!(manifest.to_string(), "set name=pkg.flavor value=a,b\nlink flavor=a,b path=a target=b\n");
}
