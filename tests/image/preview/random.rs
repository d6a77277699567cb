//! What `-n` said is what happened, for random packages on a random host, by listings of the disk before and after.
//!
//! It calls the libraries, since starting the binary for each step would allow only a few cases.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::{MetadataExt, symlink};

use fatpkg_image::{Effect, EffectKind, Image, ImageError, ImageSpec, Operation};
use fatpkg_manifest::{Action, Manifest};
use fatpkg_plan::Goal;
use fatpkg_repo::{Location, PublishOptions, Repository, RepositoryVersion};
use fatpkg_test::Site;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// `PROPTEST_CASES` overrides it, and `PREVIEW_SEED` (0 to 255) draws other cases.
const CASES: u32 = 100;
const NAMES: [&str; 2] = ["a", "b"];
/// The first two are one directory on some hosts.
const DIRECTORIES: [&str; 3] = ["bin", "usr/bin", "opt/x"];

#[derive(Clone, Debug, PartialEq, Eq)]
struct Entry {
    inode: u64,
    is_dir: bool,
    permissions: String,
    /// A file's text, or a link's target.
    content: String,
}

type Listing = BTreeMap<String, Entry>;

fn list(site: &Site, top: &str) -> Listing {
    let (top, mut listing) = (site.path(top), Listing::new());
    let entries = walkdir::WalkDir::new(&top).min_depth(1).into_iter();
    for entry in entries.filter_entry(|it| !it.path().ends_with("var/pkg")).flatten() {
        let found = entry.path().symlink_metadata().unwrap();
        let content = match fs_err::read_link(entry.path()) {
            Ok(target) => format!("-> {}", target.display()),
            Err(_) => fs_err::read_to_string(entry.path()).unwrap_or_default(),
        };
        let permissions = format!("{:04o} {}:{}", found.mode() & 0o7777, found.uid(), found.gid());
        let path = entry.path().strip_prefix(&top).unwrap().display().to_string();
        listing.insert(path, Entry { inode: found.ino(), is_dir: found.is_dir(), permissions, content });
    }
    listing
}

fn actions(package: &'static str, number: usize) -> impl Strategy<Value = Vec<String>> {
    (select(&DIRECTORIES[..]), 0..9, 0..2).prop_map(move |(directory, shape, content)| {
        let path = format!("{directory}/{package}{number}");
        let file = |path: &str| format!("file {content} path={path} mode=0644 owner=root group=bin");
        let dir = |path: &str| format!("dir path={path} mode=0750 owner=root group=bin");
        match shape {
            0 => vec![],
            1 => vec![file(&path)],
            2 => vec![file(&path) + " preserve=renamenew"],
            3 => vec![file(&path) + " preserve=renameold"],
            4 => vec![file(&path), format!("hardlink path={path}-1 target=/{path}")],
            5 => vec![format!("link path={path} target={content}")],
            6 => vec![dir(&path), file(&format!("{path}/inner"))],
            7 => vec![file(&format!("{path}/inner"))],
            _ if number == 0 => vec![dir(directory)],
            _ => vec![file(&path) + " preserve=true"],
        }
    })
}

fn packages() -> impl Strategy<Value = Vec<String>> {
    let package = |name: &'static str, version| {
        let header = format!("set name=pkg.fmri value=pkg://test/{name}@{version}\n");
        [0, 1]
            .map(|number| actions(name, number))
            .prop_map(move |actions| header.clone() + &actions.concat().join("\n"))
    };
    NAMES.iter().flat_map(|name| [package(name, 1), package(name, 2)]).collect::<Vec<_>>()
}

fn path() -> impl Strategy<Value = String> {
    let parts = (select(&DIRECTORIES[..]), select(&NAMES[..]), 0..2, select(&["", "", "/inner"][..]));
    parts.prop_map(|(directory, name, number, inner)| format!("{directory}/{name}{number}{inner}"))
}

