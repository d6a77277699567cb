//! What an untrusted package, or another process, cannot do.

use std::os::unix::fs::symlink;

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn links_in_the_image_resolve_as_in_a_chroot() {
    let site = Site::with_image("");
    site.edit("outside/secret", "secret");
    fs_err::create_dir_all(site.path("i/usr/lib")).unwrap();
    for (name, target) in
        [("lib", "/usr/lib"), ("up", "../outside"), ("out", site.path("outside").to_str().unwrap()), ("loop", "loop")]
    {
        symlink(target, site.path("i").join(name)).unwrap();
    }
    site.add_package("thief@1", &["hardlink path=h target=up/secret"]);
    site.add_package(
        "p@1",
        &["lib", "up", "out", "loop"].map(|it| format!("file data/f path={it}/f")).each_ref().map(String::as_str),
    );
    assert!(site.pkg("install thief").fails(1).contains("not in the image"));
    site.pkg("install p").ok();
    site.pkg("verify").ok();
    assert_eq!(site.tree("outside"), "secret 644 secret\n");
    assert_eq!(site.read("i/usr/lib/f"), "f\n");
}

#[test]
fn a_link_that_becomes_a_directory_is_not_written_through() {
    let site = Site::with_image("");
    site.add_package("p@1", &["link path=lib target=usr/lib", "file data/v1 path=usr/lib/f"]);
    site.add_package("p@2", &["file data/v2 path=lib/f", "file data/v1 path=usr/lib/f"]);
    site.pkg("install p@1").ok();
    site.pkg("update").ok();
    assert_eq!([site.read("i/lib/f"), site.read("i/usr/lib/f")], ["v2\n", "v1\n"]);
}

#[test]
fn no_package_reaches_the_images_records() {
    let site = Site::with_image("");
    site.add_package("a@1", &["file data/f path=var/pkg/bin.db"]);
    site.add_package("b@1", &["link path=var target=/tmp"]);
    site.add_package("c@1", &["hardlink path=h target=var/pkg/site.db"]);
    site.add_package("d@1", &["file data/f path=records/bin.db"]);
    site.add_package("e@1", &["hardlink path=h target=records/site.db"]);
    symlink("var/pkg", site.path("i/records")).unwrap();
    assert_snapshot!(site.transcript(&["install a", "install b", "install c", "install -q d", "install -q e"]), @"
    $ install a
    ! fatpkg: a@1 delivers var/pkg/bin.db, which would reach into the image's own records
    [1]
    $ install b
    ! fatpkg: b@1 delivers var, which would reach into the image's own records
    [1]
    $ install c
    ! fatpkg: c@1 delivers h, which would reach into the image's own records
    [1]
    $ install -q d
    ! fatpkg: `var/pkg/bin.db` cannot be changed: the image's own records are there
    [1]
    $ install -q e
    ! fatpkg: h of e@1 is a hard link to records/site.db, which is not in the image
    [1]
    ");
    assert_eq!(site.tree("i"), "records -> var/pkg\n");
}

#[test]
fn a_second_writer_is_told_who_holds_the_lock_and_readers_go_on() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.add_package("q@1", &["file data/g path=g"]);
    site.pkg("install p").ok();
    let mut writer = site.command("-R i install -q q").env("FAILPOINTS", "image-step=3*off->pause").spawn().unwrap();
    while !site.path("i/var/pkg/operations/2/journal.json").exists() {
        assert!(writer.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let (refusal, listed, dry_run) = (site.pkg("uninstall p"), site.installed(), site.pkg("install -n q"));
    writer.kill().and_then(|()| writer.wait()).unwrap();
    let refusal = refusal.fails(7);
    assert!(refusal.contains(&format!("process {}", writer.id())) && refusal.contains("install -q q"), "{refusal}");
    assert_eq!((listed.as_str(), dry_run.ok().as_str()), ("p@1", "+ q 1\n"));
    site.pkg("uninstall p").ok();
}

#[test]
fn an_image_made_by_pkg5_is_refused_untouched() {
    let site = Site::new();
    site.edit("i/var/pkg/pkg5.image", "[image]\n");
    let before = site.tree("i/var/pkg/..");
    for command in ["-R i list", "-R i install p", "image-create -f i"] {
        assert!(site.run(command).fails(1).contains("made by pkg5"));
    }
    assert_eq!((site.tree("i/var/pkg/.."), fs_err::read_dir(site.path("i/var/pkg")).unwrap().count()), (before, 1));
}

#[test]
fn a_later_format_is_refused() {
    let site = Site::with_image("");
    rusqlite::Connection::open(site.path("i/var/pkg/bin.db"))
        .unwrap()
        .execute_batch("PRAGMA user_version = 99")
        .unwrap();
    assert!(site.pkg("list").fails(1).contains("bin.db` has format version 99"));
}

#[test]
fn options_that_demand_illumos_are_refused() {
    let site = Site::with_image("");
    site.add_package("p@1", &[]);
    for option in [
        "--require-new-be",
        "--be-name x",
        "--require-backup-be",
        "--backup-be-name x",
        "-r -z web",
        "--sync-actuators",
    ] {
        assert!(site.pkg(&format!("install {option} p")).fails(1).contains("illumos"));
    }
    site.pkg("install --no-be-activate --no-backup-be --deny-new-be -C 0 --no-index p").ok();
}

#[test]
fn a_user_keeps_an_image_of_their_own() {
    let site = Site::new();
    for version in 1..=2 {
        let file = format!("file data/v{version} path=ro/v{version} mode=0111 owner=daemon");
        site.add_package(&format!("p@{version}"), &["dir path=ro mode=0555", "dir path=ro/sub mode=0500", &file]);
    }
    for command in [
        "image-create -p r i",
        "-R i install p@1",
        "-R i verify",
        "-R i update",
        "-R i verify",
        "-R i rollback",
        "-R i verify",
    ] {
        site.as_user(command, "").ok();
    }
    assert!(site.path("i/ro/v1").exists() && !site.path("i/ro/v2").exists());
    site.pkg("verify").ok();
    site.as_user("-R i uninstall p", "").ok();
    assert_eq!(site.tree("i"), "");
}

#[test]
fn anyone_can_read_an_image() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.pkg("install p").ok();
    site.add_package("p@2", &[]);
    site.pkg("refresh").ok();
    assert!(site.as_user("-R i list -a", "").ok().contains("im-"));
    assert_eq!(site.as_user("-R i update -n", "").ok(), "~ p 1 -> 2\n");
}

#[test]
fn only_its_owner_settles_an_image_by_looking_at_it() {
    let site = Site::new();
    site.add_package("p@1", &["file data/f path=f"]);
    site.as_user("image-create -p r i", "").ok();
    site.as_user("-R i install p", "image-step=2*off->panic");
    site.pkg("list");
    assert_eq!(site.path("i/var/pkg/unsettled").exists(), fatpkg_test::is_root());
    site.as_user("-R i list", "");
    assert!(!site.path("i/var/pkg/unsettled").exists());
}
