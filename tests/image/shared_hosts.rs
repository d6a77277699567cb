//! What was there before any package, and paths that are one through the host's links.

use std::os::unix::fs::symlink;

use fatpkg_test::Site;

fn merged_usr() -> Site {
    let site = Site::with_image("");
    site.edit("i/usr/bin/sh", "the host's");
    symlink("usr/bin", site.path("i/bin")).unwrap();
    site
}

#[test]
fn the_host_is_as_it_was_once_the_last_package_has_gone() {
    let site = Site::with_image("");
    for (path, text) in [("same", "same\n"), ("other", "the host's"), ("tmp/x", "x"), ("full/x", "x"), ("flat", "f")] {
        site.edit(&format!("i/{path}"), text);
    }
    site.chmod("i/same", 0o600);
    site.chmod("i/tmp", 0o1777);
    symlink("same", site.path("i/link")).unwrap();
    let files = ["same", "other", "full", "flat/f"].map(|path| format!("file data/same path={path}"));
    let mut actions = vec!["link path=link target=same", "dir path=tmp"];
    actions.extend(files.iter().map(String::as_str));
    site.add_package("p@1", &actions);
    site.add_package("q@1", &["link path=link target=same", "file data/q path=tmp/q"]);
    let host = site.tree("i");

    let ran = site.pkg("install -q p q");
    assert!(ran.err.contains("tmp had the mode and owner 1777"), "{ran}");
    let installed = site.tree("i");
    site.pkg("uninstall p").ok();
    assert!(site.tree("i").contains("tmp/ 1777"));
    site.pkg("uninstall q").ok();
    assert_eq!((site.tree("i"), site.salvaged()), (host.clone(), vec![]));
    for expected in [None, Some(&installed), Some(&host)] {
        site.pkg("rollback").ok();
        assert!(expected.is_none_or(|expected| *expected == site.tree("i")), "{}", site.tree("i"));
    }
}

#[test]
fn a_directory_that_gave_way_to_a_file_comes_back_with_all_that_was_in_it() {
    let site = Site::with_image("");
    site.edit("i/d/same", "same\n");
    site.edit("i/d/sub/other", "the host's");
    site.add_package("p@1", &["dir path=d mode=0750", "file data/same path=d/same", "file data/p path=d/sub/other"]);
    site.add_package("p@2", &["file data/p path=d"]);
    let host = site.tree("i");
    for versions in [&[1, 2][..], &[1, 2, 1]] {
        for version in versions {
            site.pkg(&format!("install p@{version}")).ok();
        }
        let installed = site.tree("i");
        for (command, expected) in [("uninstall p", &host), ("rollback", &installed), ("uninstall p", &host)] {
            site.pkg(command).ok();
            assert_eq!(&site.tree("i"), expected, "{command} after {versions:?}");
        }
        assert_eq!(site.salvaged(), [""; 0]);
    }
}

#[test]
fn an_original_that_was_cleared_away_holds_nothing_up() {
    let site = Site::with_image("");
    site.edit("i/f", "the host's");
    site.add_package("p@1", &["file data/f path=f"]);
    site.pkg("install p").ok();
    fs_err::remove_dir_all(site.path("i/var/pkg/lost+found")).unwrap();
    let ran = site.pkg("uninstall p");
    assert!(ran.err.contains("f cannot be made as it was"), "{ran}");
    assert_eq!((site.installed(), site.tree("i")), (String::new(), String::new()));
}

#[test]
fn bin_takes_a_new_format_only_with_its_first_original() {
    let site = Site::with_image("");
    let format = || {
        let bin = rusqlite::Connection::open(site.path("i/var/pkg/bin.db")).unwrap();
        bin.query_row("PRAGMA user_version", [], |row| row.get::<_, i64>(0)).unwrap()
    };
    site.edit("i/usr/f", "the host's");
    site.add_package("p@1", &["file data/p path=usr/p"]);
    site.add_package("q@1", &["file data/q path=usr/f"]);
    site.pkg("install p").ok();
    assert_eq!(format(), 1);
    site.pkg("install q").ok();
    assert_eq!(format(), 2);
    site.pkg("uninstall p q").ok();
    assert_eq!(site.read("i/usr/f"), "the host's");
}

