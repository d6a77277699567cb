//! Certificates' purposes and revocation lists.

use fatpkg_test::{Site, hash};
use rcgen::ExtendedKeyUsagePurpose::{Any, CodeSigning, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, CrlDistributionPoint, CrlIssuingDistributionPoint, CrlScope, CustomExtension,
    DnType, GeneralSubtree, IsCa, NameConstraints, SanType,
};

use crate::certificates::{Ca, Signing, der, directory_name, entry, extension};

const ACCEPTED: &str = "accepted";
const REVOKED: &str = "was revoked on 2000-01-01";
const PARTIAL: &str = "covers only some certificates, reasons or changes";

#[track_caller]
fn assert_verdict(site: &Site, name: &str, expected: &str) {
    let verdict = site.verdict(name);
    assert!(verdict.contains(expected), "expected `{expected}`, and got {verdict}");
}

/// Adds the extension 2.5.29.`number`, which is not critical.
fn with_extension(number: u64, value: Vec<u8>) -> impl FnOnce(&mut CertificateParams) {
    move |it| it.custom_extensions.push(CustomExtension::from_oid_content(&[2, 5, 29, number], value))
}

/// `sign` and an image give each chain the same verdict.
fn assert_chains(site: &Site, cases: &[(&[&str], &str)]) {
    for (chain, _) in cases {
        site.signed_regardless(chain[0], chain);
    }
    site.trusting("require-signatures");
    for (chain, expected) in cases {
        assert_verdict(site, chain[0], expected);
        let ran = site.run(&format!("sign -n -s repo -k signer.key -c {}.pem blank", chain.join(".pem -i ")));
        let said = if ran.status == Some(0) { ACCEPTED } else { &ran.err };
        assert!(said.contains(expected), "{chain:?}: {ran}");
    }
}

fn with_blank_package() -> Site {
    let site = Site::new();
    site.publish("repo", "blank@1", &[]);
    site
}

#[test]
fn every_certificate_of_a_chain_must_be_for_code() {
    let site = with_blank_package();
    let root = Ca::root(&site, "root");
    root.signer("www", |it| it.extended_key_usages = vec![ServerAuth]);
    root.signer("both", |it| it.extended_key_usages = vec![ServerAuth, CodeSigning]);
    root.intermediate("open", |it| it.extended_key_usages = vec![Any]).signer("free", |_| ());
    let web = root.intermediate("web", |it| it.extended_key_usages = vec![ServerAuth]);
    web.intermediate("inner", |_| ()).signer("deep", |it| it.extended_key_usages = vec![CodeSigning]);
    root.signer("garbled", with_extension(37, vec![5, 0]));
    root.signer("twice", with_extension(15, vec![3, 2, 5, 0x20]));
    root.intermediate("strict", with_extension(36, vec![0x30, 3, 0x80, 1, 0])).signer("lax", |_| ());
    assert_chains(
        &site,
        &[
            (&["www"], "`CN=www` is not for code signing"),
            (&["both"], ACCEPTED),
            (&["free", "open"], ACCEPTED),
            (&["deep", "inner", "web"], "`CN=web` is not for code signing"),
            (&["garbled"], "has the malformed extension 2.5.29.37"),
            (&["twice"], "has an extension twice"),
            (&["lax", "strict"], "requires certificate policies"),
        ],
    );
}

#[test]
fn name_constraints_bind_all_below_a_ca() {
    let site = with_blank_package();
    let root = Ca::root(&site, "root");
    let host = |name: &str| vec![SanType::DnsName(name.try_into().unwrap())];
    let hosts = root.intermediate("hosts", |it| {
        it.name_constraints = Some(NameConstraints {
            permitted_subtrees: vec![GeneralSubtree::DnsName("example.org".into())],
            excluded_subtrees: vec![GeneralSubtree::DnsName("lab.example.org".into())],
        });
    });
    hosts.signer("inside", |it| it.subject_alt_names = host("build.example.org"));
    hosts.signer("excluded", |it| it.subject_alt_names = host("a.lab.example.org"));
    hosts.intermediate("middle", |_| ()).signer("example.com", |_| ());
    let only_team = der(0x30, &[&der(0xa0, &[&der(0x30, &[&der(0xa4, &[&directory_name("TEAM")])])])]);
    let people = root.intermediate("people", with_extension(30, only_team));
    people.signer("team", |it| it.distinguished_name.push(DnType::OrganizationalUnitName, "release"));
    people.signer("stranger", |_| ());
    root.intermediate("unread", with_extension(30, vec![0x30, 4, 0xa1, 2, 5, 0])).signer("lucky", |_| ());
    assert_chains(
        &site,
        &[
            (&["inside", "hosts"], ACCEPTED),
            (&["excluded", "hosts"], "name constraints that `CN=excluded` does not meet"),
            (&["example.com", "middle", "hosts"], "name constraints that `CN=example.com` does not meet"),
            (&["team", "people"], ACCEPTED),
            (&["stranger", "people"], "name constraints that `CN=stranger` does not meet"),
            (&["lucky", "unread"], "has the malformed extension 2.5.29.30"),
        ],
    );
}

