//! `fleet profile` and `fleet apply`.

use fatpkg_image::Image;
use fatpkg_image::fleet::{CatalogIndex, Fleet};
use fatpkg_plan::{Slot, State};
use fatpkg_repo::Repository;
use fatpkg_test::Site;
use insta::assert_snapshot;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// `PROPTEST_CASES` overrides it.
const CASES: u32 = 16;

/// Two publishers and two labels, with flavors, components, alternatives, a group and a mediator.
fn site() -> Site {
    let site = Site::in_memory();
    for version in [1, 2] {
        let library = format!("file data/lib{version} path=lib/libx.so.{version}");
        site.add_package(&format!("lib@{version}"), &[&library]);
        site.add_package(
            &format!("app@{version}"),
            &[
                "set name=pkg.flavor value=~gtk value=~!gtk",
                "file data/gtk path=bin/app flavor=~gtk",
                "file data/plain path=bin/app flavor=~!gtk",
                "file data/page path=man/app facet.doc=true",
                "depend type=require fmri=lib",
                "depend type=require-any fmri=vim fmri=elvis",
            ],
        );
    }
    for name in ["vim", "elvis"] {
        site.add_package(
            &format!("{name}@1"),
            &[&format!("link path=bin/vi target={name} mediator=vi mediator-implementation={name}")],
        );
    }
    let parts = ["runtime", "devel", "docs"].map(|part| format!("file data/{part} path=z/{part} component={part}"));
    site.add_package("z@1", &parts.each_ref().map(String::as_str));
    site.add_package("desk@1", &["depend type=group fmri=z", "depend type=group fmri=mail"]);
    site.add_package("mail@1", &["file data/mail path=bin/mail"]);
    site.add_package("pkg://other/mail@1", &["file data/other path=bin/mail"]);
    for (label, version) in [("v@x:trunk", 2), ("v@x:trunk", 1), ("s@x:mine", 1)] {
        site.write("m", format!("set name=pkg.fmri value=tool@{version}\nlink path=tool-{label}-{version} target=x\n"));
        site.run(&format!("publish -s r --label {label} m")).ok();
    }
    site
}

const COMMANDS: [&str; 36] = [
    "install app",
    "install app@1",
    "install 'app[~!gtk]'",
    "install lib@1",
    "install --keep-existing lib@1",
    "install --keep-existing lib@2",
    "install vim",
    "install elvis",
    "install desk",
    "install --reject mail desk",
    "install z:runtime",
    "install z:devel",
    "install pkg://other/mail",
    "install tool",
    "install tool=v@x:trunk/2",
    "install --keep-existing tool=s@x:mine",
    "install --keep-existing tool=v@x:trunk",
    "uninstall z:docs",
    "uninstall app",
    "uninstall desk",
    "update",
    "flag -M '*'",
    "avoid mail",
    "freeze -c 'a \"reason\"' lib",
    "freeze app@1",
    "change-flavor '~gtk'",
    "change-facet doc=false",
    "change-variant debug.os=true",
    "set-mediator -I vim vi",
    "set-publisher -P other",
    "set-publisher --non-sticky test",
    "set-publisher --disable other",
    "set-publisher --set-property signature-policy=ignore test",
    "set-property install-label-path s@x:mine v@x:trunk",
    "set-property exclude-patterns man",
    "set-outside lib /opt/lib",
];

fn packages(state: &State) -> Vec<String> {
    let describe = |slot: &Slot| format!("{}[{}] {}", slot.fmri, slot.flavor, slot.components);
    state.slots.iter().map(describe).collect()
}

