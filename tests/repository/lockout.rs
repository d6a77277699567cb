//! Nothing that is published, and no failure, keeps a repository from being used.

use fatpkg_test::{Depot, Site};

use crate::{payload, recompressed};

/// A version that takes `length` bytes as a file name, with `%2C5.11%3A` and a timestamp.
fn version(length: usize) -> String {
    let digits = length - 26;
    format!("{}{}", "1".repeat(2 - digits % 2), ".1".repeat((digits - 1) / 2))
}

fn site() -> Site {
    let site = Site::new();
    site.publish("r", "good@1", &["file data/good path=good"]);
    site
}

#[test]
fn names_are_taken_right_up_to_the_limit_and_refused_past_it() {
    let site = site();
    let depot = Depot::start(&site, "-d r");
    let fmris = |length: usize| {
        let name = "n".repeat(length);
        [format!("p@{}", version(length)), format!("{name}@1"), format!("pkg://{name}/p@1")]
    };
    let before = site.files("r");
    for fmri in fmris(256) {
        site.write("p.p5m", format!("set name=pkg.fmri value={fmri}\n"));
        for route in ["r", "r --no-catalog", "r --label example.com@ex:trunk", &depot.url] {
            // A label takes the publisher's place.
            if route.contains("--label") && fmri.starts_with("pkg:") {
                continue;
            }
            let message = site.run(&format!("publish -s {route} p.p5m")).fails(1);
            assert!(message.contains("p.p5m:1:1") && message.contains("the limit is 255"), "{message}");
        }
        let refusal = depot.get(&format!("/open/0/{}", fatpkg_test::escaped(&fmri))).refusal();
        assert!(refusal.starts_with("400") && refusal.contains("the limit is 255"), "{refusal}");
    }
    let long = "n".repeat(256);
    for command in [format!("add-publisher -s r {long}"), format!("set -s r publisher/prefix={long}")] {
        assert!(site.run(&format!("repo {command}")).fails(1).contains("the limit is 255"));
    }
    site.write("rename", format!("<transform set name=pkg.fmri -> edit value good {long}>"));
    assert!(site.run("recv -s r -d r --mog-file rename good").fails(1).contains("the limit is 255"));
    assert!(site.files("r") == before);

    for fmri in fmris(255) {
        site.publish("r", &fmri, &[]);
    }
    assert_eq!(site.listed("r").lines().count(), 4);
    site.assert_intact("r");
}

/// Leaves a commit pending that adds these versions of `p`.
fn leave_pending(site: &Site, versions: &[&str]) {
    let fmris: Vec<String> = versions.iter().map(|it| format!("pkg://test/p@{it},5.11:20200101T000000Z")).collect();
    for (number, fmri) in fmris.iter().enumerate() {
        site.write(&format!("r/fatpkg/tmp/1-1/{number}"), format!("set name=pkg.fmri value={fmri}\n"));
    }
    let change = serde_json::json!({
        "time": 4_000_000_000_000_000_u64, "staging": "1-1", "staged": fmris, "listed": fmris,
        "removed": [], "orphans": [], "rebuilt": [],
    });
    site.write("r/fatpkg/commit.json", serde_json::json!({"format": 1, "sequence": 9, "pending": change}).to_string());
}

#[test]
fn a_commit_of_an_earlier_release_with_too_long_a_version_is_withdrawn_whole() {
    for command in ["repo list -s r", "repo fix -s r", "repo rebuild -s r"] {
        let site = site();
        leave_pending(&site, &["1", &version(300)]);
        site.run(command).ok();
        site.run("repo refresh -s r").ok();
        assert_eq!(site.listed("r").lines().count(), 1, "{command}");
        site.publish("r", "next@1", &[]);
        site.assert_intact("r");
    }
}

#[test]
fn a_commit_that_cannot_be_finished_stops_no_reader_and_names_the_way_out() {
    for harm in ["rm r/fatpkg/tmp/1-1/0", "echo 'set \"' >r/fatpkg/tmp/1-1/0", "touch r/publisher/test/pkg/p"] {
        let site = site();
        leave_pending(&site, &["1"]);
        site.shell(harm).ok();
        assert_eq!(site.listed("r").lines().count(), 1, "{harm}");
        let message = site.run("publish -s r -d . manifest.p5m").fails(1);
        assert!(message.contains("`fatpkg repo fix`"), "{harm}: {message}");
        assert!(site.run("repo fix -s r").ok().contains("repairs completed"), "{harm}");
        site.publish("r", "next@1", &[]);
        site.assert_intact("r");
    }
}

