//! The label path, affinity and switching.

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::Script;

/// `app` is on all three labels, each with a file of its own, and `lib` on `trunk` and `devel`.
fn populated() -> Site {
    let site = Site::new();
    let script = r#"
        commit r $trunk app@2 trunk=2 'depend type=require fmri=lib'; commit r $trunk app@2 --source trunk=source
        fatpkg shadow -s r --label $mine app; commit r $mine app@2 mine=2
        commit r $devel app@3 devel=3; commit r $devel lib@5 lib=devel; commit r $trunk lib@1 lib=trunk
        commit r $devel tool@1 tool=1
        fatpkg image-create -F -p r image"#;
    site.script(script).ok();
    site
}

#[test]
fn the_label_path_decides_a_first_install_and_its_dependencies() {
    let ran = populated().script(
        r#"
        fails pkg set-property install-label-path "$trunk devel"
        pkg set-property install-label-path $trunk
        pkg install -q app; cat image/lib; fails pkg install tool
        pkg uninstall -q '*'; pkg set-property install-label-path $mine $devel $trunk
        pkg install -q '*'; ls image; cat image/lib
        "#,
    );
    assert_snapshot!(ran, @"
    pkg: install-label-path: `devel` is not a label: a label is HOST@NAMESPACE:TAG
    trunk
    pkg: tool was asked for, but tool@1 is ruled out: its label is not in the image's install-label-path
      help: ask for it as tool=c@x:devel
      help: `-v` shows the whole chain
    lib
    mine
    tool
    var
    devel
    ");
}

#[test]
fn a_shadow_never_falls_back_to_its_parent() {
    let ran = populated().script(
        r#"
        pkg set-property install-label-path $trunk; pkg install -q app=$mine
        commit r $trunk app@4 trunk=4; commit r $trunk plugin@1 'depend type=require fmri=app@4'
        pkg set-publisher --non-sticky mine.x.s; pkg update || echo $?
        fails pkg install plugin
        pkg unset-publisher mine.x.s; pkg update app || echo $?; cat image/mine
        "#,
    );
    assert_snapshot!(ran, @"
    /v@x:trunk/4-1-1
    /v@x:trunk/1-1-1
    4
    pkg: plugin@1 requires app@4, but app@4 is ruled out: this image follows the branch /v@x:trunk//s@x:mine
      help: ask for it as app=v@x:trunk
      help: `-v` shows the whole chain
    4
    2
    ! No updates available for this image.
    ! No updates available for this image.
    ");
}

#[test]
fn the_last_commit_is_the_newest_and_a_version_can_be_named() {
    let ran = populated().script(
        r#"
        pkg install -q app=$devel; commit r $devel app@1 devel=1; pkg refresh -q
        pkg list -Hu; pkg list -Haf app=$devel
        pkg update -q; cat image/devel; fails pkg list -Hu
        pkg update -q app=3-1-1; cat image/devel
        pkg update -q app=/$trunk//$mine/2-1-1; cat image/trunk
        fails pkg install app=$trunk/7
        "#,
    );
    assert_snapshot!(ran, @"
    /c@x:devel/1-1-1
    app                                               3-1-1                      im-
    app                                               1-1-1                      ---
    app                                               3-1-1                      im-
    1
    pkg: no such package is installed with a newer version available
    3
    2
    pkg: no package matches `app=v@x:trunk/7`; the nearest are app=/v@x:trunk/2-1-1
    ");
}

#[test]
fn two_branches_side_by_side_are_updated_and_removed_each_on_its_own() {
    let ran = populated().script(
        r#"
        pkg install -q app=$devel; pkg install -q --keep-existing app=$mine
        { commit r $devel app@4 devel=4; commit r $mine app@5 mine=5; } >/dev/null
        pkg update -n app; pkg update -q app=$mine; cat image/devel image/mine
        pkg update -q app; cat image/devel
        fails pkg update app=$trunk
        pkg uninstall -q app=/$trunk//$mine; ls image
        "#,
    );
    assert_snapshot!(ran, @"
    ~ app 2-1-1.1 -> 5-0.1-0.1
    ~ app 3-1-1 -> 4-1-1
    3
    5
    4
    pkg: `app=v@x:trunk` could replace any of 2 installed branches; uninstall the one that is to go, and install with --keep-existing
    devel
    var
    ");
}

#[test]
fn every_command_can_name_a_branch_or_a_revision() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@1 a=1 >/dev/null; commit r $trunk app@2 a=2 >/dev/null
        listed() { fatpkg repo list -H -F tsv -s "$@" | cut -f 4 | xargs; }
        listed r app=$trunk/1; listed r app=/$trunk; fails fatpkg repo list -s r app=$trunk/3
        for name in copy fat thin; do fatpkg repo create $name; done
        fatpkg recv -s r -d copy app=$trunk/1-1-1 2>/dev/null; listed copy
        fatpkg merge -s arch=a,r -d fat app=$trunk/1; listed fat
        fatpkg thin -s r -d thin --variant arch=a app=$trunk/1 >/dev/null; listed thin
        fatpkg sign -s r app=$trunk/1
        fatpkg image-create -p r image; pkg install -q app=$trunk/1
        pkg verify app=/$trunk; pkg why app=$trunk/1; pkg freeze app=$trunk/1-1; fails pkg verify app=$trunk/2
        "#,
    );
    assert_snapshot!(ran, @"
    1
    2 1
    fatpkg: no package matches `app=v@x:trunk/3`
    1
    1
    1
    Signed pkg://trunk.x.v/app@1:TIME
    app@1 is installed
      app@1 was asked for by name
    app was frozen at 1:TIME
    pkg: no installed package matches `app=v@x:trunk/2`
    ");
}

#[test]
fn a_fleet_check_takes_the_last_commit_as_the_newest() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@2 'depend type=require fmri=absent' >/dev/null; fails fatpkg fleet check -s r >/dev/null
        commit r $trunk app@1 >/dev/null; fatpkg fleet check -s r app=/$trunk
        "#,
    );
    assert_snapshot!(ran, @"1 package(s), 1 plan(s), 0 fault(s)");
}
