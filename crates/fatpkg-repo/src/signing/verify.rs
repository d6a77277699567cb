//! Checking the signatures in a repository against its own trust anchors.

use std::io::{Cursor, ErrorKind};
use std::path::Path;

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{Fmri, Kind, Manifest, Publisher};
use fatpkg_signing::{MAX_CERTIFICATE_BYTES, read_file};
use rayon::prelude::*;

use super::{Policy, Trust, Untrusted};
use crate::error::{At, RepoError, Result};
use crate::{Access, Content, Repository};

fn add_directory(trust: &mut Trust, directory: &Path) -> Result<()> {
    let entries = match std::fs::read_dir(directory) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries.at("list", directory)?,
    };
    for entry in entries {
        let path = entry.at("list", directory)?.path();
        if path.is_file() {
            let bytes = read_file(&path).map_err(|error| RepoError::Refused(error.to_string()))?;
            trust.add_file(&path.display().to_string(), &bytes);
        } else if !path.exists() {
            // A broken link may have led to a revocation list.
            trust.add_file(&path.display().to_string(), &[]);
        }
    }
    Ok(())
}

impl Repository {
    /// The signed packages that fail by the repository's properties `trust-anchor-directory`,
    /// `signature-required-names` and `check-certificate-revocation`. Manifests that cannot be read are passed over.
    pub fn verify_signatures(&self, publishers: &[Publisher]) -> Result<Vec<Untrusted>> {
        let properties = self.properties()?;
        let values = |name: &str| {
            let found = properties.iter().find(|it| it.section == "repository" && it.name == name);
            found.map(|it| it.value.clone().into_list()).unwrap_or_default()
        };
        let mut trust = Trust::default();
        // A remote repository's properties name files on another machine, and must not direct what is read on this one.
        let directory = if self.has_local_files() { values("trust-anchor-directory").pop() } else { None };
        add_directory(&mut trust, Path::new(directory.as_deref().unwrap_or("/etc/ssl/pkg")))?;
        if values("check-certificate-revocation").iter().any(|value| value.eq_ignore_ascii_case("true")) {
            trust.download_revocation_lists(Access::default());
        }
        let policy = Policy::new("require-names", &values("signature-required-names")).unwrap_or(Policy::Verify);
        let mut found = Vec::new();
        for publisher in publishers {
            let fetch = |content: &Content| {
                let mut out = Cursor::new(vec![0; MAX_CERTIFICATE_BYTES].into_boxed_slice());
                let content = content.clone().with_max_size(MAX_CERTIFICATE_BYTES as u64);
                self.unpack(publisher, &content, &mut out, "a certificate").map_err(|error| with_causes(&error))?;
                Ok(out.get_ref()[..out.position() as usize].to_vec())
            };
            let check = |fmri: &Fmri| {
                let text = String::from_utf8(self.manifest_bytes(fmri, None).ok()?).ok()?;
                // Most of an unsigned manifest need not be parsed.
                if Manifest::parse_kinds("", &text, &[Kind::Signature]).ok()?.actions.is_empty() {
                    return None;
                }
                trust.check(&policy, fmri, &Manifest::parse("", &text).ok()?, &fetch).err()
            };
            let packages = self.packages(publisher)?;
            let suspects: Vec<_> = self.with_io_pool(|| packages.par_iter().filter(|it| check(it).is_some()).collect());
            // A removal may have taken a package's certificates since its manifest was read.
            found.extend(self.with_io_pool(|| suspects.into_par_iter().filter_map(check).collect::<Vec<_>>()));
        }
        Ok(found)
    }
}