#[test]
fn fix_repairs_whatever_a_message_sends_it() {
    let unused = payload("fat", "new");
    for (harm, command) in [
        ("echo x >fat/publisher/test/pub.p5i".to_owned(), "repo set -s fat -p test repository/name=x"),
        ("echo x | tee fat/publisher/test/merged/good/*".into(), "merge -d fat --append -s arch=sparc,r"),
        ("rm fat/publisher/test/catalog/update.*".into(), "recv -s fat -d copy --clone -p test"),
        (format!("mkdir -p $(dirname {unused}); echo x >{unused}"), "publish -s fat -d . manifest.p5m"),
    ] {
        let site = site();
        site.shell("pkgrepo create fat; pkgrepo create copy; pkgmerge -d fat -s arch=i386,r").ok();
        site.publish("other", "pkg://test/new@1", &["file data/new path=new"]);
        site.shell(&harm).ok();
        assert!(site.run(command).fails(1).contains("is damaged"), "{harm}");
        assert!(site.run("repo fix -s fat").ok().contains("repairs completed"), "{harm}");
        assert_eq!(site.listed("fat").lines().count(), 1, "{harm}");
        site.run(command).ok();
        site.assert_intact("fat");
    }
}

#[test]
fn a_stored_file_that_cannot_be_read_names_the_way_out() {
    let bad = "$(echo r/publisher/test/pkg/bad/*)";
    let shared = payload("r", "good");
    for (harm, command) in [
        (format!("echo 'set \"' >{bad}"), "repo rebuild -s r"),
        (format!("echo 'set \"' >{bad}"), "repo refresh -s r"),
        (format!("echo 'set \"' >{bad}"), "repo remove -s r good"),
        (format!("truncate -s 1T {bad}"), "repo rebuild -s r"),
        (format!("truncate -s 1T {bad}"), "repo remove -s r good"),
        (format!("rm {bad}; mkdir r/publisher/test/pkg/bad/1%2C5.11%3A20200101T000000Z"), "repo refresh -s r"),
        (format!("rm {shared}; mkdir {shared}"), "publish -s r -d . manifest.p5m"),
    ] {
        let site = site();
        site.write("bad.p5m", "set name=pkg.fmri value=bad@1");
        site.run("publish -s r --no-catalog bad.p5m").ok();
        site.shell(&harm).ok();
        let message = site.run(command).fails(1);
        assert!(message.contains("`fatpkg repo fix`"), "{harm}: {message}");
        site.run("repo fix -s r").ok();
        site.run(command).ok();
        site.run("repo verify -s r").ok();
    }
}

#[test]
fn a_change_to_several_publishers_is_refused_whole_or_has_status_3() {
    let site = site();
    site.run("publish -s r --label example.com@ex:trunk -d . manifest.p5m").ok();
    site.run("repo add-publisher -s r a").ok();
    let (before, long) = (site.files("r"), "n".repeat(256));
    for command in [
        format!("add-publisher -s r b {long}"),
        format!("set -s r -p a -p {long} repository/name=x"),
        "remove-publisher -s r a trunk.ex.example.com".into(),
        "remove-publisher -n -s r a trunk.ex.example.com".into(),
    ] {
        site.run(&format!("repo {command}")).fails(1);
        assert!(site.files("r") == before, "{command}");
    }

    site.write("r/publisher/b", "");
    let message = site.run("repo set -s r -p a -p b repository/name=x").fails(3);
    assert!(message.contains("partly changed (set for a)"), "{message}");
}

#[test]
fn a_repair_that_stops_halfway_has_status_3() {
    let site = site();
    site.publish("r", "pkg://zulu/p@1", &[]);
    site.shell("touch r/publisher/{test/pkg/good,zulu/pkg/p}/stray r/publisher/zulu/pkg5-quarantine").ok();
    assert!(site.run("repo fix -s r").fails(3).contains("run `fatpkg repo fix` again"));
    site.shell("rm r/publisher/zulu/pkg5-quarantine; pkgrepo fix -s r").ok();
    site.assert_intact("r");
}

