//! Certificates and revocation lists for the tests of signing.

use std::sync::LazyLock;

use fatpkg_test::Site;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CertifiedIssuer, DistinguishedName, DnType,
    IsCa, KeyIdMethod, KeyPair, KeyUsagePurpose, RevokedCertParams, SerialNumber, date_time_ymd,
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
        let entry = |name: &&str| RevokedCertParams {
            serial_number: SerialNumber::from_slice(name.as_bytes()),
            revocation_time: date_time_ymd(2000, 1, 1),
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2000, 1, 1),
            next_update: date_time_ymd(until, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs: names.iter().map(entry).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        list.signed_by(&self.issuer).unwrap()
    }
}

/// Signing packages, and asking an image about them.
pub(crate) trait Signing {
    /// Publishes `NAME@1` to `repo`, and signs it with a certificate and then its chain, given by name.
    fn signed(&self, name: &str, certificates: &[&str]);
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
