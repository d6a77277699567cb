//! Counts, branches, fat packages and renames.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

use crate::Script;

#[test]
fn a_binary_names_its_source_and_one_source_gives_several_packages() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@1.0 --source a=1; commit r $trunk app@1.0 --source a=2
        commit r $trunk app@1.0 a=2; commit r $trunk app@1.0 --built-from=app:source=1.0-1 a=1
        commit r $trunk libapp@3 --built-from=app:source=$trunk l=1
        commit r $trunk ssl@0.9.8.11 'set name=pkg.human-version value=0.9.8k'
        fatpkg versions -s r -F json '*app' | grep -o '"built-from":"[^"]*"'
        fatpkg shadow -s r -d r --label $mine app:source=$trunk
        commit r $mine libapp@3 --built-from=app:source=$mine l=2; commit r $mine app@1.0 a=3; commit r $mine app@1.0 a=4
        commit r $mine app@2.0 --source a=5; commit r $mine app@2.0 a=5
        fatpkg shadow -s r --label s@x:deeper app:source=$mine; commit r s@x:deeper app@2.0 --source a=6; commit r s@x:deeper app@2.0 a=6
        "#,
    );
    assert_snapshot!(ran, @r#"
    /v@x:trunk/1.0-1
    /v@x:trunk/1.0-2
    /v@x:trunk/1.0-2-1
    /v@x:trunk/1.0-1-1
    /v@x:trunk/1.0-2-1
    /v@x:trunk/0.9.8k-1-1
    "built-from":"app:source=/v@x:trunk/1.0-2"
    "built-from":"app:source=/v@x:trunk/1.0-1"
    "built-from":"app:source=/v@x:trunk/1.0-2"
    /v@x:trunk//s@x:mine/1.0-2
    /v@x:trunk//s@x:mine/1.0-2-1.1
    /v@x:trunk//s@x:mine/1.0-2-1.1
    /v@x:trunk//s@x:mine/1.0-2-1.2
    /v@x:trunk//s@x:mine/2.0-0.1
    /v@x:trunk//s@x:mine/2.0-0.1-0.1
    /v@x:trunk//s@x:mine//deeper/2.0-0.1
    /v@x:trunk//s@x:mine//deeper/2.0-0.1.1
    /v@x:trunk//s@x:mine//deeper/2.0-0.1.1-0.1.1
    "#);
}

#[test]
fn a_label_that_means_two_branches_lists_both() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@1 --source a=1; commit r $trunk app@2 --source a=2
        fatpkg branch -s r --label v@x:rel app:source=$trunk/1
        commit r v@x:rel app@1 --source a=3; commit r v@x:rel app@1 a=3
        fatpkg branch -s r --label v@x:rel app:source=$trunk/2
        fails commit r v@x:rel app@2 a=4; fails fatpkg checkout -s r app=v@x:rel
        commit r /$trunk/2-1/rel app@2 a=4
        fatpkg versions -s r app
        fatpkg image-create -F -p r image >/dev/null
        fails pkg install app=v@x:rel
        pkg install -q app=/$trunk/1-1/rel; commit r /$trunk/2-1/rel app@2 a=5 >/dev/null
        fails pkg update -q; cat image/a
        "#,
    );
    assert_snapshot!(ran, @"
    /v@x:trunk/1-1
    /v@x:trunk/2-1
    /v@x:trunk/1-1/rel/1
    /v@x:trunk/1-1/rel/2
    /v@x:trunk/1-1-0/rel/2-1
    /v@x:trunk/2-1/rel/1
    fatpkg: `app:source=v@x:rel` means several branches:
      /v@x:trunk/1-1/rel
      /v@x:trunk/2-1/rel
      help: name one of them in place of the label
    fatpkg: `app=v@x:rel` means several branches:
      /v@x:trunk/1-1/rel
      /v@x:trunk/2-1/rel
      help: name one of them in place of the label
    /v@x:trunk/2-1-0/rel/1
    app:source
    └── /v@x:trunk
        ├── 1-1
        │   └── /v@x:trunk/1-1/rel
        │       ├── 1-1
        │       └── 1-2
        └── 2-1
            └── /v@x:trunk/2-1/rel
                └── 2-1
    app
    ├── /v@x:trunk/1-1-0/rel
    │   └── 1-2-1
    └── /v@x:trunk/2-1-0/rel
        └── 2-1-1
    pkg: v@x:rel means several branches of app; name one:
      app=/v@x:trunk/1-1/rel
      app=/v@x:trunk/2-1/rel
    3
    ! fatpkg: warning: v@x:rel now means several branches of app:source; name this one as /v@x:trunk/2-1/rel
    ");
}