#[derive(Clone, Debug)]
enum Command {
    Install(&'static str, u32),
    Uninstall(&'static str),
    Fix,
    Rollback,
    Edit(String),
}

fn command() -> impl Strategy<Value = Command> {
    prop_oneof![
        6 => (select(&NAMES[..]), 1..=2_u32).prop_map(|(name, version)| Command::Install(name, version)),
        2 => select(&NAMES[..]).prop_map(Command::Uninstall),
        1 => Just(Command::Fix),
        2 => Just(Command::Rollback),
        4 => path().prop_map(Command::Edit),
    ]
}

#[derive(Clone, Debug)]
struct Case {
    packages: Vec<String>,
    has_merged_usr: bool,
    /// Paths, each with a number for what is there.
    host: Vec<(String, u8)>,
    has_edits: bool,
    commands: Vec<Command>,
}

fn prepare(case: &Case) -> Site {
    let site = Site::in_memory();
    for content in ["0", "1"] {
        site.write(content, content);
    }
    let location: Location = site.path("r").to_str().unwrap().parse().unwrap();
    let manifests = case.packages.iter().map(|text| Manifest::parse("test", text).unwrap()).collect();
    let find = |_, action: &Action| Ok(site.path(action.payload().unwrap()));
    let repository = Repository::create(&location, RepositoryVersion::V4).unwrap();
    repository.publish_each(manifests, &find, &PublishOptions::default(), &()).unwrap();
    let mut spec = ImageSpec::default();
    spec.config.publisher_or_new(&"test".parse().unwrap()).add_origin(location.into());
    Image::create(&site.path("i"), spec).unwrap();

    if case.has_merged_usr {
        fs_err::create_dir_all(site.path("i/usr/bin")).unwrap();
        site.chmod("i/usr/bin", 0o1777);
        symlink("usr/bin", site.path("i/bin")).unwrap();
    }
    // Where an earlier one is in the way, there is just one thing less.
    for (path, shape) in &case.host {
        let place = site.path("i").join(path);
        if place.symlink_metadata().is_err() && fs_err::create_dir_all(place.parent().unwrap()).is_ok() {
            match shape {
                0 => fs_err::write(place, "0").unwrap(),
                1 => fs_err::write(place, format!("the host's {path}")).unwrap(),
                2 => symlink("0", place).unwrap(),
                _ => fs_err::create_dir(place).unwrap(),
            }
        }
    }
    site
}

/// Previews a command as a reader, and runs it. Gives the preview, unless there is nothing to do.
fn run(site: &Site, command: &Command) -> Result<Option<Vec<Effect>>, ImageError> {
    let (reader, before) = (Image::open(&site.path("i"))?, list(site, "i"));
    let lock = || {
        assert_eq!(list(site, "i"), before);
        Image::lock(&site.path("i"), Operation::new("test", "fatpkg", "test"))
    };
    let plan = match command {
        Command::Install(name, version) => {
            reader.plan(&Goal::Install(vec![format!("{name}@{version}").parse().unwrap()]).into())?
        }
        Command::Uninstall(name) if reader.state().slots_of(name).is_empty() => return Ok(None),
        Command::Uninstall(name) => reader.plan(&Goal::Uninstall(vec![name.parse().unwrap()]).into())?,
        Command::Fix => reader.plan_fix(&reader.verify(&Vec::from_iter(&reader.state().slots), &[], &())?)?,
        Command::Edit(_) => return Ok(None),
        Command::Rollback => {
            let Some(rollback) = reader.plan_rollback()? else { return Ok(None) };
            let said = reader.preview_rollback(&rollback)?;
            assert_eq!(lock()?.roll_back(&rollback, &())?.effects, said);
            return Ok(Some(said));
        }
    };
    if plan.is_empty() {
        return Ok(None);
    }
    let said = reader.preview(&plan)?;
    assert_eq!(lock()?.apply(&plan, &())?.effects, said);
    Ok(Some(said))
}

/// All that was said has happened.
fn check_said(said: &[Effect], before: &Listing, after: &Listing, lost: &Listing) -> Result<(), TestCaseError> {
    for effect in said {
        let (old, new) = (before.get(&effect.path), after.get(&effect.path));
        let content = |entry: Option<&Entry>| entry.map(|entry| entry.content.clone());
        let has_happened = match &effect.kind {
            EffectKind::Displaced => old.is_some_and(|old| lost.values().any(|it| it.inode == old.inode)),
            EffectKind::Adopted => old.is_some(),
            EffectKind::Kept => old.is_some() && content(old) == content(new),
            EffectKind::KeptBeside(companion) => content(old) == content(new) && after.contains_key(companion),
            EffectKind::Renamed(to) => old.is_some() && content(old) == content(after.get(to)),
            EffectKind::Restored => new.is_some(),
            EffectKind::Removed => old.is_some() && new.is_none(),
            EffectKind::PermissionsChanged { from, to } => {
                old.is_some_and(|it| it.permissions == from.to_string())
                    && new.is_some_and(|it| it.permissions == to.to_string())
            }
            _ => false,
        };
        prop_assert!(has_happened, "{effect:?}: {old:?} -> {new:?}");
    }
    Ok(())
}

fn check(case: &Case) -> Result<(), TestCaseError> {
    let site = prepare(case);
    let host = list(&site, "i");
    let host_inodes: BTreeSet<u64> = host.values().map(|entry| entry.inode).collect();
    for (number, command) in case.commands.iter().cloned().chain(NAMES.map(Command::Uninstall)).enumerate() {
        if let Command::Edit(path) = &command
            && case.has_edits
            && !site.path("i").join(path).is_symlink()
        {
            // There may be no such directory, or a directory may be there.
            _ = fs_err::write(site.path("i").join(path), format!("edit {number}"));
        }
        let (before, lost_before) = (list(&site, "i"), list(&site, "i/var/pkg/lost+found"));
        let said = match run(&site, &command) {
            Ok(Some(said)) => said,
            Ok(None) => continue,
            Err(error) => return Err(TestCaseError::fail(format!("{number}: {command:?}: {error}"))),
        };
        let (after, lost) = (list(&site, "i"), list(&site, "i/var/pkg/lost+found"));
        check_said(&said, &before, &after, &lost)?;

        // Nothing else has happened to what is not the packages'.
        for (path, old) in &before {
            let new = after.get(path);
            let is_among = |listing: &Listing| listing.values().any(|it| it.inode == old.inode);
            let is_foreign = host_inodes.contains(&old.inode) || old.content.starts_with("edit");
            let is_changed = match new {
                Some(new) if old.is_dir && new.inode == old.inode => new != old,
                Some(new) => is_foreign && (new.inode, &new.content) != (old.inode, &old.content),
                None => is_foreign,
            };
            // An edit to a file is also under the names of its hard links.
            let is_named = said.iter().any(|it| before.get(&it.path).is_some_and(|it| it.inode == old.inode));
            let is_salvaged = is_among(&lost) && !is_among(&lost_before);
            prop_assert!(is_named || !is_changed && !is_salvaged, "{number}: {command:?}: {path}: {old:?} -> {new:?}");
        }
        if !case.has_edits {
            let image = Image::open(&site.path("i"))?;
            for finding in image.verify(&Vec::from_iter(&image.state().slots), &[], &())? {
                prop_assert!(finding.errors.is_empty(), "{number}: {command:?}: {finding:?}");
            }
        }
    }
    if !case.has_edits {
        prop_assert_eq!(list(&site, "i"), host);
        prop_assert_eq!(site.salvaged(), [""; 0]);
    }
    Ok(())
}

#[test]
fn what_a_dry_run_said_is_what_happened() {
    let cases = std::env::var("PROPTEST_CASES").map_or(CASES, |cases| cases.parse().unwrap());
    let config = Config { cases, failure_persistence: None, max_shrink_iters: 300, ..Config::default() };
    let seed = std::env::var("PREVIEW_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut runner = TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]));
    let inputs = (packages(), any::<bool>(), vec((path(), 0..4_u8), 0..10), any::<bool>(), vec(command(), 1..14));
    let cases = inputs.prop_map(|(packages, has_merged_usr, host, has_edits, commands)| Case {
        packages,
        has_merged_usr,
        host,
        has_edits,
        commands,
    });
    runner.run(&cases, |case| check(&case)).unwrap();
}
