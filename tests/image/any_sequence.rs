//! However an image came to a state, it holds what a fresh install of that state would.
//!
//! It calls the libraries, since starting the binary for each step would allow only a few cases.

use fatpkg_image::{Image, ImageError, ImageSpec, Operation};
use fatpkg_manifest::{Action, Manifest};
use fatpkg_plan::{Goal, Request, Settings};
use fatpkg_repo::{Location, PublishOptions, Repository, RepositoryVersion};
use fatpkg_test::Site;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// `PROPTEST_CASES` overrides it.
const CASES: u32 = 200;
/// Each runs its share of the cases from a seed of its own.
const THREADS: u8 = 4;

const NAMES: [&str; 3] = ["a", "b", "c"];
const OWNED: &str = "owner=root group=bin";
const TAGS: [&str; 8] =
    ["", "", "", "variant.arch=i386", "variant.arch=sparc", "facet.doc=true", "flavor=~gtk", "flavor=~!gtk"];

/// One of a package's few places, as a file, a link or a directory, so that versions differ in every way.
fn place(package: &'static str, number: usize) -> impl Strategy<Value = Vec<String>> {
    (0..9, select(&TAGS[..]), 0..3, select(&["0644", "0755"][..])).prop_map(move |(shape, tag, content, mode)| {
        let path = format!("{}/{package}{number}", ["usr", "usr/lib", "opt/deep/er"][number]);
        let file = |path: &str| format!("file {content} path={path} mode={mode} {OWNED}");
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
            6 => vec![format!("dir path={path} mode=0750 {OWNED}"), file(&format!("{path}/inner"))],
            7 => vec![file(&format!("{path}/inner/most")), format!("dir path=usr/lib mode=0711 {OWNED}")],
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

#[derive(Clone, Debug)]
enum Command {
    Install(Vec<String>),
    Uninstall(&'static str),
    Update,
    Rollback,
    ChangeArch(&'static str),
    ChangeDocFacet(Option<bool>),
    ChangeFlavor(&'static str),
}

fn command() -> impl Strategy<Value = Command> {
    let others = vec![
        Command::Update,
        Command::Rollback,
        Command::Rollback,
        Command::ChangeArch("sparc"),
        Command::ChangeArch("i386"),
        Command::ChangeDocFacet(Some(false)),
        Command::ChangeDocFacet(None),
        Command::ChangeFlavor("~gtk"),
        Command::ChangeFlavor("~!gtk"),
    ];
    prop_oneof![
        3 => (select(&NAMES[..]), 1..=2).prop_map(|(name, version)| Command::Install(vec![format!("{name}@{version}")])),
        1 => select(&NAMES[..]).prop_map(Command::Uninstall),
        5 => select(others),
    ]
}

/// Does what the command line would: locks the image, plans, and applies.
fn run(site: &Site, image: &str, command: &Command) -> Result<(), ImageError> {
    let mut image = Image::lock(&site.path(image), Operation::new("test", "fatpkg", &format!("{command:?}")))?;
    let mut request = Request::from(Goal::Keep);
    let current = image.state().settings.clone();
    match command {
        Command::Install(names) => request.goal = Goal::Install(names.iter().map(|it| it.parse().unwrap()).collect()),
        Command::Uninstall(name) => request.goal = Goal::Uninstall(vec![name.parse().unwrap()]),
        Command::Update => request.goal = Goal::Update(Vec::new()),
        Command::ChangeArch(arch) => request.settings.insert(current).variants.set("arch", arch),
        Command::ChangeDocFacet(value) => request.settings.insert(current).facets.set("doc", *value),
        Command::ChangeFlavor(flavor) => {
            let settings = request.settings.insert(current);
            settings.flavor = settings.flavor.clone().then(&flavor.parse().unwrap());
        }
        Command::Rollback => {
            if let Some(rollback) = image.plan_rollback()? {
                image.roll_back(&rollback, &())?;
            }
            return Ok(());
        }
    }
    let plan = image.plan(&request)?;
    if plan.is_empty() { image.set_manual(&plan.after.slots) } else { image.apply(&plan, &()).map(drop) }
}

fn location(site: &Site) -> Location {
    site.path("r").to_str().unwrap().parse().unwrap()
}

fn publish(site: &Site, packages: &[(String, Vec<String>)]) {
    for content in ["0", "1", "2"] {
        site.write(content, content);
    }
    let manifest = |(fmri, actions): &(String, Vec<String>)| {
        Manifest::parse(fmri, &format!("set name=pkg.fmri value=pkg://test/{fmri}\n{}", actions.join("\n"))).unwrap()
    };
    let find = |_, action: &Action| Ok(site.path(action.payload().unwrap()));
    let repository = Repository::create(&location(site), RepositoryVersion::V4).unwrap();
    repository.publish_each(packages.iter().map(manifest).collect(), &find, &PublishOptions::default(), &()).unwrap();
}

fn create_image(site: &Site, name: &str, settings: Settings) {
    let mut spec = ImageSpec::default();
    spec.settings = settings;
    spec.config.publisher_or_new(&"test".parse().unwrap()).add_origin(location(site).into());
    Image::create(&site.path(name), spec).unwrap();
}

/// The files of a new image with the same settings and package versions.
fn fresh_install(site: &Site, image: &Image) -> String {
    create_image(site, "fresh", image.state().settings.clone());
    let installed: Vec<String> = image.state().slots.iter().map(|slot| slot.fmri.brief()).collect();
    if !installed.is_empty() {
        run(site, "fresh", &Command::Install(installed)).unwrap();
    }
    let tree = site.tree("fresh");
    fs_err::remove_dir_all(site.path("fresh")).unwrap();
    tree
}

fn check(packages: &[(String, Vec<String>)], commands: &[Command]) -> Result<(), TestCaseError> {
    let site = Site::in_memory();
    publish(&site, packages);
    let mut settings = Settings::default();
    settings.variants.set("arch", "i386");
    settings.flavor = "~gtk".parse().unwrap();
    create_image(&site, "i", settings);
    run(&site, "i", &Command::Install(vec!["a@1".into(), "b@1".into()]))?;
    for (number, command) in commands.iter().enumerate() {
        match (command, run(&site, "i", command)) {
            // The package may be absent, or needed by another.
            (_, Ok(())) | (Command::Uninstall(_), Err(ImageError::Plan(_))) => {}
            (_, Err(error)) => prop_assert!(false, "{command:?}: {error}"),
        }
        if number % 7 == 6 {
            let image = Image::open(&site.path("i"))?;
            prop_assert_eq!(site.tree("i"), fresh_install(&site, &image), "after {} commands", number + 1);
            for finding in image.verify(&Vec::from_iter(&image.state().slots), &[], &())? {
                prop_assert!(finding.errors.is_empty(), "{finding:?}");
            }
        }
    }
    prop_assert_eq!(site.salvaged(), [""; 0]);
    Ok(())
}

#[test]
fn any_sequence_ends_as_a_fresh_install_would() {
    let cases = std::env::var("PROPTEST_CASES").map_or(CASES, |cases| cases.parse().unwrap()).div_ceil(THREADS.into());
    std::thread::scope(|scope| {
        for seed in 0..THREADS {
            scope.spawn(move || {
                let config = Config { cases, failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
                let mut runner =
                    TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]));
                let inputs = (packages(), proptest::collection::vec(command(), 14));
                runner.run(&inputs, |(packages, commands)| check(&packages, &commands)).unwrap();
            });
        }
    });
}
