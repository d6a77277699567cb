//! The order of upstream versions.

use std::cmp::Ordering;

use fatpkg_manifest::{Version, canover};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A part of a version: below zero for a prerelease, and otherwise the length and digits of a number.
type Part = (i32, String);

fn number(digits: &str) -> Part {
    let digits = digits.trim_start_matches('0');
    (digits.len() as i32, digits.to_owned())
}

/// Text, with its parts and revision as pkgsrc reads them.
fn version() -> impl Strategy<Value = (String, Vec<Part>, Part)> {
    let digits = || "[012]|[019]{1,3}|1[01]{23,26}|1[01]{49,51}";
    let mark = prop::sample::select(vec![".", ".", "_", "pl", "alpha", "beta", "rc", "pre", "a", "k"]);
    (digits(), prop::collection::vec((mark, digits()), 0..4), prop::option::of(digits())).prop_map(
        |(first, rest, nb)| {
            let (mut parts, mut text) = (vec![number(&first)], first);
            for (mark, digits) in rest {
                parts.extend(match mark {
                    "alpha" => vec![(-3, String::new())],
                    "beta" => vec![(-2, String::new())],
                    "rc" | "pre" => vec![(-1, String::new())],
                    "a" => vec![number("0"), number("1")],
                    "k" => vec![number("0"), number("11")],
                    _ => vec![number("0")],
                });
                parts.push(number(&digits));
                text = format!("{text}{mark}{digits}");
            }
            text.extend(nb.iter().map(|digits| format!("nb{digits}")));
            (text, parts, number(&nb.unwrap_or_default()))
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), cases: 100, failure_persistence: None, ..Default::default() })]

    #[test]
    fn byte_order_is_version_order(versions in prop::collection::vec(version(), 30)) {
        for (a, b) in versions.iter().flat_map(|a| versions.iter().map(move |b| (a, b))) {
            let part = |parts: &[Part], at: usize| parts.get(at).cloned().unwrap_or_default();
            let by_parts = (0..a.1.len().max(b.1.len())).map(|at| part(&a.1, at).cmp(&part(&b.1, at)));
            let expected = by_parts.fold(Ordering::Equal, Ordering::then).then(a.2.cmp(&b.2));
            prop_assert_eq!(canover(&a.0).cmp(&canover(&b.0)), expected, "{} against {}", a.0, b.0);
        }
    }
}

#[test]
fn the_nearest_ips_version_keeps_the_leading_numbers() {
    let nearest =
        ["1.2.13", "0.9.8k", "2024.01rc1", "1.0nb2", "v1"].map(|it| Some(Version::from_upstream(it)?.short()));
    assert_eq!(nearest.map(Option::unwrap_or_default), ["1.2.13", "0.9.8", "2024.1", "1.0-2", ""]);
}
