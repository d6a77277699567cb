use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::site_with;

fn two_builds() -> Site {
    let arch = "set name=variant.arch value=i386 value=sparc\n";
    let old = "file a path=x mode=0644 chash=1 timestamp=1 tag=a tag=b\nfile b path=y variant.arch=i386\n\
        file c path=y variant.arch=sparc\nlink path=gone target=x\n";
    let new = "file d path=x mode=0600 chash=2 timestamp=2 tag=c tag=b\nfile b path=y variant.arch=i386\n\
        file e path=y variant.arch=sparc\ndepend type=require fmri=z\n";
    site_with(&[("old", &format!("{arch}{old}")), ("new", &format!("{arch}{new}"))])
}

#[test]
fn changes_are_shown_attribute_by_attribute() {
    let site = two_builds();
    assert_snapshot!(site.run("diff old new"), @"
    + depend fmri=z type=require
    - link path=gone target=x
    file path=x
      - a
      + d
      - chash=1
      + chash=2
      - mode=0644
      + mode=0600
      - tag=a
      + tag=c
      - timestamp=1
      + timestamp=2
    file path=y variant.arch=sparc
      - c
      + e
    [1]
    ");
    assert_eq!(site.run("diff old old").ok(), "");
    assert_snapshot!(site.run("diff -F json -o mode -o target old new"), @r#"
    [{"action":"link path=gone target=x","change":"removed"},{"attributes":[{"added":["0600"],"name":"mode","removed":["0644"]}],"change":"changed","common":"file path=x"}]
    [1]
    "#);
}

#[test]
fn filters_narrow_the_comparison() {
    let site = two_builds();
    assert_snapshot!(site.run("diff -t file -i hash -i tag old new"), @"
    file path=x
      - mode=0644
      + mode=0600
    [1]
    ");
    assert_snapshot!(site.run("diff -t file -o hash -v arch=sparc old new"), @"
    file path=x
      - a
      + d
    file path=y
      - c
      + e
    [1]
    ");
    assert!(!site.run("diff -v arch=i386 old new").out.contains("path=y"));
}

#[test]
fn signatures_can_be_left_out() {
    let file =
        |hash| format!("file {hash} path=x elfarch=i386 pkg.content-hash=gelf:{hash} pkg.content-hash=gelf.unsigned:0");
    let site = site_with(&[("old", &file("a")), ("new", &file("b"))]);
    site.run("diff old new").fails(1);
    site.run("diff -u old new").ok();
}

#[test]
fn misuse_and_trouble_have_their_own_statuses() {
    let site = two_builds();
    site.write("thin", "set name=variant.arch value=i386\n");
    for flags in ["-i a -o b", "-t flie", "-v arch=arm", "-v arch=i386 -v variant.arch=sparc"] {
        site.run(&format!("diff {flags} old new")).fails(2);
    }
    site.run("diff - -").fails(2);
    site.run("diff old absent").fails(3);
    assert_snapshot!(site.run("diff old thin"), @"
    ! fatpkg: the manifests are for different values of variant.arch: i386, sparc against i386
    !   help: compare one value that both have, with -v variant.arch=VALUE
    [3]
    ");
}

#[test]
fn published_versions_can_be_compared() {
    let site = Site::new();
    site.publish("repo", "web/a@1", &["dir path=x"]);
    site.publish("repo", "web/a@2", &["dir path=x mode=0700"]);
    assert_snapshot!(site.run("diff -s repo -t dir a@1 a"), @"
    dir path=x group=bin owner=root
      - mode=0755
      + mode=0700
    [1]
    ");
    assert_snapshot!(site.run("diff -s repo a@1 a@3"), @"
    ! fatpkg: `SITE/repo` has no package `a@3`
    [3]
    ");
}

#[test]
fn a_content_hash_that_both_have_decides() {
    let file = |name: &str, hash: &str| format!("file {name} path=x pkg.content-hash=file:{hash}\n");
    let site = site_with(&[("old", &file("1", "sha256:a"))]);
    for (hash, status) in [("sha256:a", 0), ("sha256:b", 1), ("sha512t_256:a", 1)] {
        site.write("new", file("2", hash));
        assert_eq!(site.run("diff old new").status, Some(status), "{hash}");
    }
}
