//! Versions, FMRIs, patterns and paths.
#![allow(clippy::unwrap_used)]

use fatpkg_manifest::{Fmri, FmriPattern, ImagePath, Version};

fn version(text: &str) -> Version {
    text.parse().unwrap()
}

#[test]
fn versions_sort_by_number() {
    let ordered =
        ["1", "1:20240101T000000Z", "1-0", "1-0.9", "1-0.10", "1.0", "1.9", "1.10", "99999999999999999999999"];
    assert!(ordered.map(version).is_sorted_by(|a, b| a < b));
    assert!(version("1,5.10").is_at_least(&version("1,5.11")));
}

#[test]
fn a_version_is_within_those_that_it_extends() {
    assert!(version("1.4.2-3.1").is_within(&version("1.4-3")));
    assert!(!version("1.40").is_within(&version("1.4")));
    assert!(!version("1.4").is_within(&version("1.4-3")));
}

#[test]
fn malformed_fmris_are_refused() {
    for text in
        ["", "a@", "a@1.02", "a@1..2", "a@1:2024", "a@1:20241301T000000Z", "pkg://p", "pkg://../a", "a b", "../a"]
    {
        assert!(text.parse::<Fmri>().is_err(), "{text}");
    }
}

#[test]
fn patterns_match_as_in_pkg5() {
    let fmri: Fmri = "pkg://test/web/server@1.9.2,5.11-3:20240101T000000Z".parse().unwrap();
    let matches = |text: &str| text.parse::<FmriPattern>().unwrap().matches(&fmri);
    for text in [
        "server",
        "/web/server",
        "pkg://test/web/server",
        "w*r",
        "server@1.9",
        "server@1.*.2",
        "server@*-3",
        "server[ssl]",
    ] {
        assert!(matches(text), "{text}");
    }
    for text in ["erver", "/server", "//other/web/server", "serv*", "server@1.90", "server@1.9-4"] {
        assert!(!matches(text), "{text}");
    }
}

#[test]
fn routes_lead_back_to_their_paths() {
    let paths = ["a", "a/b", "a/b/c", "a/bc/d", "x/y"].map(|text| text.parse::<ImagePath>().unwrap());
    for (from, to) in paths.iter().flat_map(|from| paths.iter().map(move |to| (from, to))) {
        assert_eq!(&from.resolve(&from.route_to(to)).unwrap(), to);
    }
    assert_eq!(paths[2].route_to(&paths[3]), "../bc/d");
}