#[test]
fn no_repository_is_created_with_a_property_that_it_refuses() {
    let site = Site::new();
    site.run("send -s old create-repository --set-property publisher.prefix=a/b").fails(1);
    assert!(!site.path("old").exists());
}

#[test]
fn a_package_with_the_last_timestamp_is_not_replaced() {
    let site = site();
    site.write("last.p5m", "set name=pkg.fmri value=p@1,5.11:99991230T220000Z");
    site.write("next.p5m", "set name=pkg.fmri value=p@1\ndir path=d mode=0755 owner=root group=bin");
    site.run("publish -s r --allow-timestamp last.p5m").ok();
    let before = site.stored("r");
    assert!(site.run("publish -s r next.p5m").fails(1).contains("no timestamp is later"));
    assert!(site.stored("r") == before);
}

#[test]
fn fix_makes_a_lost_catalog_again() {
    let site = site();
    site.shell("rm -r r/publisher/test/catalog; pkgrepo fix -s r").ok();
    assert_eq!(site.listed("r").lines().count(), 1);
}

#[test]
fn a_payload_that_was_compressed_again_is_found_and_restored() {
    let site = site();
    let before = site.stored("r");
    site.write(&payload("r", "good"), recompressed("good"));
    let verdict = site.run("repo verify -s r");
    assert!(verdict.status == Some(1) && verdict.out.contains("do not have the manifest's `chash`"), "{verdict}");
    assert_eq!(site.run("repo fix -s r").ok(), "Repository repairs completed.\n");
    assert!(site.stored("r") == before);
    site.assert_intact("r");
}

#[test]
fn a_package_that_misdescribes_its_stored_bytes_is_set_aside_alone() {
    for (edit, name) in [
        ("s/chash=[0-9a-f]{8}/chash=00000000/", "chash"),
        ("s/csize=/csize=1/", "pkg.csize"),
        ("s/gzip:sha512t_256:[0-9a-f]{8}/gzip:sha512t_256:00000000/", "pkg.content-hash"),
        ("s/gzip:sha512t_256:/gzip:sha256:/", "pkg.content-hash"),
    ] {
        let site = site();
        site.publish("r", "bad@1", &["file data/good path=good"]);
        site.shell(&format!("sed -Ei '{edit}' r/publisher/test/pkg/bad/*; pkgrepo rebuild -s r")).ok();
        let verdict = site.run("repo verify -s r");
        assert!(verdict.status == Some(1) && verdict.out.contains(&format!("`{name}`")), "{verdict}");
        assert!(site.run("repo fix -s r").ok().contains("pkg://test/bad@1"));
        assert_eq!(site.listed("r").lines().count(), 1);
        site.assert_intact("r");
    }
}

#[test]
fn names_that_look_mistyped_get_a_warning() {
    let site = site();
    let depot = Depot::start(&site, "-d r");
    site.write(
        "p.p5m",
        "set name=pkg.fmri value=p@1\nfile data/good path=a mode=0644 owner=root group=bin presrve=true",
    );
    for route in ["r", "r --each", "r --label example.com@ex:trunk", &depot.url] {
        let ran = site.run(&format!("publish -s {route} -d . p.p5m"));
        let warning = "fatpkg: warning: p.p5m:2:1: `presrve` is not a known attribute; did you mean `preserve`?\n";
        assert_eq!((ran.status, ran.err.as_str()), (Some(0), warning));
    }
    depot.terminate();
    assert!(depot.finish().1.contains("did you mean `preserve`?"));

    site.write("q.p5m", "set name=pkg.fmri value=q@1\nset name=pkg.obsolte value=true");
    let message = site.run("publish -s r q.p5m").fails(0);
    assert!(message.contains("q.p5m:2:1: `pkg.obsolte` is not a known setting; did you mean `pkg.obsolete`?"));

    let ran = site.run("repo set -s r repository/signature_required_names=a repository/prefix=b site/owner=c");
    insta::assert_snapshot!(ran, @"
    ! fatpkg: warning: the property `repository/prefix` has no effect; did you mean `publisher/prefix`?
    ! fatpkg: warning: the property `repository/signature_required_names` has no effect; did you mean `repository/signature-required-names`?
    ");
}
