//! Whatever a user has changed is kept, somewhere.

use fatpkg_test::Site;
use insta::assert_snapshot;

const VALUES: [&str; 6] = ["true", "renameold", "renamenew", "legacy", "abandon", "install-only"];

fn offer(site: &Site, version: u32, value: impl Fn(&str) -> &str) {
    let actions = VALUES.map(|name| format!("file data/v{version} path=etc/{name} preserve={}", value(name)));
    site.add_package(&format!("c@{version}"), &actions.each_ref().map(String::as_str));
}

#[test]
fn every_preserve_value_through_install_update_downgrade_and_removal() {
    let site = Site::with_image("");
    offer(&site, 1, |_| "true");
    offer(&site, 2, |name| name);
    site.pkg("install c").ok();
    assert_snapshot!(site.tree("i"), @"
    etc/ 755
    etc/install-only 644 v2
    etc/renamenew 644 v2
    etc/renameold 644 v2
    etc/true 644 v2
    ");
    site.pkg("rollback").ok();
    site.pkg("install c@1").ok();
    VALUES.iter().for_each(|name| site.edit(&format!("i/etc/{name}"), "mine"));
    site.pkg("update").ok();
    site.pkg("verify").ok();
    assert_snapshot!(site.tree("i"), @"
    etc/ 755
    etc/abandon 644 mine
    etc/install-only 644 mine
    etc/legacy 644 v2
    etc/legacy.legacy 644 mine
    etc/renamenew 644 mine
    etc/renamenew.new 644 v2
    etc/renameold 644 v2
    etc/renameold.old 644 mine
    etc/true 644 mine
    ");
    site.pkg("update c@1").ok();
    assert_eq!((site.read("i/etc/true"), site.read("i/etc/true.update")), ("v1\n".into(), "mine".into()));
    site.pkg("rollback").ok();
    site.pkg("uninstall c").ok();
    assert_snapshot!(site.tree("i"), @"
    etc/ 755
    etc/abandon 644 mine
    etc/install-only 644 mine
    etc/legacy.legacy 644 mine
    etc/renamenew.new 644 v2
    etc/renameold.old 644 mine
    ");
    assert_eq!(site.salvaged(), ["mine", "mine"]);
}

#[test]
fn an_edited_file_follows_its_original_name() {
    let site = Site::with_image("");
    site.add_package("old@1", &["file data/v1 path=etc/tide preserve=true"]);
    site.add_package("old@2", &["depend type=require fmri=new"]);
    site.add_package(
        "new@1",
        &["file data/v2 path=etc/tide/conf preserve=renamenew original_name=old:etc/tide mode=0600"],
    );
    site.pkg("install old@1").ok();
    site.edit("i/etc/tide", "mine");
    let before = site.tree("i");
    site.pkg("update").ok();
    assert_snapshot!(site.tree("i"), @"
    etc/ 755
    etc/tide/ 755
    etc/tide/conf 600 mine
    etc/tide/conf.new 600 v2
    ");
    assert_eq!(site.salvaged(), [""; 0]);
    site.pkg("rollback").ok();
    assert_eq!(site.tree("i"), before);
}

#[test]
fn overlays_need_both_sides_to_agree() {
    let site = Site::with_image("");
    site.add_package("base@1", &["file data/stock path=motd preserve=true overlay=allow"]);
    site.add_package("base@2", &["file data/newer path=motd preserve=true overlay=allow"]);
    site.add_package("ours@1", &["file data/ours path=motd overlay=true"]);
    site.add_package("theirs@1", &["file data/theirs path=motd overlay=true"]);
    site.add_package("rude@1", &["file data/rude path=motd"]);
    site.pkg("install base@1").ok();
    site.edit("i/motd", "mine");
    assert_snapshot!(site.transcript(&["install rude", "install ours", "install theirs", "update base", "verify", "uninstall ours", "verify"]), @"
    $ install rude
    ! fatpkg: the packages conflict:
    !   motd: base@1 and rude@1 both deliver it
    !   help: leave one of them out, with `--reject NAME` or `uninstall`, or fix the packages
    [1]
    $ install ours
    + ours 1
      displace motd to lost+found
    ! motd was edited or unpackaged, and is now var/pkg/lost+found/motd-TIME
    $ install theirs
    ! fatpkg: the packages conflict:
    !   motd: ours@1 and theirs@1 both overlay it
    !   help: leave one of them out, with `--reject NAME` or `uninstall`, or fix the packages
    [1]
    $ update base
    ~ base 1 -> 2
    $ verify
    $ uninstall ours
    - ours 1
    $ verify
    ");
    assert_eq!((site.read("i/motd"), site.salvaged()), ("ours\n".into(), vec!["mine".into()]));
}

#[test]
fn edits_and_strays_are_salvaged() {
    let site = Site::with_image("");
    site.add_package(
        "p@1",
        &["file data/v1 path=opt/p/run", "link path=opt/p/latest target=run", "dir path=opt/p/logs"],
    );
    site.add_package("p@2", &["file data/v2 path=opt/p/run", "file data/v2 path=opt/p/notes"]);
    site.pkg("install p@1").ok();
    [("run", "patched"), ("notes", "todo"), ("logs/1", "log")]
        .iter()
        .for_each(|(name, text)| site.edit(&format!("i/opt/p/{name}"), text));
    assert_snapshot!(site.transcript(&["update"]), @"
    $ update
    ~ p 1 -> 2
      displace opt/p/logs to lost+found
      displace opt/p/logs/1 to lost+found
      displace opt/p/notes to lost+found
      displace opt/p/run to lost+found
    ! opt/p/logs was edited or unpackaged, and is now var/pkg/lost+found/opt/p/logs-TIME
    ! opt/p/notes was edited or unpackaged, and is now var/pkg/lost+found/opt/p/notes-TIME
    ! opt/p/run was edited or unpackaged, and is now var/pkg/lost+found/opt/p/run-TIME
    ");
    assert_eq!(site.salvaged(), ["log", "todo", "patched"]);
}

#[test]
fn a_directory_that_was_there_first_is_never_taken_away() {
    let site = Site::with_image("");
    site.edit("i/usr/bin/sh", "the system's");
    site.add_package("p@1", &["dir path=usr", "file data/p path=usr/bin/p"]);
    site.pkg("install p").ok();
    site.pkg("uninstall p").ok();
    assert_eq!((site.read("i/usr/bin/sh").as_str(), site.path("i/usr/bin/p").exists()), ("the system's", false));
}

#[test]
fn a_new_directory_inherits_what_it_salvages_from() {
    let site = Site::with_image("");
    site.add_package("mail@1", &["dir path=spool/mail/old"]);
    site.add_package("mail@2", &["dir path=data/mail salvage-from=spool/mail mode=0700"]);
    site.pkg("install mail@1").ok();
    ["inbox", "old/1999"].iter().for_each(|name| site.edit(&format!("i/spool/mail/{name}"), name));
    let before = site.tree("i");
    site.pkg("update").ok();
    assert_snapshot!(site.tree("i"), @"
    data/ 755
    data/mail/ 700
    data/mail/inbox 644 inbox
    data/mail/old/ 755
    data/mail/old/1999 644 old/1999
    ");
    site.pkg("rollback").ok();
    assert_eq!(site.tree("i"), before);
}

#[test]
fn an_update_fetches_and_touches_only_what_changed() {
    use std::os::unix::fs::MetadataExt;
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/same path=same", "file data/same path=moded", "file data/v1 path=changed"]);
    site.pkg("install p").ok();
    site.add_package(
        "p@2",
        &["file data/same path=same", "file data/same path=moded mode=0600", "file data/v2 path=changed"],
    );
    site.shell("h=$(sha1sum data/same | cut -c1-40); rm r/publisher/test/file/*/$h").ok();
    let inodes = || ["same", "moded"].map(|name| site.path("i").join(name).metadata().unwrap().ino());
    let before = inodes();
    site.pkg("update").ok();
    assert_eq!((inodes(), site.tree("i").as_str()), (before, "changed 644 v2\nmoded 600 same\nsame 644 same\n"));
}

#[test]
fn on_a_label_a_downgrade_is_an_earlier_commit_whatever_its_number() {
    let script = r#"
    label=example.com@ex:trunk; pkgrepo create repo
    for version in 2 1; do echo v$version >it
        printf 'set name=pkg.fmri value=app@%s\nfile it path=conf mode=0644 owner=root group=bin preserve=renamenew\n' $version |
        fatpkg publish -s repo -d . --label $label >/dev/null
    done
    pkg image-create -F -p repo --set-property install-label-path=$label image; export PKG_IMAGE=image
    pkg install -q app@2; echo mine >image/conf
    pkg update -q; (cd image; grep . conf*)
    rm image/conf.new; pkg update -q app@2; (cd image; grep . conf*)"#;
    assert_snapshot!(Site::new().shell(script), @"
    conf:mine
    conf.new:v1
    conf:v2
    conf.update:mine
    ");
}

/// Runs a command, and gives its `change-editables`.
fn editables(site: &Site, command: &str) -> String {
    let plan: serde_json::Value = serde_json::from_str(&site.pkg(&format!("{command} --parsable=0")).ok()).unwrap();
    plan["change-editables"].to_string().replace('"', "")
}

#[test]
fn change_editables_says_what_happens_on_disk() {
    let site = Site::with_image("");
    offer(&site, 1, |_| "true");
    offer(&site, 2, |name| name);
    offer(&site, 3, |name| name);
    assert_snapshot!(editables(&site, "install c"), @"[[installed,[etc/install-only,etc/renamenew,etc/renameold,etc/true]]]");
    site.pkg("rollback").ok();
    site.pkg("install c@1").ok();
    VALUES.iter().for_each(|name| site.edit(&format!("i/etc/{name}"), "mine"));
    assert_snapshot!(editables(&site, "update c@2"), @"[[moved,[[etc/legacy,etc/legacy.legacy],[etc/renameold,etc/renameold.old]]],[installed,[etc/legacy,etc/renamenew.new,etc/renameold]]]");
    fs_err::remove_file(site.path("i/etc/renamenew")).unwrap();
    assert_snapshot!(editables(&site, "update c@3"), @"[[installed,[etc/renamenew]],[updated,[etc/legacy,etc/renameold]]]");
    assert_eq!((site.read("i/etc/legacy"), site.read("i/etc/legacy.legacy")), ("v3\n".into(), "mine".into()));
    site.chmod("i/etc/true", 0o600);
    assert_snapshot!(editables(&site, "fix"), @"[[updated,[etc/true]]]");
    assert_snapshot!(editables(&site, "uninstall c"), @"[[removed,[etc/legacy,etc/renamenew,etc/renameold,etc/true]]]");
}

#[test]
fn a_new_mode_alone_acts_on_edited_files() {
    let site = Site::with_image("");
    for (version, mode) in [(1, "0644"), (2, "0640")] {
        let actions = ["true", "renameold", "renamenew", "install-only"]
            .map(|name| format!("file data/same path={name} preserve={name} mode={mode}"));
        site.add_package(&format!("c@{version}"), &actions.each_ref().map(String::as_str));
    }
    site.pkg("install c@1").ok();
    ["true", "renameold", "renamenew", "install-only"].iter().for_each(|it| site.edit(&format!("i/{it}"), "mine"));
    assert!(site.pkg("update").err.contains("renamenew keeps its mode and owner"));
    assert_snapshot!(site.tree("i"), @"
    install-only 640 mine
    renamenew 644 mine
    renamenew.new 640 same
    renameold 640 same
    renameold.old 644 mine
    true 640 mine
    ");
}

#[test]
fn an_edited_legacy_file_stays_and_revert_brings_back_any() {
    let site = Site::with_image("");
    offer(&site, 1, |_| "true");
    offer(&site, 2, |name| name);
    offer(&site, 3, |name| name);
    site.pkg("install c@1").ok();
    site.pkg("update c@2").ok();
    site.edit("i/etc/legacy", "mine");
    site.pkg("update").ok();
    assert_eq!(site.read("i/etc/legacy"), "mine");
    site.pkg("revert etc/legacy etc/abandon").ok();
    assert_eq!(["legacy", "abandon"].map(|name| site.read(&format!("i/etc/{name}"))), ["v3\n"; 2]);
}

#[test]
fn the_hosts_install_only_file_verifies_and_gets_its_own_mode_back() {
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/seed path=once preserve=install-only mode=0600"]);
    site.edit("i/once", "the host's");
    assert!(site.pkg("install p").ok().contains("change once from 0644"));
    site.pkg("verify").ok();
    site.pkg("uninstall p").ok();
    assert_eq!(site.tree("i"), "once 644 the host's\n");
}

#[test]
fn salvaged_contents_merge_into_directories_that_are_there_or_come() {
    let site = Site::with_image("");
    let old = [
        "dir path=store",
        "dir path=home/a mode=0700",
        "dir path=home/b",
        "file data/key path=home/b/key preserve=install-only",
    ];
    site.add_package("p@1", &old);
    let new = ["dir path=store salvage-from=home", "dir path=store/c mode=0750", "dir path=other salvage-from=home/b"];
    site.add_package("p@2", &new);
    site.pkg("install p@1").ok();
    for path in ["home/a/1", "home/b/key", "home/c/2", "home/d/3", "home/d/4", "store/d/4"] {
        site.edit(&format!("i/{path}"), path);
    }
    site.chmod("i/store/d", 0o755);
    let before = site.tree("i");
    assert_eq!(site.pkg("update -n").ok(), site.pkg("update").ok());
    assert_snapshot!(site.tree("i"), @"
    other/ 755
    other/key 644 home/b/key
    store/ 755
    store/a/ 700
    store/a/1 644 home/a/1
    store/c/ 750
    store/c/2 644 home/c/2
    store/d/ 755
    store/d/3 644 home/d/3
    store/d/4 644 store/d/4
    ");
    assert_eq!(site.salvaged(), ["home/d/4"]);
    site.pkg("rollback").ok();
    assert_eq!(site.tree("i"), before);
}

#[test]
fn preserve_version_decides_only_in_a_downgrade() {
    let site = Site::with_image("");
    for (version, format) in [(1, 1), (2, 2), (3, 2), (4, 1)] {
        let file = format!("file data/v{version} path=conf preserve=renamenew preserve-version={format}");
        site.add_package(&format!("c@{version}"), &[&file]);
    }
    site.pkg("install c@3").ok();
    site.edit("i/conf", "mine");
    for (command, expected) in [
        ("update c@4", "[[installed,[conf.new]]]"),
        ("update c@2", "[]"),
        ("install c@1", "[[moved,[[conf,conf.update]]],[installed,[conf]]]"),
    ] {
        assert_eq!(editables(&site, command), expected);
    }
    assert_eq!(site.read("i/conf.update"), "mine");
}
