//! Installing the parts of a package one by one.

use fatpkg_test::Site;
use insta::assert_snapshot;

/// `pub NAME@VERSION ACTION…` publishes with components, and `has` lists the image's files.
const PRELUDE: &str = r#"
pkgrepo create repo; pkgrepo set -s repo publisher/prefix=test; pkg image-create -F -p repo --variant arch=i386 image; echo x >x
file() { echo "file x path=$1 mode=0644 owner=root group=bin ${*:2}"; }
pub() { printf '%s\n' "set name=pkg.fmri value=$1" "${@:2}" | fatpkg publish -s ${to:-repo} -d . --components >/dev/null; }
library() { pub "$1@$2" "$(file usr/lib/lib$1.so.$2)" "$(file usr/include/$1.h)" "$(file usr/share/man/man3/$1.3)" "${@:3}"; }
has() { echo $(find image/usr ! -type d -printf '%f\n' 2>/dev/null | sort); }
try() { echo "\$ $*"; pkg -R image "$@" 2>&1 || echo "[$?]"; has; }
"#;

fn run(script: &str) -> String {
    Site::new().shell(&format!("{PRELUDE}{script}")).ok()
}

#[test]
fn paths_decide_unless_an_action_names_its_own() {
    let script = r#"
    pub all@1 "$(for it in usr/bin/a usr/lib/liba.so.1 usr/lib/plugin.so usr/lib/liba.a usr/lib/pkgconfig/a.pc usr/include/a.h \
        usr/share/a/include/b.h usr/share/man/fr/man1/a.1 usr/share/locale/fr/a.mo; do file $it; done)" \
      "$(file usr/share/doc/a/COPYING component=runtime)" 'link path=usr/lib/liba.so target=liba.so.1' \
      'hardlink path=usr/share/doc/a/tool target=../../../bin/a' 'dir path=usr/lib mode=0755 owner=root group=bin' \
      'dir path=usr/include mode=0755 owner=root group=bin'
    sed -E '/pkg.fmri/d; s/^(\w+) .*component=(\w+).* path=(\S+).*/\2 \3/' repo/publisher/test/pkg/all/* | sort
    pub bad@1 "$(file a component=source)" "$(file b component=a/b)" "$(file c 'tag="a b"')" 2>&1 || true
    pub bad@1 'depend type=require fmri=a needs-component=-' 2>&1 || true"#;
    assert_snapshot!(run(script), @"
    devel usr/include
    devel usr/include/a.h
    devel usr/lib/liba.a
    devel usr/lib/liba.so
    devel usr/lib/pkgconfig/a.pc
    dir group=bin mode=0755 owner=root path=usr/lib
    docs usr/share/man/fr/man1/a.1
    locale usr/share/locale/fr/a.mo
    runtime usr/bin/a
    runtime usr/lib/liba.so.1
    runtime usr/lib/plugin.so
    runtime usr/share/a/include/b.h
    runtime usr/share/doc/a/COPYING
    runtime usr/share/doc/a/tool
    set name=pkg.components value=devel value=docs value=locale value=runtime
    fatpkg: <stdin>:2:1: `source` is not a component: NAME:source is a package of its own
    <stdin>:3:1: `a/b` is not a component: use letters, digits and, after the first, `-` and `_`
    <stdin>:4:1: `a b` is not a tag: use letters, digits, `-` and `_`
    fatpkg: <stdin>:2:1: `-` is not a component: use letters, digits and, after the first, `-` and `_`
    ");
}

#[test]
fn components_come_and_go_and_the_choice_outlasts_updates() {
    let script = "
    library z 1
    try install z:runtime; try install z:docs; try install z:docs; try install z:nope; try uninstall z:devel
    library z 2
    try update; pkg -R image verify; pkg -R image info z | grep Components; pkg -R image contents -t file -H z
    try install z; try uninstall z:docs; try rollback; try exact-install z:devel; try uninstall z:devel";
    assert_snapshot!(run(script), @"
    $ install z:runtime
    + z 1 (runtime)
    libz.so.1
    $ install z:docs
    ~ z 1 (runtime) -> 1 (docs runtime)
    libz.so.1 z.3
    $ install z:docs
    No updates necessary for this image.
    [4]
    libz.so.1 z.3
    $ install z:nope
    pkg: z@1 has no component `nope`: it has devel, docs, runtime
    [1]
    libz.so.1 z.3
    $ uninstall z:devel
    pkg: z:devel is not installed
    [1]
    libz.so.1 z.3
    $ update
    ~ z 1 (docs runtime) -> 2 (docs runtime)
    libz.so.2 z.3
           Components: devel (not installed), docs, runtime
    usr/lib/libz.so.2
    usr/share/man/man3/z.3
    $ install z
    ~ z 2 (docs runtime) -> 2 (*)
    libz.so.2 z.3 z.h
    $ uninstall z:docs
    ~ z 2 (*) -> 2 (* -docs)
    libz.so.2 z.h
    $ rollback
    Undoing uninstall
    ~ z 2 (* -docs) -> 2 (*)
    libz.so.2 z.3 z.h
    $ exact-install z:devel
    ~ z 2 (*) -> 2 (devel)
    z.h
    $ uninstall z:devel
    - z 2 (devel)
    ");
}

#[test]
fn dependencies_ask_for_components_and_belong_to_them() {
    let script = "
    library c 1; library extra 1
    library z 1 'depend type=require fmri=c needs-component=runtime' 'depend type=require fmri=c needs-component=devel component=devel' \
      'depend type=require fmri=extra needs-component=devel component=devel'
    pub app@1 'depend type=require fmri=z needs-component=runtime'; pub sdk@1 'depend type=require fmri=z needs-component=devel'
    pub all@1 'depend type=require fmri=extra'; pub odd@1 'depend type=require fmri=z needs-component=nope'
    try install app; try install sdk; try uninstall c:devel; try install odd; try install all
    try uninstall sdk z:devel c:devel";
    assert_snapshot!(run(script), @"
    $ install app
    + app 1
    + c 1 (runtime)
    + z 1 (runtime)
    libc.so.1 libz.so.1
    $ install sdk
    ~ c 1 (runtime) -> 1 (devel runtime)
    + extra 1 (devel)
    + sdk 1
    ~ z 1 (runtime) -> 1 (devel runtime)
    c.h extra.h libc.so.1 libz.so.1 z.h
    $ uninstall c:devel
    pkg: c:devel cannot be removed, since z@1 needs it
    [1]
    c.h extra.h libc.so.1 libz.so.1 z.h
    $ install odd
    pkg: odd@1 needs z:nope, but z@1 has no component `nope`: it has devel, docs, runtime
      help: publish a build of z that has it and fits this image's flavor
      help: `-v` shows the whole chain
    [1]
    c.h extra.h libc.so.1 libz.so.1 z.h
    $ install all
    + all 1
    ~ extra 1 (devel) -> 1 (*)
    c.h extra.3 extra.h libc.so.1 libextra.so.1 libz.so.1 z.h
    $ uninstall sdk z:devel c:devel
    ~ c 1 (devel runtime) -> 1 (runtime)
    - sdk 1
    ~ z 1 (devel runtime) -> 1 (runtime)
    extra.3 extra.h libc.so.1 libextra.so.1 libz.so.1
    ");
}

#[test]
fn a_wildcard_takes_the_component_from_those_that_have_it() {
    let script = r#"
    library z 1; pub manual@1 "$(file usr/share/doc/guide)"
    (echo 'set name=pkg.fmri value=plain@1'; file usr/include/plain.h) | fatpkg publish -s repo -d . >/dev/null
    try install plain:runtime; try install '*:runtime'; try install '*'; try uninstall '*:docs'"#;
    assert_snapshot!(run(script), @"
    $ install plain:runtime
    pkg: plain@1 has no component `runtime`: it is not divided into components
    [1]

    $ install *:runtime
    + plain 1
    + z 1 (runtime)
    libz.so.1 plain.h
    $ install *
    + manual 1
    ~ z 1 (runtime) -> 1 (*)
    guide libz.so.1 plain.h z.3 z.h
    $ uninstall *:docs
    - manual 1
    ~ z 1 (*) -> 1 (* -docs)
    libz.so.1 plain.h z.h
    ");
}

#[test]
fn a_fat_package_has_each_architectures_components() {
    let script = r#"
    for to in i386 sparc; do pkgrepo create $to; pkgrepo set -s $to publisher/prefix=test; done
    to=i386 library z 1 "$(file usr/lib/i386.so)" "$(file usr/lib/sse.so component=fast)"; to=sparc library z 1 "$(file usr/lib/sparc.so)"
    pkgmerge -d repo -s arch=i386,i386 -s arch=sparc,sparc >/dev/null
    try install z:runtime z:fast; try change-variant arch=sparc; try install z:fast"#;
    assert_snapshot!(run(script), @"
    $ install z:runtime z:fast
    + z 1 (fast runtime)
    i386.so libz.so.1 sse.so
    $ change-variant arch=sparc
    variant.arch: i386 -> sparc
    ~ z 1 (fast runtime)
    libz.so.1 sparc.so
    $ install z:fast
    pkg: z@1 has no component `fast`: it has devel, docs, runtime
    [1]
    libz.so.1 sparc.so
    ");
}

#[test]
fn a_manifest_written_for_several_builds_declares_each_ones_components() {
    let script = r#"
    library z 1 'set name=variant.arch value=i386 value=sparc' 'set name=pkg.flavor value=~gtk value=~!gtk' \
      "$(file usr/bin/gui component=gui flavor=~gtk)" "$(file usr/lib/vis.so component=fast variant.arch=sparc)"
    try install z:fast; try install z:gui; try exact-install z:runtime; try uninstall z:gui"#;
    assert_snapshot!(run(script), @"
    $ install z:fast
    pkg: z@1 has no component `fast`: it has devel, docs, runtime
    [1]

    $ install z:gui
    + z 1[~gtk] (gui)
    gui
    $ exact-install z:runtime
    ~ z 1[~gtk] (gui) -> 1[~!gtk] (runtime)
    libz.so.1
    $ uninstall z:gui
    pkg: z:gui is not installed
    [1]
    libz.so.1
    ");
}
