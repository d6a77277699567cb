//! Repairing a repository: making again what can be derived, and setting aside what cannot.

use std::fs::File;

use fatpkg_manifest::Publisher;
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use crate::backend::{Session, Writer};
use crate::error::{At, RepoError, Result};
use crate::layout::Object;
use crate::payload::{Digests, Source};
use crate::verify::Findings;
use crate::{Content, Damage, PayloadHash, Progress, Repository};

fn repaired(message: String) -> Damage {
    Damage { package: None, message, keys: Vec::new() }
}

impl Repository {
    /// Finishes or discards a commit that is stuck, moves damaged packages to each publisher's `pkg5-quarantine`,
    /// rebuilds the catalogs, and returns what was wrong.
    pub fn fix(&self, publishers: &[Publisher], progress: &dyn Progress) -> Result<Vec<Damage>> {
        let writer = Writer::begin_repair(self)?;
        let mut all = Vec::from_iter(writer.discarded.clone().map(repaired));
        match self.repair(&writer, publishers, progress, &mut all) {
            Ok(()) => Ok(all),
            Err(error) if all.is_empty() => Err(error),
            Err(error) => {
                let done = "run `fatpkg repo fix` again to finish the repair".into();
                Err(RepoError::PartlyChanged { repository: self.name(), done, source: error.into() })
            }
        }
    }

    /// Whatever it changes is in `all`, also if it then fails.
    fn repair(
        &self,
        writer: &Writer<'_>,
        publishers: &[Publisher],
        progress: &dyn Progress,
        all: &mut Vec<Damage>,
    ) -> Result<()> {
        // Every publisher is looked at before any is changed, so that a refusal changes nothing.
        let mut examined = Vec::new();
        for publisher in publishers {
            let found = self.with_io_pool(|| self.examine(publisher, &|_| true, progress))?;
            if let Some(unread) = found.damage.iter().find(|it| it.package.is_some() && it.keys.is_empty()) {
                return Err(RepoError::Refused(format!("nothing was set aside: {}", unread.message)));
            }
            examined.push((publisher, found));
        }
        for (publisher, mut found) in examined {
            let count = all.len();
            self.restore_compression(writer, publisher, &found, all)?;
            if all.len() > count {
                found = self.with_io_pool(|| self.examine(publisher, &|_| true, &()))?;
            }
            let misnamed = self.misnamed_payloads(writer, publisher, &found)?;
            let mut damage = [found.damage, misnamed].concat();
            if damage.is_empty()
                && self.catalog_files(publisher)?.is_none()
                && !self.backend.stored_packages(publisher)?.packages.is_empty()
            {
                damage.push(repaired(format!("`{publisher}` has packages, but no catalog")));
            }
            all.extend_from_slice(&damage);
            writer.quarantine(publisher, damage.iter().flat_map(|it| &it.keys))?;
            // A discarded record may have held a change that was only partly carried out.
            if writer.discarded.is_some() || !damage.is_empty() {
                writer.rebuild(std::slice::from_ref(publisher))?;
            }
        }
        Ok(())
    }

    /// Compresses payloads again, where that gives the very bytes that all their manifests describe.
    fn restore_compression(
        &self,
        writer: &Writer<'_>,
        publisher: &Publisher,
        found: &Findings,
        restored: &mut Vec<Damage>,
    ) -> Result<()> {
        for name in &found.recompressed {
            let (scratch, payload) = (writer.scratch()?, Object::Payload(publisher, name));
            let [plain, packed] = ["plain", "packed"].map(|file| scratch.path().join(file));
            let mut file = File::create_new(&plain).at("write", &plain)?;
            self.unpack(publisher, &Content::from(name.clone()), &mut file, &plain.display().to_string())?;
            let suits_all = |digests: &Digests| {
                for (_, users) in found.payloads.iter().filter(|(content, _)| content.name() == name) {
                    for claim in users.keys() {
                        if claim.false_attribute(digests, || File::open(&packed)).at("read", &packed)?.is_some() {
                            return Ok(false);
                        }
                    }
                }
                Ok(true)
            };
            if Source::read(&plain)?.compress_to_match(&packed, suits_all)? {
                writer.replace_payload(payload, std::fs::read(&packed).at("read", &packed)?)?;
                let place = self.backend.describe(payload);
                restored.push(repaired(format!("`{place}` was not compressed as its manifests say")));
            }
        }
        Ok(())
    }

    /// The payloads to set aside. One that is what its name says stays, since only a manifest is wrong and others may
    /// need it. One that no package uses is checked too, since no package with that content could be published.
    fn misnamed_payloads(&self, writer: &Writer<'_>, publisher: &Publisher, found: &Findings) -> Result<Vec<Damage>> {
        let used: FxHashSet<&PayloadHash> = found.payloads.keys().map(Content::name).collect();
        let mut suspects = writer.stored_payloads(publisher)?;
        suspects.retain(|name| !used.contains(name) || found.mismatched.contains(name));
        Ok(self.with_io_pool(|| suspects.par_iter().filter_map(|name| self.misnamed(publisher, name)).collect()))
    }
}
