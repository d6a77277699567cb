//! Telling a mistyped attribute from one that fatpkg merely does not know.

use fatpkg_manifest::text::near_miss;
use fatpkg_manifest::{Action, Kind, attr};

/// A sentence for each attribute of `action` that looks mistyped.
pub(crate) fn misspellings(action: &Action) -> impl Iterator<Item = String> {
    action
        .attributes()
        .filter_map(|(name, _)| Some(misspelling_message(name, &attr::misspelling_of(action.kind(), name)?)))
}

pub(crate) fn misspelling_message(name: &str, meant: &str) -> String {
    format!("`{name}` is not a known attribute; did you mean `{meant}`?")
}

/// The type of action that `word` is a misspelling of.
pub(crate) fn meant_kind(word: &str) -> Option<&'static str> {
    near_miss(word, Kind::ALL.map(Kind::name)).filter(|meant| *meant != word)
}
