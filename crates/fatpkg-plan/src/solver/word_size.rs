//! Dependencies between 32- and 64-bit builds.
//!
//! Where a package has builds of both word sizes, a program needs the one of its own. If none of the package's slots is
//! of that size, it gets one more. A 32-bit slot that came in that way is a companion: it serves only 32-bit programs.

use std::rc::Rc;

use fatpkg_flavor::WordSize;
use fatpkg_manifest::Selector;
use fatpkg_manifest::attr::setting;

use super::candidates::Candidate;
use super::context::{Context, SlotId, SlotRequest};

/// For one name, the slots that hold each word size.
pub(super) struct SlotsBySize([Vec<SlotId>; 2]);

impl SlotsBySize {
    pub(super) fn of(&self, size: WordSize) -> &[SlotId] {
        &self.0[size as usize]
    }

    /// Those that are not among the name's listed slots.
    pub(super) fn added(&self) -> impl Iterator<Item = SlotId> {
        self.0.iter().flatten().copied().filter(|id| matches!(id, SlotId::ForWordSize(_)))
    }
}

impl<'a> Context<'a> {
    /// The word size that a candidate needs of `name`, if that has both.
    pub(super) fn needed_word_size(&self, dependent: &Candidate, name: &str) -> Option<(WordSize, Rc<SlotsBySize>)> {
        let size = dependent.flavor.word_size()?;
        // A program that has been getting by with the other size must not hold up unrelated changes.
        let installed = self.state.slots_of(name);
        if dependent.is_installed && !installed.is_empty() && installed.iter().all(|slot| !slot.flavor.suits(size)) {
            return None;
        }
        Some((size, self.slots_by_size(name)?))
    }

    /// `None` unless the machine can have two word sizes, and the name has builds of both.
    pub(super) fn slots_by_size(&self, name: &str) -> Option<Rc<SlotsBySize>> {
        if let Some(known) = self.cached_sizes.borrow().get(name) {
            return known.clone();
        }
        // Any error comes again when the solver asks for the name's candidates.
        let versions = self.versions(name).ok()?;
        if versions.iter().all(|package| package.settings().setting(setting::FLAVORS).is_none()) {
            self.cached_sizes.borrow_mut().insert(name.to_owned(), None);
            return None;
        }
        let supported = versions.iter().filter(|package| self.supports(package));
        let flavors = supported.flat_map(|package| package.settings().flavors(Selector::new(&self.settings.variants)));
        let sizes: Vec<WordSize> = flavors.filter_map(|flavor| flavor.word_size()).collect();
        let has_both = |size: &WordSize| sizes.contains(size) && self.system.with_word_size(*size).is_some();
        let mut found = None;
        if WordSize::ALL.iter().all(has_both) {
            found = Some(Rc::new(SlotsBySize(WordSize::ALL.map(|size| self.slots_of_size(name, size)))));
        }
        self.cached_sizes.borrow_mut().insert(name.to_owned(), found.clone());
        found
    }

    fn slots_of_size(&self, name: &str, size: WordSize) -> Vec<SlotId> {
        let slots = self.slots_of(name);
        let suits = |slot: &SlotRequest<'a>| match self.likely_candidate(name, slot) {
            Ok(Some(candidate)) => candidate.flavor.suits(size),
            Ok(None) => slot.installed.is_some_and(|installed| installed.flavor.suits(size)),
            Err(_) => true,
        };
        let is_rejected = self.is_rejected(name);
        let own: Vec<_> = (0..slots.len()).filter(|at| is_rejected || suits(&slots[*at])).map(SlotId::Listed).collect();
        if own.is_empty() { vec![SlotId::ForWordSize(size)] } else { own }
    }

    /// Whether a slot is there only for the sake of 32-bit programs.
    pub(super) fn is_companion(&self, slot: &SlotRequest<'a>) -> bool {
        slot.holds_companion() && !slot.names_flavor() && !self.is_exact()
    }
}
