//! Conary's own answers. The tables are in `tests/conary/`.
#![allow(clippy::unwrap_used)]

use fatpkg_flavor::{Flavor, Preference};

/// Checks that `answer` gives the last column of every row from the others.
fn check(table: &str, answer: impl Fn(&[&str]) -> String) {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/conary");
    let text = std::fs::read_to_string(format!("{directory}/{table}")).unwrap();
    let rows: Vec<Vec<&str>> = text.lines().skip(1).map(|line| line.split('\t').collect()).collect();
    assert!(!rows.is_empty());
    let wrong: Vec<_> =
        rows.iter().map(|row| (row, answer(row))).filter(|(row, got)| row[row.len() - 1] != got).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn flavor(text: &str) -> Flavor {
    text.parse().unwrap()
}

#[test]
fn canonical() {
    check("flavor-canonical.tsv", |row| row[0].parse::<Flavor>().map_or("ERROR".into(), |it| it.to_string()));
}

#[test]
fn score() {
    check("flavor-score.tsv", |row| {
        flavor(row[0]).score(&flavor(row[1])).map_or("incompatible".into(), |it| it.to_string())
    });
}

#[test]
fn overriding() {
    check("flavor-override.tsv", |row| flavor(row[0]).overridden(&row[1].parse().unwrap()).to_string());
}

#[test]
fn choice() {
    check("flavor-choose.tsv", |row| {
        let builds: Vec<Flavor> = row[2].split(" | ").map(flavor).collect();
        let preference = Preference::new(flavor(row[0])).installed(&flavor(row[1]));
        preference.choose(&builds).map_or("none".into(), Flavor::to_string)
    });
}
