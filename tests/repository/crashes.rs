//! Each command is killed at every step of its commit. The next command must find the old state or the new.

use fatpkg_test::Site;

/// Runs `command` on fresh copies of the repository `r`, killing it one step later each time.
fn survives_every_crash(site: &Site, command: &str) {
    let state = || site.actions("r", "");
    let restore = || site.shell("rm -rf r; cp -a saved r").ok();
    site.shell("cp -a r saved").ok();
    let before = state();
    site.run(command).ok();
    let after = state();
    assert_ne!(before, after);
    let mut seen = [false, false];
    for steps in 0.. {
        restore();
        if site.crash(command, "repo-step", steps).status == Some(0) {
            break;
        }
        let found = state();
        assert!(found == before || found == after, "after {steps} steps:\n{found}");
        seen[usize::from(found == after)] = true;
        site.assert_intact("r");
        if found == before {
            site.run(command).ok();
            assert_eq!(state(), after);
        }
        site.run("repo refresh -s r").ok();
        assert_eq!(state(), after);
        assert_eq!(site.files("r/fatpkg/tmp").len(), 0, "after {steps} steps");
    }
    assert_eq!(seen, [true, true]);
}

fn site(version: u8) -> Site {
    let site = Site::new();
    site.shell(&format!("pkgrepo create --version {version} r; pkgrepo set -s r publisher/prefix=test")).ok();
    site.publish("r", "old@1", &["file data/old path=old", "set name=pkg.summary value=old"]);
    site.publish("r", "older@1", &["file data/older path=old"]);
    for name in ["a@1", "b@1"] {
        site.publish("source", name, &["file data/new path=new", "depend type=require fmri=old", "set name=x value=y"]);
    }
    site
}

#[test]
fn publishing() {
    for version in [3, 4] {
        survives_every_crash(&site(version), "publish -s r -d . manifest.p5m");
    }
}

#[test]
fn publishing_without_the_catalog() {
    let site = site(4);
    for (steps, is_there) in [(0, false), (1, true)] {
        assert_eq!(site.crash("publish -s r --no-catalog -d . manifest.p5m", "repo-step", steps).status, None);
        site.run("repo refresh -s r").ok();
        site.assert_intact("r");
        assert_eq!(site.run("repo list -s r b").status == Some(0), is_there);
        assert_eq!(site.files("r/fatpkg/tmp").len(), 0);
    }
}

#[test]
fn merging_several_publishers() {
    let site = site(4);
    site.publish("source", "pkg://other/c@1", &["file data/c path=c"]);
    survives_every_crash(&site, "merge -d r -s arch=i386,source");
}

#[test]
fn removing() {
    for version in [3, 4] {
        survives_every_crash(&site(version), "repo remove -s r 'old*'");
    }
}

#[test]
fn copying() {
    survives_every_crash(&site(4), "recv -s source -d r '*'");
}

#[test]
fn cloning() {
    survives_every_crash(&site(4), "recv -s source -d r --clone");
}
