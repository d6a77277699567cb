//! How a depot is set up.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::error::MIN_TOKEN_LENGTH;
use crate::{Limits, Mode, OperationFilter, ServeError, Tls};

/// Takes one line of a log.
pub type Log = Arc<dyn Fn(&str) + Send + Sync>;

/// How a depot is set up.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Where to listen. Port 0 takes any that is free.
    pub address: SocketAddr,
    /// What to offer. Off loopback, publishing also needs a token or client certificates.
    pub mode: Mode,
    /// Operations to leave out.
    pub disabled: Vec<OperationFilter>,
    /// Speak HTTPS.
    pub tls: Option<Tls>,
    /// The bearer token that lets a client publish.
    pub token: Option<String>,
    /// How long to wait for a client to send or to take more.
    pub timeout: Duration,
    /// How many threads answer requests; one for each core if unset.
    pub threads: Option<usize>,
    /// How many connections may be open. Further ones wait.
    pub connections: usize,
    /// What publishers may ask.
    pub limits: Limits,
    /// Hears of every request.
    pub request_log: Option<Log>,
    /// Hears of the depot's own failures, and of refusals to publish.
    pub error_log: Option<Log>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            mode: Mode::Publishing,
            disabled: Vec::new(),
            tls: None,
            token: None,
            timeout: Duration::from_secs(60),
            threads: None,
            connections: 4096,
            limits: Limits::default(),
            request_log: None,
            error_log: None,
        }
    }
}

impl Settings {
    /// What the depot will offer: [`mode`](Self::mode), less publishing if anyone on the network could use it.
    pub fn effective_mode(&self) -> Mode {
        let is_guarded = self.address.ip().to_canonical().is_loopback() || self.asks_for_credentials();
        if is_guarded { self.mode } else { self.mode.min(Mode::ReadOnly) }
    }

    /// Takes the token from the text of `file`, unless it is too short or cannot be sent in a header.
    pub fn set_token(&mut self, file: &str, text: &str) -> Result<(), ServeError> {
        let token = text.trim();
        if token.len() < MIN_TOKEN_LENGTH || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ServeError::WeakToken { file: file.to_owned() });
        }
        self.token = Some(token.to_owned());
        Ok(())
    }

    /// Whether clients would send the token over a network in the clear.
    pub fn exposes_token(&self) -> bool {
        self.token.is_some() && self.tls.is_none() && !self.address.ip().is_loopback()
    }

    /// What a publisher must show, in words; `None` if anyone who can connect may publish.
    pub fn credentials(&self) -> Option<&'static str> {
        match (self.token.is_some(), self.tls.as_ref().is_some_and(|tls| tls.client_authorities.is_some())) {
            (true, true) => Some("the depot's token or a client certificate"),
            (true, false) => Some("the depot's token"),
            (false, true) => Some("a client certificate"),
            (false, false) => None,
        }
    }

    pub(crate) fn asks_for_credentials(&self) -> bool {
        self.credentials().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn publishing_off_loopback_needs_credentials() {
        let mode = |address: &str, token: Option<&str>| {
            let (address, token) = (address.parse().unwrap(), token.map(str::to_owned));
            Settings { address, token, ..Settings::default() }.effective_mode()
        };
        for address in ["127.0.0.1:80", "[::1]:80", "[::ffff:127.0.0.1]:80"] {
            assert_eq!(mode(address, None), Mode::Publishing);
        }
        for address in ["0.0.0.0:80", "[::]:80", "192.0.2.1:80"] {
            assert_eq!((mode(address, None), mode(address, Some("secret"))), (Mode::ReadOnly, Mode::Publishing));
        }
    }
}
