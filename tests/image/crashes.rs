//! Stopped anywhere, an operation leaves the image wholly before or wholly after.

use std::time::Duration;

use fatpkg_test::{Ran, Site};

/// Version 2 has every kind of step to take from version 1.
fn offer(site: &Site) {
    let common = ["dir path=ro mode=0555", "hardlink path=h target=f"];
    let old = [
        "file data/v1 path=f",
        "file data/v1 path=conf preserve=renameold",
        "file data/v1 path=ro/old",
        "file data/same path=m",
        "file data/v1 path=turn/f",
        "link path=back target=f",
        "dir path=gone",
    ];
    let new = [
        "file data/v2 path=f",
        "file data/v2 path=conf preserve=renameold",
        "file data/v2 path=ro/new",
        "file data/same path=m mode=0600",
        "link path=turn target=f",
        "file data/v2 path=back/f",
        "group groupname=web gid=80",
        "file data/doc path=doc facet.doc=true",
    ];
    site.add_package("p@1", &[&common[..], &old].concat());
    site.add_package("p@2", &[&common[..], &new].concat());
}

/// What users can see of the image, once a command has been run on it.
fn seen(site: &Site, run: &impl Fn(&str, &str) -> Ran) -> String {
    let settings = run("-R i facet -H", "").ok() + &run("-R i list -Hv", "").out;
    assert!(!site.path("i/var/pkg/unsettled").exists());
    format!("{settings}{}{:?}", site.tree("i"), site.salvaged())
}

/// Stops `command` at each failpoint in turn, and the recovery after it at some of its own.
fn stop_everywhere(site: &Site, command: &str, back: &str, run: impl Fn(&str, &str) -> Ran) {
    let before = seen(site, &run);
    run(command, "").ok();
    let after = seen(site, &run);
    let mut outcomes = [0, 0];
    run(back, "").ok();
    for passes in 0.. {
        assert_eq!(seen(site, &run), before);
        let status = run(command, &format!("image-step={passes}*off->panic")).status;
        run("-R i list", &format!("image-step={}*off->panic", passes * 7 % 23));
        let now = seen(site, &run);
        assert!(now == before || now == after, "stopped after {passes} steps:\n{now}");
        outcomes[usize::from(now == after)] += 1;
        if status == Some(0) {
            break;
        } else if now == after {
            run(back, "").ok();
        }
    }
    assert!(outcomes[0] > 3 && outcomes[1] > 2, "{outcomes:?}");
    run("-R i verify", "").ok();
}

fn prepared(run: impl Fn(&Site, &str) -> Ran) -> Site {
    let site = Site::new();
    offer(&site);
    run(&site, "image-create -p r i").ok();
    run(&site, "-R i install p@1").ok();
    site.edit("i/conf", "mine");
    site.edit("i/gone/stray", "stray");
    site
}

fn with_failpoints(site: &Site) -> impl Fn(&str, &str) -> Ran {
    |command, failpoints| site.ran(site.command(command).env("FAILPOINTS", failpoints).output().unwrap())
}

#[test]
fn an_update_stopped_at_any_step() {
    let site = prepared(Site::run);
    stop_everywhere(&site, "-R i update", "-R i rollback", with_failpoints(&site));
    site.chmod("i/ro", 0o755);
}

#[test]
fn an_update_by_a_user_stopped_at_any_step() {
    let site = prepared(|site, command| site.as_user(command, ""));
    stop_everywhere(&site, "-R i update", "-R i rollback", |command, failpoints| site.as_user(command, failpoints));
    site.chmod("i/ro", 0o755);
}

#[test]
fn a_rollback_stopped_at_any_step() {
    let site = prepared(Site::run);
    site.pkg("update").ok();
    stop_everywhere(&site, "-R i rollback", "-R i update", with_failpoints(&site));
    site.chmod("i/ro", 0o755);
}

#[test]
fn a_change_of_settings_stopped_at_any_step() {
    let site = prepared(Site::run);
    site.pkg("update").ok();
    stop_everywhere(&site, "-R i change-facet doc=false", "-R i rollback", with_failpoints(&site));
    site.chmod("i/ro", 0o755);
}

