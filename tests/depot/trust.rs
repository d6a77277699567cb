//! What an image accepts.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use fatpkg_test::{Site, wait_until};
use insta::assert_snapshot;
use rcgen::{BasicConstraints, CrlDistributionPoint, CustomExtension, IsCa, KeyUsagePurpose, date_time_ymd};

use crate::certificates::{Ca, Signing, expired};

fn tamper(site: &Site, name: &str, from: &str, to: &str) {
    let file = site.manifest_of(name);
    assert!(site.read(&file).contains(from));
    site.write(&file, site.read(&file).replace(from, to));
    site.run("repo rebuild -s repo").ok();
}

#[test]
fn each_policy_asks_more_than_the_one_before() {
    let site = Site::new();
    let root = Ca::root(&site, "root");
    root.signer("release", |_| ());
    root.intermediate("team", |_| ()).signer("nightly", |_| ());
    site.signed("released", &["release"]);
    site.signed("chained", &["nightly", "team"]);
    site.signed("tampered", &["release"]);
    tamper(&site, "tampered", "target=x", "target=y");
    site.publish("repo", "unsigned@1", &[]);
    site.publish("repo", "hashed@1", &[]);
    site.run("sign -s repo hashed").ok();
    site.trusting("ignore");
    let under = |policy: &str| {
        site.run(&format!("-R image set-property signature-policy {policy}")).ok();
        format!(
            "# {policy}\n{}",
            ["released", "chained", "hashed", "unsigned", "tampered"].map(|it| site.verdict(it)).concat()
        )
    };
    assert_snapshot!(["ignore", "verify", "require-signatures", "require-names team root"].map(under).concat(), @"
    # ignore
    released: accepted
    chained: accepted
    hashed: accepted
    unsigned: accepted
    tampered: accepted
    # verify
    released: accepted
    chained: accepted
    hashed: accepted
    unsigned: accepted
    tampered: its manifest was changed after `CN=release` signed it
    # require-signatures
    released: accepted
    chained: accepted
    hashed: it has no signature made with a key, and the signature policy requires one
    unsigned: it is not signed, and the signature policy requires it
    tampered: its manifest was changed after `CN=release` signed it
    # require-names team root
    released: no valid signature has the name `team`, which the signature policy requires
    chained: accepted
    hashed: it has no signature made with a key, and the signature policy requires one
    unsigned: it is not signed, and the signature policy requires it
    tampered: its manifest was changed after `CN=release` signed it
    ");

    site.run("-R image set-publisher --set-property signature-policy=ignore test").ok();
    assert_ne!(site.verdict("released"), "released: accepted\n");
    site.run("-R image set-property signature-policy ignore").ok();
    site.run("-R image set-publisher --set-property signature-policy=require-signatures test").ok();
    assert_ne!(site.verdict("unsigned"), "unsigned: accepted\n");
}

#[test]
fn a_signature_covers_the_name_and_what_this_machine_does_not_get() {
    let site = Site::new();
    Ca::root(&site, "root").signer("release", |_| ());
    let names = ["added", "renamed", "disguised", "unknown"];
    names.iter().for_each(|name| site.signed(name, &["release"]));
    tamper(&site, "added", "link ", "link path=b target=c variant.arch=sparc\nlink ");
    site.write(&site.manifest_of("renamed"), site.read(&site.manifest_of("disguised")));
    tamper(&site, "disguised", "algorithm=rsa-sha256", "algorithm=rsa-sha512");
    tamper(&site, "unknown", "version=0", "version=1");
    site.trusting("require-signatures");
    assert_snapshot!(names.map(|it| site.verdict(it)).concat(), @"
    added: its manifest was changed after `CN=release` signed it
    renamed: the manifest that was signed is that of pkg://test/disguised@1,5.11:TIME
    disguised: its manifest was changed after `CN=release` signed it
    unknown: it has no signature made with a key, and the signature policy requires one
    ");
}

#[test]
fn a_chain_must_lead_to_an_anchor_through_fit_cas() {
    let site = Site::new();
    Ca::root(&site, "root").signer("forged", |_| ());
    site.write("impostor.pem", site.read("root.pem"));
    let root = Ca::root(&site, "root");
    root.intermediate("team", |_| ()).signer("release", |_| ());
    root.intermediate("person", |it| it.is_ca = IsCa::ExplicitNoCa).signer("friend", |_| ());
    root.intermediate("lister", |it| it.key_usages = vec![KeyUsagePurpose::CrlSign]).signer("listed", |_| ());
    let last = root.intermediate("last", |it| it.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)));
    last.signer("near", |_| ());
    last.intermediate("beyond", |_| ()).signer("far", |_| ());
    let mut restriction = CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
    restriction.set_criticality(true);
    root.intermediate("limited", |it| it.custom_extensions.push(restriction)).signer("bound", |_| ());
    let cases: [(&str, &[&str]); 8] = [
        ("whole", &["release", "root", "team"]),
        ("gap", &["release"]),
        ("forged", &["forged", "impostor"]),
        ("no-ca", &["friend", "person"]),
        ("no-usage", &["listed", "lister"]),
        ("short", &["near", "last"]),
        ("long", &["far", "beyond", "last"]),
        ("restricted", &["bound", "limited"]),
    ];
    cases.iter().for_each(|(name, certificates)| site.signed_regardless(name, certificates));
    site.trusting("verify");
    assert_snapshot!(cases.map(|(name, _)| site.verdict(name)).concat(), @"
    whole: accepted
    gap: the certificate `CN=release` was issued by `CN=team`, which is neither a trust anchor nor in the signature's chain
    forged: the certificate `CN=root` is not a trust anchor
    no-ca: the certificate `CN=person` is not a CA
    no-usage: the certificate `CN=lister` may not sign certificates
    short: accepted
    long: the certificate `CN=last` allows fewer CAs below it
    restricted: the certificate `CN=limited` has the critical extension 1.2.3.4, which is not understood
    ");
}

#[test]
fn an_expired_signature_fails_until_the_package_is_signed_again() {
    let site = Site::new();
    Ca::root_with(&site, "ancient", expired).signer("heir", |_| ());
    Ca::root_with(&site, "future", |it| it.not_before = date_time_ymd(3000, 1, 1)).signer("early", |_| ());
    let root = Ca::root(&site, "root");
    root.signer("release", |_| ());
    site.signed("old", &["heir"]);
    site.signed("young", &["early"]);
    site.trusting("verify");
    site.write("image/etc/ssl/pkg/bundle.pem", site.read("ancient.pem") + &site.read("future.pem"));
    assert_snapshot!(site.verdict("old") + &site.verdict("young"), @"
    old: the certificate `CN=ancient` expired on 2001-01-01 00:00 UTC
    young: the certificate `CN=future` is not valid before 3000-01-01 00:00 UTC
    ");

    let end = jiff::Timestamp::now().as_second() + 4;
    root.signer("brief", |it| it.not_after = date_time_ymd(1970, 1, 1) + std::time::Duration::from_secs(end as u64));
    // On a machine that stalls here, it is `sign` that finds the certificate expired.
    let signed = site.run("sign -s repo -k signer.key -c brief.pem young");
    wait_until(|| jiff::Timestamp::now().as_second() > end);
    let said = if signed.status == Some(0) { site.verdict("young") } else { signed.err };
    assert!(said.contains("`CN=brief` expired on"), "{said}");

    site.run("sign -s repo -k signer.key -c release.pem old").ok();
    assert_eq!(site.verdict("old"), "old: accepted\n");
    site.run("-R image set-property signature-policy require-names heir").ok();
    assert_snapshot!(site.verdict("old"), @"
    old: no valid signature has the name `heir`, which the signature policy requires
    ");
}

#[test]
fn cas_are_approved_and_revoked_for_a_publisher_and_verify_notices() {
    let site = Site::new();
    Ca::root(&site, "root");
    Ca::root(&site, "vendor").intermediate("team", |_| ()).signer("release", |_| ());
    site.signed("app", &["release", "team"]);
    site.trusting("verify");
    assert_ne!(site.verdict("app"), "app: accepted\n");
    site.run("-R image set-publisher --approve-ca-cert vendor.pem test").ok();
    site.run("-R image install app").ok();
    site.run(&format!("-R image set-publisher --revoke-ca-cert {} test", fatpkg_test::hash(site.read("team.pem"))))
        .ok();
    assert_snapshot!(site.run("-R image verify"), @"
    PACKAGE                                                                 STATUS
    pkg://test/app                                                           ERROR
    	signature: policy
    		ERROR: the certificate `CN=team` is revoked for this publisher
    [1]
    ");
    site.run("-R image set-publisher --unset-ca-cert team.pem test").ok();
    site.run("-R image verify").ok();
}

#[test]
fn a_package_that_was_installed_before_it_was_signed_can_come_back() {
    let site = Site::new();
    Ca::root(&site, "root").signer("release", |_| ());
    site.publish("repo", "app@1", &[]);
    site.trusting("verify");
    let script = "pkg -R image install app; pkg -R image uninstall app
        pkg -R image set-property signature-policy require-signatures
        pkgsign -s repo -k signer.key -c release.pem app
        pkg -R image refresh; pkg -R image install app; pkg -R image verify";
    site.shell(script).ok();
}

#[test]
fn a_list_beside_the_anchors_revokes_if_its_issuer_signed_it() {
    let site = Site::new();
    let (impostor, root) = (Ca::root(&site, "root"), Ca::root(&site, "root"));
    root.intermediate("team", |_| ()).signer("release", |_| ());
    site.signed("app", &["release", "team"]);
    site.trusting("verify");
    let with = |list: &[u8]| {
        site.write("image/etc/ssl/pkg/root.crl", list);
        site.verdict("app")
    };
    let (forged, real) = (impostor.revoking(&["team"], 3000), root.revoking(&["team"], 2001));
    let lists: [&[u8]; 4] = [forged.der(), real.der(), &real.pem().unwrap().into_bytes(), &real.der()[..50]];
    assert_snapshot!(lists.map(with).concat(), @"
    app: it cannot be told whether the certificate `CN=team` is revoked: the list at `SITE/image/etc/ssl/pkg/root.crl` is damaged, or was not signed with the key of `CN=root`
    app: the certificate `CN=team` was revoked on 2000-01-01 00:00 UTC
    app: the certificate `CN=team` was revoked on 2000-01-01 00:00 UTC
    app: among the trust anchors, cannot use `SITE/image/etc/ssl/pkg/root.crl`: it holds no revocation list or certificate
    ");
}

#[test]
fn lists_are_downloaded_only_if_asked_for_and_only_for_trusted_chains() {
    let (listener, list) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new((Vec::<u8>::new(), 0))));
    let (url, served) = (format!("http://{}/root.crl", listener.local_addr().unwrap()), Arc::clone(&list));
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let (body, requests) = &mut *served.lock().unwrap();
            *requests += 1;
            let status = if body.is_empty() { "404 Not Found" } else { "200 OK" };
            let head = format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
            stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        }
    });
    let site = Site::new();
    let (root, stranger) = (Ca::root(&site, "root"), Ca::root(&site, "stranger"));
    for (ca, name) in [(&root, "release"), (&stranger, "outsider")] {
        ca.signer(name, |it| it.crl_distribution_points = vec![CrlDistributionPoint { uris: vec![url.clone()] }]);
    }
    site.signed("app", &["release"]);
    site.signed("alien", &["outsider", "stranger"]);
    site.trusting("verify");
    assert_eq!(site.verdict("app"), "app: accepted\n");
    site.run("-R image set-property check-certificate-revocation true").ok();
    assert_ne!(site.verdict("alien"), "alien: accepted\n");
    assert_eq!(list.lock().unwrap().1, 0);

    let lists = [
        root.revoking(&["other"], 3000),
        root.revoking(&["release"], 3000),
        root.revoking(&[], 2001),
        stranger.revoking(&[], 3000),
    ];
    let with = |body: Vec<u8>| {
        list.lock().unwrap().0 = body;
        site.verdict("app").replace(&url, "URL")
    };
    assert_snapshot!(lists.iter().map(|it| it.der().to_vec()).chain([Vec::new()]).map(with).collect::<String>(), @"
    app: accepted
    app: the certificate `CN=release` was revoked on 2000-01-01 00:00 UTC
    app: it cannot be told whether the certificate `CN=release` is revoked: the list at `URL` is out of date
    app: it cannot be told whether the certificate `CN=release` is revoked: `URL` is not a revocation list from `CN=root`
    app: it cannot be told whether the certificate `CN=release` is revoked: cannot fetch `URL`: the server answered 404 Not Found
    ");
}
