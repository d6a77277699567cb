//! However an image came to a state, it holds what a fresh install of that state would.

use fatpkg_test::Site;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

const NAMES: [&str; 3] = ["a", "b", "c"];
const TAGS: [&str; 8] =
    ["", "", "", "variant.arch=i386", "variant.arch=sparc", "facet.doc=true", "flavor=~gtk", "flavor=~!gtk"];

/// One of a package's few places, as a file, a link or a directory, so that versions differ in every way.
fn place(package: &'static str, number: usize) -> impl Strategy<Value = Vec<String>> {
    (0..9, select(&TAGS[..]), 0..3, select(&["0644", "0755"][..])).prop_map(move |(shape, tag, content, mode)| {
        let path = format!("{}/{package}{number}", ["usr", "usr/lib", "opt/deep/er"][number]);
        let file = |path: &str| format!("file data/{content} path={path} mode={mode}");
        let actions = match shape {
            0 => vec![],
            1 => vec![file(&path)],
            2 => vec![file(&path) + " preserve=renamenew"],
            3 => vec![
                file(&path),
                format!("hardlink path={path}-1 target=/{path}"),
                format!("hardlink path={path}-2 target=/{path}-1"),
            ],
            4 => vec![file(&format!("{path}-1")), format!("hardlink path={path} target=/{path}-1")],
            5 => vec![format!("link path={path} target={content}")],
            6 => vec![format!("dir path={path} mode=0750"), file(&format!("{path}/inner"))],
            7 => vec![file(&format!("{path}/inner/most")), "dir path=usr/lib mode=0711".into()],
            _ => vec![format!(
                "link path=bin/m{content} target={package} mediator=m mediator-version={}.{number}",
                package.as_bytes()[0]
            )],
        };
        actions.into_iter().map(|action| format!("{action} {tag}")).collect()
    })
}

fn packages() -> impl Strategy<Value = Vec<(String, Vec<String>)>> {
    let package = |name: &'static str, version| {
        ([0, 1, 2].map(|number| place(name, number)), proptest::option::of(select(&TAGS[..]))).prop_map(
            move |(places, needs)| {
                let mut actions = places.concat();
                actions.extend(needs.filter(|_| name != "c").map(|tag| format!("depend type=require fmri=c {tag}")));
                actions.extend([
                    "set name=variant.arch value=i386 value=sparc".into(),
                    "set name=pkg.flavor value=~gtk value=~!gtk".into(),
                ]);
                (format!("{name}@{version}"), actions)
            },
        )
    };
    NAMES.iter().flat_map(|name| [package(name, 1), package(name, 2)]).collect::<Vec<_>>()
}

fn command() -> impl Strategy<Value = String> {
    let others = [
        "update",
        "rollback",
        "rollback",
        "change-variant arch=sparc",
        "change-variant arch=i386",
        "change-facet doc=false",
        "change-facet doc=None",
        "change-flavor '~gtk'",
        "change-flavor '~!gtk'",
    ];
    prop_oneof![
        3 => (select(&NAMES[..]), 1..=2).prop_map(|(name, version)| format!("install {name}@{version}")),
        1 => select(&NAMES[..]).prop_map(|name| format!("uninstall {name}")),
        5 => select(others.to_vec()).prop_map(str::to_owned),
    ]
}

fn fresh_install(site: &Site) -> String {
    let setting = |command| {
        site.pkg(command)
            .ok()
            .lines()
            .map(|line| line.split('\t').take(2).collect::<Vec<_>>().join("="))
            .collect::<Vec<_>>()
    };
    let variants = setting("variant -H -F tsv").into_iter().map(|it| format!("--variant {it}"));
    let options: Vec<String> =
        variants.chain(setting("facet -H -F tsv").into_iter().map(|it| format!("--facet {it}"))).collect();
    site.run(&format!("image-create -p r {} --flavor '{}' fresh", options.join(" "), site.pkg("flavor").ok().trim()))
        .ok();
    if !site.installed().is_empty() {
        site.run(&format!("-R fresh install {}", site.installed())).ok();
    }
    let tree = site.tree("fresh");
    fs_err::remove_dir_all(site.path("fresh")).unwrap();
    tree
}

#[test]
fn any_sequence_ends_as_a_fresh_install_would() {
    let cases = std::env::var("PROPTEST_CASES").map_or(8, |cases| cases.parse().unwrap());
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 20, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let result = runner.run(&(packages(), proptest::collection::vec(command(), 14)), |(packages, commands)| {
        let site = Site::with_image("--flavor '~gtk'");
        packages.iter().for_each(|(fmri, actions)| {
            site.add_package(fmri, &actions.iter().map(String::as_str).collect::<Vec<_>>())
        });
        site.pkg("install a@1 b@1").ok();
        for (number, command) in commands.iter().enumerate() {
            let ran = site.pkg(command);
            prop_assert!(
                matches!(ran.status, Some(0 | 4)) || command.starts_with("uninstall") && ran.status == Some(1),
                "{command}: {ran}"
            );
            if number % 7 == 6 {
                prop_assert_eq!(site.tree("i"), fresh_install(&site), "after {} commands", number + 1);
                site.pkg("verify").ok();
            }
        }
        prop_assert_eq!(site.salvaged(), [""; 0]);
        Ok(())
    });
    result.unwrap();
}
