//! `verify`, `fix` and `revert`.

use fatpkg_test::Site;
use insta::assert_snapshot;

#[test]
fn every_kind_of_damage_is_found_and_fixed() {
    let site = Site::with_image("");
    let actions = [
        "file data/a path=d/same-size",
        "hardlink path=d/twin target=same-size",
        "file data/b path=d/mode",
        "link path=d/link target=mode",
        "file data/c path=gone/file",
        "file data/d path=d/type",
        "file data/e path=d/conf preserve=true",
        "file data/f path=d/time timestamp=20200101T000000Z",
    ];
    site.add_package("p@1", &actions);
    site.pkg("install p").ok();
    site.edit("i/d/conf", "mine");
    let before = site.tree("i");
    site.shell("cd i/d; echo z > same-size; chmod 600 mode conf; ln -sf x link; rm -r ../gone type; mkdir type; touch -d 2021-01-01 time").ok();
    assert_snapshot!(site.transcript(&["verify", "verify -H -p d/mode", "fix -q", "verify -v", "fix"]), @"
    $ verify
    PACKAGE                                                                 STATUS
    pkg://test/p                                                             ERROR
    	file: d/conf
    		ERROR: its mode is 0600, and should be 0644
    	link: d/link
    		ERROR: it leads to `x`, and should lead to `mode`
    	file: d/mode
    		ERROR: its mode is 0600, and should be 0644
    	file: d/same-size
    		ERROR: its content is not what was delivered
    	file: d/time
    		ERROR: its time is 20210101T000000Z, and should be 20200101T000000Z
    	file: d/type
    		ERROR: it is a directory, and should be a file
    	file: gone/file
    		ERROR: it is missing
    [1]
    $ verify -H -p d/mode
    pkg://test/p                                                             ERROR
    	file: d/mode
    		ERROR: its mode is 0600, and should be 0644
    [1]
    $ fix -q
    ! d/link was edited or unpackaged, and is now var/pkg/lost+found/d/link-TIME
    ! d/same-size was edited or unpackaged, and is now var/pkg/lost+found/d/same-size-TIME
    ! d/type was edited or unpackaged, and is now var/pkg/lost+found/d/type-TIME
    $ verify -v
    PACKAGE                                                                 STATUS
    pkg://test/p                                                                OK
    	file: d/conf
    		it has been edited
    $ fix
    ! Nothing needs fixing.
    [4]
    ");
    assert_eq!(site.tree("i"), before);
}

#[test]
fn tags_revert_files_and_clear_directories() {
    let site = Site::with_image("");
    let actions = [
        "file data/v1 path=a preserve=true revert-tag=clone",
        "file data/v1 path=b preserve=true",
        "dir path=keys revert-tag=clone=*.key",
    ];
    site.add_package("p@1", &actions);
    site.pkg("install p").ok();
    ["a", "b", "keys/host.key", "keys/README"].iter().for_each(|path| site.edit(&format!("i/{path}"), "mine"));
    assert_snapshot!(site.transcript(&["verify --unpackaged-only", "revert --tagged clone", "revert --tagged clone", "revert keys"]), @"
    $ verify --unpackaged-only
    UNPACKAGED CONTENTS
    	file: keys/README
    		Unpackaged file
    	file: keys/host.key
    		Unpackaged file
    $ revert --tagged clone
    ~ p 1
      displace a to lost+found
      displace keys/host.key to lost+found
    ! keys/host.key was edited or unpackaged, and is now var/pkg/lost+found/keys/host.key-TIME
    ! a was edited or unpackaged, and is now var/pkg/lost+found/a-TIME
    $ revert --tagged clone
    ! No files need to be reverted.
    [4]
    $ revert keys
    ! fatpkg: no installed package delivers a file at keys
    [1]
    ");
    assert_snapshot!(site.tree("i"), @"
    a 644 v1
    b 644 mine
    keys/ 755
    keys/README 644 mine
    ");
}

#[test]
fn excluded_paths_stay_out() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/a path=bin/p", "file data/b path=doc/p"]);
    let commands = [
        "set-property exclude-patterns '(doc'",
        "set-property exclude-patterns doc",
        "set-property exclude-policy reject",
        "install p",
        "unset-property exclude-policy",
        "install p",
        "verify",
    ];
    assert_snapshot!(site.transcript(&commands), @"
    $ set-property exclude-patterns '(doc'
    ! fatpkg: `(doc` in exclude-patterns is not a regular expression: Parsing error at position 9: Opening parenthesis without closing parenthesis
    [1]
    $ set-property exclude-patterns doc
    $ set-property exclude-policy reject
    $ install p
    ! fatpkg: exclude-patterns forbids:
    !   doc/p
    [1]
    $ unset-property exclude-policy
    $ install p
    + p 1
    ! fatpkg: warning: doc/p is left out, by exclude-patterns
    $ verify
    ");
    assert_eq!(site.tree("i"), "bin/ 755\nbin/p 644 a\n");
}

#[test]
fn fix_neither_passes_nor_delivers_a_package_that_is_not_trusted() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/f path=f"]);
    site.pkg("install p").ok();
    site.pkg("set-property signature-policy require-signatures").ok();
    let error = site.pkg("fix").fails(1);
    assert!(error.contains("cannot fix p@1 (signature: ") && error.contains("lower the property"), "{error}");
    fs_err::remove_file(site.path("i/f")).unwrap();
    for command in ["fix -n", "fix", "revert f"] {
        site.pkg(command).fails(1);
    }
    assert_eq!(site.tree("i"), "");
    site.pkg("set-property signature-policy ignore").ok();
    site.pkg("fix").ok();
    assert_eq!(site.tree("i"), "f 644 f\n");
}

#[test]
fn an_account_file_that_is_restored_has_the_packages_accounts() {
    let site = Site::with_image("");
    site.add_package("base@1", &["file data/root path=etc/ftpd/ftpusers preserve=true"]);
    site.add_package("guard@1", &["user username=guard group=bin ftpuser=false"]);
    site.pkg("install base guard").ok();
    fs_err::remove_file(site.path("i/etc/ftpd/ftpusers")).unwrap();
    site.pkg("fix").ok();
    site.pkg("verify").ok();
    assert_eq!(site.read("i/etc/ftpd/ftpusers"), "root\nguard\n");
}

#[test]
fn a_directorys_tag_does_not_reach_into_packaged_subdirectories() {
    let site = Site::with_image("");
    site.add_package("p@1", &["dir path=d revert-tag=reset=*", "file data/f path=d/sub/f"]);
    site.pkg("install p").ok();
    ["d/junk", "d/own/junk", "d/sub/mine"].iter().for_each(|path| site.edit(&format!("i/{path}"), path));
    site.pkg("revert --tagged reset").ok();
    assert_eq!(site.salvaged(), ["d/junk", "d/own/junk"]);
}

#[test]
fn an_overlaid_package_answers_for_the_file_over_its_own() {
    let site = Site::with_image("");
    site.add_package("stock@1", &["file data/stock path=motd preserve=true overlay=allow"]);
    site.add_package("ours@1", &["file data/ours path=motd overlay=true mode=0600"]);
    site.pkg("install stock ours").ok();
    site.pkg("verify stock").ok();
    fs_err::remove_file(site.path("i/motd")).unwrap();
    let ran = site.pkg("verify stock");
    assert!(ran.out.contains("it is missing (from pkg:/ours, which overlays it)"), "{ran}");
    assert_eq!(site.pkg("verify -p motd").out.matches("ERROR").count(), 4);
    site.pkg("fix stock").ok();
    assert_eq!(site.tree("i"), "motd 600 ours\n");
}

#[test]
fn each_path_is_verified_once_and_json_has_every_package() {
    let site = Site::with_image("");
    for name in ["a", "b"] {
        site.add_package(&format!("{name}@1"), &["dir path=d", &format!("file data/f path=d/{name}")]);
    }
    site.pkg("install a b").ok();
    let ran = site.pkg("verify -v -p d -p nowhere");
    assert!(ran.err.contains("nowhere is not found"), "{ran}");
    assert_eq!(ran.ok().matches("OK").count(), 1);
    site.chmod("i/d/b", 0o600);
    for (command, expected) in [("verify", ["info", "error"]), ("fix", ["info", "error"]), ("fix", ["info", "info"])] {
        let report: serde_json::Value =
            serde_json::from_str(&site.pkg(&format!("{command} --parsable=0")).out).unwrap();
        let items = report["item-messages"].as_object().unwrap().values();
        assert_eq!(Vec::from_iter(items.map(|it| it["messages"][0]["msg_level"].as_str().unwrap())), expected);
    }
}
