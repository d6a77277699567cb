//! The isolated layout.

use std::os::unix::fs::MetadataExt;

use fatpkg_test::Site;
use insta::assert_snapshot;

fn offer_library(site: &Site, version: &str, soname: u32) {
    let (file, link) = (
        format!("file data/z-{version} path=usr/lib/libz.so.{version}"),
        format!("link path=lib/libz.so.{soname} target=/usr/lib/libz.so.{version}"),
    );
    site.add_package(&format!("z@{version}"), &[&file, &link, "file data/page path=usr/share/man/libz.so.3"]);
}

/// `app` needs `png`, which needs `z`.
pub(crate) fn site() -> Site {
    let site = Site::with_image("--layout isolated");
    offer_library(&site, "1.1", 1);
    site.add_package("image/png@1", &["depend type=require fmri=z", "file data/png path=lib/libpng.so"]);
    site.add_package(
        "app@1",
        &[
            "depend type=require fmri=image/png",
            "file data/app-1 path=bin/app",
            "file data/conf path=conf preserve=true",
        ],
    );
    site.pkg("install app").ok();
    offer_library(&site, "1.2", 1);
    site
}

#[test]
fn each_package_has_its_directory_and_all_its_libraries() {
    let site = site();
    assert_snapshot!(site.tree("i").lines().filter(|it| !it.ends_with("/ 755")).collect::<Vec<_>>().join("\n"), @"
    bin/app -> ../pkg/app-1/bin/app
    pkg/app-1/bin/app 644 app-1
    pkg/app-1/conf 644 conf
    pkg/app-1/so/libpng.so 644 links=2 png
    pkg/app-1/so/libz.so.1 644 links=5 z-1.1
    pkg/app-1/so/libz.so.1.1 644 links=5 z-1.1
    pkg/image/png-1/lib/libpng.so 644 links=2 png
    pkg/image/png-1/so/libz.so.1 644 links=5 z-1.1
    pkg/image/png-1/so/libz.so.1.1 644 links=5 z-1.1
    pkg/z-1.1/lib/libz.so.1 -> ../usr/lib/libz.so.1.1
    pkg/z-1.1/usr/lib/libz.so.1.1 644 links=5 z-1.1
    pkg/z-1.1/usr/share/man/libz.so.3 644 page
    ");
    let inode = |path| site.path(path).metadata().unwrap().ino();
    assert_eq!(inode("i/pkg/app-1/so/libz.so.1"), inode("i/pkg/z-1.1/usr/lib/libz.so.1.1"));
}

#[test]
fn programs_keep_their_libraries_until_they_are_relinked() {
    let site = site();
    let commands = [
        "install --keep-existing z@1.2",
        "libraries z",
        "relink app",
        "uninstall z@1.1",
        "libraries --outdated -H",
        "verify",
        "relink -l z '*'",
        "relink '*'",
    ];
    assert_snapshot!(site.transcript(&commands), @"
    $ install --keep-existing z@1.2
    + z 1.2
    $ libraries z
    LIBRARY FILE        USED BY     STATE
    z@1.1   libz.so.1   app@1       outdated
    z@1.1   libz.so.1   image/png@1 outdated
    z@1.1   libz.so.1.1 app@1       outdated
    z@1.1   libz.so.1.1 image/png@1 outdated
    $ relink app
    ~ app 1
    $ uninstall z@1.1
    - z 1.1
    $ libraries --outdated -H
    z@1.1 libz.so.1   image/png@1 removed
    z@1.1 libz.so.1.1 image/png@1 removed
    $ verify
    $ relink -l z '*'
    ~ image/png 1
    $ relink '*'
    ! They have the newest libraries that are installed.
    [4]
    ");
    assert_eq!(site.read("i/pkg/image/png-1/so/libz.so.1"), "z-1.2\n");
    (0..3).for_each(|_| _ = site.pkg("rollback").ok());
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
    assert!(!site.pkg("libraries").ok().contains("removed"));
    site.pkg("verify").ok();
}

#[test]
fn a_relink_never_takes_away_a_soname() {
    let site = site();
    offer_library(&site, "2.0", 2);
    assert_snapshot!(site.transcript(&["update", "relink app", "verify"]), @"
    $ update
    ~ z 1.1 -> 2.0
    $ relink app
    ! fatpkg: app@1 would lose libz.so.1, which no installed library has; it needs a new build
    [1]
    $ verify
    ");
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
}

#[test]
fn a_library_can_be_fixed_after_its_package_is_gone() {
    let site = site();
    site.pkg("update").ok();
    site.shell("rm -rf i/pkg/app-1/so i/pkg/z-1.2").ok();
    site.pkg("verify").fails(1);
    site.pkg("fix").ok();
    site.pkg("verify").ok();
    assert_eq!(site.read("i/pkg/app-1/so/libz.so.1"), "z-1.1\n");
}

#[test]
fn versions_stand_side_by_side_and_edits_follow_an_update() {
    let site = site();
    site.edit("i/pkg/app-1/conf", "mine");
    site.add_package("app@2", &["file data/app-2 path=bin/app", "file data/conf path=conf preserve=true"]);
    site.pkg("update app").ok();
    assert_eq!((site.read("i/pkg/app-2/conf").as_str(), site.path("i/pkg/app-1").exists()), ("mine", false));
    site.pkg("install --keep-existing app@1").ok();
    assert_eq!(site.read("i/bin/app"), "app-2\n");
    site.pkg("set-mediator -V 1 app").ok();
    assert_eq!(site.read("i/bin/app"), "app-1\n");
}

#[test]
fn two_flavors_of_one_version_get_two_directories() {
    let site = Site::with_image("--layout isolated");
    let files = |name: &str| ["x86", "x86_64"].map(|set| format!("file data/{set} path={name} flavor=\"is: {set}\""));
    site.add_package("c@1", &files("lib/libc.so.6").each_ref().map(String::as_str));
    site.add_package("game@1", &[&files("bin/game")[0], "depend type=require fmri=c"]);
    ["install c", "install --keep-existing 'c[is: x86]'", "install game"]
        .iter()
        .for_each(|command| _ = site.pkg(command).ok());
    let libraries = ["c-1/lib", "c-1~2/lib", "game-1/so"].map(|it| site.read(&format!("i/pkg/{it}/libc.so.6")));
    assert_eq!(libraries, ["x86_64\n", "x86\n", "x86\n"]);
}

fn is_linked(site: &Site, copy: &str, own: &str) -> bool {
    let inode = |path: &str| site.path(&format!("i/pkg/{path}")).metadata().unwrap().ino();
    inode(copy) == inode(own)
}

#[test]
fn whatever_writes_a_library_anew_links_its_users_to_it() {
    let site = site();
    let separate = "cp -p i/pkg/app-1/so/libz.so.1 copy; mv copy i/pkg/app-1/so/libz.so.1";
    for script in [
        "rm -r i/pkg/z-1.1; pkg -R i fix z",
        "echo >>i/pkg/z-1.1/usr/lib/libz.so.1.1; pkg -R i revert pkg/z-1.1/usr/lib/libz.so.1.1",
        "pkg -R i update z; pkg -R i install --keep-existing z@1.1; pkg -R i uninstall z@1.2",
        &format!("{separate}; pkg -R i verify; pkg -R i fix"),
        &format!("{separate}; chmod 600 i/pkg/app-1/so/libz.so.1; pkg -R i fix"),
        &format!("{separate}; pkg -R i relink app"),
    ] {
        site.shell(script).ok();
        assert!(is_linked(&site, "app-1/so/libz.so.1", "z-1.1/usr/lib/libz.so.1.1"), "{script}");
        assert_eq!(site.pkg("libraries --outdated -H").ok(), "", "{script}");
        site.pkg("fix").fails(4);
    }
}

#[test]
fn libraries_follow_the_image_to_another_architecture() {
    let site = Site::with_image("--layout isolated");
    let both = "set name=variant.arch value=i386 value=sparc";
    site.add_package("app@1", &[both, "depend type=require fmri=z", "depend type=require fmri=mmx variant.arch=i386"]);
    site.add_package("mmx@1", &["file data/mmx path=lib/libmmx.so"]);
    site.add_package("z@1", &["set name=variant.arch value=i386", "file data/old path=lib/libz.so.1"]);
    site.pkg("install app").ok();
    let files = ["i386", "sparc"].map(|arch| format!("file data/{arch} path=lib/libz.so.2 variant.arch={arch}"));
    site.add_package("z@2", &[both, &files[0], &files[1]]);
    site.pkg("update").ok();
    site.pkg("change-facet doc=false").ok();
    assert_eq!(["libmmx.so", "libz.so.1"].map(|it| site.read(&format!("i/pkg/app-1/so/{it}"))), ["mmx\n", "old\n"]);
    let changed = site.pkg("change-variant arch=sparc").to_string();
    assert!(changed.contains("app@1 loses libz.so.1, which it had from z@1"), "{changed}");
    assert_eq!(site.tree("i/pkg/app-1/so"), "libz.so.2 644 links=2 sparc\n");
}

#[test]
fn a_program_gets_the_libraries_of_its_word_size() {
    let site = Site::with_image("--layout isolated");
    for (name, class, machine, sizes) in [("elf32", 1, 3, [40, 42, 46]), ("elf64", 2, 62, [52, 54, 58])] {
        let mut header = [0_u8; 64];
        header[..7].copy_from_slice(&[0x7f, b'E', b'L', b'F', class, 1, 1]);
        (header[16], header[18], header[20]) = (3, machine, 1);
        for (at, size) in sizes.into_iter().zip(if class == 1 { [52, 32, 40] } else { [64, 56, 64] }) {
            header[at] = size;
        }
        site.write(name, header);
        site.add_package(
            &format!("{name}@1"),
            &[&format!("file {name} path=bin/{name}"), "depend type=require fmri=c"],
        );
    }
    site.add_package(
        "c@1",
        &["file elf32 path=lib/libc.so.1", "file elf64 path=lib/amd64/libc.so.1", "file elf32 path=lib/libold.so.1"],
    );
    site.pkg("install elf32 elf64").ok();
    assert!(is_linked(&site, "elf32-1/so/libc.so.1", "c-1/lib/libc.so.1"));
    assert!(is_linked(&site, "elf64-1/so/libc.so.1", "c-1/lib/amd64/libc.so.1"));
    assert!(!site.path("i/pkg/elf64-1/so/libold.so.1").exists());
}

#[test]
fn on_a_label_the_last_commit_has_the_programs_and_gives_the_libraries() {
    let site = Site::with_image("--layout isolated");
    for version in ["2", "1"] {
        site.write("it", version);
        let files =
            ["bin/z", "lib/libz.so.1"].map(|path| format!("file it path={path} mode=0755 owner=root group=bin\n"));
        site.write("m", format!("set name=pkg.fmri value=z@{version}\n{}", files.concat()));
        site.run("publish -s r -d . --label v@x:trunk m").ok();
    }
    site.add_package("app@1", &["depend type=require fmri=z"]);
    for command in ["set-publisher -p r", "install z@2", "install --keep-existing z@1", "install app"] {
        site.pkg(command).ok();
    }
    assert_eq!([site.read("i/bin/z"), site.read("i/pkg/app-1/so/libz.so.1")], ["1", "1"]);
    site.pkg("set-mediator -V 2 z").ok();
    assert_eq!(site.read("i/bin/z"), "2");
}

#[test]
fn a_packages_own_mediator_decides_before_its_versions_do() {
    let site = Site::with_image("--layout isolated");
    for (fmri, series) in [("python@2.7", "2"), ("python3@3.1", "3"), ("python3@3.2", "3")] {
        let mediation = format!("mediator=python mediator-version={series}");
        site.add_package(
            fmri,
            &[
                &format!("file data/{} path=usr/bin/python{series}", fmri.replace('@', "-")),
                &format!("link path=usr/bin/python target=python{series} {mediation}"),
                &format!("link path=usr/lib/python target=/usr/bin {mediation}"),
            ],
        );
        site.pkg(&format!("install --keep-existing {fmri}")).ok();
    }
    site.add_package("py@1", &["link path=usr/bin/py target=python"]);
    site.pkg("install py").ok();
    let programs = || {
        ["python", "py", "python2", "python3"].map(|it| site.read(&format!("i/bin/{it}"))).concat().replace('\n', " ")
    };
    assert_eq!(programs(), "python3-3.2 python3-3.2 python-2.7 python3-3.2 ");
    site.pkg("set-mediator -V 3.1 python3").ok();
    assert_eq!(programs(), "python3-3.1 python3-3.1 python-2.7 python3-3.1 ");
    site.pkg("set-mediator -V 2 python").ok();
    assert_eq!(programs(), "python-2.7 python-2.7 python-2.7 python3-3.1 ");
    assert_eq!(
        [site.read("i/usr/lib/python/python2"), site.read("i/pkg/python3-3.2/usr/bin/python")],
        ["python-2.7\n", "python3-3.2\n"]
    );
    site.pkg("verify").ok();
    site.pkg("uninstall '*'").ok();
    assert_eq!((site.path("i/bin").exists(), site.path("i/usr").exists(), site.salvaged().len()), (false, false, 0));
}

#[test]
fn handlers_are_found_in_their_packages_directories() {
    let site = Site::with_image("--layout isolated --set-property tag-handlers=run");
    site.write("handler", "#!/bin/sh\necho \"${0#$FATPKG_ROOT} $*\" >>../calls\n");
    let actions = ["handler update", "handler preremove", "files update", "files remove"];
    site.write("font", format!("file /libexec/cache\n{}", actions.map(|it| format!("implements {it}\n")).concat()));
    site.add_package("cache@1", &["file handler path=libexec/cache mode=0755"]);
    site.add_package("a@1", &["file data/a path=fonts/a tag=font"]);
    for fmri in ["fonts@1", "fonts@2"] {
        site.add_package(fmri, &["file font path=etc/fatpkg/tags/font", "depend type=require fmri=cache"]);
    }
    for command in ["install fonts@1", "install a", "update", "uninstall a", "uninstall fonts"] {
        site.pkg(command).ok();
    }
    assert_snapshot!(site.read("calls"), @"
    /pkg/cache-1/libexec/cache handler update
    /pkg/cache-1/libexec/cache files update /pkg/a-1/fonts/a
    /pkg/cache-1/libexec/cache handler update /pkg/a-1/fonts/a
    /pkg/cache-1/libexec/cache files remove /pkg/a-1/fonts/a
    /pkg/cache-1/libexec/cache handler preremove
    ");
}

#[test]
fn why_knows_the_paths_of_the_image_and_of_the_manifests() {
    let site = site();
    site.add_package(
        "app@2",
        &["file data/app-2 path=bin/app", "file data/debug path=sbin/trace facet.debug.app=true"],
    );
    site.pkg("install --keep-existing app@2").ok();
    let script = "for it in bin/app bin/trace pkg/app-1/so/libz.so.1 pkg/image lib/libpng.so; do
        pkg -R i why $it | grep -v 'is installed\\|by name\\|@1 requires'; done";
    assert_snapshot!(site.shell(script), @"
    bin/app is delivered
      - app@1: link target=../pkg/app-1/bin/app
          the mediator app has chosen another; `mediator app` shows which
      + app@2: link target=../pkg/app-2/bin/app
    bin/trace is left out
      - app@2: file facet.debug.app=true
          facet.debug.app is off (facet.debug.app is off unless an image sets it)
    pkg/app-1/so/libz.so.1 is delivered
      + app@1: file
          it is pkg/z-1.1/usr/lib/libz.so.1.1 of z@1.1, which the package requires
    pkg/image is delivered
      + image/png@1: a directory above its files
    lib/libpng.so is delivered
      + image/png@1: file
          this image has it at pkg/image/png-1/lib/libpng.so
    ");
}

#[test]
fn exclude_patterns_match_the_paths_of_manifests() {
    let site = site();
    site.pkg("set-property exclude-patterns usr/share").ok();
    site.add_package("book@1", &["file data/page path=usr/share/page", "file data/page path=bin/book"]);
    site.pkg("install book").ok();
    assert_eq!(site.tree("i/pkg/book-1/usr"), "");
    site.pkg("verify").ok();
}

#[test]
fn a_programs_data_follows_an_update_and_its_rollback() {
    let site = Site::with_image("--layout isolated");
    for fmri in ["db@1", "db@2"] {
        site.add_package(fmri, &["dir path=var/db", "dir path=var/db/logs mode=0700"]);
    }
    site.pkg("install db@1").ok();
    site.write("i/pkg/db-1/var/db/table", "rows");
    site.write("i/pkg/db-1/var/db/logs/today", "lines");
    let before = site.tree("i");
    site.pkg("update").ok();
    assert_eq!(site.tree("i"), before.replace("db-1", "db-2"));
    site.pkg("verify").ok();
    site.pkg("rollback").ok();
    assert_eq!((site.tree("i"), site.salvaged().len()), (before, 0));
}

#[test]
fn commands_take_a_path_as_the_image_or_the_manifest_has_it() {
    let site = site();
    site.edit("i/pkg/app-1/conf", "mine");
    for command in ["verify -p conf", "revert /conf", "search -l /pkg/app-1/conf", "search -l /conf"] {
        site.pkg(command).ok();
    }
    assert_eq!(site.read("i/pkg/app-1/conf"), "conf\n");
    site.add_package("other@1", &["file data/conf path=conf"]);
    site.pkg("install other").ok();
    assert!(site.pkg("revert conf").fails(1).contains("name one:\n"));
    site.pkg("verify -p conf other").ok();
}

#[test]
fn a_directory_has_the_chosen_components_and_so_their_libraries() {
    let site = Site::with_image("--layout isolated");
    let link = "link path=lib/libz.so target=libz.so.1 component=devel";
    site.add_package("z@1", &["file data/z path=lib/libz.so.1 component=runtime", link]);
    site.add_package("app@1", &["depend type=require fmri=z needs-component=runtime"]);
    let sides = || ["z-1/lib", "app-1/so"].map(|it| site.path(&format!("i/pkg/{it}/libz.so")).exists());
    for (command, expected) in [
        ("install app", [false, false]),
        ("install z:devel", [true, false]),
        ("relink app", [true, true]),
        ("uninstall z:devel", [false, true]),
    ] {
        site.pkg(command).ok();
        assert_eq!(sides(), expected, "{command}");
        assert!(is_linked(&site, "app-1/so/libz.so.1", "z-1/lib/libz.so.1"), "{command}");
        site.pkg("verify").ok();
    }
}
