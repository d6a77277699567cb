//! Release notes.

use fatpkg_manifest::{Fmri, Kind, Version, attr};
use fatpkg_plan::{Claim, Plan};

use crate::Image;
use crate::catalog::readable;
use crate::error::Result;
use crate::payload::{MAX_TEXT_BYTES, text_bytes};

/// The most that one operation's notes take in memory and in the history.
const MAX_BYTES: u64 = 16 << 20;

impl Image {
    /// The release notes that a plan brings. Those that would take them past 16 MiB are not read, and a last note
    /// names their files.
    pub fn release_notes(&self, plan: &Plan) -> Result<Vec<String>> {
        let (mut notes, mut unread, mut room) = (Vec::new(), Vec::new(), MAX_BYTES);
        for claim in plan.deliveries.iter().flat_map(|delivery| &delivery.claims) {
            if claim.action.kind() != Kind::File
                || !claim.action.values(attr::RELEASE_NOTE).any(|it| self.is_news(claim, it))
            {
                continue;
            }
            // One that is too large by itself is refused when it is read.
            let size = text_bytes(&claim.action);
            if size > room && size <= MAX_TEXT_BYTES {
                unread.push(claim.action.key());
                continue;
            }
            let text = self.origins.text(&claim.package, &claim.action)?;
            room = room.saturating_sub(text.len() as u64);
            notes.push(readable(&text));
        }
        if !unread.is_empty() {
            let (limit, paths) = (MAX_BYTES >> 20, unread.join("\n  "));
            let note = format!("The notes come to more than {limit} MiB. Read the others in the image:\n  {paths}");
            notes.push(readable(note.as_bytes()));
        }
        Ok(notes)
    }

    /// Whether the image has an older version of the package that a note is about.
    fn is_news(&self, note: &Claim, about: &str) -> bool {
        let Ok(about) = about.parse::<Fmri>() else { return false };
        let is_self = about.name() == "feature/pkg/self";
        let installed = self.state.slots_of(if is_self { note.package.name() } else { about.name() });
        match about.version() {
            Some(version) if is_self && Version::short(version) == "0" => installed.is_empty(),
            Some(version) => installed.iter().filter_map(|it| it.fmri.version()).any(|it| !it.is_at_least(version)),
            None => false,
        }
    }
}
