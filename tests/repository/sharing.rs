//! Repositories with several users, readers beside writers, and several file systems.

use fatpkg_repo::copying::{Selection, Transfer};
use fatpkg_repo::{Progress, Repository, Unit};
use fatpkg_test::{Depot, Site};

/// Every kind of change to the repository `r`, from the builds in `source`.
const CHANGES: &str = "
    pkgsend -s r publish -d . manifest.p5m
    pkgsend -s r publish --no-catalog -d . manifest.p5m; pkgrepo refresh -s r
    pkgmerge -d r -s arch=i386,source merged
    pkgrecv -s source -d r copied
    pkgsign -s r -a sha256 copied
    fatpkg publish -s r --label example.com@ex:trunk -d . manifest.p5m
    pkgrepo add-publisher -s r other gone; pkgrepo remove-publisher -s r gone
    pkgrepo set -s r repository/name=shared
    pkgrepo remove -s r old
    pkgrepo rebuild -s r";

fn site_with_builds(mask: &str) -> Site {
    let site = Site::new();
    for name in ["merged", "copied", "published"] {
        site.publish("source", &format!("{name}@1"), &[&format!("file data/{name} path={name}")]);
    }
    site.shell(&format!("chmod -R {mask} source; pkgrepo create r; pkgrepo set -s r publisher/prefix=test")).ok();
    site.write("old.p5m", "set name=pkg.fmri value=old@1");
    site
}

#[test]
fn what_is_written_is_as_open_as_the_top_directory_whatever_the_umask() {
    for (top, modes) in [("755", "d 755\nf 644\n"), ("2770", "d 2770\nf 640\n"), ("700", "d 700\nf 600\n")] {
        let site = site_with_builds("go=");
        let script = format!(
            "umask 077; rm -r r; mkdir -m {top} r; pkgrepo create r; pkgrepo set -s r publisher/prefix=test
            {{ pkgsend -s r publish old.p5m {CHANGES}; }} >/dev/null
            find r ! -name '*lock' -printf '%y %m\\n' | sort -u"
        );
        assert_eq!(site.shell(&script).ok(), modes);
        assert_eq!(site.shell("find source -type f -perm /077").ok(), "");
        site.assert_intact("r");
    }
}

#[test]
fn what_is_written_has_the_group_that_the_top_directory_is_shared_with() {
    let site = site_with_builds("go=");
    // Root can give any group. Another user takes the last of their own, which is the primary one if there is no other.
    let script = format!(
        "group=$(id -G | awk '{{ print $NF }}'); [[ $UID != 0 ]] || group=4321
        umask 077; rm -r r; mkdir -m 750 r; chgrp $group r; pkgrepo create r; pkgrepo set -s r publisher/prefix=test
        {{ pkgsend -s r publish old.p5m {CHANGES}; }} >/dev/null
        find r ! -gid $group; find r -printf '%y %m\\n' | sort -u"
    );
    assert_eq!(site.shell(&script).ok(), "d 750\nf 640\n");
}

#[test]
fn what_a_file_system_keeps_among_the_files_is_no_damage() {
    let site = site_with_builds("u+r");
    site.shell(
        "cd source/publisher/test; mkdir {pkg,file,catalog}/lost+found
        touch {pkg,file,catalog}/lost+found/#12 pkg/copied/.nfs0000000000a1b2c300000001",
    )
    .ok();
    site.run("repo verify -s source").ok();
    assert_eq!(site.run("repo rebuild -s source").fails(0), "");
    assert_eq!(site.run("repo fix -s source").ok(), "No repository fixes required.\n");
}