#[test]
fn an_anchor_is_held_to_its_own_extensions() {
    let site = Site::new();
    Ca::root_with(&site, "web", |it| it.extended_key_usages = vec![ServerAuth]).signer("a", |_| ());
    Ca::root_with(&site, "person", |it| (it.is_ca, it.key_usages) = (IsCa::NoCa, vec![])).signer("b", |_| ());
    // A CA's next key does not lengthen the path.
    let root = Ca::root_with(&site, "root", |it| it.is_ca = IsCa::Ca(BasicConstraints::Constrained(0)));
    root.intermediate("next", |it| it.distinguished_name.push(DnType::CommonName, "root")).signer("c", |_| ());
    site.signed("a", &["a"]);
    site.signed("b", &["b"]);
    site.signed("c", &["c", "next"]);
    site.trusting("verify");
    site.run("-R image set-publisher --approve-ca-cert web.pem --approve-ca-cert person.pem test").ok();
    assert_verdict(&site, "a", "`CN=web` is not for code signing");
    assert_verdict(&site, "b", "`CN=person` is not a CA");
    assert_verdict(&site, "c", ACCEPTED);
}

#[test]
fn a_list_is_never_passed_over() {
    let site = Site::new();
    let (other, root) = (Ca::root(&site, "other"), Ca::root(&site, "root"));
    let url = format!("file://{}", site.path("absent.crl").display());
    let point = |url: &str| CrlDistributionPoint { uris: vec![url.to_owned()] };
    root.signer("release", |it| it.crl_distribution_points = vec![point(&url)]);
    site.signed("app", &["release"]);
    site.trusting("verify");

    let scoped = |names: &[&str], url: &str, scope| {
        let scope = Some(CrlIssuingDistributionPoint { distribution_point: point(url), scope });
        root.revoking_with(names, |list| list.issuing_distribution_point = scope).der().to_vec()
    };
    let list = |entries: &[Vec<u8>], extensions: &[Vec<u8>]| root.list_of("root", entries, extensions);
    let reasons = |bits: &[u8]| list(&[], &[extension(28, &der(0x30, &[&der(0x83, &[bits])]))]);
    let issued_by = |ca: &str| Some(extension(29, &der(0x30, &[&der(0xa4, &[&directory_name(ca)])])));
    let (delta, indirect) = ([extension(27, &[2, 1, 1])], [extension(28, &[0x30, 3, 0x84, 1, 0xff])]);
    let (whole, stale) = (list(&[], &[]), root.revoking(&[], 2001).der().to_vec());
    let mut damaged = whole.clone();
    *damaged.last_mut().unwrap() ^= 1;
    let mut sha224 = whole.clone();
    let algorithm = sha224.windows(4).rposition(|it| it == [0x3d, 4, 3, 3]).unwrap();
    sha224[algorithm + 3] = 1;
    let headless = root.revoking(&["release"], 3000).pem().unwrap().replacen("-----BEGIN", "----BEGIN", 1);

    let cases = [
        (vec![whole.clone(), other.revoking(&["release"], 2001).der().to_vec()], ACCEPTED),
        (vec![root.list_of(" ROOT", &[entry("release", None)], &[])], REVOKED),
        (vec![stale.clone()], "is out of date"),
        (vec![stale, whole.clone()], ACCEPTED),
        (vec![damaged, whole.clone()], "is damaged"),
        (vec![sha224, whole.clone()], "an algorithm that cannot be checked"),
        (vec![whole[..40].to_vec()], "holds no revocation list"),
        (vec![[whole.clone(), whole.clone()].concat()], "holds no revocation list"),
        (vec![(site.read("other.pem") + &headless).into_bytes()], "a revocation list in it is malformed"),
        (vec![list(&[], &[extension(99, &[5, 0])])], "2.5.29.99, which is not understood"),
        (vec![list(&[entry("x", Some(extension(99, &[5, 0])))], &[])], "2.5.29.99, which is not understood"),
        (vec![list(&[entry("release", None)], &[extension(99, &[5, 0])])], REVOKED),
        (vec![scoped(&[], &url, Some(CrlScope::UserCertsOnly))], ACCEPTED),
        (vec![scoped(&[], &url, Some(CrlScope::CaCertsOnly))], PARTIAL),
        (vec![scoped(&[], "file:///elsewhere", None)], PARTIAL),
        (vec![scoped(&["release"], "file:///elsewhere", Some(CrlScope::CaCertsOnly)), whole.clone()], REVOKED),
        (vec![reasons(&[6, 0x40])], PARTIAL),
        (vec![reasons(&[6, 0x40]), reasons(&[7, 0x3f, 0x80])], ACCEPTED),
        (vec![list(&[], &delta)], PARTIAL),
        (vec![list(&[entry("release", Some(extension(21, &[0x0a, 1, 8])))], &delta), whole.clone()], ACCEPTED),
        (vec![list(&[entry("release", None)], &delta), whole], REVOKED),
        (vec![list(&[entry("x", issued_by("other")), entry("release", None)], &indirect)], ACCEPTED),
        (vec![other.list_of("other", &[entry("x", issued_by("root")), entry("release", None)], &indirect)], REVOKED),
    ];
    for (number, (lists, expected)) in cases.into_iter().enumerate() {
        _ = std::fs::remove_file(site.path("image/etc/ssl/pkg/1.der"));
        for (position, list) in lists.iter().enumerate() {
            site.write(&format!("image/etc/ssl/pkg/{position}.der"), list);
        }
        let verdict = site.verdict("app");
        assert!(verdict.contains(expected), "case {number}: {verdict}");
    }

    // A list of part of the CA's certificates does not stand in for the one that cannot be fetched.
    site.write("image/etc/ssl/pkg/0.der", scoped(&[], &url, Some(CrlScope::CaCertsOnly)));
    site.run("-R image set-property check-certificate-revocation true").ok();
    assert_verdict(&site, "app", "cannot be fetched");
    site.write("absent.crl", root.revoking(&[], 3000).der());
    assert_verdict(&site, "app", ACCEPTED);
    std::os::unix::fs::symlink("/unmounted/root.crl", site.path("image/etc/ssl/pkg/root.crl")).unwrap();
    assert_verdict(&site, "app", "root.crl`: it holds no revocation list");
}

