//! Connection pools, made when a request first needs one, with their certificates and proxies.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use fatpkg_manifest::BadValue;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use ureq::http::Uri;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};
use ureq::{Agent, Proxy, ProxyProtocol};

use super::forward;
use crate::access::Limits;
use crate::error::{RepoError, Result};
use crate::location::without_password;
use crate::storage::network::proxy_for;
use crate::{Access, signing};

/// A way to a server.
#[derive(Clone, Debug)]
pub(super) struct Route {
    pub(super) agent: Agent,
    /// As messages may show it.
    pub(super) proxy: Option<String>,
}

/// By scheme and host.
#[derive(Debug, Default)]
pub(super) struct Routes(Mutex<HashMap<(bool, String), Route>>);

impl Routes {
    pub(super) fn to(&self, uri: &Uri, access: &Access, limits: &Limits) -> Result<Route> {
        let key = (uri.scheme_str() == Some("https"), uri.host().unwrap_or_default().to_owned());
        let mut routes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(route) = routes.get(&key) {
            return Ok(route.clone());
        }
        let proxy = proxy_for(access, key.0, &key.1);
        let route = Route {
            agent: agent(key.0, proxy.as_deref().map(parse_proxy).transpose()?, access, limits)?,
            proxy: proxy.as_deref().map(without_password),
        };
        routes.insert(key, route.clone());
        Ok(route)
    }
}

fn parse_proxy(url: &str) -> Result<Proxy, BadValue> {
    let proxy = Proxy::new(url).ok().filter(|it| matches!(it.protocol(), ProxyProtocol::Http | ProxyProtocol::Https));
    proxy
        .ok_or_else(|| BadValue::new(&without_password(url), "a proxy", "expected http[s]://[USER:PASSWORD@]HOST:PORT"))
}

fn agent(is_secure: bool, proxy: Option<Proxy>, access: &Access, limits: &Limits) -> Result<Agent> {
    let config = Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .user_agent(concat!("fatpkg/", env!("CARGO_PKG_VERSION")))
        .accept_encoding("identity")
        .max_idle_connections(limits.connections * 2)
        .max_idle_connections_per_host(limits.connections * 2)
        .timeout_resolve(limits.connect)
        .timeout_connect(limits.connect)
        .timeout_per_read(limits.stall)
        .timeout_per_write(limits.stall);
    Ok(match proxy {
        None if !is_secure => config.proxy(None).build().new_agent(),
        Some(proxy) if !is_secure && proxy.protocol() == ProxyProtocol::Http => {
            forward::agent(config.proxy(None).build(), &proxy)
        }
        proxy => config.proxy(proxy).tls_config(tls(access)?).build().new_agent(),
    })
}

fn tls(access: &Access) -> Result<TlsConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let roots = match &access.ca_file {
        Some(path) => authorities(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let for_ureq = |all: &[CertificateDer<'_>]| -> Vec<_> {
        all.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).collect()
    };
    let identity = match (&access.client_certificate, &access.client_key) {
        (None, None) => None,
        (None, Some(key)) => return Err(unusable(key, "a client key needs its certificate too")),
        (Some(file), key_file) => {
            let (chain, key_file) = (certificates(file)?, key_file.as_ref().unwrap_or(file));
            let (pem, no_key) = (read_pem(key_file)?, || unusable(key_file, "it holds no unencrypted PEM private key"));
            let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| no_key())?;
            // ureq panics on a pair that rustls will not take.
            rustls::sign::CertifiedKey::from_der(chain.clone(), key, &provider)
                .map_err(|error| unusable(key_file, &format!("it is not a key for `{}` ({error})", file.display())))?;
            let key = PrivateKey::from_pem(pem.as_bytes()).map_err(|_| no_key())?;
            Some(ClientCert::new_with_certs(&for_ureq(&chain), key))
        }
    };
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&for_ureq(&roots)))
        .client_cert(identity)
        .build())
}

fn unusable(file: &Path, reason: &str) -> RepoError {
    RepoError::Refused(format!("cannot use `{}`: {reason}", file.display()))
}

fn read_pem(file: &Path) -> Result<String> {
    signing::read_pem(file).map_err(|error| RepoError::Refused(error.to_string()))
}

/// The certificates of a PEM file, or of those in a directory: one at least.
pub(in crate::storage) fn authorities(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let Ok(entries) = path.read_dir() else { return certificates(path) };
    let files = entries.flatten().map(|entry| entry.path()).filter(|file| file.is_file());
    let all: Vec<_> = files.flat_map(|file| certificates(&file).unwrap_or_default()).collect();
    if all.is_empty() { Err(unusable(path, "no file in it holds a PEM certificate")) } else { Ok(all) }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(read_pem(file)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(unusable(file, "it holds no PEM certificate")),
        Ok(all) if all.iter().all(|it| x509_parser::parse_x509_certificate(it).is_ok()) => Ok(all),
        _ => Err(unusable(file, "a certificate in it is damaged")),
    }
}
