//! `serve`'s command line and configuration file.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;

#[test]
fn what_cannot_be_served_is_refused_with_the_reason() {
    let site = Site::new();
    site.publish("repo", "app@1", &[]);
    site.write("short", "secret\n");
    site.write("typo.cfg", "[pkg]\nport = 0\nreadnly = true\n");
    let said = |arguments| site.run(&format!("serve -p 0 {arguments}")).to_string();
    let all = [
        "",
        "-d absent --readonly",
        "-d .",
        "-d http://127.0.0.1:1",
        "-d repo --token-file short",
        "-d repo --ssl-cert-file short",
        "-d repo --ssl-cert-file short --ssl-key-file short",
        "-d repo --cfg typo.cfg",
    ];
    assert_snapshot!(all.map(said).concat(), @"
    ! fatpkg: name the repository to serve with -d, or in PKG_REPO
    [2]
    ! fatpkg: there is no repository at `SITE/absent`
    !   help: `fatpkg repo create` makes one
    [1]
    ! fatpkg: there is no repository at `SITE`
    !   help: `fatpkg repo create` makes one
    [1]
    ! fatpkg: a depot serves a directory, an archive or a bucket; `fatpkg recv --clone` copies another depot
    [2]
    ! fatpkg: `short` must hold one word of 16 or more ASCII characters
    !   help: `openssl rand -hex 32` makes one
    [1]
    ! fatpkg: TLS needs both --ssl-cert-file and --ssl-key-file
    [2]
    ! fatpkg: cannot use `short` for TLS: it holds no PEM private key, or an encrypted one; `openssl pkey` decrypts a key
    [1]
    ! fatpkg: typo.cfg:3:1: a depot has no setting `readnly`; did you mean `readonly`?
    [1]
    ");
    assert!(!site.path("absent").exists());
    let taken = Depot::start(&site, "-d repo");
    let port = taken.url.rsplit(':').next().unwrap();
    assert!(
        site.run(&format!("serve -d repo -p {port}")).fails(1).contains(&format!("cannot listen on 127.0.0.1:{port}"))
    );
}

#[test]
fn settings_come_from_a_file_as_pkg5_writes_it() {
    let site = Site::new();
    site.publish("repo", "app@1", &[]);
    let settings =
        "inst_root = repo\r\naddress = ['127.0.0.1']\r\nport = 1\r\nreadonly = True\r\ndisable_ops = ['info', 'p5i/0']";
    site.write(
        "depot.cfg",
        format!("[pkg]\r\n{settings}\r\nssl_dialog = builtin\r\nproxy_base =\r\n[pkg_bui]\r\nfeed_name = x\r\n"),
    );
    let depot = Depot::start(&site, "--cfg depot.cfg");
    assert_eq!(["/status/0", "/info/0/app", "/open/0/app@2"].map(|path| depot.get(path).status), [200, 404, 403]);
}

#[test]
fn the_catalog_can_be_brought_up_to_date_first() {
    let site = Site::new();
    site.publish("repo", "app@1", &[]);
    let script = "echo 'set name=pkg.fmri value=late@1' | pkgsend -s repo publish --no-catalog >/dev/null
        pkg.depotd -d repo --add-content --exit-ready --content-root /nowhere --sort-file-max-size 1
        pkgrepo list -s repo -H -F tsv | cut -f 2";
    assert_eq!(site.shell(script).ok(), "app\nlate\n");
}

#[test]
fn an_archive_is_served_read_only() {
    let site = Site::new();
    site.publish("repo", "app@1", &["file data/one path=one"]);
    site.run("recv -s repo -a -d app.p5p app").ok();
    let depot = Depot::start(&site, "-d app.p5p");
    site.shell(&format!("pkg image-create -F -p {} image; pkg -R image install app", depot.url)).ok();
    assert_eq!((site.read("image/one"), depot.get("/open/0/app@2").status), ("one\n".into(), 403));
}

#[test]
fn the_banner_says_who_may_publish() {
    let site = Site::new();
    site.publish("repo", "app@1", &[]);
    site.write("token", "0123456789abcdef0123\n");
    let script = r#"for flags in '' '--token-file token' '--token-file token --readonly'; do
        coproc exec fatpkg serve -p 0 -d repo $flags 2>&1
        read -r banner <&"${COPROC[0]}"; echo "(${banner#*(}"
        kill "$COPROC_PID"; wait
    done"#;
    assert_eq!(site.shell(script).ok(), "(open for publishing)\n(publishing needs the depot's token)\n(read-only)\n");
}
