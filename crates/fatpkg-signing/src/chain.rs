//! Finding a path from a signer's certificate to a CA that is trusted (RFC 5280, section 6.1).

use std::cell::Cell;

use crate::Certificate;
use crate::certificate::out_of_date;
use crate::issuance::{self, Verdict};
use crate::name::{is_same_name, quoted};
use crate::revocation::{Revocation, Sources};
use crate::usage::{check_issuer, check_signer};

/// The most certificates in a path, and the most that are tried in looking for one.
const MAX_LENGTH: usize = 12;
const MAX_TRIES: usize = 200;

/// Why there is no path.
#[derive(Debug)]
pub(crate) enum ChainError {
    /// There would be one, but for the date.
    OutOfDate(String),
    Other(String),
}

pub(crate) struct PathSearch<'a> {
    anchors: &'a [Certificate],
    others: &'a [Certificate],
    revocation: &'a Revocation,
    tries: Cell<usize>,
}

impl<'a> PathSearch<'a> {
    /// `revocation` is asked only about paths that end at an anchor, so a stranger's certificate causes no download.
    pub(crate) fn new(anchors: &'a [Certificate], others: &'a [Certificate], revocation: &'a Revocation) -> Self {
        Self { anchors, others, revocation, tries: Cell::new(0) }
    }

    /// The common names on a path from `signer` to an anchor, and of the anchors above that.
    pub(crate) fn names(&self, signer: &'a Certificate) -> Result<Vec<String>, ChainError> {
        check_signer(&signer.parsed()).map_err(ChainError::Other)?;
        let mut path = self.extend(&[signer])?;
        for above in self.above(&path) {
            if !self.anchors.contains(above) || check_issuer(above, &path, true).is_err() {
                break;
            }
            path.push(above);
        }
        let mut names = Vec::new();
        for certificate in path {
            let parsed = certificate.parsed();
            names.extend(parsed.subject().iter_common_name().filter_map(|name| name.as_str().ok()).map(str::to_owned));
        }
        Ok(names)
    }

    /// Tries each issuer of the last certificate, since one may have been renewed or cross-signed.
    fn extend(&self, path: &[&'a Certificate]) -> Result<Vec<&'a Certificate>, ChainError> {
        let last = path[path.len() - 1];
        let parsed = last.parsed();
        let (subject, issuer) = (quoted(parsed.subject()), quoted(parsed.issuer()));
        let is_self_issued = is_same_name(parsed.subject(), parsed.issuer());
        if self.anchors.contains(last) && (path.len() > 1 || is_self_issued) {
            return self.accept(path);
        }
        if issuance::is_sha1(&parsed.signature_algorithm) {
            let reason = format!("the certificate {subject} is signed with SHA-1, which can be forged");
            return Err(ChainError::Other(reason));
        }
        let mut first_error = None;
        for candidate in self.anchors.iter().chain(self.others).filter(|it| !path.contains(it)) {
            if !is_same_name(candidate.parsed().subject(), parsed.issuer()) {
                continue;
            }
            if path.len() >= MAX_LENGTH || self.tries.replace(self.tries.get() + 1) >= MAX_TRIES {
                return Err(ChainError::Other("its chain of certificates is too long".into()));
            }
            let fitness = match last.signed_by(candidate) {
                Verdict::Invalid => continue,
                Verdict::UnknownAlgorithm => {
                    Err(format!("the certificate {subject} is signed with an algorithm that cannot be checked"))
                }
                Verdict::Valid => check_issuer(candidate, path, self.anchors.contains(candidate)),
            };
            match fitness.map_err(ChainError::Other).and_then(|()| self.extend(&[path, &[candidate]].concat())) {
                Ok(whole) => return Ok(whole),
                Err(broken) => first_error = first_error.or(Some(broken)),
            }
        }
        if let Some(error) = first_error {
            return Err(error);
        }
        if is_self_issued {
            return Err(ChainError::Other(format!("the certificate {subject} is not a trust anchor")));
        }
        Err(ChainError::Other(format!(
            "the certificate {subject} was issued by {issuer}, which is neither a trust anchor nor in the signature's chain"
        )))
    }

    /// The known CAs above the anchor that ends a path, nearest first.
    fn above(&self, path: &[&'a Certificate]) -> Vec<&'a Certificate> {
        let mut whole = path.to_vec();
        while let Some(top) = whole.last().filter(|top| !top.has_issued(top))
            && let Some(next) =
                self.anchors.iter().chain(self.others).find(|it| !whole.contains(it) && it.has_issued(top))
        {
            whole.push(next);
        }
        whole.split_off(path.len())
    }

    fn accept(&self, path: &[&'a Certificate]) -> Result<Vec<&'a Certificate>, ChainError> {
        // An anchor that has an issuer can be revoked like any other certificate.
        let whole = [path, &self.above(path)].concat();
        // From the top down, so that a revoked CA's own lists are never fetched.
        for (position, certificate) in whole.iter().enumerate().rev() {
            let is_vouched_for = position < path.len() || self.anchors.contains(certificate);
            let sources = if is_vouched_for { Sources::All } else { Sources::Local };
            let issuer = whole.get(position + 1).copied();
            self.revocation.check(certificate, issuer, self.anchors, sources).map_err(ChainError::Other)?;
        }
        for certificate in path {
            if let Some(reason) = out_of_date(&certificate.parsed()) {
                return Err(ChainError::OutOfDate(reason));
            }
        }
        Ok(path.to_vec())
    }
}

/// Fails if a signer's certificate, or the CAs in `chain` above it, would be refused whatever the anchors are.
pub(crate) fn check_fit(signer: &Certificate, chain: &[Certificate]) -> Result<(), String> {
    check_signer(&signer.parsed())?;
    let mut path = vec![signer];
    while let Some(last) = path.last().filter(|last| !last.has_issued(last)) {
        let issuers: Vec<_> = chain.iter().filter(|it| !path.contains(it) && it.has_issued(last)).collect();
        let Some(first) = issuers.first() else { break };
        let issuer = issuers.iter().find(|it| check_issuer(it, &path, true).is_ok()).unwrap_or(first);
        check_issuer(issuer, &path, true)?;
        path.push(issuer);
    }
    Ok(())
}