#[test]
fn a_repository_may_span_file_systems() {
    for linked in ["fatpkg", "publisher", "publisher/test/file", "publisher/test/pkg", "publisher/test/catalog"] {
        let (site, elsewhere) = (site_with_builds("u+r"), Site::in_memory());
        let far = elsewhere.path("far");
        let far = far.display();
        site.shell(&format!(
            "pkgsend -s r publish -d . manifest.p5m; pkgsend -s r publish old.p5m
            mv r/{linked} {far}; ln -s {far} r/{linked} {CHANGES}
            pkgrepo verify -s r; test -L r/{linked}"
        ))
        .ok();
        assert_eq!(site.listed("r").lines().count(), 6, "{linked}");
        assert_eq!(site.shell("find -L r -name '.fatpkg-*'").ok(), "");
    }
}

/// A depot that only serves does not finish a commit, so a writer that died stands for one that is slow.
#[test]
fn readers_see_the_old_or_the_new_catalog_at_every_step_of_a_commit() {
    let site = site_with_builds("u+r");
    site.shell("pkgrecv -s source -d r copied merged; cp -a r saved").ok();
    let depot = Depot::start(&site, "-d r --readonly");
    let listed = || site.run(&format!("repo list -H -s {}", depot.url)).ok();
    for command in ["recv -s source -d r published", "repo remove -s r copied", "sign -s r -a sha256 copied"] {
        let mut seen = Vec::new();
        for steps in 0.. {
            site.shell("rm -r r; cp -a saved r").ok();
            let status = site.crash(command, "repo-step", steps).status;
            seen.push(listed());
            site.run(&format!("repo verify -s {}", depot.url)).ok();
            site.shell(&format!("rm -rf raw; pkgrecv -s {} -d raw --raw '*'", depot.url)).ok();
            if status == Some(0) {
                break;
            }
        }
        assert!(seen.len() > 4);
        seen.dedup();
        assert_eq!(seen.len(), if command.starts_with("sign") { 1 } else { 2 }, "{command}");
    }
}

/// Runs a command when the first stage of that name begins.
struct Interruption<'a> {
    site: &'a Site,
    stage: &'a str,
    command: &'a str,
    once: std::sync::Once,
}

impl<'a> Interruption<'a> {
    fn new(site: &'a Site, stage: &'a str, command: &'a str) -> Self {
        Self { site, stage, command, once: std::sync::Once::new() }
    }
}

impl Progress for Interruption<'_> {
    fn stage(&self, name: &str, _: u64, _: Unit) {
        if name == self.stage {
            self.once.call_once(|| drop(self.site.run(self.command).ok()));
        }
    }
}

fn open(site: &Site, name: &str) -> Repository {
    Repository::open(&site.path(name).as_path().into()).unwrap()
}

#[test]
fn verify_does_not_take_a_removal_for_damage() {
    for is_served in [false, true] {
        let site = site_with_builds("u+r");
        let depot = Depot::start(&site, "-d source --readonly");
        let repository =
            if is_served { Repository::open(&depot.url.parse().unwrap()).unwrap() } else { open(&site, "source") };
        let removal = Interruption::new(&site, "Verifying", "repo remove -s source copied");
        assert_eq!(repository.verify(&["test".parse().unwrap()], &removal).unwrap(), []);
        assert!(removal.once.is_completed());
    }
}

#[test]
fn a_copy_outlasts_a_removal_or_a_signing_in_its_source() {
    for (stage, command, copied) in [
        ("Reading manifests", "repo remove -s source copied", 2),
        ("Transferring", "repo remove -s source copied", 2),
        ("Reading manifests", "sign -s source -a sha256 copied", 3),
    ] {
        let site = site_with_builds("u+r");
        let (source, destination) = (open(&site, "source"), open(&site, "r"));
        let writer = Interruption::new(&site, stage, command);
        let copy = |chosen| destination.receive(Transfer::prepare(&source, chosen, None, None, &writer)?, &writer);
        let received = Selection::new(vec!["*".parse().unwrap()]).copy_from(&source, copy).unwrap();
        assert_eq!((received.len(), writer.once.is_completed()), (copied, true));
        site.assert_intact("r");
    }
}
