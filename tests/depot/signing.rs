//! `fatpkg sign`.

use fatpkg_test::{Depot, Site};
use insta::assert_snapshot;
use rcgen::KeyUsagePurpose;

use crate::certificates::{Ca, Signing, expired};
use crate::pages::showcase;

const SIGN: &str = "sign -k signer.key -c release.pem";

fn ready() -> Site {
    let site = Site::new();
    Ca::root(&site, "root").signer("release", |_| ());
    for fmri in ["web/app@1", "web/app@2", "lib/app@1"] {
        site.publish("repo", fmri, &[]);
    }
    site
}

#[test]
fn every_matching_version_is_signed_once() {
    let site = ready();
    let before = site.paths_below("repo");
    assert_snapshot!(site.run(&format!("{SIGN} -s repo -n web/app@latest")), @"
    Would sign pkg://test/web/app@2:TIME
    ");
    assert_snapshot!(site.run(&format!("{SIGN} -s repo web/app absent")), @"
    ! fatpkg: no package matches `absent`
    [1]
    ");
    assert_snapshot!(site.run(&format!("{SIGN} -s repo app")), @"
    ! fatpkg: `app` matches several packages; name one of lib/app, web/app
    [1]
    ");
    assert_eq!(site.paths_below("repo"), before);
    site.run(&format!("{SIGN} -s repo web/app@1")).ok();
    assert_snapshot!(site.run(&format!("{SIGN} -s repo 'web/*'")), @"
    Signed pkg://test/web/app@2:TIME
    ! pkg://test/web/app@1:TIME has this signature already
    ");
    assert_eq!(site.read(&site.manifest_of("web%2Fapp")).matches("\nsignature ").count(), 1);
}

/// The value is what pkg5's pkgsign gives for this manifest.
#[test]
fn the_signed_text_is_pkg5s() {
    let site = Site::new();
    site.publish("repo", "other@1", &[]);
    let manifest = r#"set name=pkg.fmri value=pkg://test/odd@1,5.11:20200101T000000Z
set name=odd value=z value="it's \"x\" é" value=$(a) value="" value='a "b"' value=Z value=é
set name=authority value=x
link path=/b target=x opensolaris.zone=global
link path=a target="x y" variant.arch=sparc facet.doc=true
"#;
    site.write("repo/publisher/test/pkg/odd/1%2C5.11%3A20200101T000000Z", manifest);
    site.run("repo refresh -s repo").ok();
    site.run("sign -s repo odd").ok();
    let signed = site.read(&site.manifest_of("odd"));
    assert_eq!(
        signed.strip_prefix(manifest).unwrap(),
        "signature algorithm=sha256 value=60a3e412de617c1d33e2e44cf7b063cb4bba4e17a3d0f60daaf21f5e99259684 version=0\n"
    );
}

#[test]
fn unfit_keys_and_certificates_are_refused_by_name() {
    let site = ready();
    let root = Ca::root(&site, "root");
    root.signer("old", expired);
    root.signer("server", |it| it.key_usages = vec![KeyUsagePurpose::KeyEncipherment]);
    site.write("curve.key", rcgen::KeyPair::generate().unwrap().serialize_pem());
    site.write("locked.key", site.read("signer.key").replace("PRIVATE", "ENCRYPTED PRIVATE"));
    site.write("cut.pem", &site.read("release.pem")[..300]);
    let said = |arguments| site.run(&format!("sign -s repo {arguments} lib/app")).to_string();
    let all = [
        "-k signer.key -c old.pem",
        "-k signer.key -c server.pem",
        "-k signer.key -c root.pem",
        "-k signer.key -c cut.pem",
        "-k signer.key -c signer.key",
        "-k release.pem -c release.pem",
        "-k curve.key -c release.pem",
        "-k locked.key -c release.pem",
        "-k signer.key -c release.pem -a sha256",
        "-a rsa-sha512",
    ];
    assert_snapshot!(all.map(said).concat(), @"
    ! fatpkg: cannot use `old.pem`: the certificate `CN=old` expired on 2001-01-01 00:00 UTC
    [1]
    ! fatpkg: cannot use `server.pem`: the key usage of the certificate `CN=server` does not allow signing
    [1]
    ! fatpkg: cannot use `root.pem`: it is not the certificate of the key in `signer.key`
    [1]
    ! fatpkg: cannot use `cut.pem`: a PEM section is cut short or is not base 64
    [1]
    ! fatpkg: cannot use `signer.key`: it holds no certificate
    [1]
    ! fatpkg: cannot use `release.pem`: it holds no private key
    [1]
    ! fatpkg: cannot use `curve.key`: it is not an RSA key of 2048 to 8192 bits
    [1]
    ! fatpkg: cannot use `locked.key`: the key is encrypted; give it as -k <(openssl pkey -in FILE)
    [1]
    ! fatpkg: sha256 uses no key; rsa-sha256 does
    [2]
    ! fatpkg: rsa-sha512 needs a key and its certificate, with -k and -c
    [2]
    ");
}

#[test]
fn files_as_editors_save_them_give_the_same_signature() {
    let site = ready();
    site.run(&format!("{SIGN} -s repo lib/app")).ok();
    for name in ["signer.key", "release.pem"] {
        let text = format!("\u{feff}{}", site.read(name).replace('\n', " \r\n\t"));
        site.write(name, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    }
    assert!(site.run(&format!("{SIGN} -s repo lib/app")).err.contains("has this signature already"));
}

#[test]
fn a_manifest_that_differs_from_the_catalog_is_not_signed() {
    let site = ready();
    let file = site.manifest_of("lib%2Fapp");
    site.write(&file, site.read(&file) + "link path=planted target=x\n");
    assert!(
        site.run(&format!("{SIGN} -s repo '*'")).fails(3).contains("does not have the hash that the catalog gives")
    );
    assert!(!site.read(&file).contains("signature"));
}

#[test]
fn a_crash_leaves_all_signed_or_none() {
    for passes in 0.. {
        let site = ready();
        let ran = site.crash("sign -s repo '*'", "repo-step", passes);
        site.run("repo verify -s repo").ok();
        let manifests = site.paths_below("repo/publisher/test/pkg");
        let signed = manifests.iter().filter(|it| site.read(it).contains("signature")).count();
        assert_eq!((manifests.len(), signed), (3, if passes == 0 { 0 } else { 3 }), "after {passes} steps");
        if ran.status.is_some() {
            assert!(passes > 4);
            break;
        }
    }
}

#[test]
fn a_fat_package_signed_on_a_depot_is_trusted_on_every_variant_and_flavor() {
    let site = showcase();
    Ca::root(&site, "root").intermediate("team", |_| ()).signer("release", |_| ());
    let depot = Depot::start(&site, "-d repo");
    let machines = [
        ("i386", "ssl", 305_000),
        ("i386", "!ssl", 210_000),
        ("aarch64", "ssl", 285_000),
        ("aarch64", "!ssl", 190_000),
    ];
    for (architecture, flavor, _) in machines {
        let settings = format!(
            "--variant arch={architecture} --flavor '{flavor}' --set-property signature-policy=require-signatures"
        );
        site.run(&format!("image-create -F -p {} {settings} image-{architecture}{flavor}", depot.url)).ok();
    }
    site.run(&format!("{SIGN} -i team.pem -a rsa-sha384 -s {} harbor tls", depot.url)).ok();
    for (architecture, flavor, size) in machines {
        let image = format!("image-{architecture}{flavor}");
        site.run(&format!("-R {image} set-publisher --approve-ca-cert root.pem test")).ok();
        site.run(&format!("-R {image} install harbor")).ok();
        assert_eq!(site.read(&format!("{image}/usr/bin/harbor")).len(), size);
    }
    drop(depot);
    site.run("-R image-i386ssl verify").ok();
}

#[test]
fn a_copy_keeps_signatures_and_a_merge_says_that_it_drops_them() {
    let site = Site::new();
    Ca::root(&site, "root").intermediate("team", |_| ()).signer("release", |_| ());
    site.signed("app", &["release", "team"]);
    site.write("anchors/root.pem", site.read("root.pem"));
    let depot = Depot::start(&site, "-d copy");
    site.run(&format!("recv -s repo -d {} app", depot.url)).ok();
    assert_snapshot!(site.run("repo verify -s copy"), @"
    ERROR: pkg://test/app@1,5.11:TIME: bad signature: the certificate `CN=team` was issued by `CN=root`, which is neither a trust anchor nor in the signature's chain
    [1]
    ");
    site.shell("pkgrepo set -s copy repository/trust-anchor-directory=$PWD/anchors; pkgrepo verify -s copy").ok();
    assert_snapshot!(site.shell("pkgrepo create fat; pkgmerge -d fat -s arch=i386,repo -s arch=sparc,copy"), @"
    ! pkgmerge: warning: app@1: its builds' signatures do not hold for the fat package and are dropped; sign it again
    ");
}
