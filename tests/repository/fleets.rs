//! `fleet` and `why`.

use std::collections::BTreeSet;

use fatpkg_image::fleet::{CatalogIndex, Profile};
use fatpkg_manifest::Manifest;
use fatpkg_repo::{Repository, RepositoryVersion};
use fatpkg_test::Site;
use insta::assert_snapshot;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

const FLEET: &str = r#"install = ["app"]

[image.web]
variants = { arch = "i386" }
facets = { "doc.*" = false }
flavor = "ssl"

[image.db]
variants = { arch = "sparc", debug.os = true }

[image.db2]
variants.arch = "sparc"
variants."debug.os" = "true"
"#;

fn site() -> Site {
    let site = Site::new();
    for arch in ["i386", "sparc"] {
        site.publish(
            arch,
            "app@1",
            &[
                "set name=pkg.flavor value=ssl value=!ssl",
                &format!("file data/{arch} path=bin/app"),
                "file data/man path=man/app.1 facet.doc.man=true",
                "depend type=require fmri=lib",
                "depend type=require fmri=crypto flavor=ssl",
            ],
        );
        site.publish(arch, "lib@1", &["depend type=require fmri=base"]);
    }
    site.publish("i386", "crypto@1", &[]);
    site.shell("pkgrepo create fat; pkgmerge -d fat -s arch=i386,i386 -s arch=sparc,sparc").ok();
    site.publish("fat", "pkg://test/base@1", &[]);
    site.write("fleet.toml", FLEET);
    site
}

