//! The version tree's operations.
#![allow(clippy::unwrap_used)]

use fatpkg_manifest::BadValue;
use fatpkg_manifest::lineage::{Branch, Label, Lineage, LineagePattern};

fn answer(operation: &str, input: &str, argument: &str) -> Result<String, BadValue> {
    match (operation, input.parse::<Branch>()) {
        ("canonical", Ok(branch)) => return Ok(branch.to_string()),
        ("trailing-label", Ok(branch)) => return Ok(branch.label().to_string()),
        // A branch is shadowed as any version on it is.
        ("create-shadow", Ok(branch)) => {
            return Ok(branch.first_source("1")?.shadowed(&argument.parse()?)?.branch().to_string());
        }
        _ => {}
    }
    let version: Lineage = input.parse()?;
    Ok(match operation {
        "canonical" => version.to_string(),
        "trailing-label" => version.label().to_string(),
        "trailing-revision" => version.revision().to_string(),
        "branch" => version.branch().to_string(),
        "create-shadow" => version.shadowed(&argument.parse()?)?.to_string(),
        "create-branch" => version.branched(&argument.parse()?)?.to_string(),
        "increment-source" => version.next_source().to_string(),
        "increment-build" => version.next_build().to_string(),
        "new-upstream" => version.branch().first_source(argument)?.to_string(),
        "parent" => version.parent().map_or("none".into(), |parent| parent.to_string()),
        "first-build" => version.first_build().to_string(),
        "source-version" => version.source_version().to_string(),
        other => panic!("unknown operation {other}"),
    })
}

fn check(rows: &[Vec<&str>]) {
    let result = |row: &Vec<&str>| answer(row[0], row[1], row[2]).unwrap_or("ERROR".into());
    let wrong: Vec<_> =
        rows.iter().filter(|row| result(row) != row[3]).map(|row| format!("{row:?}: {}", result(row))).collect();
    assert!(!rows.is_empty() && wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_answer_is_conarys() {
    let table = include_str!("../../../tests/conary/versions.tsv");
    check(&table.lines().skip(1).map(|line| line.split('\t').collect()).collect::<Vec<_>>());
}

#[test]
fn versions_are_abbreviated_counted_and_traced_back() {
    check(&[
        vec!["canonical", "/h@n:a/1.0-2/h@n:b/1.0-3", "", "/h@n:a/1.0-2/b/3"],
        vec!["canonical", "/h@n:a/1.0-2/b/1.0-3-1", "", "/h@n:a/1.0-2/b/1.0-3-1"],
        vec!["trailing-revision", "/h@n:a/1.0-2-5/m:b/6", "", "1.0-2-6"],
        vec!["increment-source", "/h@n:a//b//c/1.0-2", "", "/h@n:a//b//c/1.0-2.0.1"],
        vec!["parent", "/h@n:a//b//c/1.0-2.0.1", "", "/h@n:a//b/1.0-2"],
        vec!["parent", "/h@n:a//b/1.0-0.1", "", "none"],
        vec!["first-build", "/h@n:a/1.0-2/b/3", "", "/h@n:a/1.0-2-0/b/3-1"],
        vec!["create-branch", "/h@n:a//b/1.0-2.7", "h@n:c", "/h@n:a//b/1.0-2.7/c/7"],
    ]);
    for bad in [
        "",
        "/",
        "/@n:a/1-1",
        "/h@n:a/",
        "/h@n:a/1-01",
        "/h@n:a/1-+1",
        "/h@n:a/v1-1",
        "/h@n:a b/1-1",
        "/h@n:a/1-99999999999",
    ] {
        assert!(bad.parse::<Lineage>().is_err(), "{bad}");
    }
}

#[test]
fn a_label_is_a_publisher_that_pkg5_allows() {
    assert_eq!("pkg_1.example@é:.rel+2".parse::<Label>().unwrap().publisher().as_str(), "-rel-2.-.pkg-1.example");
}

#[test]
fn a_pattern_may_stop_anywhere() {
    let version: Lineage = "/h@n:a//b/1.0-2.1-0.1".parse().unwrap();
    let matches = |text: &str| text.parse::<LineagePattern>().unwrap().matches(&version);
    assert!(
        ["h@n:b", "/h@n:a//b", "1.0", "h@n:b/1.0-2.1", "1.0-2.1-0.1", "/h@n:a//b/1.0-2.1-0.1"].into_iter().all(matches)
    );
    assert!(!["h@n:a", "/h@n:b", "1", "1.0-2", "h@n:b/1.0-2.1-1"].into_iter().any(matches));
}
