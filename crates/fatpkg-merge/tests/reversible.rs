//! Merging and then selecting gives back every build. The expected actions are worked out here, not by the crate.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;

use fatpkg_flavor::Preference;
use fatpkg_manifest::{Action, Facets, Kind, Manifest, Selector, Variants};
use fatpkg_merge::{Build, MergeError, Targets, check_sources, join, merge, project, split};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ARCHES: [&str; 3] = ["i386", "sparc", "aarch64"];
const FLAVORS: [&str; 2] = ["~!ssl", "ssl"];

/// For each of six paths: absent, or a link with one of a few targets and tags.
fn links() -> impl Strategy<Value = Vec<String>> {
    let tag = prop::sample::select(vec!["", "", " facet.doc=true", " variant.zone=global", " variant.arch=sparc"]);
    prop::collection::vec(prop::option::of((0..2, tag)), 6).prop_map(|paths| {
        let present = paths.into_iter().enumerate().filter_map(|(path, link)| Some((path, link?)));
        present.map(|(path, (target, tag))| format!("link path=p{path} target=t{target}{tag}")).collect()
    })
}

fn build(variants: &[(&str, &str)], text: &str) -> Build {
    Build::new("test", variants.iter().copied().collect(), Manifest::parse("test", text).unwrap())
}

fn links_of<'a>(actions: impl Iterator<Item = &'a Action>) -> BTreeSet<String> {
    let plain = actions.filter(|action| action.kind() == Kind::Link).cloned().map(|mut action| {
        action.remove_flavor_tags();
        action.to_string()
    });
    plain.collect()
}

/// Builds for each architecture, with and without debugging, in one flavor or two, and with up to two kinds of blend.
fn fleet() -> impl Strategy<Value = Vec<Build>> {
    (prop::collection::vec(links(), 12), any::<[bool; 3]>()).prop_map(|(contents, [flavored, by_arch, by_debug])| {
        let flavors = if flavored { &FLAVORS[..] } else { &[""][..] };
        let targets = ARCHES.iter().flat_map(|arch| ["true", "false"].map(|debug| (*arch, debug)));
        let cases = targets.flat_map(|target| flavors.iter().map(move |flavor| (target, flavor))).zip(contents);
        let make = |(((arch, debug), flavor), mut lines): (((&str, &str), &&str), Vec<String>)| {
            lines.push("set name=pkg.fmri value=p@1".into());
            lines.extend(flavored.then(|| format!("set name=pkg.flavor value={flavor}")));
            lines.extend(by_arch.then(|| format!("link path=include/{arch} target=h pkg.merge.blend=arch")));
            lines.extend(by_debug.then(|| format!("link path=lib/{debug} target={arch} pkg.merge.blend=debug.x")));
            build(&[("arch", arch), ("debug.x", debug)], &lines.join("\n"))
        };
        cases.map(make).collect()
    })
}

