//! The plan is the whole truth.

mod random;

use fatpkg_test::{Site, is_root};
use insta::assert_snapshot;
use serde_json::{Value, json};

/// The lines of a dry run, which the real run must repeat.
fn foretold(site: &Site, command: &str) -> String {
    let before = site.tree("i");
    let said = site.pkg(&format!("{command} -n")).ok();
    assert_eq!(site.tree("i"), before);
    assert_eq!(site.pkg(command).ok(), said);
    said
}

#[test]
fn a_dry_run_names_what_is_displaced_kept_renamed_and_adopted() {
    let site = Site::with_image("");
    for version in 1..=2 {
        let files = ["keep preserve=true", "new preserve=renamenew", "old preserve=renameold", "plain"];
        let mut actions = files.map(|it| format!("file data/v{version} path=etc/{it}")).to_vec();
        actions.push(if version == 1 { "dir path=logs" } else { "file data/same path=etc/same" }.to_owned());
        site.add_package(&format!("p@{version}"), &Vec::from_iter(actions.iter().map(String::as_str)));
    }
    site.pkg("install p@1").ok();
    for path in ["etc/keep", "etc/new", "etc/old", "etc/plain", "logs/today/1"] {
        site.edit(&format!("i/{path}"), "mine");
    }
    site.edit("i/etc/same", "same\n");
    let plan: Value = serde_json::from_str(&site.pkg("update -n --parsable=0").ok()).unwrap();
    assert_eq!(plan["disk-effects"][1], json!({"effect": "keep", "path": "etc/new", "beside": "etc/new.new"}));
    assert_snapshot!(foretold(&site, "update"), @"
    ~ p 1 -> 2
      keep etc/keep
      keep etc/new, with the new content in etc/new.new
      rename etc/old to etc/old.old
      displace etc/plain to lost+found
      adopt etc/same
      displace logs to lost+found
      displace logs/today to lost+found
      displace logs/today/1 to lost+found
    ");
    assert_snapshot!(foretold(&site, "rollback"), @"
    Undoing update
    ~ p 2 -> 1
      remove etc/new.new
      remove etc/old.old
      restore etc/plain
      restore etc/same
      restore logs
    ");
    assert!(foretold(&site, "revert etc/keep").contains("displace etc/keep"));
    assert!(foretold(&site, "fix").contains("displace etc/plain"));
}

#[test]
fn a_reader_who_cannot_see_the_disk_is_told_so() {
    if !is_root() {
        return;
    }
    let site = Site::with_image("");
    site.add_package("p@1", &["file data/secret path=key mode=0600"]);
    site.pkg("install p").ok();
    let ran = site.as_user("-R i uninstall -n --parsable=0 p", "");
    assert!(ran.err.contains("cannot read"), "{ran}");
    assert_eq!(serde_json::from_str::<Value>(&ran.ok()).unwrap()["disk-effects"], Value::Null);
}

#[test]
fn a_program_finds_its_libraries_wherever_an_update_or_rollback_stops() {
    let site = Site::with_image("");
    for version in 1..=2 {
        let actions = [
            format!("file data/{version} path=bin/a mode=0755"),
            format!("file data/{version} path=bin/only{version} mode=0755"),
            format!("link path=bin/latest target=only{version}"),
            format!("file data/{version} path=lib/libc.so.{version}.0 mode=0755"),
            format!("link path=lib/libc.so.{version} target=libc.so.{version}.0"),
            format!("link path=lib/libc.so target=libc.so.{version}"),
        ];
        site.add_package(&format!("p@{version}"), &actions.each_ref().map(String::as_str));
    }
    site.pkg("install p@1").ok();
    for command in ["update", "rollback"] {
        for passes in 0.. {
            let ran = site.crash(&format!("-R i {command}"), "image-step", passes);
            for program in fs_err::read_dir(site.path("i/bin")).unwrap() {
                let needs = fs_err::read_to_string(program.unwrap().path()).unwrap();
                assert!(site.path(&format!("i/lib/libc.so.{}", needs.trim())).exists(), "{command} after {passes}");
            }
            assert!(site.path("i/bin/a").exists() && site.path("i/lib/libc.so").exists());
            assert!(passes < 100, "{ran}");
            if site.installed() == if command == "update" { "p@2" } else { "p@1" } {
                break;
            }
        }
    }
}

#[test]
fn files_follow_a_new_id_whichever_package_they_are_of() {
    if !is_root() {
        return;
    }
    let site = Site::with_image("");
    for version in 1..=2 {
        site.add_package(&format!("mill@{version}"), &[&format!("group groupname=mill gid=40{version}")]);
    }
    site.add_package("wheel@1", &["file data/f path=d/run mode=2755 group=mill", "dir path=d group=mill"]);
    site.pkg("install mill@1 wheel").ok();
    assert_snapshot!(foretold(&site, "update"), @"
    ~ mill 1 -> 2
      change d from 0755 0:401 to 0755 0:402
      change d/run from 2755 0:401 to 2755 0:402
      edit etc/group
    ");
    site.pkg("verify").ok();
    site.pkg("rollback").ok();
    site.pkg("verify").ok();
}

#[test]
fn the_longest_name_gets_a_companion_and_can_be_removed() {
    let (site, name) = (Site::with_image(""), "é".repeat(127));
    for version in 1..=2 {
        site.add_package(&format!("p@{version}"), &[&format!("file data/v{version} path={name} preserve=renamenew")]);
    }
    site.pkg("install p@1").ok();
    site.edit(&format!("i/{name}"), "mine");
    site.pkg("update").ok();
    assert!(site.tree("i").contains(".new 644 v2"));
    site.pkg("uninstall p").ok();
    assert_eq!(site.salvaged(), ["mine"]);
}

#[test]
fn a_user_is_not_given_a_directory_that_they_could_not_remove() {
    let site = Site::new();
    site.add_package("p@1", &["dir path=shut mode=0200", "file data/f path=shut/f"]);
    site.as_user("image-create -p r i", "").ok();
    assert!(site.as_user("-R i install p", "").fails(1).contains("anyone but root from removing it"));
}

#[test]
fn a_chain_of_hard_links_may_reach_the_limit() {
    let site = Site::with_image("");
    for length in [40, 41] {
        let mut actions = vec!["file data/f path=h0".to_owned()];
        actions.extend((1..=length).map(|number| format!("hardlink path=h{number} target=h{}", number - 1)));
        site.add_package(&format!("p@{length}"), &Vec::from_iter(actions.iter().map(String::as_str)));
    }
    assert!(site.pkg("install p@41").fails(1).contains("h41 of p@41 starts a chain of more than 40 hard links"));
    site.pkg("install p@40").ok();
    assert!(site.tree("i").starts_with("h0 644 links=41"));
}

#[test]
fn release_notes_past_the_limit_are_named() {
    let site = Site::with_image("");
    site.write("note", "x".repeat(8 << 20));
    let notes = ["a", "b", "c"].map(|name| format!("file note path={name} release-note=feature/pkg/self@0"));
    site.add_package("p@1", &notes.each_ref().map(String::as_str));
    let said = site.pkg("install p").ok();
    assert_eq!(said.matches("Release notes:").count(), 3);
    assert!(said.ends_with("more than 16 MiB. Read the others in the image:\n  c\n"));
}

#[test]
fn licences_are_bounded_together() {
    let site = Site::with_image("");
    site.write("terms", "x".repeat(4 << 20));
    for count in [32, 33] {
        let licenses: Vec<String> = (0..count).map(|number| format!("license terms license=L{number}")).collect();
        site.add_package(&format!("p@{count}"), &Vec::from_iter(licenses.iter().map(String::as_str)));
    }
    assert!(site.pkg("install -n p@33").fails(1).contains("licences come to more than 128 MiB"));
    site.pkg("install -n p@32").ok();
}

#[test]
fn an_installed_package_meets_the_signature_policy_before_it_delivers_more() {
    let site = Site::with_image("--facet doc=false");
    let actions = [
        "file data/f path=doc facet.doc=true",
        "file data/f path=man facet.man=true",
        "link path=m target=1 mediator=m mediator-version=1",
        "link path=m target=2 mediator=m mediator-version=2",
    ];
    site.add_package("p@1", &actions);
    site.pkg("install p").ok();
    site.pkg("set-property signature-policy require-signatures").ok();
    for command in ["change-facet doc=true", "set-mediator -V 1 m"] {
        assert!(site.pkg(command).fails(1).contains("signature"));
    }
    site.pkg("change-facet man=false").ok();
    site.pkg("uninstall p").ok();
}