#[test]
fn an_update_killed_for_real() {
    let site = Site::with_image("");
    for version in 1..=2 {
        let files: Vec<String> =
            (0..300).map(|n| format!("file data/v{version} path=d{}/f{}", n % 7, n * version)).collect();
        site.add_package(&format!("p@{version}"), &files.iter().map(String::as_str).collect::<Vec<_>>());
    }
    site.pkg("install p@1").ok();
    let before = (site.installed(), site.tree("i"));
    site.pkg("update").ok();
    let after = (site.installed(), site.tree("i"));
    site.pkg("rollback").ok();
    // The kills are aimed by what the update has come to, not by the clock.
    for sign in
        ["var/pkg/unsettled", "var/pkg/operations/N/0/9", "var/pkg/operations/N/journal.json", "d3/f300", "d6/f586"]
    {
        let last: i64 = rusqlite::Connection::open(site.path("i/var/pkg/bin.db"))
            .unwrap()
            .query_row("SELECT operation_id FROM journal", [], |row| row.get(0))
            .unwrap();
        let sign = site.path("i").join(sign.replace('N', &(last + 1).to_string()));
        let mut update = site.command("-R i update -q").spawn().unwrap();
        while !sign.exists() && update.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_micros(100));
        }
        update.kill().and_then(|()| update.wait()).unwrap();
        let now = (site.installed(), site.tree("i"));
        assert!(now == before || now == after, "killed at {}", sign.display());
        (now == after).then(|| site.pkg("rollback").ok());
    }
    site.pkg("verify").ok();
}

#[test]
fn a_write_that_fails_changes_nothing() {
    let site = Site::with_image("");
    site.write("big", vec![b'x'; 3 << 20]);
    site.add_package("p@1", &["file data/v1 path=a"]);
    site.add_package("p@2", &["file data/v2 path=a", "file big path=big"]);
    site.pkg("install p@1").ok();
    assert!(site.shell("trap '' XFSZ; ulimit -f 1024; pkg -R i update").fails(1).contains("big"));
    assert_eq!((site.installed().as_str(), site.tree("i").as_str()), ("p@1", "a 644 v1\n"));
}

/// Unmounts when the test ends, however it does.
struct Mounted<'a>(&'a Site, &'a str);

impl<'a> Mounted<'a> {
    fn new(site: &'a Site, path: &'a str) -> Self {
        site.shell(&format!("mkdir -p {path}; mount -t tmpfs -o size=8m,mode=755 test {path}")).ok();
        Self(site, path)
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.shell(&format!("umount {}", self.1));
    }
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_a_disk_that_fills_at_any_point() {
    let site = Site::new();
    let _disk = Mounted::new(&site, "i");
    offer(&site);
    ["image-create -p r i", "-R i install p@1"].iter().for_each(|command| _ = site.run(command).ok());
    let (before, mut failures) = (site.tree("i"), 0);
    for free in (0..).step_by(8) {
        site.shell(&format!("cat /dev/zero > i/var/pkg/filler || truncate -s -{free}K i/var/pkg/filler")).ok();
        let status = site.pkg("update").status;
        fs_err::remove_file(site.path("i/var/pkg/filler")).unwrap();
        site.pkg("verify").ok();
        match site.installed().as_str() {
            "p@2" => break,
            _ => assert_eq!((status, site.tree("i")), (Some(1), before.clone())),
        }
        failures += 1;
    }
    assert!(failures > 3);
}

#[test]
#[ignore = "mounts a file system, which needs root"]
fn mounted_an_image_on_several_file_systems() {
    let site = Site::new();
    let _disks = [Mounted::new(&site, "i/var"), Mounted::new(&site, "i/ro")];
    offer(&site);
    ["image-create -p r i", "-R i install p@1"].iter().for_each(|command| _ = site.run(command).ok());
    stop_everywhere(&site, "-R i update", "-R i rollback", with_failpoints(&site));
    site.pkg("set-property rollback-limit 0").ok();
    assert!(!site.path("i/.fatpkg").exists() && !site.path("i/ro/.fatpkg").exists());
}

#[test]
fn a_relink_stopped_at_any_step() {
    let site = crate::isolated::site();
    site.pkg("update").ok();
    stop_everywhere(&site, "-R i relink app", "-R i rollback", with_failpoints(&site));
}
