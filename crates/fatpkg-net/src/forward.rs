//! Plain HTTP through a proxy. ureq would ask for a tunnel, which proxies commonly allow to port 443 only and cannot
//! cache. So the connection goes to the proxy, and each request names its whole URL.

use base64::Engine;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, NextTimeout, Transport};
use ureq::{Agent, Error, Proxy};

use crate::tcp::TcpConnector;

pub(crate) fn agent(config: Config, proxy: &Proxy) -> Agent {
    let authorization = proxy.username().map(|user| {
        let pair = format!("{user}:{}", proxy.password().unwrap_or_default());
        format!("Proxy-Authorization: Basic {}\r\n", base64::engine::general_purpose::STANDARD.encode(pair))
    });
    let connector = ().chain(TcpConnector).chain(Forwarder(authorization.unwrap_or_default()));
    Agent::with_parts(config, connector, ToProxy(proxy.uri().clone()))
}

#[derive(Debug)]
struct ToProxy(Uri);

impl Resolver for ToProxy {
    fn resolve(&self, _: &Uri, config: &Config, timeout: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        DefaultResolver::default().resolve(&self.0, config, timeout)
    }
}

/// Holds the header line for the proxy, if it needs one.
#[derive(Debug)]
struct Forwarder(String);

impl<In: Transport> Connector<In> for Forwarder {
    type Out = Forwarded<In>;

    fn connect(&self, details: &ConnectionDetails<'_>, chained: Option<In>) -> Result<Option<Self::Out>, Error> {
        let origin = format!("http://{}", details.uri.authority().map_or("", |it| it.as_str()));
        Ok(chained.map(|inner| Forwarded { inner, origin, header: self.0.clone(), is_between_requests: true }))
    }
}

#[derive(Debug)]
struct Forwarded<In> {
    inner: In,
    origin: String,
    header: String,
    is_between_requests: bool,
}

impl<In: Transport> Transport for Forwarded<In> {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        if !std::mem::take(&mut self.is_between_requests) {
            return self.inner.transmit_output(amount, timeout);
        }
        let output = self.inner.buffers().output();
        let (mut head, capacity) = (output[..amount].to_vec(), output.len());
        for (after, addition) in [(b'\n', &self.header), (b' ', &self.origin)] {
            let position = head.iter().position(|byte| *byte == after).map_or(0, |position| position + 1);
            head.splice(position..position, addition.bytes());
        }
        head.chunks(capacity).try_for_each(|chunk| {
            self.inner.buffers().output()[..chunk.len()].copy_from_slice(chunk);
            self.inner.transmit_output(chunk.len(), timeout)
        })
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.is_between_requests = true;
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.inner.is_open()
    }
}
