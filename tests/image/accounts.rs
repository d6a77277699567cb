//! Users, groups and licences.

use std::os::unix::fs::MetadataExt;

use fatpkg_test::{Site, is_root};
use insta::assert_snapshot;

fn accounts(site: &Site) -> String {
    ["passwd", "group", "shadow"].map(|name| site.read(&format!("i/etc/{name}"))).join("--\n")
}

#[test]
fn accounts_come_change_and_go_around_the_administrators_own() {
    let site = Site::with_image("");
    site.edit("i/etc/passwd", "# ours\nroot:x:0:0::/root:/bin/sh\nann:x:100:100::/:");
    site.edit("i/etc/group", "root::0:\nstaff::100:ann\n");
    site.edit("i/etc/shadow", "root:secret:6445::::::\n");
    let web = [
        "group groupname=web",
        "user username=web group=web group-list=staff",
        "file data/page path=page owner=web group=web",
    ];
    site.add_package("web@1", &web);
    site.add_package(
        "web@2",
        &["group groupname=web gid=80", "user username=web group=web home-dir=/srv login-shell=/bin/false"],
    );
    site.pkg("install web@1").ok();
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    web:x:101:101:web:/:
    --
    root::0:
    staff::100:ann,web
    web::101:
    --
    root:secret:6445::::::
    web:*LK*:::::::
    ");
    let page = site.path("i/page").metadata().unwrap();
    assert!(!is_root() || (page.uid(), page.gid()) == (101, 101));

    site.edit("i/etc/shadow", &site.read("i/etc/shadow").replace("*LK*", "chosen"));
    site.pkg("update").ok();
    site.pkg("verify").ok();
    site.edit("i/etc/passwd", &(site.read("i/etc/passwd") + "bob:x:1000:100::/:\n"));
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    web:x:101:80:web:/srv:/bin/false
    bob:x:1000:100::/:
    --
    root::0:
    staff::100:ann
    web::80:
    --
    root:secret:6445::::::
    web:chosen:::::::
    ");
    site.pkg("rollback").ok();
    assert!(site.read("i/etc/passwd").ends_with("web:x:101:101:web:/:\nbob:x:1000:100::/:\n"));
    site.pkg("uninstall web").ok();
    assert_snapshot!(accounts(&site), @"
    # ours
    root:x:0:0::/root:/bin/sh
    ann:x:100:100::/:
    bob:x:1000:100::/:
    --
    root::0:
    staff::100:ann
    --
    root:secret:6445::::::
    ");
}

#[test]
fn a_package_may_deliver_the_account_files_that_it_adds_to() {
    let site = Site::with_image("");
    site.write("passwd", "root:x:0:0::/:\nlp:x:71:8::/:\n");
    site.add_package(
        "core@1",
        &["file passwd path=etc/passwd preserve=true", "user username=web uid=80 group=bin", "dir path=spool owner=lp"],
    );
    site.pkg("install core").ok();
    assert_eq!(site.read("i/etc/passwd"), "root:x:0:0::/:\nlp:x:71:8::/:\nweb:*LK*:80:2:web:/:\n");
    site.pkg("verify").ok();
    site.pkg("rollback").ok();
    assert_eq!((site.tree("i"), site.salvaged()), (String::new(), Vec::new()));
}

#[test]
fn the_hosts_users_do_not_count() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f owner=nobody"]);
    assert_snapshot!(site.transcript(&["install -n p"]), @"
    $ install -n p
    ! fatpkg: the file f of p@1 needs the user `nobody`, which is not in the image's etc/passwd
    [1]
    ");
}

#[test]
fn a_missing_account_is_found_and_fixed() {
    let site = Site::with_image("");
    site.add_package("web@1", &["group groupname=web gid=80", "user username=web uid=80 group=web"]);
    site.pkg("install web").ok();
    let before = accounts(&site);
    site.edit("i/etc/passwd", "");
    assert!(site.pkg("verify").out.contains("user: web"));
    site.pkg("fix").ok();
    assert_eq!(accounts(&site), before);
}

#[test]
fn licences_are_shown_and_accepted_once() {
    let site = Site::with_image("");
    let licenses =
        ["license data/Terms license=EULA must-accept=true", "license data/Notice license=NOTE must-display=true"];
    site.add_package("p@1", &licenses);
    site.add_package("p@2", &[licenses[0], licenses[1], "file data/News path=news release-note=feature/pkg/self@2"]);
    assert_snapshot!(site.transcript(&["install p@1", "install --accept p@1", "update", "history -N"]), @"
    $ install p@1
    + p 1
    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: EULA

    Terms

    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: NOTE

    Notice

    ! fatpkg: these licences must be accepted first: EULA of p@1
    !   help: if you agree to the terms, run the command again with `--accept`
    [6]
    $ install --accept p@1
    + p 1
    ------------------------------------------------------------
    Package: pkg://test/p@1:TIME
    License: NOTE

    Notice

    $ update
    ~ p 1 -> 2
    Release notes:
    News
    $ history -N
    News
    ");
    fs_err::remove_dir_all(site.path("r")).unwrap();
    assert_eq!(site.pkg("info --license p").ok(), "Terms\nNotice\n");
}
