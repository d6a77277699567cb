//! Which proxy a request goes through.

use crate::{Settings, env_value};

impl Settings {
    /// The URL of the proxy for a host. One that is given outright has no exceptions.
    pub fn proxy_for(&self, is_secure: bool, host: &str) -> Option<String> {
        let proxy = self.proxy.clone().or_else(|| from_environment(is_secure, host))?;
        Some(if proxy.contains("://") { proxy } else { format!("http://{proxy}") })
    }
}

fn from_environment(is_secure: bool, host: &str) -> Option<String> {
    let in_either_case = |name: &str| env_value(name).or_else(|| env_value(&name.to_ascii_uppercase()));
    if let Some(exceptions) = in_either_case("no_proxy")
        && is_excepted(&exceptions, host)
    {
        return None;
    }
    in_either_case(if is_secure { "https_proxy" } else { "http_proxy" }).or_else(|| in_either_case("all_proxy"))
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
}