#[test]
fn a_fleet_is_planned_by_kind_and_each_profile_that_fails_is_named() {
    let site = site();
    assert_snapshot!(site.run("fleet plan -s fat fleet.toml"), @"
    PACKAGE    web         db (+1)
    app        1[ssl] 28 B 1[!ssl] 56 B
    base       1 0 B       1 0 B
    crypto     1 0 B       -
    lib        1 0 B       1 0 B
    (download) 28 B        56 B
    ");
    site.write("fleet.toml", FLEET.replace("debug.os = true }", "debug.os = true }\nflavor = 'ssl'"));
    assert_snapshot!(site.shell("fatpkg fleet plan -s fat fleet.toml -F json | grep -o '\"profiles\":[^]]*]'"), @r#"
    "profiles":["web"]
    "profiles":["db"]
    "profiles":["db2"]
    ! fatpkg: db cannot be served:
    !   app@1[ssl] requires crypto, but crypto@1 is ruled out: it is for variant.arch=i386, not sparc
    [1]
    "#);
}

#[test]
fn every_fault_of_a_fleet_file_has_its_line() {
    let site = site();
    site.write(
        "bad.toml",
        "instal = []\n[image.a]\nvarients = {}\nfacets = { doc = 1 }\ninstall = ['a b']\n[image.b]\n",
    );
    assert_snapshot!(site.shell("
        fatpkg fleet plan -s fat bad.toml || echo '[image.a' | fatpkg fleet plan -s fat - || fatpkg fleet plan -s fat /dev/null ||
            fatpkg fleet apply fleet.toml wep -R none"), @r#"
    ! fatpkg: bad.toml:1:1: `instal` is not a key here: expected install, image; did you mean `install`?
    ! bad.toml:3:1: `varients` is not a key here: expected variants, facets, flavor, layout, publishers, properties, install, automatic, avoid, frozen, mediators, outside, options; did you mean `variants`?
    ! bad.toml:4:18: expected true or false, not this integer
    ! bad.toml:5:12: `a b` is not a package pattern: a name has letters, digits, `_`, `-`, `.`, `+`, `/` and the wildcards `*` and `?`
    ! bad.toml:6:8: `b` needs an architecture, as in variants = { arch = "x86_64" }
    ! fatpkg: <stdin>:1:9: unclosed table, expected `]`
    ! fatpkg: /dev/null:1:1: there is no [image.NAME] table
    ! fatpkg: `fleet.toml` has no [image.wep]; did you mean `web`?
    [1]
    "#);
}

#[test]
fn applying_a_profile_gives_an_image_that_prints_it() {
    assert_snapshot!(site().shell("
        pkg image-create -p fat --variant arch=sparc i
        fatpkg fleet apply fleet.toml db -R i -q; cat i/bin/app
        fatpkg -R i fleet apply fleet.toml web -q; cat i/bin/app; ls i
        fatpkg fleet profile web -R i | tee own.toml
        fatpkg fleet apply own.toml web -R i"), @r#"
    sparc
    i386
    bin
    var
    [image.web]
    variants = { arch = "i386" }
    facets = { "doc.*" = false }
    flavor = "ssl"
    install = ["/app"]
    ! The image has this profile already.
    [4]
    "#);
}

#[test]
fn the_check_finds_flavors_that_cannot_be_installed_and_architectures_that_lag() {
    let site = site();
    assert_snapshot!(site.run("fleet check -s fat"), @"
    app@1[ssl] on arch=sparc:
      app@1[ssl] requires crypto, but crypto@1 is ruled out: it is for variant.arch=i386, not sparc
    4 package(s), 9 plan(s), 1 fault(s)
    [1]
    ");
    site.publish("fat", "pkg://test/crypto@2", &[]);
    site.run("fleet check -s fat").ok();
    site.publish("fat", "pkg://test/lib@2", &["set name=variant.arch value=i386"]);
    assert_snapshot!(site.run("fleet check -s fat lib"), @"
    lib@2 on arch=sparc:
      this architecture lags behind, at lib@1
    1 package(s), 1 plan(s), 1 fault(s)
    [1]
    ");
}

#[test]
fn why_names_the_chain_the_setting_and_the_scores() {
    let site = site();
    site.shell("pkg image-create -p fat --variant arch=sparc --facet 'doc.*=false' i; pkg -R i install -q app").ok();
    assert_snapshot!(site.shell("for it in base crypto /bin/app man/app.1 nothing; do pkg -R i why $it; echo; done"), @"
    base@1 is installed
      lib@1 requires base
      app@1 requires lib
      app@1 was asked for by name

    crypto@1 is not installed
      it is for variant.arch=i386, not sparc (the image sets variant.arch=sparc)
      the require dependency of app@1 on it is left out: it is for the flavor [ssl], and [!ssl] is installed

    bin/app is delivered
      - app@1: file variant.arch=i386
          it is for variant.arch=i386, not sparc (the image sets variant.arch=sparc)
      + app@1: file variant.arch=sparc
    app@1 is installed
      app@1 was asked for by name
      its flavors, scored for [is: sparc sparc64]:
        [ssl] does not fit: ssl rules it out
      * [!ssl] scores 0: !ssl +0

    man/app.1 is left out
      - app@1: file facet.doc.man=true
          facet.doc.man is off (the image sets facet.doc.*=false)
    app@1 is installed
      app@1 was asked for by name
      its flavors, scored for [is: sparc sparc64]:
        [ssl] does not fit: ssl rules it out
      * [!ssl] scores 0: !ssl +0

    ! pkg: `nothing` is neither a package nor a path of an installed one
    !   help: `search` finds paths in packages that are not installed
    [1]
    ");
    assert_snapshot!(site.run("-R i why -F json bin"), @r#"{"packages":[],"path":[{"actions":[],"package":{"flavors":[{"chosen":false,"flavor":"ssl","score":null,"terms":[["ssl",null]]},{"chosen":true,"flavor":"!ssl","score":0,"terms":[["!ssl",0]]}],"fmri":"pkg://test/app@1,5.11:TIME","installed":true,"reasons":["app@1 was asked for by name"],"system_flavor":"is: sparc sparc64"}}]}"#);
}

#[test]
fn the_guide_works_as_written() {
    let site = Site::new();
    site.run_guide(include_str!("../../docs/fleets.md"));
    assert!(site.path("edge/usr/bin/hello").is_file());
}

#[test]
fn the_check_tries_every_build_that_a_machine_would_get_or_says_that_it_has_not() {
    let site = Site::new();
    let absent = "depend type=require fmri=absent";
    site.publish("r", "apart@1", &["set name=variant.arch value=sparc", absent]);
    site.publish("r", "apart@1", &["set name=variant.arch value=i386"]);
    site.publish("r", "script@1", &[absent]);
    site.publish("r", "script@2", &["set name=variant.arch value=i386 value=sparc"]);
    site.publish("r", "tool@1", &[]);
    site.publish("r", "tool@2", &["set name=variant.arch value=i386"]);
    let many = Vec::from_iter((0..12).map(|number| format!("set name=variant.v{number} value=a value=b")));
    site.publish("r", "wide@1", &Vec::from_iter(many.iter().map(String::as_str)));
    assert_snapshot!(site.run("fleet check -s r"), @"
    apart@1 on arch=sparc:
      apart@1 requires absent, but no publisher of this image offers it
    tool@2 on arch=sparc:
      this architecture lags behind, at tool@1
    wide@1 on any machine:
      it was not tried: too many combinations of variants, more than 4096
    4 package(s), 5 plan(s), 3 fault(s)
    [1]
    ");
    assert!(site.run("fleet check -s r script@1").to_string().contains("2 plan(s), 2 fault(s)"));
}

#[test]
fn the_check_finds_a_lag_in_the_source_count() {
    let site = Site::new();
    site.run("repo create r").ok();
    for (arches, source) in [("value=i386 value=sparc", 1), ("value=i386", 2)] {
        site.write("m", format!("set name=pkg.fmri value=app@1.0\nset name=variant.arch {arches}\n"));
        site.run(&format!("publish -s r --label v@x:trunk --built-from app:source=/v@x:trunk/1.0-{source} m")).ok();
    }
    assert_snapshot!(site.run("fleet check -s r"), @"
    app@1.0 on arch=sparc:
      this architecture lags behind, at app=1.0-1-1
    1 package(s), 1 plan(s), 1 fault(s)
    [1]
    ");
}

/// Packages are proven together where they can be, and that must find just what a plan for each finds.
#[test]
fn the_check_agrees_with_a_plan_for_each_package() {
    const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let name = || select(&NAMES[..]);
    let kinds = ["require", "require", "require", "group", "incorporate", "optional", "exclude"];
    let action = prop_oneof![
        6 => (select(kinds.to_vec()), name(), select(&["", "", "@1", "@2"][..]))
            .prop_map(|(kind, name, version)| format!("depend type={kind} fmri={name}{version}")),
        2 => (name(), name()).prop_map(|(a, b)| format!("depend type=require-any fmri={a} fmri={b}")),
        1 => (name(), name()).prop_map(|(a, b)| format!("depend type=conditional fmri={a} predicate={b}")),
        2 => (0..3, 0..2).prop_map(|(path, target)| format!("link path=l{path} target={target}")),
        1 => (1..3, 0..2).prop_map(|(version, to)| format!("link path=m target={to} mediator=m mediator-version={version}")),
    ];
    let packages = proptest::collection::vec(proptest::collection::btree_set(action, 0..3), NAMES.len() * 2);
    let cases = std::env::var("PROPTEST_CASES").map_or(60, |cases| cases.parse().unwrap());
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 100, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[14; 32]));
    let check = |packages: Vec<BTreeSet<String>>| {
        let site = Site::in_memory();
        let repository = Repository::create(&site.path("r").to_str().unwrap().parse()?, RepositoryVersion::V4)?;
        let mut manifests = Vec::new();
        for (number, actions) in packages.into_iter().enumerate() {
            let (name, version) = (NAMES[number / 2], number % 2 + 1);
            let is_on_itself = |action: &String| action.split([' ', '@']).any(|word| word == format!("fmri={name}"));
            let lines: String = actions.into_iter().filter(|it| !is_on_itself(it)).map(|it| it + "\n").collect();
            manifests
                .push(Manifest::parse(name, &format!("set name=pkg.fmri value=pkg://test/{name}@{version}\n{lines}"))?);
        }
        let published = repository.publish_each(manifests, &|_, _| Err("no payloads".into()), &Default::default(), &());
        prop_assume!(published.is_ok());
        let index = CatalogIndex::read(&repository)?;
        let fails = |name: &&str| {
            let mut profile = Profile::default();
            profile.install.push(format!("{name}@2").parse().unwrap());
            index.plan(&profile).is_err()
        };
        let faults = index.check(&[], &())?.faults;
        let failing = Vec::from_iter(faults.iter().map(|fault| fault.fmri.name()));
        prop_assert_eq!(failing, Vec::from_iter(NAMES.into_iter().filter(fails)));
        Ok(())
    };
    runner.run(&packages, check).unwrap();
}