#[test]
fn a_ca_among_the_anchors_can_be_revoked() {
    let site = Site::new();
    let root = Ca::root(&site, "root");
    root.intermediate("team", |_| ()).signer("release", |_| ());
    site.signed("app", &["release"]);
    site.trusting("verify");
    site.run("-R image set-publisher --approve-ca-cert team.pem test").ok();
    assert_verdict(&site, "app", ACCEPTED);
    site.run("-R image set-publisher --revoke-ca-cert root.pem test").ok();
    assert_verdict(&site, "app", "`CN=root` is revoked for this publisher");
    site.run("-R image set-publisher --unset-ca-cert root.pem test").ok();
    site.write("image/etc/ssl/pkg/root.crl", root.revoking(&["team"], 3000).der());
    assert_verdict(&site, "app", REVOKED);
    std::fs::remove_file(site.path("image/etc/ssl/pkg/root.pem")).unwrap();
    assert_verdict(&site, "app", REVOKED);
    site.write("image/etc/ssl/pkg/root.crl", root.revoking(&[], 3000).der());
    assert_verdict(&site, "app", "cannot be checked without the certificate of `CN=root`");
}

#[test]
fn a_certificate_is_revoked_by_its_fingerprint_too() {
    let site = Site::new();
    Ca::root(&site, "root").signer("release", |_| ());
    site.signed("app", &["release"]);
    site.trusting("verify");
    site.shell("grep -v -- ----- release.pem | base64 -d > release.der").ok();
    let fingerprint = hash(std::fs::read(site.path("release.der")).unwrap());
    site.run(&format!("-R image set-publisher --revoke-ca-cert {fingerprint} test")).ok();
    assert_verdict(&site, "app", "`CN=release` is revoked for this publisher");
}