fn sorted(manifest: &Manifest) -> BTreeSet<String> {
    manifest.actions.iter().map(Action::to_string).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

    #[test]
    fn appending_one_by_one_equals_one_merge(builds in fleet(), order in Just(Vec::from_iter(0..12)).prop_shuffle()) {
        let builds: Vec<Build> = order.into_iter().filter_map(|at: usize| builds.get(at).cloned()).collect();
        let mut fat = merge(builds[..1].to_vec()).unwrap();
        for (count, late) in (1..).zip(&builds).skip(1) {
            let mut held = split("fat", &fat.manifest, &fat.provenance);
            prop_assert!(join(&mut held, late.clone(), false).unwrap());
            fat = merge(held).unwrap();
            prop_assert_eq!(sorted(&fat.manifest), sorted(&merge(builds[..count].to_vec()).unwrap().manifest));
        }
        let mut held = split("fat", &fat.manifest, &fat.provenance);
        for again in builds {
            prop_assert!(!join(&mut held, again, false).unwrap());
        }
    }

    #[test]
    fn a_target_gets_from_a_thinned_manifest_what_it_gets_from_the_fat_one(
        builds in fleet(),
        arches in prop::sample::subsequence(&ARCHES[..], 0..=2),
        settings in prop::sample::subsequence(&["ssl", "!ssl"][..], 0..=2),
        doc in prop::option::of(any::<bool>()),
    ) {
        let (fat, mut targets) = (merge(builds).unwrap().manifest, Targets::default());
        arches.iter().for_each(|arch| targets.keep_variant("arch", arch));
        settings.iter().for_each(|it| targets.keep_flavor(it.parse().unwrap(), |_| Default::default()));
        doc.iter().for_each(|doc| targets.set_facet("doc", *doc));
        let thin = targets.thin(&fat).unwrap();
        prop_assert_eq!(thin.problems().0, []);
        let facets = Facets::from_iter([("doc", doc.unwrap_or(true))]);
        for arch in if arches.is_empty() { &ARCHES[..] } else { &arches } {
            for (debug, setting) in ["true", "false"].into_iter().cycle().zip(["ssl", "ssl", "!ssl", "!ssl"]) {
                let variants = Variants::from_iter([("arch", *arch), ("debug.x", debug), ("zone", "global")]);
                let gets = |manifest: &Manifest| {
                    let (target, system) = (Selector::new(&variants).facets(&facets), setting.parse().unwrap());
                    let flavor = Preference::new(system).choose(&manifest.flavors(target)).unwrap().clone();
                    let thin = project(manifest, &variants);
                    links_of(target.flavor(&flavor).select(&thin))
                };
                prop_assert!(!settings.is_empty() && !settings.contains(&setting) || gets(&thin) == gets(&fat));
            }
        }
        let is_wanted = |action: &Action| action.get("variant.arch").is_none_or(|it| arches.is_empty() || arches.contains(&it));
        prop_assert!(thin.actions.iter().all(|it| is_wanted(it) && (doc != Some(false) || it.get("facet.doc").is_none())));
    }

    #[test]
    fn every_build_comes_back(contents in prop::collection::vec(links(), 12), flavored: bool, blend: bool) {
        let flavors = if flavored { &FLAVORS[..] } else { &[""][..] };
        let targets = ARCHES.iter().flat_map(|arch| ["true", "false"].map(|debug| [("arch", *arch), ("debug.x", debug)]));
        let cases: Vec<_> = targets.flat_map(|variants| flavors.iter().map(move |flavor| (variants, *flavor))).zip(&contents).collect();
        let header = |arch: &str| format!("link path=include/{arch} target=h");
        let builds = cases.iter().map(|((variants, flavor), lines)| {
            let mut text = format!("set name=pkg.fmri value=p@1\nsignature value=s\n{}\n", lines.join("\n"));
            if flavored {
                text += &format!("set name=pkg.flavor value={flavor}\n");
            }
            if blend {
                text += &format!("{} pkg.merge.blend=arch\n", header(variants[0].1));
            }
            build(variants, &text)
        });
        let fat = merge(builds.collect()).unwrap().manifest;
        prop_assert_eq!(fat.of_kind(Kind::Signature).count(), 0);

        for ((variants, flavor), lines) in cases {
            let mine = lines.iter().filter(|line| variants[0].1 == "sparc" || !line.contains("sparc"));
            let mut expected: Vec<String> = mine.map(|line| line.replace(" variant.arch=sparc", "")).collect();
            expected.extend(ARCHES.iter().filter(|_| blend).map(|arch| header(arch)));
            let expected = Manifest::parse("expected", &expected.join("\n")).unwrap();
            let variants = Variants::from_iter(variants);
            let (thin, flavor) = (project(&fat, &variants), flavor.parse().unwrap());
            let got = links_of(Selector::partial(&variants).flavor(&flavor).select(&thin));
            prop_assert_eq!(got, links_of(expected.actions.iter()));
        }
    }
}

#[test]
fn pkg5_sees_only_the_baseline_flavor() {
    let flavored = |flavor: &str| {
        build(
            &[("arch", "i386")],
            &format!("set name=pkg.flavor value={flavor}\nlink path=a target={flavor}\nlink path=b target=x"),
        )
    };
    assert_eq!(
        merge(vec![flavored("ssl"), flavored("~!ssl")]).unwrap().manifest.to_string(),
        "set name=pkg.flavor value=ssl value=~!ssl\n\
         set name=variant.arch value=i386\n\
         link flavor=ssl path=a target=ssl variant.pkg.flavored=true\n\
         link flavor=~!ssl path=a target=~!ssl\n\
         link path=b target=x\n"
    );
}

#[test]
fn payloads_that_were_compressed_differently_are_one_action() {
    let file = |arch, csize| build(&[("arch", arch)], &format!("file abc path=f chash=c{csize} pkg.csize={csize}"));
    let fat = merge(vec![file("i386", 20), file("sparc", 21)]).unwrap().manifest;
    assert_eq!(fat.of_kind(Kind::File).map(|file| file.get("variant.arch")).collect::<Vec<_>>(), [None]);
}

#[test]
fn blends_are_remembered_outside_the_manifest() {
    let text = "link path=h target=x pkg.merge.blend=arch";
    let merged = merge(vec![build(&[("arch", "i386")], text), build(&[("arch", "sparc")], "")]).unwrap();
    assert_eq!(merged.provenance[0].blended, [text.parse().unwrap()]);
    assert!(merged.provenance[1].blended.is_empty());
    assert!(!merged.manifest.to_string().contains("blend"));
}

#[test]
fn differing_versions_are_refused() {
    let at = |arch, version| build(&[("arch", arch)], &format!("set name=pkg.fmri value=p@{version}"));
    assert!(matches!(merge(vec![at("i386", "1"), at("sparc", "2")]), Err(MergeError::VersionsDiffer { .. })));
}

#[test]
fn a_missing_combination_is_found_without_listing_them_all() {
    let all = |value| (0..60).map(|n| (format!("v{n}"), value)).collect::<Variants>();
    assert!(check_sources(&[("a", &all("true")), ("b", &all("false"))]).is_err());
}
