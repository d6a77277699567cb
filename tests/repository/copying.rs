use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::{payload, recompressed};

fn site() -> Site {
    let site = Site::new();
    for (fmri, word) in [("app@1", "one"), ("app@2", "two"), ("app@2", "again")] {
        let file = format!("file data/{word} path=app");
        site.publish("r", fmri, &[&file, "depend type=require fmri=lib@1", "depend type=exclude fmri=enemy"]);
    }
    site.publish("r", "lib@1.5", &["depend type=require fmri=pkg:/base@1", "depend type=require fmri=app@2"]);
    site.publish("r", "lib@2", &[]);
    site.publish("r", "pkg://other/base@3", &["file data/base path=base"]);
    site.publish("r", "enemy@1", &[]);
    site.run("repo create to").ok();
    site
}

#[test]
fn versions_and_dependencies_are_chosen_as_asked() {
    let site = site();
    assert_snapshot!(site.shell("
        for flags in '' '-m all-versions' '-m latest -r'; do pkgrecv -n -s r -d to $flags app | grep pkg: | xargs; done
        PKG_SRC=r pkgrecv --newest
        pkgrecv -s r -d to app absent"), @"
    pkg://test/app@1,5.11:TIME pkg://test/app@2,5.11:TIME pkg://test/app@2,5.11:TIME
    pkg://test/app@1,5.11:TIME pkg://test/app@2,5.11:TIME
    pkg://other/base@3,5.11:TIME pkg://test/app@2,5.11:TIME pkg://test/lib@1.5,5.11:TIME
    pkg://other/base@3:TIME
    pkg://test/app@2:TIME
    pkg://test/enemy@1:TIME
    pkg://test/lib@2:TIME
    ! pkgrecv: `SITE/r` has no package that matches `absent`
    [1]
    ");
    assert_eq!(site.listed("to"), "");
}

#[test]
fn manifests_arrive_unchanged_and_only_once() {
    let site = site();
    site.run("recv -s r -d to app@1").ok();
    assert_snapshot!(site.shell("pkgrecv -v -s r -d to app | grep -v size; pkgrecv -s r -d to app"), @"
            Packages to add: 2
          Files to retrieve: 2

    Packages to transfer:
    pkg://test/app@2,5.11:TIME
    pkg://test/app@2,5.11:TIME
    ! Copied 2 package(s).
    ! Copied 0 package(s).
    ");
    assert_eq!(site.files("to/publisher/test/pkg/app"), site.files("r/publisher/test/pkg/app"));
    site.assert_intact("to");
}

#[test]
fn a_damaged_payload_stops_the_copy_and_the_next_run_resumes() {
    let site = site();
    site.run("recv -s r -d to app@1").ok();
    let path = site.path(&payload("r", "two"));
    let good = fs_err::read(&path).unwrap();
    let mut bad = good.clone();
    bad[16] ^= 1;
    fs_err::write(&path, bad).unwrap();
    assert!(site.run("recv -s r -d to app").fails(1).contains("is damaged"));
    assert_eq!(site.listed("to").lines().count(), 1);
    assert!(!site.path(&payload("to", "two")).exists());

    fs_err::write(&path, good).unwrap();
    // What the destination has is not asked of the source.
    site.write(&payload("to", "again"), recompressed("again"));
    fs_err::remove_file(site.path(&payload("r", "again"))).unwrap();
    site.run("recv -s r -d to app").ok();
    site.assert_intact("to");
}

#[test]
fn a_cache_stands_in_for_the_source() {
    let site = site();
    site.shell(
        "pkgrecv -s r -c cache -d first --raw app; rm -r r/publisher/test/file; pkgrecv -s r -c cache -d to app",
    )
    .ok();
    site.assert_intact("to");
}

#[test]
fn raw_packages_can_be_published_again() {
    let site = site();
    assert_snapshot!(site.shell("
        pkgrecv -s r -d raw --raw app@1
        pkgrecv -s r -d packed --raw -k app@1
        gzip -dc packed/app/*/c7*
        pkgsend -s to publish -d raw/app/* raw/app/*/manifest"), @"
    one
    pkg://test/app@1,5.11:TIME
    PUBLISHED
    ! Copied 1 package(s).
    ! Copied 1 package(s).
    ");
    assert_eq!(site.actions("to", "app"), site.actions("r", "app@1"));
}

#[test]
fn transforms_may_change_anything_but_add_no_content() {
    let site = site();
    site.write(
        "rules",
        "<transform file -> set mode 0700>\n<transform set name=pkg.fmri -> edit value //test/ //extra/>\n",
    );
    assert_snapshot!(site.shell("
        pkgrecv -s r -d to --mog-file rules app@1
        pkgrecv -s r -d to --mog-file - app@1 <rules
        echo '<transform file -> emit license x license=l>' | pkgrecv -s r -d to --mog-file - app@1 || echo $?
        echo '<transform file -> delete mode .*>' | pkgrecv -s r -d to --mog-file - app@1 || echo $?"), @"
    1
    1
    ! Copied 1 package(s).
    ! Copied 0 package(s).
    ! pkgrecv: cannot transform pkg://test/app@1,5.11:TIME: a transform cannot add content, as `license x license=l` does
    ! pkgrecv: cannot transform pkg://test/app@1,5.11:TIME: app@1:2:1: a file action needs `mode`
    ");
    assert_snapshot!(site.actions("to", "app"), @"
    set name=pkg.fmri value=pkg://extra/app@1,5.11:TIME
    file c7059b mode=0700 path=app
    depend fmri=lib@1 type=require
    depend fmri=enemy type=exclude
    ");
    site.assert_intact("to");
}

#[test]
fn a_clone_is_exact() {
    let site = site();
    site.publish("to", "pkg://test/stale@1", &["file data/stale path=a"]);
    site.write(&payload("to", "one"), recompressed("one"));
    assert_snapshot!(site.shell("
        pkgrecv -s r -d to --clone || echo $?
        pkgrecv -s r -d to --clone -p test -n | tail -n 2
        pkgrecv -s r -d to --clone -p '*'
        pkgrecv -s r -d to --clone
        pkgrepo diff --strict -s r -s to"), @"
    1
    Packages to remove:
    pkg://test/stale@1,5.11:TIME
    ! pkgrecv: `SITE/to` does not have the source's publisher `other`
    !   help: name the publishers to clone with -p, or all with -p '*'
    ! Copied 7 package(s), and removed 1.
    ! Copied 0 package(s), and removed 0.
    ");
    for part in ["test/catalog", "test/pkg", "test/file", "other/catalog", "other/pkg", "other/file"] {
        assert_eq!(site.files(&format!("to/publisher/{part}")), site.files(&format!("r/publisher/{part}")), "{part}");
    }
    site.publish("to", "pkg://test/later@1", &[]);
    site.assert_intact("to");
}

#[test]
fn a_clone_of_an_unreadable_catalog_removes_nothing() {
    for harm in [
        "rm -r catalog pkg",
        "rm catalog/catalog.attrs",
        "rm catalog/catalog.base.C",
        "echo {} >catalog/catalog.base.C",
    ] {
        let site = site();
        site.run("recv -s r -d to --clone -p '*'").ok();
        let before = site.files("to/publisher");
        site.shell(&format!("pkgrepo remove -s r base; cd r/publisher/test; {harm}")).ok();
        assert!(site.run("recv -s r -d to --clone").fails(1).contains("is damaged"), "{harm}");
        assert_eq!(site.files("to/publisher"), before);
    }
}

#[test]
fn raw_has_a_file_for_each_type_of_action() {
    let site = Site::new();
    site.publish("repo", "mill@1", &["link path=a target=t", "dir path=d", "link path=b target=t"]);
    site.run("recv -s repo -d raw --raw mill").ok();
    assert_snapshot!(site.shell("cd raw/mill/*; ls; cat manifest.link"), @"
    manifest
    manifest.dir
    manifest.link
    manifest.set
    link path=a target=t
    link path=b target=t
    ");
}
