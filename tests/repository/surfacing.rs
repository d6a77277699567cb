//! `fatpkg surf`

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

/// Builds 1 and 2 of the same packages, in `old` and `new`. Only `edited` has other content.
fn two_builds() -> Site {
    let site = Site::new();
    for (repository, build) in [("old", 1), ("new", 2)] {
        let publish = |name: &str, actions: &[&str]| site.publish(repository, &format!("{name}@{build}"), actions);
        let on = |kind: &str, name: &str| format!("depend type={kind} fmri={name}@{build}");
        publish("same", &["file data/same path=same"]);
        publish("edited", &[&format!("file data/edit{build} path=edited"), &on("require", "same")]);
        publish("dated", &[&format!("set name=built value={build}")]);
        publish("ping", &[&on("require", "pong"), &on("require", "same")]);
        publish("pong", &[&on("require", "ping")]);
        publish("entire", &[&on("incorporate", "ping"), &on("incorporate", "edited")]);
    }
    site.publish("new", "fresh@2", &["depend type=conditional fmri=same@2 predicate=ping@2"]);
    site
}

#[test]
fn unchanged_packages_get_their_versions_back_and_dependencies_follow() {
    let site = two_builds();
    let (before, trial) = (site.stored("new"), site.run("surf -n -s new -r old").ok());
    assert_eq!(site.stored("new"), before);
    assert_eq!(site.shell("pkgsurf -s new -r old").ok(), trial);
    assert_snapshot!(trial, @"
    revert pkg://test/ping@2,5.11:TIME -> pkg://test/ping@1,5.11:TIME
    revert pkg://test/pong@2,5.11:TIME -> pkg://test/pong@1,5.11:TIME
    revert pkg://test/same@2,5.11:TIME -> pkg://test/same@1,5.11:TIME
    adjust pkg://test/edited@2,5.11:TIME
    adjust pkg://test/entire@2,5.11:TIME
    adjust pkg://test/fresh@2,5.11:TIME
    ");
    assert_snapshot!(site.run("repo contents -s new -t depend edited entire fresh"), @"
    depend fmri=same@1 type=require
    depend fmri=ping@1 type=incorporate
    depend fmri=edited@2 type=incorporate
    depend fmri=pkg:/same@1 predicate=pkg:/ping@1 type=conditional
    ");
    let (old, new) = (site.stored("old"), site.stored("new"));
    assert!(old.iter().filter(|(name, _)| name.contains("/same/")).all(|(name, bytes)| new[name] == *bytes));
    site.run("repo verify -s new").ok();
    assert_eq!(site.run("surf -s new -r old").ok(), "");
}

#[test]
fn options_say_what_counts_as_a_change() {
    let site = two_builds();
    let depot = Depot::start(&site, "-d old");
    let surf = |options: &str| site.run(&format!("surf -s new -r {} {options}", depot.url));
    for options in ["-c same@2", "-c absent", "-p other"] {
        surf(options).fails(1);
    }
    site.run(&format!("surf -s {} -r new", depot.url)).fails(1);
    assert_snapshot!(surf("-c same -i built -p test"), @"revert pkg://test/dated@2,5.11:TIME -> pkg://test/dated@1,5.11:TIME");
    site.run("repo verify -s new").ok();
}

#[test]
fn a_version_in_between_is_never_uncovered() {
    let site = Site::new();
    site.publish("old", "tide@1", &["file data/one path=a"]);
    site.publish("new", "tide@2", &["file data/two path=a"]);
    site.publish("new", "tide@3", &["file data/one path=a"]);
    assert!(site.run("surf -s new -r old").err.contains("several versions"));
    assert_eq!(site.fmris(&[], "new").len(), 2);
}

#[test]
fn a_crash_leaves_the_old_state_or_the_new() {
    let site = two_builds();
    let before = site.listed("new");
    site.shell("cp -a new done; pkgsurf -s done -r old").ok();
    for passes in 0.. {
        site.shell("rm -rf try; cp -a new try").ok();
        let is_done = site.crash("surf -s try -r old", "repo-step", passes).status.is_some();
        site.run("repo verify -s try").ok();
        assert!([&before, &site.listed("done")].contains(&&site.listed("try")), "{passes}");
        if is_done {
            break;
        }
    }
}
