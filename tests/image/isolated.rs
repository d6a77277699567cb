//! The isolated layout.

use std::os::unix::fs::MetadataExt;

use fatpkg_test::Site;
use insta::assert_snapshot;

fn offer_library(site: &Site, version: &str, soname: u32) {
    let (file, link) = (
        format!("file data/z-{version} path=usr/lib/libz.so.{version}"),
        format!("link path=lib/libz.so.{soname} target=/usr/lib/libz.so.{version}"),
    );
    site.add_package(&format!("z@{version}"), &[&file, &link, "file data/page path=usr/share/man/libz.so.3"]);
}

/// `app` needs `png`, which needs `z`.
pub(crate) fn site() -> Site {
    let site = Site::with_image("--layout isolated");
    offer_library(&site, "1.1", 1);
    site.add_package("image/png@1", &["depend type=require fmri=z", "file data/png path=lib/libpng.so"]);
    site.add_package(
        "app@1",
        &[
            "depend type=require fmri=image/png",
            "file data/app-1 path=bin/app",
            "file data/conf path=conf preserve=true",
        ],
    );
    site.pkg("install app").ok();
    offer_library(&site, "1.2", 1);
    site
}

#[test]
fn each_package_has_its_directory_and_all_its_libraries() {
    let site = site();
    assert_snapshot!(site.tree("i").lines().filter(|it| !it.ends_with("/ 755")).collect::<Vec<_>>().join("\n"), @"
    bin/app -> ../pkg/app-1/bin/app
    pkg/app-1/bin/app 644 app-1
    pkg/app-1/conf 644 conf
    pkg/app-1/so/libpng.so 644 links=2 png
    pkg/app-1/so/libz.so.1 644 links=5 z-1.1
    pkg/app-1/so/libz.so.1.1 644 links=5 z-1.1
    pkg/image/png-1/lib/libpng.so 644 links=2 png
    pkg/image/png-1/so/libz.so.1 644 links=5 z-1.1
    pkg/image/png-1/so/libz.so.1.1 644 links=5 z-1.1
    pkg/z-1.1/lib/libz.so.1 -> ../usr/lib/libz.so.1.1
    pkg/z-1.1/usr/lib/libz.so.1.1 644 links=5 z-1.1
    pkg/z-1.1/usr/share/man/libz.so.3 644 page
    ");
    let inode = |path| site.path(path).metadata().unwrap().ino();
    assert_eq!(inode("i/pkg/app-1/so/libz.so.1"), inode("i/pkg/z-1.1/usr/lib/libz.so.1.1"));
}

#[test]
fn programs_keep_their_libraries_until_they_are_relinked() {
    let site = site();
    let commands = [
        "install --keep-existing z@1.2",
        "libraries z",
        "relink app",
        "uninstall z@1.1",
        "libraries --outdated -H",
        "verify",
        "relink -l z '*'",
        "relink '*'",
    ];
    assert_snapshot!(site.transcript(&commands), @"
    $ install --keep-existing z@1.2
    + z 1.2
    $ libraries z
    LIBRARY FILE        USED BY     STATE
    z@1.1   libz.so.1   app@1       outdated
    z@1.1   libz.so.1   image/png@1 outdated
    z@1.1   libz.so.1.1 app@1       outdated
    z@1.1   libz.so.1.1 image/png@1 outdated
    $ relink app
    ~ app 1
    $ uninstall z@1.1
    - z 1.1
    $ libraries --outdated -H
    z@1.1 libz.so.1   image/png@1 removed
    z@1.1 libz.so.1.1 image/png@1 removed
    $ verify
    $ relink -l z '*'
    ~ image/png 1
    $ relink '*'
    ! They have the newest libraries that are installed.
    [4]
    ");
    assert_eq!(site.read("i/pkg/image/png-1/so/libz.so.1"), "z-1.2\n");
    (0..3).for_each(|_| _ = site.pkg("rollback").ok());
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
    assert!(!site.pkg("libraries").ok().contains("removed"));
    site.pkg("verify").ok();
}

#[test]
fn a_relink_never_takes_away_a_soname() {
    let site = site();
    offer_library(&site, "2.0", 2);
    assert_snapshot!(site.transcript(&["update", "relink app", "verify"]), @"
    $ update
    ~ z 1.1 -> 2.0
    $ relink app
    ! fatpkg: app@1 would lose libz.so.1, which no installed library has; it needs a new build
    [1]
    $ verify
    ");
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
}

#[test]
fn a_library_can_be_fixed_after_its_package_is_gone() {
    let site = site();
    site.pkg("update").ok();
    site.shell("rm -rf i/pkg/app-1/so i/pkg/z-1.2").ok();
    site.pkg("verify").fails(1);
    site.pkg("fix").ok();
    site.pkg("verify").ok();
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
}

#[test]
fn versions_stand_side_by_side_and_edits_follow_an_update() {
    let site = site();
    site.edit("i/pkg/app-1/conf", "mine");
    site.add_package("app@2", &["file data/app-2 path=bin/app", "file data/conf path=conf preserve=true"]);
    site.pkg("update app").ok();
    assert_eq!((site.read("i/pkg/app-2/conf").as_str(), site.path("i/pkg/app-1").exists()), ("mine", false));
    site.pkg("install --keep-existing app@1").ok();
    assert_eq!(site.read("i/bin/app"), "app-2\n");
    site.pkg("set-mediator -V 1 app").ok();
    assert_eq!(site.read("i/bin/app"), "app-1\n");
}

#[test]
fn two_flavors_of_one_version_get_two_directories() {
    let site = Site::with_image("--layout isolated");
    let files = |name: &str| ["x86", "x86_64"].map(|set| format!("file data/{set} path={name} flavor=\"is: {set}\""));
    site.add_package("c@1", &files("lib/libc.so.6").each_ref().map(String::as_str));
    site.add_package("game@1", &[&files("bin/game")[0], "depend type=require fmri=c"]);
    ["install c", "install --keep-existing 'c[is: x86]'", "install game"]
        .iter()
        .for_each(|command| _ = site.pkg(command).ok());
    let libraries = ["c-1/lib", "c-1~2/lib", "game-1/so"].map(|it| site.read(&format!("i/pkg/{it}/libc.so.6")));
    assert_eq!(libraries, ["x86_64\n", "x86\n", "x86\n"]);
}
