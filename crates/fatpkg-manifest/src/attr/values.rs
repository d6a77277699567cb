//! What attributes' values mean.

use super::setting;
use crate::{Action, BadValue, DependKind, ImagePath, Kind, Manifest, Mode, Selector, Timestamp, Version, attr};

/// `true` or `false`, however it is capitalised.
pub fn boolean(text: &str) -> Option<bool> {
    if text.eq_ignore_ascii_case("true") {
        Some(true)
    } else if text.eq_ignore_ascii_case("false") {
        Some(false)
    } else {
        None
    }
}

/// What becomes of an edited file when its package changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preserve {
    /// The edited file stays. pkg5 takes any word that it does not know for this.
    True,
    /// The edited file stays, and the new one goes beside it.
    RenameNew,
    /// The new file is installed, and the edited one goes beside it.
    RenameOld,
    /// The file is on its way out: it is not installed anew, and is set aside once.
    Legacy,
    /// The file is never written or removed.
    Abandon,
    /// The file is installed once, and never changed or removed.
    InstallOnly,
}

/// A file's part in an overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlay {
    /// Another package may lay a file over it.
    Allow,
    /// It lies over another package's file.
    True,
}

/// A state that a package declares for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// It marks the end of the package.
    Obsolete,
    /// It only points to the package's new name.
    Renamed,
    /// It is still there, and due to go.
    Legacy,
}

impl Action {
    /// Whether it has an attribute, whatever the value.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// An attribute as a [`boolean`], if it is one.
    pub fn flag(&self, name: &str) -> Option<bool> {
        boolean(self.get(name)?)
    }

    /// Whether an attribute is `true`.
    pub fn is_true(&self, name: &str) -> bool {
        self.flag(name) == Some(true)
    }

    /// How a file's edits are kept, if they are. Programs are never edited, so their `preserve` does not count.
    pub fn preserve(&self) -> Option<Preserve> {
        let word = self.get(attr::PRESERVE)?;
        if self.kind != Kind::File || self.has(attr::ELFHASH) {
            return None;
        }
        // As in pkg5 these words are exact, so a doubtful spelling such as `False` keeps the edits.
        match word {
            "false" => None,
            "renamenew" => Some(Preserve::RenameNew),
            "renameold" => Some(Preserve::RenameOld),
            "legacy" => Some(Preserve::Legacy),
            "abandon" => Some(Preserve::Abandon),
            "install-only" => Some(Preserve::InstallOnly),
            _ => Some(Preserve::True),
        }
    }

    /// A file's part in an overlay, if it has one.
    pub fn overlay(&self) -> Option<Overlay> {
        match self.get(attr::OVERLAY)? {
            _ if self.kind != Kind::File => None,
            "allow" => Some(Overlay::Allow),
            word if boolean(word) == Some(true) => Some(Overlay::True),
            _ => None,
        }
    }

    /// Whether a file wants the same owner, group and mode on both sides of an overlay.
    pub fn denies_overlay_attributes(&self) -> bool {
        self.get(attr::OVERLAY_ATTRIBUTES) == Some("deny")
    }

    /// The package and path that a file had before it moved.
    pub fn original_name(&self) -> Option<(&str, &str)> {
        let (package, path) = self.get(attr::ORIGINAL_NAME)?.split_once(':')?;
        Some((package, path.trim_start_matches('/')))
    }

    /// The permissions of a file or directory.
    pub fn mode(&self) -> Result<Mode, BadValue> {
        self.get(attr::MODE).unwrap_or_default().parse()
    }

    /// The modification time, if it gives a valid one.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.get(attr::TIMESTAMP)?.parse().ok()
    }

    /// The version of an editable file, if it gives a valid one.
    pub fn preserve_version(&self) -> Option<Version> {
        self.get(attr::PRESERVE_VERSION)?.parse().ok()
    }

    /// The size of its payload, if it gives a valid one.
    pub fn size(&self) -> Option<u64> {
        self.get(attr::SIZE)?.parse().ok()
    }

    /// The size of its payload as it is stored, if it gives a valid one.
    pub fn compressed_size(&self) -> Option<u64> {
        self.get(attr::CSIZE)?.parse().ok()
    }

    /// Where a link leads, as it is written.
    pub fn target(&self) -> Option<&str> {
        self.get(attr::TARGET)
    }

    /// The path that a link leads to by its spelling alone, if that is in the image.
    pub fn target_path(&self) -> Option<ImagePath> {
        self.key().parse::<ImagePath>().ok()?.resolve(self.target()?).ok()
    }

    /// The mediator of a link.
    pub fn mediator(&self) -> Option<&str> {
        if self.kind.is_link() { self.get(attr::MEDIATOR) } else { None }
    }

    /// The type of a dependency, if it gives a valid one.
    pub fn depend_kind(&self) -> Option<DependKind> {
        if self.kind == Kind::Depend { self.get(attr::TYPE)?.parse().ok() } else { None }
    }

    /// Whether it is a `set` that lists the values of a variant.
    pub fn declares_variant(&self) -> bool {
        self.kind == Kind::Set && attr::is_variant(self.key())
    }

    /// The facets that it is tagged with, and their values.
    pub fn facet_tags(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.attributes().filter(|(name, _)| attr::is_facet(name))
    }

    /// Every attribute that [selects](attr::selects) it, with its value.
    pub fn selection_tags(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.attributes().filter(|(name, _)| attr::selects(name))
    }

    /// The state that a `set` action puts its package in.
    pub fn mark(&self) -> Option<Mark> {
        if self.kind != Kind::Set {
            return None;
        }
        let mark = match self.key() {
            setting::OBSOLETE => Mark::Obsolete,
            setting::RENAMED => Mark::Renamed,
            setting::LEGACY => Mark::Legacy,
            _ => return None,
        };
        self.is_true(attr::VALUE).then_some(mark)
    }
}

impl Manifest {
    /// Whether the package is in a state for a target, or with [`Selector::any`], for any.
    pub fn is_marked(&self, mark: Mark, target: Selector<'_>) -> bool {
        self.actions.iter().any(|action| action.mark() == Some(mark) && target.admits(action))
    }
}
