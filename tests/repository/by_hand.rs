//! `pkgsend open`, `add`, `include`, `import`, `append` and `close`, and depots that take only single actions.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

const OWNED: &str = "mode=0644 owner=root group=bin";

/// Runs `check` on a directory, a depot and an older depot, each of which keeps its packages in `repo`.
fn on_each_kind(check: impl Fn(&Site, &str)) {
    for options in [None, Some(""), Some("--disable-ops manifest/1")] {
        let site = Site::new();
        site.create(&[], "repo");
        let depot = options.map(|options| Depot::start(&site, &format!("-d repo {options}")));
        check(&site, depot.as_ref().map_or("repo", |depot| &depot.url));
    }
}

#[test]
fn steps_give_the_package_that_publish_does() {
    on_each_kind(|site, place| {
        site.write("stage/one", "one\n");
        site.write("stage/empty", "");
        site.write("tree/two", "two\n");
        site.write("rest.p5m", format!("file empty path=empty {OWNED}\nlink path=l target=one flavor=ssl\n"));
        let printed = site.shell(&format!(
            r#"export PKG_REPO={place}
            eval "$(pkgsend open tide@1)"
            pkgsend add set name=words value=' Café "=?a?=" \ ' value=two
            pkgsend add set name=note 'value=[a]'
            pkgsend add file stage/one path=/one {OWNED}
            pkgsend include -d stage rest.p5m
            pkgsend import tree
            test -z "$(pkgrepo list -H -s repo)"
            pkgsend close"#
        ));
        assert_eq!(printed.ok(), "pkg://test/tide@1,5.11:TIME\nPUBLISHED\n");
        let actions = [
            r#"set name=words value=' Café "=?a?=" \ ' value=two"#,
            "set name=note value=[a]",
            "file stage/one path=one",
            "file stage/empty path=empty",
            "link path=l target=one flavor=ssl",
        ];
        site.write("whole.p5m", site.run("generate tree").ok().replace("file two", "file tree/two"));
        site.publish("whole", "tide@1", &[&actions[..], &[site.read("whole.p5m").trim()]].concat());
        assert_eq!(site.run("repo contents -s repo").ok(), site.run("repo contents -s whole").ok());
        site.assert_intact("repo");
        assert_eq!(site.paths_below("repo/fatpkg/trans"), [""; 0]);
    });
}

#[test]
fn a_refused_step_leaves_the_transaction_as_it_was() {
    on_each_kind(|site, place| {
        let id = site.run(&format!("send -s {place} open -n tide@1")).ok();
        let send = |words: &str| site.run_with(&[("PKG_TRANS_ID", id.trim())], &format!("send -s {place} {words}"));
        site.write("bad.p5m", format!("link path=l target=t\nfile absent path=a {OWNED}\n"));
        assert!(send("include bad.p5m").fails(1).contains("bad.p5m:2"));
        for words in ["add bogus a=b", "add dir path", "add dir path=d mode=9", "add link target=t", "add file"] {
            send(words).fails(1);
        }
        send("close --no-catalog").ok();
        assert_eq!(site.listed("repo"), "");
        site.run("repo refresh -s repo").ok();
        assert_eq!(site.actions("repo", "tide"), "set name=pkg.fmri value=pkg://test/tide@1,5.11:TIME\n");
        assert!(send("close").fails(1).contains("no such transaction"));

        let id = site.run(&format!("send -s {place} open -n tide@2")).ok();
        assert_eq!(site.run(&format!("send -s {place} close -A -t {id}")).ok(), "ABANDONED\n");
        assert_eq!(site.fmris(&[], "repo").len(), 1);
        assert!(site.run(&format!("send -s {place} close")).fails(2).contains("PKG_TRANS_ID"));
        for fmri in ["tide", "tide@x", "group-base@1"] {
            site.run(&format!("send -s {place} open {fmri}")).fails(1);
        }
    });
}

#[test]
fn append_takes_only_signatures() {
    on_each_kind(|site, place| {
        site.publish("repo", "tide@1", &[]);
        site.shell(&format!(
            r#"export PKG_REPO={place}
            eval "$(pkgsend append "$(pkgrepo list -H -F tsv -s repo | cut -f 8)")"
            pkgsend add link path=l target=t && exit 1
            pkgsend add signature algorithm=sha256 value=00 version=0
            pkgsend close"#
        ))
        .ok();
        assert!(site.actions("repo", "tide").ends_with("TIME\nsignature algorithm=sha256 value=00 version=0\n"));
    });
}

#[test]
fn an_older_depot_takes_packages_copies_and_signatures() {
    let site = Site::new();
    site.create(&[], "repo");
    let depot = Depot::start(&site, "-d repo --disable-ops manifest/1");
    site.publish(&depot.url, "tide@1", &["file data/one path=a", "license data/one license=one"]);
    site.publish(&depot.url, "tide@2", &["file data/one path=a"]);
    site.run(&format!("sign -s {} tide", depot.url)).ok();

    site.create(&[], "signed");
    site.run("repo set -s signed repository/compression=pkg5").ok();
    site.write("text", (0..9000).map(|number| format!("{}\n", number * number)).collect::<String>());
    site.publish("signed", "harbor@1", &["file text path=text"]);
    site.run("sign -s signed harbor").ok();
    assert_snapshot!(site.run(&format!("recv -s signed -d {} harbor", depot.url)), @"! Copied 1 package(s).");
    assert_eq!(site.run("repo contents -s repo harbor").ok(), site.run("repo contents -s signed").ok());
    assert_eq!(site.run("repo contents -s repo -t signature").ok().lines().count(), 3);
    site.run("repo verify -s repo").ok();
}
