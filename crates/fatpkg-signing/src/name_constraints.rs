//! The names that a CA may vouch for (RFC 5280, section 4.2.1.10).

use std::mem::discriminant;

use url::{Host, Url};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::prelude::{GeneralName, GeneralSubtree, NameConstraints, X509Certificate};

use crate::name;

/// Whether all of an extension's value was understood. The parser drops a list that it cannot read.
pub(crate) fn is_whole(constraints: &NameConstraints<'_>, value: &[u8]) -> bool {
    let Ok((_, sequence)) = Any::from_der(value) else { return false };
    let mut rest = sequence.data;
    for subtrees in [&constraints.permitted_subtrees, &constraints.excluded_subtrees].into_iter().flatten() {
        let Ok((after, _)) = Any::from_der(rest) else { return false };
        if subtrees.iter().any(|subtree| matches!(subtree.base, GeneralName::Invalid(..))) {
            return false;
        }
        rest = after;
    }
    rest.is_empty()
}

/// Whether every name of a certificate meets the constraints.
pub(crate) fn allow(constraints: &NameConstraints<'_>, certificate: &X509Certificate<'_>) -> bool {
    let subject = certificate.subject();
    let addresses: Vec<String> = subject.iter_email().map(|it| name::text(it).unwrap_or_default()).collect();
    let common_names: Vec<String> = subject.iter_common_name().filter_map(name::text).collect();
    let Ok(alternatives) = certificate.subject_alternative_name() else { return false };

    let mut names = alternatives.map(|it| it.value.general_names.clone()).unwrap_or_default();
    if subject.iter().next().is_some() {
        names.push(GeneralName::DirectoryName(subject.clone()));
    }
    names.extend(addresses.iter().map(|address| GeneralName::RFC822Name(address)));
    // `require-names` goes by common names, so one that reads as a host's name is held to the rule for those.
    names.extend(common_names.iter().filter(|it| is_host_name(it)).map(|host| GeneralName::DNSName(host)));
    names.iter().all(|name| is_allowed(constraints, name))
}

fn is_host_name(text: &str) -> bool {
    text.contains('.') && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_'))
}

fn is_allowed(constraints: &NameConstraints<'_>, name: &GeneralName<'_>) -> bool {
    let verdicts = |subtrees: &Option<Vec<GeneralSubtree<'_>>>| -> Vec<Option<bool>> {
        let of_its_form = subtrees.iter().flatten().filter(|it| discriminant(&it.base) == discriminant(name));
        of_its_form.map(|subtree| is_within(name, &subtree.base)).collect()
    };
    let (permitted, excluded) = (verdicts(&constraints.permitted_subtrees), verdicts(&constraints.excluded_subtrees));
    !matches!(name, GeneralName::Invalid(..))
        && (permitted.is_empty() || permitted.contains(&Some(true)))
        && excluded.iter().all(|verdict| *verdict == Some(false))
}

/// `None` if it cannot be told.
fn is_within(name: &GeneralName<'_>, base: &GeneralName<'_>) -> Option<bool> {
    match (name, base) {
        (GeneralName::DirectoryName(name), GeneralName::DirectoryName(base)) => Some(name::starts_with(name, base)),
        (GeneralName::DNSName(host), GeneralName::DNSName(base)) => {
            Some(base.is_empty() || host_matches(host, base) || host_matches(host, &format!(".{base}")))
        }
        (GeneralName::RFC822Name(address), GeneralName::RFC822Name(base)) => {
            let (user, host) = address.rsplit_once('@')?;
            match base.rsplit_once('@') {
                Some((base_user, base_host)) => Some(user == base_user && host.eq_ignore_ascii_case(base_host)),
                None => Some(host_matches(host, base)),
            }
        }
        (GeneralName::URI(url), GeneralName::URI(base)) => match Url::parse(url).ok()?.host()? {
            Host::Domain(host) => Some(host_matches(host, base)),
            _ => None,
        },
        (GeneralName::IPAddress(address), GeneralName::IPAddress(base)) => {
            let (network, mask) = base.split_at(base.len() / 2);
            let mut bytes = address.iter().zip(network).zip(mask);
            Some(address.len() == network.len() && bytes.all(|((own, network), mask)| own & mask == network & mask))
        }
        _ => None,
    }
}

/// A base with a leading dot stands for the hosts below it, and any other for one host.
fn host_matches(host: &str, base: &str) -> bool {
    let (host, base) = (host.trim_end_matches('.').to_ascii_lowercase(), base.to_ascii_lowercase());
    if base.starts_with('.') { host.ends_with(&base) } else { host == base }
}

#[cfg(test)]
mod tests {
    use GeneralName::{DNSName, IPAddress, RFC822Name, URI};

    use super::*;

    #[test]
    fn each_form_of_name_has_its_own_rule() {
        let network = IPAddress(&[10, 0, 0, 0, 255, 0, 0, 0]);
        let cases = [
            (DNSName("a.Example.org"), DNSName("example.org"), Some(true)),
            (DNSName("example.org."), DNSName("example.org"), Some(true)),
            (DNSName("badexample.org"), DNSName("example.org"), Some(false)),
            (DNSName("example.org"), DNSName(".example.org"), Some(false)),
            (RFC822Name("me@example.org"), RFC822Name("example.org"), Some(true)),
            (RFC822Name("me@a.example.org"), RFC822Name("example.org"), Some(false)),
            (RFC822Name("me@a.example.org"), RFC822Name(".example.org"), Some(true)),
            (RFC822Name("me@example.org"), RFC822Name("you@example.org"), Some(false)),
            (RFC822Name("me"), RFC822Name("example.org"), None),
            (URI("https://example.org@other.org/"), URI("example.org"), Some(false)),
            (URI("https://a.example.org:8/x"), URI(".example.org"), Some(true)),
            (URI("urn:x"), URI("example.org"), None),
            (IPAddress(&[10, 1, 2, 3]), network.clone(), Some(true)),
            (IPAddress(&[11, 1, 2, 3]), network.clone(), Some(false)),
            (IPAddress(&[10; 16]), network, Some(false)),
        ];
        for (name, base, verdict) in cases {
            assert_eq!(is_within(&name, &base), verdict, "{name} in {base}");
        }
    }
}
