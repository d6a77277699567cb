//! Connection pools, made when a request first needs one, with their certificates and proxies.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use ureq::http::Uri;
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{ConnectProxyConnector, Connector, RustlsConnector};
use ureq::{Agent, Proxy, ProxyProtocol};

use crate::error::{Error, Result};
use crate::tcp::TcpConnector;
use crate::{Limits, Settings, forward, tls, without_password};

/// A way to a server.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) agent: Agent,
    /// As messages may show it.
    pub(crate) proxy: Option<String>,
}

/// By scheme and host.
#[derive(Debug, Default)]
pub(crate) struct Routes(Mutex<HashMap<(bool, String), Route>>);

impl Routes {
    pub(crate) fn to(&self, uri: &Uri, settings: &Settings, limits: &Limits) -> Result<Route> {
        let key = (uri.scheme_str() == Some("https"), uri.host().unwrap_or_default().to_owned());
        let mut routes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(route) = routes.get(&key) {
            return Ok(route.clone());
        }
        let proxy = settings.proxy_for(key.0, &key.1);
        let route = Route {
            agent: agent(key.0, proxy.as_deref().map(parse_proxy).transpose()?, settings, limits)?,
            proxy: proxy.as_deref().map(without_password),
        };
        routes.insert(key, route.clone());
        Ok(route)
    }
}

fn parse_proxy(url: &str) -> Result<Proxy> {
    match Proxy::new(url) {
        Ok(proxy) if matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => Ok(proxy),
        _ => Err(Error::BadSetting {
            value: without_password(url),
            expected: "a proxy",
            reason: "expected http[s]://[USER:PASSWORD@]HOST:PORT".into(),
        }),
    }
}

fn agent(is_secure: bool, proxy: Option<Proxy>, settings: &Settings, limits: &Limits) -> Result<Agent> {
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
    let config = match proxy {
        None if !is_secure => config.proxy(None),
        Some(proxy) if !is_secure && proxy.protocol() == ProxyProtocol::Http => {
            return Ok(forward::agent(config.proxy(None).build(), &proxy));
        }
        proxy => config.proxy(proxy).tls_config(tls::config(settings)?),
    };
    let connector = ().chain(ConnectProxyConnector::default()).chain(TcpConnector).chain(RustlsConnector::default());
    Ok(Agent::with_parts(config.build(), connector, DefaultResolver::default()))
}
