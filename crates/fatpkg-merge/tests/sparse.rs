//! Releases in which any combination of variants and flavors may be missing.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;

use fatpkg_flavor::Preference;
use fatpkg_manifest::{Action, Kind, Manifest, Selector, Variants};
use fatpkg_merge::{Build, HeldPackage, MergeError, Merged, Targets, UpdateMode, merge, update};
use proptest::prelude::*;
use proptest::sample::subsequence;
use proptest::test_runner::RngSeed;

const ARCHES: [&str; 3] = ["a", "b", "c"];
const BOOLEANS: [&str; 2] = ["true", "false"];
const LIBCS: [&str; 3] = ["glibc", "musl", "uclibc"];

fn machines() -> Vec<Variants> {
    let arches = Vec::from_iter(Variants::crossed(&[Variants::default()], "arch", &ARCHES));
    let debug = Vec::from_iter(Variants::crossed(&arches, "debug", &BOOLEANS));
    Variants::crossed(&debug, "libc", &LIBCS).collect()
}

/// Each build has a link of its own, and perhaps one that others have too or blend.
fn builds() -> impl Strategy<Value = Vec<Build>> {
    let targets = machines().into_iter().flat_map(|it| ["", "ssl", "!ssl"].map(|flavor| (it.clone(), flavor)));
    let extra = prop::sample::select(vec![
        "",
        "link path=common target=x",
        "link path=header target=x pkg.merge.blend=arch",
        "link path=symbols target=x pkg.merge.blend=debug",
    ]);
    let chosen = subsequence(Vec::from_iter(targets), 1..20).prop_shuffle();
    (chosen, prop::collection::vec(extra, 20)).prop_map(|(targets, extras)| {
        let build = |((variants, flavor), extra): ((Variants, &str), &str)| {
            let declaration =
                if flavor.is_empty() { String::new() } else { format!("set name=pkg.flavor value={flavor}") };
            let text = format!("{declaration}\n{extra}\nlink path=own target='{variants} {flavor}'");
            Build::new("test", variants, Manifest::parse("test", &text).unwrap())
        };
        targets.into_iter().zip(extras).map(build).collect()
    })
}

/// The links that a machine gets, unless it is refused.
fn installed(manifest: &Manifest, variants: &Variants, flavor: &str) -> Option<BTreeSet<(String, String)>> {
    let target = Selector::new(variants);
    if target.unsupported(manifest).is_some() {
        return None;
    }
    let offered = manifest.flavors(target);
    let links = target.flavor(Preference::new(flavor.parse().unwrap()).choose(&offered)?).select(manifest);
    Some(links.filter(|it| it.kind() == Kind::Link).map(|it| (it.key().into(), it.target().unwrap().into())).collect())
}

fn append(fat: &Merged, late: Vec<Build>) -> fatpkg_merge::Updated {
    let held = HeldPackage::new("fat", fat.manifest.clone(), Some(fat.provenance.clone()));
    update::<MergeError>(&held, std::iter::empty(), late, UpdateMode::Append).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, rng_seed: RngSeed::Fixed(14), failure_persistence: None, ..Default::default() })]

    #[test]
    fn appending_equals_one_merge_and_repeating_changes_nothing(builds in builds(), cut in any::<prop::sample::Index>()) {
        let (early, late) = builds.split_at(cut.index(builds.len()) + 1);
        let (whole, early) = (merge(builds.clone()).unwrap(), merge(early.to_vec()).unwrap());
        let fat = if late.is_empty() { early } else { append(&early, late.to_vec()).merged };
        let lines = |it: &Merged| BTreeSet::from_iter(it.manifest.actions.iter().map(Action::to_string));
        prop_assert_eq!(lines(&fat), lines(&whole));
        prop_assert!(!append(&fat, builds).is_new);
    }

    #[test]
    fn a_thinned_package_gives_what_the_fat_one_does_or_refuses_a_machine_that_it_is_not_for(
        builds in builds(),
        named in (subsequence(&ARCHES[..], 0..=2), subsequence(&BOOLEANS[..], 0..=1), subsequence(&LIBCS[..], 0..=2)),
        flavor in prop::sample::select(&["ssl", "!ssl"][..]),
        names_flavor: bool,
    ) {
        let (fat, mut targets) = (merge(builds).unwrap().manifest, Targets::default());
        let named = [("variant.arch", named.0), ("variant.debug", named.1), ("variant.libc", named.2)];
        for (name, values) in &named {
            values.iter().for_each(|value| targets.keep_variant(name, value));
        }
        if names_flavor {
            targets.keep_flavor(flavor.parse().unwrap(), |_| Default::default());
        }
        let thin = targets.thin(&fat);
        for machine in machines() {
            let is_target = named.iter().all(|(name, values)| values.is_empty() || values.contains(&machine.effective(name)));
            let expected = installed(&fat, &machine, flavor).filter(|_| is_target);
            let unset: Variants = machine.iter().filter(|(_, value)| *value != "false").collect();
            for machine in [&machine, &unset] {
                prop_assert_eq!(&thin.as_ref().and_then(|thin| installed(thin, machine, flavor)), &expected, "{}", machine);
            }
        }
    }
}