fn round_trip(site: &Site, layout: &str, commands: &[&str]) -> Result<(), TestCaseError> {
    let open = |name: &str| Image::open(&site.path(name)).unwrap();
    site.shell(&format!(
        "rm -rf i new; for it in i new; do pkg image-create -p r --variant arch=i386 --layout {layout} $it; done"
    ))
    .ok();
    for command in commands {
        // Some make no sense where they fall, and are refused.
        site.pkg(command);
    }
    let before = open("i");
    let profile_of = |image: &str| {
        assert_eq!(site.shell(&format!("pkg -R {image} fleet profile own >own.toml")).to_string(), "", "no warning");
        site.read("own.toml")
    };
    let text = profile_of("i");
    site.pkg("fleet apply own.toml own").fails(4);
    let after = open("i");
    prop_assert_eq!((after.state(), after.config()), (before.state(), before.config()), "{}", text);

    site.run("fleet apply own.toml own -R new");
    prop_assert_eq!(profile_of("new"), text.as_str());
    prop_assert_eq!(packages(open("new").state()), packages(before.state()), "{}", text);
    // What `so/` holds and what was delivered before an exclusion are the image's past, which no profile has.
    if layout == "shared" && !text.contains("exclude-patterns") {
        prop_assert_eq!(site.tree("new"), site.tree("i"), "{}", text);
    }
    let repository = Repository::open(&site.path("r").to_str().unwrap().parse()?)?;
    let plan = CatalogIndex::read(&repository)?.plan(&Fleet::parse("own.toml", &text)?.profiles[0].1);
    prop_assert_eq!(packages(&plan?.after), packages(before.state()), "{}", text);
    Ok(())
}

#[test]
fn an_images_own_profile_changes_nothing_in_it_and_makes_another_like_it() {
    let site = site();
    let cases = std::env::var("PROPTEST_CASES").map_or(CASES, |cases| cases.parse().unwrap());
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 0, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[14; 32]));
    let inputs = (select(&["shared", "isolated"][..]), proptest::collection::vec(select(&COMMANDS[..]), 0..14));
    let run = |(layout, mut commands): (&str, Vec<&str>)| {
        // A new image could not get what came from a publisher that is disabled since.
        commands.sort_by_key(|command| !command.contains("--disable"));
        round_trip(&site, layout, &commands)
    };
    runner.run(&inputs, run).unwrap();
}

