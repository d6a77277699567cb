//! Groups, filesets, and how an image departs from them.

use fatpkg_test::Site;
use insta::assert_snapshot;

fn populated() -> Site {
    let site = Site::new();
    site.publish("repo", "base@1", &[]);
    let zlib = [
        "file data/so path=lib/libz.so component=runtime tag=cache",
        "hardlink path=lib/libz.so.1 target=libz.so component=runtime",
        "file data/h path=include/zlib.h component=devel",
        "license data/Terms license=Zlib",
        "depend type=require fmri=base",
    ];
    site.publish("repo", "library/zlib@1", &zlib);
    site.publish("repo", "boot@1", &["set name=variant.arch value=sparc", "file data/boot path=boot"]);
    let tool = |version: &str| {
        let actions = [
            "set name=variant.arch value=i386 value=sparc",
            &format!("file data/i386-ssl-{version} path=bin/tool variant.arch=i386 flavor=ssl"),
            &format!("file data/i386-{version} path=bin/tool variant.arch=i386 flavor=!ssl"),
            &format!("file data/sparc-{version} path=bin/tool variant.arch=sparc"),
            "file data/conf path=etc/tool.conf preserve=true",
        ];
        site.publish("repo", &format!("tool@{version}"), &actions);
    };
    ["1", "2"].into_iter().for_each(tool);
    site
}

