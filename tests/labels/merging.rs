//! `shadow --merge` and `checkout`.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

use crate::Script;

#[test]
fn a_merge_follows_renames_additions_and_removals_between_depots() {
    let site = Site::new();
    site.script("fatpkg repo create vendor; fatpkg repo create site").ok();
    let [vendor, own] = ["vendor", "site"].map(|name| Depot::start(&site, &format!("-d {name}")));
    let script = r#"
        merge() { fatpkg shadow --merge -s $vendor -d $site --label $mine "$@"; }
        commit $vendor $trunk app@0 --source zero=0; fatpkg shadow -s $vendor -d $site --label $mine app:source
        commit $vendor $trunk app@1 --source 'main.c=a\nb\nc\nd\351\r' gone=1 run=1 'depend type=require fmri=lib@1'
        merge app:source
        fatpkg checkout -s $site app 2>/dev/null
        sed -i 's/^a/ours/' app/main.c; sed -i '/path=run/s/0644/0755/' app/checkout.p5m
        echo 'link path=ours target=/etc' >>app/checkout.p5m
        fatpkg publish -s $site --label $mine --source -d app app/checkout.p5m | grep ^/
        fails fatpkg shadow -s $vendor -d $site --label $mine app:source=0 | sed "s|$site|SITE|"
        commit $vendor $trunk app@2 --source 'src/main.c=a\nb\nc\nd\351\r' run=2 new=new 'depend type=require fmri=lib@2'
        commit $vendor $trunk app@2 --source 'src/main.c=a\nb\ntheirs\nd\351\r' run=2 new=new 'depend type=require fmri=lib@2'
        fails fatpkg shadow -s $vendor -d $site --label $mine app:source
        merge app:source=2-1; merge app:source; merge app:source 2>&1 || echo $?
        fatpkg checkout -s $site app merged 2>/dev/null; cat merged/checkout.p5m merged/run; cat -v merged/src/main.c; ls merged
        "#;
    assert_snapshot!(site.script(&format!("vendor={} site={}{script}", vendor.url, own.url)), @"
    /v@x:trunk/0-1
    /v@x:trunk//s@x:mine/0-1
    /v@x:trunk/1-1
    /v@x:trunk//s@x:mine/1-1
    /v@x:trunk//s@x:mine/1-1
    /v@x:trunk//s@x:mine/1-1.1
    fatpkg: `SITE/` already has app:source=/v@x:trunk//s@x:mine/0-1
    /v@x:trunk/2-1
    /v@x:trunk/2-2
    fatpkg: app:source=/v@x:trunk//s@x:mine/1-1.1 has changes of its own, which shadowing again would drop
      help: `fatpkg shadow --merge` keeps them
    /v@x:trunk//s@x:mine/2-1.1
    /v@x:trunk//s@x:mine/2-2.1
    The shadow already has that source of its parent.
    4
    /v@x:trunk//s@x:mine/2-2.1
    set name=pkg.fmri value=pkg:/app@2,5.11
    depend fmri=lib@2 type=require
    file src/main.c group=bin mode=0644 original_name=app+source:main.c owner=root path=src/main.c
    file new group=bin mode=0644 owner=root path=new
    file run group=bin mode=0755 owner=root path=run
    link path=ours target=/etc
    2
    ours
    b
    theirs
    dM-i^M
    checkout.p5m
    new
    run
    src
    ");
}

#[test]
fn conflicts_commit_nothing_until_they_are_resolved() {
    let ran = Site::new().script(
        r#"
        commit r $trunk app@1 --source text=base 'blob=\0base' doomed=base 'set name=pkg.summary value=base'
        fatpkg shadow -s r --label $mine app:source
        commit r $mine app@1 --source text=ours 'blob=\0ours' doomed=ours 'set name=pkg.summary value=ours'
        commit r $trunk app@2 --source text=theirs 'blob=\0theirs' 'set name=pkg.summary value=theirs'
        fails fatpkg shadow --merge -s r --label $mine app:source --into work
        resolve() { fatpkg publish -s r --label $mine --source -d work work/checkout.p5m; }
        fails resolve >/dev/null
        sed -i '/^<<<<<<</,/^=======/d; /^>>>>>>>/d' work/checkout.p5m; fails resolve
        fatpkg versions -s r -F list app=$mine
        echo both >work/text; resolve | grep ^/
        fatpkg checkout -s r app=$mine done 2>/dev/null; cat -v done/blob done/text
        fatpkg shadow --merge -s r --label $mine app:source 2>&1 || echo $?
        "#,
    );
    assert_snapshot!(ran, @"
    /v@x:trunk/1-1
    /v@x:trunk//s@x:mine/1-1
    /v@x:trunk//s@x:mine/1-1.1
    /v@x:trunk/2-1
    Conflict in checkout.p5m:
    <<<<<<< /v@x:trunk//s@x:mine/1-1.1
    set name=pkg.summary value=ours
    =======
    set name=pkg.summary value=theirs
    >>>>>>> /v@x:trunk/2-1
    Conflict in checkout.p5m:
    <<<<<<< /v@x:trunk//s@x:mine/1-1.1
    file blob group=bin mode=0644 owner=root path=blob
    =======
    file checkout.d/2 group=bin mode=0644 owner=root path=blob
    >>>>>>> /v@x:trunk/2-1
    Conflict in checkout.p5m:
    <<<<<<< /v@x:trunk//s@x:mine/1-1.1
    file doomed group=bin mode=0644 owner=root path=doomed
    =======
    >>>>>>> /v@x:trunk/2-1
    Conflict in text:
    <<<<<<< /v@x:trunk//s@x:mine/1-1.1
    ours
    =======
    theirs
    >>>>>>> /v@x:trunk/2-1
    fatpkg: the merge has 4 conflict(s), and nothing was committed
      help: resolve them, then run: fatpkg publish -s SITE/r --source --label s@x:mine -d work work/checkout.p5m
    fatpkg: work/text:1: this conflict has not been resolved
    app:source=/v@x:trunk//s@x:mine/1-1
    app:source=/v@x:trunk//s@x:mine/1-1.1
    /v@x:trunk//s@x:mine/2-1.1
    /v@x:trunk//s@x:mine/2-1.1
    ^@theirs
    both
    The shadow already has that source of its parent.
    4
    ");
}

#[test]
fn a_checkout_overwrites_nothing_and_commits_back_unchanged() {
    let ran = Site::new().script(
        r#"
        commit r $trunk tools/app@1 --source checkout.p5m=own checkout.d/1=clash >/dev/null
        mkdir app; echo precious >app/file; fails fatpkg checkout -s r app
        rm app/file; (cd app; fatpkg checkout -s ../r app . 2>&1; cat checkout.p5m)
        fatpkg publish -s r --label $trunk --source -d app app/checkout.p5m | grep ^/
        fatpkg diff -t file -s r app:source=1-1 app:source=1-2
        "#,
    );
    assert_snapshot!(ran, @"
    fatpkg: `app` already exists, and is not an empty directory
    /v@x:trunk/1-1
    To commit changes: fatpkg publish -s SITE/app/../r --source --label v@x:trunk -d . ./checkout.p5m
    set name=pkg.fmri value=pkg:/tools/app@1,5.11
    file checkout.d/1 group=bin mode=0644 owner=root path=checkout.p5m
    file checkout.d/2 group=bin mode=0644 owner=root path=checkout.d/1
    /v@x:trunk/1-2
    ");
}
