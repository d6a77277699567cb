//! What depots and object storage have in common: pauses between attempts, proxies, and failures of the network.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

use crate::Access;
use crate::access::variable;

/// A number that no other call, here or on another machine, is likely to get.
pub(super) fn random() -> u64 {
    RandomState::new().hash_one(())
}

/// Sleeps for between half of `time` and all of it, so that clients that failed together do not return together.
pub(crate) fn pause(time: Duration) {
    std::thread::sleep(time.mul_f64(0.5 + (random() % 512) as f64 / 1024.0));
}

/// Marks an error of a reader as the network's, and not a fault in the bytes.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Transfer(String);

pub(super) fn transfer_failure(kind: io::ErrorKind, cause: impl Into<String>) -> io::Error {
    io::Error::new(kind, Transfer(cause.into()))
}

/// Whether bytes could not be had, as against being wrong.
pub(crate) fn is_failure_to_read(error: &io::Error) -> bool {
    error.raw_os_error().is_some() || error.get_ref().is_some_and(|inner| inner.is::<Transfer>())
}

/// The proxy for a host. One that is given outright has no exceptions.
pub(super) fn proxy_for(access: &Access, is_secure: bool, host: &str) -> Option<String> {
    let either = |name: &str| variable(name).or_else(|| variable(&name.to_ascii_uppercase()));
    let from_environment = || {
        let proxy = either(if is_secure { "https_proxy" } else { "http_proxy" }).or_else(|| either("all_proxy"));
        proxy.filter(|_| !either("no_proxy").is_some_and(|exceptions| is_excepted(&exceptions, host)))
    };
    let proxy = access.proxy.clone().or_else(from_environment)?;
    Some(if proxy.contains("://") { proxy } else { format!("http://{proxy}") })
}

/// Whether a `no_proxy` list has the host, a domain above it, or a network that it is in.
fn is_excepted(exceptions: &str, host: &str) -> bool {
    let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
    let bits = |text: &str| match text.parse().ok()? {
        std::net::IpAddr::V4(address) => Some((32, u128::from(address.to_bits()))),
        std::net::IpAddr::V6(address) => Some((128, address.to_bits())),
    };
    let is_within = |entry: &str| {
        let (network, length) = entry.split_once('/')?;
        let ((width, network), (own_width, own)) = (bits(network)?, bits(&host)?);
        let differing = (network ^ own).checked_shr(u32::checked_sub(width, length.parse().ok()?)?);
        Some(width == own_width && differing.unwrap_or(0) == 0)
    };
    exceptions.to_ascii_lowercase().split([',', ' ']).any(|entry| {
        let domain = entry.trim_start_matches(['*', '.']).trim_matches(['[', ']']);
        let is_below = !domain.is_empty() && host.strip_suffix(domain).is_some_and(|it| it.ends_with('.'));
        entry == "*" || host == domain || is_below || is_within(entry) == Some(true)
    })
}

/// The gist of an error page, in HTML, XML or plain text, fit to be shown on a terminal.
pub(super) fn gist(page: &str) -> String {
    let between = |start: &str, end: &str| Some(page.split_once(start)?.1.split_once(end)?.0);
    let part = between("<Message>", "</Message>").or_else(|| between("<p>", "</p>"));
    let text = part.unwrap_or(if page.trim_start().starts_with('<') { "" } else { page });
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&#x27;", "'"), ("&#39;", "'"), ("&amp;", "&")];
    let text = entities.iter().fold(text.to_owned(), |text, (entity, character)| text.replace(entity, character));
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    words.chars().filter(|c| !c.is_control()).take(600).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exceptions_are_hosts_domains_and_networks() {
        let list = "localhost, .example.org,10.0.0.0/8,::1,";
        for host in ["LOCALHOST", "example.org", "pkg.example.org", "10.2.3.4", "[::1]"] {
            assert!(is_excepted(list, host), "{host}");
        }
        for host in ["badexample.org", "11.0.0.1", "org"] {
            assert!(!is_excepted(list, host), "{host}");
        }
    }

    #[test]
    fn an_error_page_is_cut_down_to_its_message() {
        assert_eq!(gist("<html><h2>400</h2><p>No &#x27;a&#x27;\n here\x1b</p><p>Powered by</p>"), "No 'a' here");
        assert_eq!(gist("<html><h1>502</h1></html>"), "");
    }
}