#[test]
fn groups_nest_pin_and_show_how_an_image_departs() {
    let script = "
    printf '# the least\\r\\nzlib:runtime\\r\\n\\r\\n boot  # sparc only\\r\\ntool@1\\r\\n' | fatpkg group -s repo group-core@1 - >/dev/null
    echo group-core | fatpkg group -s repo group-all@1 - >/dev/null
    pkg image-create -F -p repo --variant arch=i386 image; export PKG_IMAGE=image
    pkg install group-all; pkg changes; pkg update -q || echo $?; pkg install -q tool@2 2>/dev/null || echo $?
    echo 'set name=pkg.fmri value=extra@1' | fatpkg publish -s repo >/dev/null
    pkg install -q extra; pkg uninstall -q zlib; echo edited >image/etc/tool.conf; rm image/bin/tool; touch image/stray
    pkg changes --unpackaged
    printf 'tool\\n' | fatpkg group -s repo group-core@2 - >/dev/null; fatpkg group -s repo group-all@2 >/dev/null
    pkg update";
    assert_snapshot!(populated().shell(script), @"
    + base 1
    + group-all 1
    + group-core 1
    + library/zlib 1 (runtime)
    + tool 1[!ssl]
    4
    1
    CHANGE  WHAT           OF           HOW
    removed library/zlib   group-core@1 it is not installed
    added   base@1                      it is in no group
    added   extra@1                     it is in no group
    changed /bin/tool      tool@1       it is missing
    changed /etc/tool.conf tool@1       it has been edited
    added   /stray                      it is in no package
    ~ group-all 1 -> 2
    ~ group-core 1 -> 2
    ~ tool 1[!ssl] -> 2[!ssl]
    ");
}

#[test]
fn a_fileset_keeps_tags_variants_and_flavors_and_can_be_made_again() {
    let site = populated();
    site.write("list", "zlib /lib/*\ntool bin/tool\ntool bin/*\n");
    site.run("repo create other").ok();
    site.run("fileset -s other -g repo pkg://test/fileset-tiny@1 list").ok();
    let script = "
    try() { rm -rf image; pkg image-create -F -p other \"$@\" image; pkg -R image install -q fileset-tiny; cat image/bin/tool; }
    try --variant arch=sparc; try --variant arch=i386; try --variant arch=i386 --flavor ssl
    pkg -R image contents -H -o path,tag; pkg -R image info --license fileset-tiny";
    assert_snapshot!(site.shell(script), @"
    sparc-2
    i386-2
    i386-ssl-2
    bin/tool	
    lib/libz.so	cache
    lib/libz.so.1	
    Terms
    ");
    site.publish("repo", "tool@3", &["file data/three path=bin/tool"]);
    site.run("fileset -s other -g repo pkg://test/fileset-tiny@2").ok();
    site.run("-R image update").ok();
    assert_eq!(site.read("image/bin/tool"), "three\n");
}

#[test]
fn a_faulty_list_is_refused_line_by_line() {
    let site = populated();
    site.publish("repo", "rival@1", &["set name=pkg.flavor value=gtk", "file data/r path=bin/tool"]);
    let before = site.run("repo list -s repo").ok();
    let refusal = |(command, list): (&str, &str)| {
        site.write("list", list);
        site.run(&format!("{command} -s repo")).to_string()
    };
    let cases = [
        ("group group-x@1 list", "absent\nzlib:nope\ntool@1\ntool@2\nbase boot\ntool[ssl]\n*\n"),
        ("group group-x@1 list", "# nothing\n"),
        ("group group-x@1", ""),
        ("group fileset-x@1 list", "base"),
        ("fileset fileset-x@1 list", "zlib\nzlib absent/*\nzlib lib/libz.so.1\ntool bin/*\nrival bin/*\n"),
        ("publish list", "set name=pkg.fmri value=group-mine@1"),
    ];
    assert_snapshot!(cases.map(refusal).concat(), @"
    ! fatpkg: list:1:1: no package matches `absent`
    ! list:2:1: library/zlib@1 has no component `nope`
    ! list:4:1: `tool@2` is another version of what line 3 names
    ! list:5:1: a group's list has one package a line, but `boot` follows
    ! list:6:1: a list cannot name a flavor: each machine takes the one that fits it
    ! list:7:1: `*` matches several packages; name one of base, boot, library/zlib, rival, tool
    [1]
    ! fatpkg: list:1:1: the list is empty
    [1]
    ! fatpkg: group-x needs a list: no package matches `pkg:/group-x`
    [1]
    ! fatpkg: `fileset-x@1` is not named as in group-NAME@VERSION
    [2]
    ! fatpkg: list:1:1: a fileset's line is a package and then a path, as in `zlib usr/lib/*`
    ! list:2:1: library/zlib@1 has nothing at `absent/*`
    ! list:3:1: lib/libz.so.1 is a hard link to lib/libz.so, which the list does not take
    ! list:5:1: bin/tool is already taken from tool@2
    ! list:5:1: rival@1 has other flavors than tool@2; give each a fileset, and group those
    [1]
    ! fatpkg: list:1:1: names that start with `group-` are for `fatpkg group`
    [1]
    ");
    assert_eq!(site.run("repo list -s repo").ok(), before);
}

#[test]
fn a_group_on_a_label_can_be_shadowed_and_takes_each_member_from_its_own_label() {
    let script = r#"
    vendor=example.com@ex:trunk site=example.net@local:patched; pkgrepo create repo
    commit() { echo $2 >it; printf 'set name=pkg.fmri value=app@1\nfile it path=app mode=0644 owner=root group=bin\n' |
        fatpkg publish -s repo -d . --label $1 >/dev/null; }
    commit $vendor stock; commit $site patched
    echo app | fatpkg group -s repo --label $vendor group-os@1 - || true
    echo app=$vendor | fatpkg group -s repo --label $vendor group-os@1 - | grep ^/
    fatpkg shadow -s repo -d repo --label $site group-os=$vendor | grep ^/
    echo app=$site | fatpkg group -s repo --label $site group-os@1 - | grep ^/
    commit $site later
    pkg image-create -F -p repo --set-property install-label-path=$vendor image; export PKG_IMAGE=image
    pkg install -q group-os; cat image/app; pkg update -q group-os=$site; cat image/app
    fatpkg group -s repo --label $site group-os@2 | grep ^/; pkg update -q; cat image/app"#;
    assert_snapshot!(Site::new().shell(script), @"
    /example.com@ex:trunk/1-1-1
    /example.com@ex:trunk//example.net@local:patched/1-1-1
    /example.com@ex:trunk//example.net@local:patched/1-1-1.1
    stock
    patched
    /example.com@ex:trunk//example.net@local:patched/2-0.1-0.1
    later
    ! fatpkg: <stdin>:1:1: `app` matches several packages; name one of app=/example.com@ex:trunk, app=/example.net@local:patched
    ");
}

#[test]
fn a_component_that_a_group_names_can_be_removed_and_what_a_group_drops_goes() {
    let script = "
    printf '%s\\n' zlib:runtime zlib:devel tool | fatpkg group -s repo group-core@1 - >/dev/null
    pkg image-create -F -p repo --variant arch=i386 image; export PKG_IMAGE=image
    pkg install -q group-core; pkg uninstall zlib:devel; pkg update -q || echo $?; pkg changes
    echo tool | fatpkg group -s repo group-core@2 - >/dev/null; pkg update; pkg changes";
    assert_snapshot!(populated().shell(script), @"
    ~ library/zlib 1 (devel runtime) -> 1 (runtime)
    4
    CHANGE  WHAT               OF           HOW
    removed library/zlib:devel group-core@1 it is not installed
    - base 1
    ~ group-core 1 -> 2
    - library/zlib 1 (runtime)
    ");
}

#[test]
fn a_fileset_keeps_the_modes_of_the_directories_above_its_files() {
    let site = Site::with_image("");
    let directories = ["etc mode=0751", "etc/keys mode=0700", "etc/other mode=0700"];
    let [etc, keys, other] = directories.map(|it| format!("dir path={it} owner=root group=bin"));
    site.add_package("vault@1", &[&etc, &keys, &other, "file data/key path=etc/keys/key"]);
    site.write("list", "vault etc/keys/key\n");
    site.run("fileset -s r fileset-keys@1 list").ok();
    site.pkg("install fileset-keys").ok();
    assert_snapshot!(site.tree("i"), @"
    etc/ 751
    etc/keys/ 700
    etc/keys/key 644 key
    ");
}
