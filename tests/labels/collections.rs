//! Groups and filesets on shadows, and in merges.

use fatpkg_test::Site;
use insta::assert_snapshot;

use crate::Script;

/// `list KIND REPO LABEL NAME@VERSION LINE...` commits a list, and `merge` follows the parent.
const PRELUDE: &str = r#"
fatpkg repo create site
list() { printf '%s\n' "${@:5}" | fatpkg $1 -s $2 -g vendor --label $3 $4 - | grep ^/; }
merge() { fatpkg shadow --merge -s vendor -d site --label $mine "$@"; }
install() { fatpkg image-create -F -p vendor image; pkg set-publisher -p site >/dev/null 2>&1; pkg install -q "$@"; }
has() { (cd image; grep -r --exclude-dir=var . | sort | xargs); }
for name in a b c d; do commit vendor $trunk $name@1 $name=1 >/dev/null; done
"#;

#[test]
fn a_shadowed_group_keeps_its_changes_and_takes_the_parents_pins() {
    let script = r#"
        list group vendor $trunk group-os@1 a b c; fatpkg shadow -s vendor -d site --label $mine group-os
        commit site $mine b@1 b=patched >/dev/null; list group site $mine group-os@1 a b=$mine
        install group-os=$mine; has
        commit vendor $trunk a@2 a=2 >/dev/null; list group vendor $trunk group-os@2 a b c d
        commit vendor $trunk a@3 a=3 >/dev/null; commit site $mine b@2 b=repatched >/dev/null
        fails fatpkg shadow -s vendor -d site --label $mine group-os
        merge group-os; merge group-os 2>/dev/null || echo $?; pkg update -q; has
        list group vendor $trunk group-os@3 a b c; merge group-os; pkg update -q; has"#;
    assert_snapshot!(Site::new().script(&format!("{PRELUDE}{script}")), @"
    /v@x:trunk/1-1-1
    /v@x:trunk//s@x:mine/1-1-1
    /v@x:trunk//s@x:mine/1-1-1.1
    a:1 b:patched
    /v@x:trunk/2-1-1
    fatpkg: group-os=/v@x:trunk//s@x:mine/1-1-1.1 has changes of its own, which shadowing again would drop
      help: `fatpkg shadow --merge` keeps them
    /v@x:trunk//s@x:mine/2-1-1.1
    4
    a:2 b:repatched d:1
    /v@x:trunk/3-1-1
    /v@x:trunk//s@x:mine/3-1-1.1
    a:3 b:repatched
    ");
}

#[test]
fn a_member_that_both_have_changed_is_resolved_in_the_list() {
    let script = r#"
        list group vendor $trunk group-os@1 a b >/dev/null; fatpkg shadow -s vendor -d site --label $mine group-os
        list group vendor $trunk group-os@2 a b c >/dev/null; merge group-os
        commit site $mine b@1 b=patched >/dev/null; list group site $mine group-os@2 a b=$mine c >/dev/null
        list group vendor $trunk group-os@3 a c d >/dev/null
        fails merge group-os --into work
        resolve() { fatpkg group -s site -g vendor --label $mine group-os@3 work/list; }
        fails resolve; sed -i '/^[<=>]/d' work/list; resolve | grep ^/
        merge group-os 2>/dev/null || echo $?
        fatpkg checkout -s site group-os 2>&1; cat group-os/list"#;
    assert_snapshot!(Site::new().script(&format!("{PRELUDE}{script}")), @"
    /v@x:trunk//s@x:mine/1-1-1
    /v@x:trunk//s@x:mine/2-1-1
    Conflict in list:
    <<<<<<< /v@x:trunk//s@x:mine/2-1-1.1
    b=s@x:mine
    =======
    >>>>>>> /v@x:trunk/3-1-1
    fatpkg: the merge has 1 conflict(s), and nothing was committed
      help: resolve them, then run: fatpkg group -s SITE/site -g SITE/vendor --label s@x:mine group-os@3 work/list
    fatpkg: work/list:4:1: this conflict has not been resolved
    /v@x:trunk//s@x:mine/3-1-1.1
    4
    /v@x:trunk//s@x:mine/3-1-1.1
    To commit changes, adding -g for other repositories that have members: fatpkg group -s SITE/site --label s@x:mine group-os@3 group-os/list
    a
    c
    d
    b=s@x:mine
    ");
}

#[test]
fn a_shadowed_fileset_merges_the_lines_of_one_package() {
    let script = r#"
        commit vendor $trunk kit@1 one=1 two=1 three=1 >/dev/null; commit third $devel extra@1 extra=1 >/dev/null
        list fileset vendor $trunk fileset-os@1 'kit one' >/dev/null
        fatpkg shadow -s vendor -d site --label $mine fileset-os >/dev/null
        printf '%s\n' 'kit one' 'kit two' 'extra *' |
            fatpkg fileset -s site -g vendor -g third --label $mine fileset-os@1 - >/dev/null
        commit vendor $trunk kit@2 one=2 two=2 three=2 >/dev/null
        list fileset vendor $trunk fileset-os@2 'kit one' 'kit three' >/dev/null
        fails merge fileset-os; merge -g third fileset-os; install fileset-os=$mine; has"#;
    assert_snapshot!(Site::new().script(&format!("{PRELUDE}{script}")), @"
    fatpkg: the merged list:4:1: pkg://devel.x.c/extra@1:TIME is in none of these repositories; add the one that has it with -g
    /v@x:trunk//s@x:mine/2-1-1.1
    extra:1 one:2 three:2 two:2
    ");
}

#[test]
fn a_merged_group_pins_the_fat_packages_that_took_its_members_in() {
    let script = r#"
        export SOURCE_DATE_EPOCH=1700000000; fatpkg repo create fat
        group() { echo $3 | fatpkg group -s $1 --label $trunk $2 - >/dev/null; }
        for arch in i386 sparc arm; do
            ((SOURCE_DATE_EPOCH += 100)); commit $arch $trunk app@1 app=$arch >/dev/null
            group $arch group-inner@1 app; group $arch group-all@1 group-inner
        done
        fatpkg merge --strict -d fat -s arch=i386,i386 -s arch=sparc,sparc >/dev/null
        for arch in arm i386 arm; do fatpkg merge --strict --append -d fat -s arch=$arch,$arch >/dev/null 2>&1; done
        fatpkg repo list -s fat -H | wc -l
        # Every pin is a package that is there, as pkg5 needs.
        grep -rhoP 'fmri=\Kpkg://\S+' fat/publisher/*/pkg | sort -u | while read -r pin; do fatpkg repo list -s fat -H $pin; done | wc -l
        for arch in i386 sparc arm; do
            rm -rf image; fatpkg image-create -F -p fat --variant arch=$arch image; pkg install -q group-all; cat image/app
        done
        commit i386 $trunk app@2 app=2 >/dev/null; group i386 group-inner@2 app; commit i386 $trunk app@3 app=3 >/dev/null
        fails fatpkg merge --strict -d fat -s arch=i386,i386 | grep pins"#;
    assert_snapshot!(Site::new().script(script), @"
    6
    4
    i386
    sparc
    arm
    group-inner@2 pins pkg://trunk.x.v/app@2:TIME of SITE/i386, which has not been merged; merge that version first, or make the group again
    ");
}
