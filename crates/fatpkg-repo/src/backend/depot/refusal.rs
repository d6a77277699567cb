//! Telling a lost race from a depot's other refusals.
//!
//! The protocol has one status for them all, and a page of prose. This is the only place that reads the prose; callers
//! get a variant.

use fatpkg_manifest::Fmri;

use crate::error::{ALREADY_PUBLISHED, BEING_CLOSED, OVERTAKEN, RepoError};

/// The error that a refusal of `package` stands for, if it says that another publisher came first.
pub(super) fn conflict(status: u16, message: &str, package: &Fmri) -> Option<RepoError> {
    if status != 400 {
        return None;
    }
    // fatpkg's depot.
    if let Some(rival) = message.strip_prefix(OVERTAKEN) {
        return Some(RepoError::Overtaken(rival.trim_start_matches([':', ' ']).to_owned()));
    }
    if let Some(named) = message.strip_suffix(ALREADY_PUBLISHED)
        && let Ok(fmri) = named.trim_end().parse::<Fmri>()
    {
        return Some(RepoError::AlreadyPublished(fmri.into()));
    }
    // pkg5's.
    if message.ends_with("already exists or has been restricted.") {
        return Some(RepoError::AlreadyPublished(package.clone().into()));
    }
    if message.starts_with("Transaction ID") && message.ends_with("is already open.") {
        return Some(RepoError::BeingPublished(package.clone().into()));
    }
    None
}

/// Whether a transaction cannot be abandoned because its `close` is under way.
pub(super) fn is_being_closed(message: &str) -> bool {
    message == BEING_CLOSED
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_races_are_known_from_either_depot() {
        let fmri: Fmri = "pkg://test/app@1,5.11:20200101T000000Z".parse().unwrap();
        let read = |message: &str| conflict(400, message, &fmri);
        let own = RepoError::AlreadyPublished(fmri.clone().into()).to_string();
        let pkg5 = format!("The specified FMRI, '{fmri}', already exists or has been restricted.");
        for message in [&own, &pkg5] {
            assert!(matches!(read(message), Some(RepoError::AlreadyPublished(named)) if *named == fmri), "{message}");
        }
        let overtaken = RepoError::Overtaken("app=/a@b:c/1-1-1".into()).to_string();
        assert!(matches!(read(&overtaken), Some(RepoError::Overtaken(rival)) if rival == "app=/a@b:c/1-1-1"));
        assert!(matches!(read("Transaction ID '1_app' is already open."), Some(RepoError::BeingPublished(_))));

        assert!(read("manifest:3:1: `is already published` is not a mode").is_none());
        assert!(conflict(403, &own, &fmri).is_none());
    }
}
