//! Merges that are repeated, late or out of order, and copies that behave as their source.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

/// `build REPO SECONDS NAME@VERSION WORD [ACTION | --OPTION]...` publishes a build whose file `app` holds WORD, and
/// `gets REPO ARCH [OPTION]...` prints what a new image has there.
const PRELUDE: &str = r#"
build() {
    local options=() word
    [[ -d $1 ]] || { pkgrepo create $1; pkgrepo set -s $1 publisher/prefix=test; }
    echo $4 >$4.data
    printf '%s\n' "set name=pkg.fmri value=$3" "file $4.data path=app mode=0644 owner=root group=bin" >m
    for word in "${@:5}"; do if [[ $word == --* ]]; then options+=("$word"); else echo "$word" >>m; fi; done
    SOURCE_DATE_EPOCH=$((1700000000 + $2)) fatpkg publish -s $1 -d . "${options[@]}" m >/dev/null
}
labelled() { build $1 $2 app@${3%-*} $1 --label=v@x:trunk --built-from=app:source=/v@x:trunk/$3 "${@:4}"; }
gets() {
    rm -rf i; pkg image-create -p $1 --variant arch=$2 "${@:3}" i
    if pkg -R i install -q app 2>/dev/null; then cat i/app; else echo refused; fi
}
merge() { fatpkg merge -d ${fat:-fat} "$@" 2>&1; }
[[ -d fat ]] || pkgrepo create fat
"#;

fn run(site: &Site, script: &str) -> String {
    site.shell(&format!("{PRELUDE}{script}")).ok()
}

const REPEATED: &str = "
    build x1 0 app@1 x1; build a1 0 app@1 a1 'link path=h target=a pkg.merge.blend=arch'; build r1 9 app@1 r1
    build x2 10 app@1 x2; build x3 20 app@1 x3
    merge -s arch=x,x1 -s arch=a,a1; merge --append -s arch=r,r1 >/dev/null; merge -s arch=x,x1 -s arch=a,a1
    merge -s arch=x,x3 -s arch=a,a1 >/dev/null; merge -s arch=x,x1 -s arch=a,a1; merge --append -s arch=r,r1 >/dev/null
    merge --append --replace -s arch=x,x2 | grep -o 'x2 is left out'
    for arch in r a x; do gets fat $arch; done; readlink i/h";