#[test]
fn conflicts_are_found_through_links() {
    let site = merged_usr();
    site.add_package("a@1", &["file data/a path=bin/x", "dir path=bin/d mode=0700"]);
    site.add_package("file@1", &["file data/b path=usr/bin/x"]);
    site.add_package("below@1", &["file data/b path=usr/bin/x/y"]);
    site.add_package("mode@1", &["dir path=usr/bin/d"]);
    let assert_refused = |packages: &str| {
        assert!(site.pkg(&format!("install -n {packages}")).fails(1).contains("through a link in the image"));
    };
    for others in ["a file", "a below", "a mode"] {
        assert_refused(others);
    }
    site.pkg("install a").ok();
    for other in ["file", "below", "mode"] {
        assert_refused(other);
    }
}

#[test]
fn a_link_may_lead_through_one_that_arrives_with_the_files() {
    let site = Site::with_image("");
    symlink("bin", site.path("i/sbin")).unwrap();
    site.add_package("base@1", &["link path=bin target=usr/bin", "file data/x path=usr/bin/x"]);
    site.add_package("clash@1", &["file data/y path=sbin/x"]);
    site.add_package("fits@1", &["file data/y path=sbin/y"]);
    assert!(site.pkg("install base clash").fails(1).contains("through a link in the image"));
    site.pkg("install base fits").ok();
    assert_eq!(site.read("i/usr/bin/y"), "y\n");
    site.pkg("uninstall base fits").ok();
    assert_eq!(site.tree("i"), "sbin -> bin\n");
}

#[test]
fn a_file_that_moves_to_its_other_name_keeps_its_edits() {
    let site = merged_usr();
    let host = site.tree("i");
    for (version, directory) in [(1, "bin"), (2, "usr/bin")] {
        let files = ["x", "d/conf preserve=true"].map(|it| format!("file data/v{version} path={directory}/{it}"));
        site.add_package(&format!("p@{version}"), &files.each_ref().map(String::as_str));
    }
    site.pkg("install p@1").ok();
    site.edit("i/bin/d/conf", "mine");
    for (command, content) in [("update", "v2\n"), ("update p@1", "v1\n")] {
        site.pkg(command).ok();
        site.pkg("verify").ok();
        assert_eq!(site.read("i/bin/x"), content);
    }
    assert_eq!((site.read("i/bin/d/conf.update").as_str(), site.salvaged()), ("mine", vec![]));
    site.pkg("uninstall p").ok();
    assert_eq!(site.tree("i"), host);
}

#[test]
fn a_rollback_knows_its_own_files_by_their_other_names() {
    let site = merged_usr();
    site.add_package("p@1", &["file data/v1 path=bin/x/inner"]);
    site.add_package("p@2", &["file data/v2 path=bin/x"]);
    site.pkg("install p@1").ok();
    site.pkg("update").ok();
    assert_eq!(site.pkg("rollback").ok(), "Undoing update\n~ p 2 -> 1\n");
    site.pkg("verify").ok();
}

#[test]
fn a_directory_stays_while_a_package_has_it_under_any_name() {
    let site = merged_usr();
    let host = site.tree("i");
    site.add_package("a@1", &["file data/a path=bin/d/a"]);
    site.add_package("b@1", &["file data/b path=usr/bin/d/b"]);
    for (first, second) in [("a", "b"), ("b", "a")] {
        for command in [format!("install {first}"), format!("install {second}"), format!("uninstall {first}")] {
            site.pkg(&command).ok();
            site.pkg("verify").ok();
        }
        site.pkg(&format!("uninstall {second}")).ok();
        assert_eq!(site.tree("i"), host);
    }
}

#[test]
fn no_link_that_arrives_opens_a_way_into_the_records() {
    let site = Site::with_image("");
    symlink("door", site.path("i/hall")).unwrap();
    site.add_package("p@1", &["link path=door target=var/pkg", "file data/f path=hall/f"]);
    for command in ["install -n p", "install p"] {
        assert!(site.pkg(command).fails(1).contains("the image's own records"));
    }
    assert!(!site.path("i/var/pkg/f").exists());
}