#[test]
fn a_profile_says_no_more_than_it_must() {
    let site = site();
    let script = "
        pkg image-create -p r --variant arch=i386 i
        for it in 'install -q elvis lib@1 tool=s@x:mine desk' 'install -q app' 'uninstall -q z:docs' 'flag -M lib'; do
            pkg -R i $it
        done
        pkg -R i freeze lib@1 >/dev/null; pkg -R i set-publisher -P other; pkg -R i fleet profile";
    assert_snapshot!(site.shell(script), @r#"
    [image.i]
    variants = { arch = "i386" }
    publishers = ["other", "test", "mine.x.s", "trunk.x.v"]
    install = ["/app", "/desk", "/elvis", "/tool=/s@x:mine"]
    automatic = ["pkg://test/mail", "/z:-docs"]
    frozen = { lib = "1" }
    "#);
    site.shell("pkg -R i fleet profile --exact >exact.toml").ok();
    site.add_package("app@3", &[]);
    site.pkg("fleet apply exact.toml i").fails(4);
}

const CHOICES: &str = r#"[image.web]
variants = { arch = "i386" }
publishers = ["other", { name = "test", sticky = false }]
properties = { rollback-limit = 2 }
install = ["mail"]
outside = { lib = { location = "/opt" } }
options = { "*" = { ssl = true } }
"#;

#[test]
fn choices_are_committed_with_the_plan_or_not_at_all() {
    let site = site();
    site.run("image-create -p r --variant arch=i386 i").ok();
    site.pkg("install mail").ok();
    let before = site.pkg("fleet profile web").ok();
    site.write("absent.toml", CHOICES.replace("\"mail\"", "\"absent\""));
    site.write("isolated.toml", format!("{CHOICES}layout = 'isolated'"));
    site.write("unknown.toml", CHOICES.replace("\"other\"", "\"third\""));
    site.write("fleet.toml", CHOICES);
    let commands =
        ["absent.toml", "isolated.toml", "unknown.toml", "-n fleet.toml"].map(|it| format!("fleet apply {it} web"));
    assert_snapshot!(site.transcript(&commands.each_ref().map(String::as_str)), @"
    $ fleet apply absent.toml web
    ! fatpkg: no package matches `absent`
    [1]
    $ fleet apply isolated.toml web
    ! fatpkg: the profile is for the isolated layout, and this image has the shared one; make a new one with `image-create --layout isolated`
    [1]
    $ fleet apply unknown.toml web
    ! fatpkg: this image has no publisher `third`; add it with `set-publisher -g REPOSITORY third`
    [1]
    $ fleet apply -n fleet.toml web
    option ssl of the site: (unset) -> true
    outside lib: (unset) -> any in /opt
    property rollback-limit: (unset) -> 2
    publisher test sticky: true -> false
    publishers: test mine.x.s other trunk.x.v -> other test
    ~ mail pkg://test/mail@1:TIME -> pkg://other/mail@1:TIME
    ");
    for passes in 0.. {
        assert_eq!((site.pkg("fleet profile web").ok(), site.read("i/bin/mail")), (before.clone(), "mail\n".into()));
        site.crash("-R i fleet apply fleet.toml web", "image-step", passes);
        if site.pkg("list -Hv").ok().contains("other") {
            break;
        }
    }
    site.pkg("fleet apply fleet.toml web").fails(4);
    assert_eq!(
        site.pkg("query -H -F tsv 'select name from site.outside union select name from site.options'").ok(),
        "lib\nssl\n"
    );

    site.write("fleet.toml", CHOICES.replace("= 2", "= []"));
    assert_snapshot!(site.transcript(&["fleet apply fleet.toml web"; 2]), @"
    $ fleet apply fleet.toml web
    property rollback-limit: 2 -> (unset)
    $ fleet apply fleet.toml web
    ! The image has this profile already.
    [4]
    ");
}

#[test]
fn the_flavor_that_an_images_files_give_it_is_spelled_out_and_changes_nothing() {
    for layout in ["shared", "isolated"] {
        let site = Site::with_image(&format!("--layout {layout}"));
        site.add_package("defaults@1", &["file data/ssl path=etc/fatpkg/use/ssl"]);
        site.pkg("install defaults").ok();
        let profile = site.pkg("fleet profile web").ok();
        assert!(profile.contains("flavor = \"ssl is: x86 x86_64\""), "{profile}");
        site.write("own.toml", profile);
        site.pkg("fleet apply own.toml web").fails(4);
    }
}

#[test]
fn every_bad_choice_has_its_line() {
    let text = r#"[image.a]
layout = "apart"
publishers = ["a", "a", { sticky = false }, 1]
properties = { rollback-limit = "many", exclude-patterns = ["("] }
install = ["z:-source"]
avoid = ["a@1"]
frozen = { lib = "one", app = { versoin = "1" } }
mediators = { vi = { version = "x" } }
outside = { lib = { location = "opt" } }
options = { "*" = { ssl = 1 } }
"#;
    assert_snapshot!(Fleet::parse("f", text).unwrap_err(), @"
    f:2:10: `apart` is not a layout: expected shared or isolated
    f:3:20: the publisher `a` is listed twice
    f:3:25: this table needs a `name`
    f:3:45: expected a string, not this integer
    f:4:33: `rollback-limit` is a whole number, 0 or more
    f:4:60: `(` in exclude-patterns is not a regular expression: Parsing error at position 6: Opening parenthesis without closing parenthesis
    f:5:12: `z:-source` is not a package pattern: `:-` is followed by a component
    f:6:10: `a@1` is not a package name: each part starts with a letter or digit, and goes on with those or `_`, `-`, `.` and `+`
    f:7:18: `one` is not a version: `one` is not a number (other spellings go in pkg.human-version)
    f:7:31: this table needs a `version`
    f:7:33: `versoin` is not a key here: expected version, reason; did you mean `version`?
    f:8:32: `x` is not a version: `x` is not a number (other spellings go in pkg.human-version)
    f:9:13: the location `opt` is not an absolute path
    f:10:27: expected true or false, not this integer
    ");
}