#[test]
fn an_old_merge_takes_no_build_away_and_brings_none_back() {
    let (direct, served) = (Site::new(), Site::new());
    served.run("repo create fat").ok();
    let depot = Depot::start(&served, "-d fat");
    let said = run(&direct, REPEATED);
    assert_snapshot!(said, @"
    The destination has these builds already.
    The destination has these builds already.
    x2 is left out
    r1
    a1
    x3
    a
    ");
    assert_eq!(direct.listed("fat").lines().count(), 3);
    assert_eq!(run(&served, &format!("fat={}{REPEATED}", depot.url)), said);
}

#[test]
fn builds_of_the_same_second_replace_each_other_once() {
    let script = "build one 0 app@1 one; build two 0 app@1 two
        for source in one two one; do merge -s arch=x,$source >/dev/null; gets fat x; done";
    assert_eq!(run(&Site::new(), script), "one\ntwo\ntwo\n");
}

#[test]
fn a_debug_variant_can_come_later_and_cannot_be_dropped() {
    assert_snapshot!(run(&Site::new(), "
        build x 5 app@1 x; build a 5 app@1 a; build xd 0 app@1 xd; build rd 0 app@1 rd; build new 9 app@1 new
        merge -s arch=x,x -s arch=a,a
        merge --append -s arch=x,debug=true,xd -s arch=r,debug=true,rd -s arch=a,debug=false,a
        merge -s arch=x,x -s arch=a,a
        merge -s arch=x,new | grep -o 'arch=x,debug=false, which this merge would take away' || true
        for arch in x a r; do echo $(gets fat $arch; gets fat $arch --variant debug=true); done
        gets fat r --variant debug=true; pkg -R i change-variant debug=false 2>/dev/null || cat i/app"), @"
    The destination has these builds already.
    arch=x,debug=false, which this merge would take away
    x xd
    a a
    refused rd
    rd
    rd
    ");
}

#[test]
fn merges_side_by_side_lose_no_build() {
    let script = r#"for arch in a b c d; do labelled $arch 0 1-1; done
        for arch in a b c d; do merge -s arch=$arch,$arch & jobs+=($!); done
        for job in "${jobs[@]}"; do wait $job; done
        echo $(for arch in a b c d; do gets fat $arch; done; fatpkg versions -s fat -F list app | grep -o '[^/]*$')"#;
    assert_eq!(run(&Site::new(), script), "a b c d 1-1-1 1-1-2 1-1-3 1-1-4\n");
}

#[test]
fn releases_on_a_label_keep_their_order_however_they_arrive() {
    for order in ["one two fix back", "back fix two one", "two back one fix", "fix one back two"] {
        let script = format!(
            "labelled one 0 1-1; labelled two 1 2-1; labelled fix 2 2-2; labelled back 3 1-2; labelled late 500 2-1
            for source in {order}; do merge -s arch=x,$source >/dev/null; done
            merge --append -s arch=r,late
            for source in {order}; do merge -s arch=x,$source >/dev/null; done
            echo $(gets fat r; gets fat x; pkgrepo list -Hs fat | wc -l)
            pkg -R i list -Haf -o revision app | xargs"
        );
        assert_eq!(run(&Site::new(), &script), "late back 5\n1-2-1 2-2-1 2-1-2 2-1-1 1-1-1\n", "{order}");
    }
}

#[test]
fn the_order_of_the_sources_outweighs_that_of_the_builds() {
    assert_snapshot!(run(&Site::new(), "
        for version in 1 2; do build fat $version app@$version source --label=v@x:trunk --source; done
        labelled two 10 2-1; labelled one 20 1-1
        merge -s arch=x,two; merge -s arch=x,one; gets fat x
        pkg -R i list -H app | xargs; pkg -R i list -HF tsv -o version,revision app; pkg -R i update -n app=1-1 2>/dev/null"), @"
    fatpkg: warning: app@1 does not become the newest, since app=/v@x:trunk/2-1-1 came after it
    two
    app 2-1-1 im-
    2	2-1-1
    ~ app 2-1-1 -> 1-1-1
    ");
}

#[test]
fn an_edited_file_follows_renames_that_no_build_repository_saw() {
    assert_snapshot!(run(&Site::new(), r#"
        echo default >conf; at() { echo "file conf path=$1 mode=0644 owner=root group=bin preserve=true"; }
        labelled x1 0 1-1 "$(at x/old)"; labelled a1 0 1-1 "$(at a/old)"; merge -s arch=x,x1 -s arch=a,a1
        gets fat a; echo edited >i/a/old
        echo app x/old | fatpkg fileset -s fat pkg://test/fileset-conf@1 - >/dev/null
        pkg image-create -p fat --variant arch=x j; pkg -R j install -q fileset-conf; echo edited >j/x/old
        labelled x2 100 2-1 "$(at x/mid)"; merge -s arch=x,x2
        labelled x2 200 3-1 "$(at x/new)"; merge -s arch=x,x2
        labelled a3 200 3-1 "$(at a/new)"; merge --append -s arch=a,a3; merge -s arch=x,x2 -s arch=a,a3
        echo app x/new | fatpkg fileset -s fat pkg://test/fileset-conf@2 - >/dev/null
        pkg -R i update -q; pkg -R j update -q; cat i/a/new j/x/new"#), @"
    a1
    The destination has these builds already.
    edited
    edited
    ");
}

#[test]
fn every_kind_of_copy_keeps_the_default_publisher() {
    assert_snapshot!(run(&Site::new(), "
        build r 0 app@1 default; build r 0 pkg://contrib/app@2 other
        build r 0 pkg://contrib/top@1 top 'depend type=require fmri=app'
        for copy in thin mirror clone needed unlike; do pkgrepo create $copy; done
        merge -s arch=x,r; pkgrecv -s r -d mirror '*'; pkgrecv -s r -d clone --clone -p '*'; pkgrecv -s r -a -d a.p5p '*'
        pkgrecv -s r -d needed -r top
        for to in thin thin.p5p; do fatpkg thin -s fat -d $to --variant arch=x >/dev/null; done
        echo $(for copy in fat thin thin.p5p mirror clone a.p5p needed; do gets $copy x; done)
        pkgrepo set -s unlike publisher/prefix=site; pkgrecv -s r -d unlike '*' 2>&1 | grep -o 'offers app.*test;'"), @"
    default default default default default default default
    offers app from contrib first, and its source from test;
    ");
}

#[test]
fn builds_of_different_publishers_are_not_merged_in_silence() {
    assert_snapshot!(run(&Site::new(), "build x 0 app@1 x; build a 0 pkg://other/app@1 a
        merge -s arch=x,x -s arch=a,a --strict >/dev/null || pkgrepo list -Hs fat; merge -s arch=x,x -s arch=a,a"),
        @"fatpkg: warning: the builds of app are not merged, since their publishers differ: other in SITE/a; test in SITE/x");
}

#[test]
fn thinning_to_the_latest_keeps_what_each_target_would_install() {
    let script = "labelled x2 0 2-1; labelled a2 0 2-1; labelled x3 10 3-1; labelled x1 20 1-1
        merge -s arch=x,x2 -s arch=a,a2; merge -s arch=x,x3; merge -s arch=x,x1
        fatpkg thin -s fat -d t.p5p --variant arch=x --variant arch=a app@latest | cut -d ' ' -f 1
        gets t.p5p x; gets t.p5p a";
    assert_eq!(run(&Site::new(), script), "2\nx1\na2\n");
}

#[test]
fn a_fileset_refuses_what_its_member_does() {
    let script = "build x 0 app@1 x; build xd 0 app@1 xd; build a 0 app@1 a
        merge --append -s arch=x,debug=false,x -s arch=x,debug=true,xd -s arch=a,debug=false,a
        echo app app | fatpkg fileset -s fat fileset-app@1 - >/dev/null
        for arch in x a; do
            pkg image-create -p fat --variant arch=$arch --variant debug=true i$arch
            if pkg -R i$arch install -q fileset-app 2>/dev/null; then cat i$arch/app; else echo refused; fi
        done";
    assert_eq!(run(&Site::new(), script), "xd\nrefused\n");
}

#[test]
fn a_copy_gives_no_full_version_a_second_content_and_lists_the_last_commit_first() {
    assert_snapshot!(run(&Site::new(), "labelled x 0 2-1; labelled x 1 1-1; labelled a 5 2-1
        pkgrecv -s x -d fat app 2>/dev/null; pkgrecv -s a -d fat app 2>&1 | sed -n 1p || true
        pkgrepo list -Hs fat | xargs"), @"
    pkgrecv: `SITE/fat` has another package as app=/v@x:trunk/2-1-1
    trunk.x.v app 1:TIME trunk.x.v app 2:TIME
    ");
}

#[test]
fn a_merge_in_steps_keeps_the_order_of_releases_and_takes_a_late_build() {
    let script = "labelled x1 0 1-1; labelled x2 1 2-1; labelled a1 2 1-1; pkgrepo create step
        last() { merge -s debug=false,step app=$1 >/dev/null; }
        fat=step merge -s arch=x,x1; fat=step merge -s arch=x,x2; last 2; last 1
        fat=step merge --append -s arch=a,a1; last 1; last 2
        gets fat x; gets fat a; gets fat x --variant debug=true";
    assert_eq!(run(&Site::new(), script), "x2\na1\nrefused\n");
}

#[test]
fn a_pin_takes_a_late_build_of_its_own_source_and_of_no_other() {
    let script = "labelled x1 0 1-1; labelled a1 10 1-1; labelled r2 20 1-2; labelled a2 20 1-2; merge -s arch=x,x1
        echo app | fatpkg group -s fat pkg://test/group-app@1 - >/dev/null
        merge -s arch=r,r2 -s arch=a,a2; merge --append -s arch=a,a1
        fatpkg thin -s fat -d t.p5p --variant arch=a --variant arch=r >/dev/null
        for from in fat t.p5p; do for arch in a r; do
            rm -rf i; pkg image-create -p $from --variant arch=$arch i
            if pkg -R i install -q group-app 2>/dev/null; then cat i/app; else echo refused; fi
        done; done";
    assert_eq!(run(&Site::new(), script), "a1\nrefused\na1\nrefused\n");
}

#[test]
fn a_blend_of_the_empty_flavor_reaches_an_architecture_with_no_flavors() {
    let script = "build plain 0 app@1 plain 'link path=h target=blend pkg.merge.blend=arch'
        build ssl 0 app@1 ssl --flavor=~ssl; build only 0 app@1 only --flavor=~ssl; build none 0 app@1 none
        merge -s arch=x,plain -s arch=x,ssl -s arch=r,only -s arch=a,none
        fatpkg thin -s fat -d t.p5p --variant arch=a --variant arch=r >/dev/null
        for from in fat t.p5p; do for arch in a r; do echo $(gets $from $arch; readlink i/h); done; done";
    assert_eq!(run(&Site::new(), script), "none blend\nonly\nnone blend\nonly\n");
}
