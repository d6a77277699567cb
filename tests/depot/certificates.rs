//! Certificates and revocation lists for the tests of signing.

use std::sync::LazyLock;

use fatpkg_test::{Site, hash};

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DistinguishedName, DnType,
    IsCa, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SerialNumber, SigningKey, date_time_ymd,
};

/// Making an RSA key is slow, so all signers share one.
static KEY: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());

pub(crate) struct Ca<'s> {
    site: &'s Site,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

fn named(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(SerialNumber::from_slice(name.as_bytes()));
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    parameters
}

pub(crate) fn expired(parameters: &mut CertificateParams) {
    parameters.not_after = date_time_ymd(2001, 1, 1);
}

/// Each certificate is written to `NAME.pem`.
impl<'s> Ca<'s> {
    pub(crate) fn root(site: &'s Site, name: &str) -> Self {
        Self::root_with(site, name, |_| ())
    }

    pub(crate) fn root_with(site: &'s Site, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = named(name);
        change(&mut parameters);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        site.write(&format!("{name}.pem"), issuer.pem());
        Self { site, issuer }
    }

    pub(crate) fn intermediate(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = named(name);
        change(&mut parameters);
        let issuer = CertifiedIssuer::signed_by(parameters, KeyPair::generate().unwrap(), &self.issuer).unwrap();
        self.site.write(&format!("{name}.pem"), issuer.pem());
        Self { site: self.site, issuer }
    }

    /// A certificate for the key in `signer.key`.
    pub(crate) fn signer(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) {
        let mut parameters = named(name);
        (parameters.is_ca, parameters.key_usages) = (IsCa::ExplicitNoCa, vec![KeyUsagePurpose::DigitalSignature]);
        change(&mut parameters);
        self.site.write(&format!("{name}.pem"), parameters.signed_by(&*KEY, &self.issuer).unwrap().pem());
        self.site.write("signer.key", KEY.serialize_pem());
    }

    /// A list that revokes the certificates with these names, and is good until the start of a year.
    pub(crate) fn revoking(&self, names: &[&str], until: i32) -> rcgen::CertificateRevocationList {
        self.revoking_with(names, |list| list.next_update = date_time_ymd(until, 1, 1))
    }