#[test]
fn what_is_malformed_or_forbidden_changes_nothing() {
    let site = Site::new();
    site.script("commit r v@x:a_b app@1 a=1").ok();
    let before = site.stored("r");
    let ran = site.script(
        r#"
        first() { fails "$@" | sed -n 1p; }
        first commit r trunk app@1; first commit r v@x:a-b app@1 new=1; first commit r /v@x:a_b//c app@1 new=1
        first commit r v@x:a_b app@1 new=1 'set name=pkg.human-version value=1.0-rc1'
        first commit r v@x:a_b app@1 --built-from=app:source=1; first commit r v@x:a_b app@1 --built-from=app:source=/v@x:b/1-1
        first fatpkg shadow -s r --label v@x:a_b app; first fatpkg branch -s r --label v@x:c app=/v@x:a_b/1-x
        first fatpkg shadow --merge -s r --label v@x:a_b app
        first fatpkg repo remove -s r app; first fatpkg repo remove-publisher -s r a-b.x.v
        "#,
    );
    assert_snapshot!(ran, @"
    error: invalid value 'trunk' for '--label <LABEL>': `trunk` is not a label: a label is HOST@NAMESPACE:TAG
    fatpkg: the label v@x:a-b would share the publisher a-b.x.v with v@x:a_b, which `SITE/r` already has
    fatpkg: app has not been branched or shadowed to /v@x:a_b//c
    fatpkg: <stdin>:3:1: `1.0-rc1` is not an upstream version: an upstream version starts with a digit, and goes on with letters, digits and ( ) + , . ; _ ~
    fatpkg: `SITE/r` has nothing on a label that matches `/app:source=v@x:a_b/1`
    fatpkg: `app:source=/v@x:b/1-1` is not the source of this build: it is not on v@x:a_b; branch or shadow it there first
    fatpkg: `v@x:a_b` is not a label for this shadow: /v@x:a_b/1-1-1 has it already
    error: invalid value 'app=/v@x:a_b/1-x' for '<PACKAGE>': `/v@x:a_b/1-x` is not a label or version: `x` is not a count, such as 3 or 3.1
    fatpkg: `SITE/r` has nothing on a label that matches `/app:source=v@x:a_b`
    fatpkg: pkg://a-b.x.v/app@1,5.11:TIME is on a label, and nothing on a label is ever removed
    fatpkg: pkg://a-b.x.v/app@1,5.11:TIME is on a label, and nothing on a label is ever removed
    ");
    assert!(site.stored("r") == before);
}

#[test]
fn commits_that_race_get_different_counts_on_any_transport() {
    let site = Site::new();
    site.script("fatpkg repo create plain; fatpkg repo create served").ok();
    let depot = Depot::start(&site, "-d served");
    for place in ["plain", &depot.url] {
        let script = format!("for n in {{1..8}}; do commit {place} $trunk app@1 --source a=$n & done | sort");
        let expected: String = (1..=8).map(|count| format!("/v@x:trunk/1-{count}\n")).collect();
        assert_eq!(site.script(&script).ok(), expected);
        assert_eq!(site.run(&format!("versions -s {place} -F list app")).ok().replace("app:source=", ""), expected);
    }
}

#[test]
fn builds_of_one_source_merge_into_one_fat_package() {
    let ran = Site::new().script(
        r#"
        source=--built-from=app:source=$(commit main $trunk app@2 --source a=1)
        { commit i386 $trunk app@9 bin=old; commit i386 $trunk app@2 $source bin=i386 doc=doc
          for n in 1 2 3; do commit sparc $trunk app@2 $source bin=sparc doc=doc; done
          commit ssl $trunk app@2 $source --flavor=ssl bin=ssl doc=doc; } >/dev/null
        fatpkg merge -d main -s arch=i386,i386 -s arch=i386,ssl -s arch=sparc,sparc >/dev/null 2>&1
        fatpkg shadow -s main --label $mine app
        fatpkg versions -s main -F list app | sort
        fatpkg recv -s i386 --newest
        fatpkg image-create -F -p main --variant arch=i386 --flavor ssl image >/dev/null
        pkg install -q app=$mine; cat image/bin; pkg info app | grep -E 'Full|Built'
        commit sparc $trunk app@2 --built-from=app:source=/$trunk/2-2 bin=sparc >/dev/null
        fails fatpkg merge -d main -s arch=i386,i386 -s arch=sparc,sparc
        "#,
    );
    assert_snapshot!(ran, @"
    /v@x:trunk//s@x:mine/2-1-3
    app:source=/v@x:trunk/2-1
    app=/v@x:trunk//s@x:mine/2-1-3
    app=/v@x:trunk/2-1-3
    pkg://trunk.x.v/app@2:TIME
    ssl
         Full Version: /v@x:trunk//s@x:mine/2-1-3
           Built From: app:source=/v@x:trunk/2-1
    fatpkg: nothing was merged:
    pkg://trunk.x.v/app: the builds are not of one source:
      SITE/i386 has /v@x:trunk/2-1-1, built from app:source=/v@x:trunk/2-1
      SITE/sparc has /v@x:trunk/2-2-1, built from app:source=/v@x:trunk/2-2
      help: fix these builds, or leave their packages out with '!NAME' or name a version with NAME@VERSION
    ");
}

#[test]
fn a_file_keeps_its_identity_across_renames() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@1 old.conf:true=settings one=twin two=twin
        fatpkg image-create -F -p r image >/dev/null; pkg install -q app; echo edited >image/old.conf
        commit r $trunk app@2 etc/app.conf:true=settings three=twin
        commit r $trunk app@3 etc/app.conf:true=more; commit r $trunk app@4 etc/app/main.conf:true=more
        for to in 2 $trunk; do
            fails fatpkg diff -t file -o path -o pkg.size -s r app=1 app=$to | sed -E 's/file .* (path=[^ ]*) .*/\1/'
        done
        pkg update -q; (cd image; grep -r edited old.conf etc 2>/dev/null || true)
        pkg contents -m app | grep -o 'original_name=[^ ]*'
        "#,
    );
    assert_snapshot!(ran, @"
    /v@x:trunk/1-1-1
    /v@x:trunk/2-1-1
    /v@x:trunk/3-1-1
    /v@x:trunk/4-1-1
    rename old.conf -> etc/app.conf
    - path=one
    + path=three
    - path=two
    rename old.conf -> etc/app/main.conf
      - pkg.size=9
      + pkg.size=5
    - path=one
    - path=two
    etc/app/main.conf:edited
    original_name=app:old.conf
    ");
}
