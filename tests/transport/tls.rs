//! HTTPS: CA certificates, client certificates, and tunnels.

use fatpkg_test::{Depot, Relay, Site};
use insta::assert_snapshot;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

/// Writes `CA.pem`, and `NAME.pem` with `NAME.key` for each certificate that it issues.
fn issue(site: &Site, ca: &str, names: &[&str]) {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(rcgen::DnType::CommonName, ca);
    let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    site.write(&format!("{ca}.pem"), issuer.pem());
    for name in names {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &issuer).unwrap();
        site.write(&format!("{name}.pem"), certificate.pem());
        site.write(&format!("{name}.key"), key.serialize_pem());
    }
}

fn secure_depot() -> (Site, Depot) {
    let site = Site::new();
    site.sample("served");
    issue(&site, "ca", &["server", "builder"]);
    issue(&site, "stranger", &[]);
    let depot = Depot::start(
        &site,
        "-d served --ssl-cert-file server.pem --ssl-key-file server.key --ssl-client-ca-file ca.pem",
    );
    (site, depot)
}

#[test]
fn the_server_must_have_a_certificate_from_a_trusted_ca() {
    let (site, depot) = secure_depot();
    let list = |variables, options: &str| site.run_with(variables, &format!("repo list -s {} {options}", depot.url));
    site.write("saved.pem", format!("\u{feff}{}", site.read("ca.pem").replace('\n', " \r\n")));
    site.write("trusted/ca.crt", site.read("ca.pem"));
    site.write("trusted/README", "notes");
    for options in ["--ca-file ca.pem", "--ca-file saved.pem", "--ca-file trusted"] {
        list(&[], options).ok();
    }
    list(&[("FATPKG_CA_FILE", "ca.pem")], "").ok();
    list(&[("SSL_CERT_FILE", "ca.pem")], "").ok();
    let refused = ["", "--ca-file stranger.pem", "--ca-file server.key", "--ca-file absent"];
    assert_snapshot!(refused.map(|options| list(&[], options).fails(1)).concat(), @r#"
    fatpkg: cannot fetch `https://HOST/versions/0/`: the server's certificate is not from a trusted CA; a CA file can name one
    fatpkg: cannot fetch `https://HOST/versions/0/`: the server's certificate is not from a trusted CA; a CA file can name one
    fatpkg: cannot use `server.key`: it holds no PEM certificate
    fatpkg: cannot use `absent`: No such file or directory (os error 2)
    "#);
}

#[test]
fn a_client_certificate_allows_publishing() {
    let (site, depot) = secure_depot();
    let publish =
        |options| site.run_with(&[], &format!("publish -s {} -d . manifest.p5m --ca-file ca.pem {options}", depot.url));
    site.write("both.pem", site.read("builder.key") + &site.read("builder.pem"));
    publish("--cert builder.pem --key builder.key").ok();
    publish("--cert both.pem").ok();
    let refused = ["", "--cert builder.pem", "--key builder.key", "--cert builder.pem --key server.key"];
    insta::with_settings!({filters => vec![("open/0/[^`]*", "open/0/FMRI")]}, {
        assert_snapshot!(refused.map(|options| publish(options).fails(1)).concat(), @r#"
        fatpkg: the depot `https://HOST/` asks who is publishing
          help: put the depot's token in FATPKG_TOKEN, or present a client certificate with --cert and --key
        fatpkg: cannot use `builder.pem`: it holds no unencrypted PEM private key
        fatpkg: cannot use `builder.key`: a client key needs its certificate too
        fatpkg: cannot use `server.key`: it is not a key for `builder.pem` (keys may not be consistent: KeyMismatch)
        "#);
    });
    assert_eq!(site.fmris(&[], "served").len(), 3);
}

#[test]
fn joined_files_keep_every_certificate_however_each_was_saved() {
    let site = Site::new();
    site.sample("served");
    issue(&site, "ca", &["server", "builder"]);
    issue(&site, "stranger", &[]);
    let join = |name, parts: [&str; 2]| {
        let [first, second] = parts.map(|part| format!("\u{feff}{}", site.read(part)));
        site.write(name, [first.as_bytes(), b"subject=Caf\xe9\n", second.as_bytes()].concat());
    };
    join("cas.pem", ["stranger.pem", "ca.pem"]);
    join("depot.pem", ["server.pem", "server.key"]);
    join("client.pem", ["builder.key", "builder.pem"]);
    let tls = "--ssl-cert-file depot.pem --ssl-key-file depot.pem --ssl-client-ca-file cas.pem";
    let depot = Depot::start(&site, &format!("-d served {tls}"));
    let access = "--ca-file cas.pem --cert client.pem";
    site.run_with(&[], &format!("publish -s {} -d . manifest.p5m {access}", depot.url)).ok();
    assert_eq!(site.fmris(&[], "served").len(), 2);
}

#[test]
fn an_endless_certificate_file_is_refused() {
    let (site, depot) = secure_depot();
    let client = format!("repo list -s {} --ca-file /dev/zero", depot.url);
    for command in [&client, "serve -d served -p 0 --ssl-cert-file /dev/zero --ssl-key-file /dev/zero"] {
        assert_eq!(site.run(command).fails(1), "fatpkg: cannot use `/dev/zero`: it is larger than 32 MiB\n");
    }
}

#[test]
fn https_goes_through_a_proxy_in_a_tunnel() {
    let (site, depot) = secure_depot();
    let proxy = Relay::to(&depot.url);
    site.run_with(&[("https_proxy", &proxy.url)], &format!("repo verify -s {} --ca-file ca.pem", depot.url)).ok();
    assert!(!proxy.requests("CONNECT 127.0.0.1:").is_empty());
}

#[test]
fn a_server_that_is_its_own_ca_is_told_how_to_do_better() {
    let site = Site::new();
    let (mut parameters, key) = (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
    site.write("own.key", key.serialize_pem());
    site.write("plain.pem", parameters.self_signed(&key).unwrap().pem());
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    site.write("self-signed-ca.pem", parameters.self_signed(&key).unwrap().pem());
    let info = |file: &str| {
        let depot = Depot::start(&site, &format!("-d served --ssl-cert-file {file} --ssl-key-file own.key"));
        site.run(&format!("repo info -s {} --ca-file {file}", depot.url))
    };
    info("plain.pem").ok();
    assert!(info("self-signed-ca.pem").fails(1).contains("basicConstraints=CA:false"));
}
