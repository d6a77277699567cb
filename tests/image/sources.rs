//! Publishers, their origins and mirrors, and repositories named for one command.

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn publishers_are_checked_ordered_and_shown() {
    let site = Site::with_image("");
    site.publish("more", "pkg://extra/p@1", &[]);
    let commands = [
        "set-publisher -g nowhere new",
        "set-publisher -g more new",
        "set-publisher -P --non-sticky -g more -m r extra",
        "publisher",
        "set-publisher -d extra",
        "publisher -F tsv",
        "install p",
        "unset-publisher extra other",
    ];
    assert_snapshot!(site.transcript(&commands).lines().map(|it| it.trim_end().replace('\t', "|") + "\n").collect::<String>(), @"
    $ set-publisher -g nowhere new
    ! fatpkg: there is no repository at `SITE/nowhere`
    [1]
    $ set-publisher -g more new
    ! fatpkg: `file://SITE/more/` has no publisher `new`, only extra, test
    [1]
    $ set-publisher -P --non-sticky -g more -m r extra
    $ publisher
    PUBLISHER                   TYPE     STATUS P LOCATION
    extra          (non-sticky) origin   online F file://SITE/more/
    extra          (non-sticky) mirror   online F file://SITE/r/
    test                        origin   online F file://SITE/r/
    $ set-publisher -d extra
    $ publisher -F tsv
    PUBLISHER|STICKY|SYSPUB|ENABLED|TYPE|STATUS|URI|PROXY
    extra|false|false|false|origin|online|file://SITE/more/|-
    extra|false|false|false|mirror|online|file://SITE/r/|-
    test|true|false|true|origin|online|file://SITE/r/|-
    $ install p
    ! fatpkg: no package matches `p`
    [1]
    $ unset-publisher extra other
    ! fatpkg: this image has no publisher `other`
    [3]
    ");
}

#[test]
fn a_mirror_stands_in_for_a_damaged_origin() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.shell("cp -r r mirror; for f in r/publisher/test/file/*/*; do chmod u+w $f; echo g | gzip > $f; done").ok();
    assert!(site.pkg("install p").fails(1).contains("the file f of p@1"));
    site.pkg("set-publisher -m mirror test").ok();
    site.pkg("install p").ok();
    assert_eq!(site.read("i/f"), "f\n");
}

#[test]
fn origins_add_up_and_one_that_is_down_loses_nothing() {
    let site = Site::with_image("");
    site.add_package("p@1", &[]);
    site.publish("second", "q@1", &[]);
    site.pkg("set-publisher -g second test").ok();
    fs_err::rename(site.path("second"), site.path("away")).unwrap();
    assert_snapshot!(site.transcript(&["install p", "list -aH --no-refresh -o name"]), @"
    $ install p
    + p 1
    ! fatpkg: warning: an origin of test failed: there is no repository at `SITE/second`
    $ list -aH --no-refresh -o name
    p
    q
    ");
    fs_err::rename(site.path("r"), site.path("r-away")).unwrap();
    assert_snapshot!(site.transcript(&["update", "uninstall p"]), @"
    $ update
    ! fatpkg: cannot get the catalog of test: there is no repository at `SITE/r`; there is no repository at `SITE/second`
    !   help: `--no-refresh` goes by the catalogs as they were last read
    [1]
    $ uninstall p
    - p 1
    ");
}

#[test]
fn a_package_that_left_the_repository_is_no_longer_available() {
    let site = Site::with_image("");
    ["p@1", "p@2"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.pkg("refresh").ok();
    site.run("repo remove -s r p@2").ok();
    assert_eq!(site.pkg("install p").ok(), "+ p 1\n");
}

#[test]
fn an_image_is_replaced_only_by_force() {
    let site = Site::with_image("");
    site.run("image-create i").fails(1);
    site.run("image-create -f --variant arch=sparc i").ok();
    assert!(site.path("i/var/pkg/lost+found/pkg/bin.db").exists());
    assert_eq!(site.ran(site.command("flavor").env("PKG_IMAGE", "i").output().unwrap()).ok(), "is: sparc sparc64\n");
    site.run("image-create -p nowhere j").fails(1);
    assert!(!site.path("j").exists());
}

#[test]
fn a_refresh_reads_only_the_logs_while_they_tell_all() {
    let site = Site::with_image("");
    ["old@1", "p@1"].iter().for_each(|fmri| site.add_package(fmri, &["set name=pkg.summary value=first"]));
    site.pkg("refresh").ok();
    site.add_package("p@2", &["depend type=require fmri=q", "set name=pkg.summary value=second"]);
    ["q@1", "brief@1"].iter().for_each(|fmri| site.add_package(fmri, &[]));
    site.run("repo remove -s r old brief").ok();
    let listed = || site.pkg("list -afH -F tsv -o name,version,summary").ok();
    site.shell("cd r/publisher/test/catalog; mkdir away; mv catalog.*.C away").ok();
    assert_eq!(listed(), "p\t2\tsecond\np\t1\tfirst\nq\t1\t\n");
    assert_eq!(site.pkg("install p").ok(), "+ p 2\n+ q 1\n");

    site.shell("cd r/publisher/test/catalog; mv away/* .; rmdir away").ok();
    site.add_package("r@1", &[]);
    site.shell("rm r/publisher/test/catalog/update.*").ok();
    assert_eq!(listed(), "p\t2\tsecond\np\t1\tfirst\nq\t1\t\nr\t1\t\n");
}
