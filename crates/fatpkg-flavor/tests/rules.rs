//! The flavor rules, by example and by property.
#![allow(clippy::unwrap_used)]

use fatpkg_flavor::{Flavor, Override, Preference, baseline};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn flavor(text: &str) -> Flavor {
    text.parse().unwrap()
}

fn chosen(preference: &Preference, builds: &[&str]) -> Option<String> {
    let builds: Vec<Flavor> = builds.iter().map(|text| flavor(text)).collect();
    preference.choose(&builds).map(Flavor::to_string)
}

#[test]
fn printing_is_canonical() {
    assert_eq!(flavor(" use: b , ~a,!b is: x86_64( sse2, ~avx) x86 ").to_string(), "~a,!b is: x86 x86_64(~avx,sse2)");
}

#[test]
fn an_error_shows_where_reading_stopped() {
    assert!("ssl gtk".parse::<Flavor>().unwrap_err().to_string().contains("unexpected `gtk`"));
    assert!("is: x86(".parse::<Flavor>().unwrap_err().to_string().contains("ends too soon"));
}

#[test]
fn a_bare_keyword_removes_sets_and_survives_printing() {
    let layer: Override = "ssl is:".parse().unwrap();
    assert_eq!(layer.to_string(), "ssl is:");
    assert_eq!(flavor("is: x86").overridden(&layer), flavor("ssl"));
}

#[test]
fn the_system_overrules_affinity() {
    let preference = Preference::new(flavor("gtk")).installed(&flavor("~!gtk"));
    assert_eq!(chosen(&preference, &["~gtk", "~!gtk"]).unwrap(), "~gtk");
}

#[test]
fn the_system_alone_chooses_when_affinity_fits_nothing() {
    let preference = Preference::new(flavor("is: x86 x86_64")).installed(&flavor("is: x86"));
    assert_eq!(chosen(&preference, &["is: x86", "is: x86_64"]).unwrap(), "is: x86");
    assert_eq!(chosen(&preference, &["is: x86_64"]).unwrap(), "is: x86_64");
}

#[test]
fn a_request_overrules_the_system() {
    let preference = Preference::new(flavor("ssl")).requested(&"!ssl".parse().unwrap());
    assert_eq!(chosen(&preference, &["ssl", "!ssl"]).unwrap(), "!ssl");
}

#[test]
fn ties_go_to_the_first_text() {
    assert_eq!(chosen(&Preference::new(flavor("a,b")), &["b", "a"]).unwrap(), "a");
    assert_eq!(baseline(&[flavor("ssl"), flavor("~smp"), flavor("~!smp")]), Some(&flavor("~!smp")));
}

#[test]
fn only_multilib_pairs_are_one_machine() {
    assert!(flavor("is: x86 x86_64").is_one_machine());
    assert!(!flavor("is: x86_64 aarch64").is_one_machine());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_parses_prints_and_parses_again(text in r"(use:|is:|target:|[ ,()]|(~|~!|!)?[ab](\.c)?){0,8}") {
        if let Ok(parsed) = text.parse::<Override>() {
            prop_assert_eq!(parsed.to_string().parse::<Override>().unwrap(), parsed);
        }
    }
}