    pub(crate) fn revoking_with(
        &self,
        names: &[&str],
        change: impl FnOnce(&mut CertificateRevocationListParams),
    ) -> rcgen::CertificateRevocationList {
        let entry = |name: &&str| RevokedCertParams {
            serial_number: SerialNumber::from_slice(name.as_bytes()),
            revocation_time: date_time_ymd(2000, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let mut list = CertificateRevocationListParams {
            this_update: date_time_ymd(2000, 1, 1),
            next_update: date_time_ymd(3000, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: names.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        change(&mut list);
        list.signed_by(&self.issuer).unwrap()
    }

    /// A current list from the CA called `name`, with entries and extensions that rcgen cannot write.
    pub(crate) fn list_of(&self, name: &str, entries: &[Vec<u8>], extensions: &[Vec<u8>]) -> Vec<u8> {
        let ecdsa_with_sha384 = der(0x30, &[&der(6, &[&[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 3]])]);
        let mut fields = vec![der(2, &[&[1]]), ecdsa_with_sha384.clone(), directory_name(name), year_2000()];
        if !entries.is_empty() {
            fields.push(der(0x30, &[&entries.concat()]));
        }
        if !extensions.is_empty() {
            fields.push(der(0xa0, &[&der(0x30, &[&extensions.concat()])]));
        }
        let signed = der(0x30, &[&fields.concat()]);
        let signature = self.issuer.key().sign(&signed).unwrap();
        der(0x30, &[&signed, &ecdsa_with_sha384, &der(3, &[&[0], &signature])])
    }
}

pub(crate) fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let length = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, low @ ..0x80] => vec![low],
        [0, low] => vec![0x81, low],
        [high, low] => vec![0x82, high, low],
    };
    [vec![tag], length, content].concat()
}

pub(crate) fn directory_name(common_name: &str) -> Vec<u8> {
    let attribute = der(0x30, &[&der(6, &[&[0x55, 4, 3]]), &der(0x0c, &[common_name.as_bytes()])]);
    der(0x30, &[&der(0x31, &[&attribute])])
}

fn year_2000() -> Vec<u8> {
    der(0x17, &[b"000101000000Z"])
}

/// The critical extension 2.5.29.`number`.
pub(crate) fn extension(number: u8, value: &[u8]) -> Vec<u8> {
    der(0x30, &[&der(6, &[&[0x55, 0x1d, number]]), &der(1, &[&[0xff]]), &der(4, &[value])])
}

/// A list's entry for the certificate with this name.
pub(crate) fn entry(name: &str, extension: Option<Vec<u8>>) -> Vec<u8> {
    let extensions = extension.map(|it| der(0x30, &[&it])).unwrap_or_default();
    der(0x30, &[&der(2, &[name.as_bytes()]), &year_2000(), &extensions])
}

/// Signing packages, and asking an image about them.
pub(crate) trait Signing {
    /// Publishes `NAME@1` to `repo`, and signs it with a certificate and then its chain, given by name.
    fn signed(&self, name: &str, certificates: &[&str]);
    /// The same, as a tool would that does not ask whether the certificates are fit.
    fn signed_regardless(&self, name: &str, certificates: &[&str]);
    /// Makes an image of `repo` that trusts `root.pem`.
    fn trusting(&self, policy: &str);
    /// Whether the image would take a package, or else why not.
    fn verdict(&self, name: &str) -> String;
}

impl Signing for Site {
    fn signed(&self, name: &str, certificates: &[&str]) {
        self.publish("repo", &format!("{name}@1"), &[&format!("link path={name} target=x")]);
        self.run(&format!("sign -s repo -k signer.key -c {}.pem {name}", certificates.join(".pem -i "))).ok();
    }

    fn signed_regardless(&self, name: &str, certificates: &[&str]) {
        let files: Vec<String> = certificates.iter().map(|it| format!("file {it}.pem path={it}")).collect();
        // This stores the certificates. The manifest is then replaced.
        self.publish("repo", &format!("{name}@1"), &files.iter().map(String::as_str).collect::<Vec<_>>());
        let hashes: Vec<String> = certificates.iter().map(|it| hash(self.read(&format!("{it}.pem")))).collect();
        let chain = match &hashes[1..] {
            [] => String::new(),
            [one] => format!(" chain={one}"),
            several => format!(" chain=\"{}\"", several.join(" ")),
        };
        let file = self.manifest_of(name);
        let fmri = self.read(&file).lines().find(|line| line.contains("pkg.fmri")).unwrap().to_owned();
        let manifest = |value: &str| {
            format!("{fmri}\nsignature {} algorithm=rsa-sha256{chain} value={value} version=0", hashes[0])
        };
        let value: String =
            KEY.sign(manifest("\"\"").as_bytes()).unwrap().iter().map(|it| format!("{it:02x}")).collect();
        self.write(&file, manifest(&value) + "\n");
        self.run("repo rebuild -s repo").ok();
    }

    fn trusting(&self, policy: &str) {
        self.run("image-create -F -p repo --variant arch=i386 image").ok();
        self.write("image/etc/ssl/pkg/root.pem", self.read("root.pem"));
        self.run(&format!("-R image set-property signature-policy {policy}")).ok();
    }

    fn verdict(&self, name: &str) -> String {
        self.run("-R image refresh").ok();
        let ran = self.run(&format!("-R image install -n {name}"));
        let reason = || ran.err.split("is not trusted: ").nth(1).unwrap_or(&ran.err).lines().next().unwrap().to_owned();
        format!("{name}: {}\n", if ran.status == Some(0) { "accepted".into() } else { reason() })
    }
}
