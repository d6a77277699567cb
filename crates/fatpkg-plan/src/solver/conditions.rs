//! Conditional dependencies in resolvo's terms.
//!
//! resolvo's own conditions leave the predicate free to take its best version, so they are used first. But it cannot
//! draw a conflict that one takes part in, may insist on an older predicate where none at all would do, and may leave
//! one unmet. So a run that has them and goes wrong is repeated with each as a plain choice: its target, or a
//! placeholder that rules out its predicate.

use fatpkg_manifest::Fmri;
use resolvo::{Condition, ConditionalRequirement, NameId, Requirement, VersionSetId};

use super::context::SlotId;
use super::provider::Provider;
use super::spec::VersionSpec;

impl Provider<'_> {
    /// A requirement that any of `sets` meets; `None` if there are none.
    pub(super) fn any_of(&self, sets: &[VersionSetId]) -> Option<Requirement> {
        match sets {
            [] => None,
            [only] => Some(Requirement::Single(*only)),
            [first, rest @ ..] => Some(self.pool.intern_version_set_union(*first, rest.iter().copied()).into()),
        }
    }

    /// What requires any of `sets` while `predicate` is there.
    pub(super) fn any_of_while(&self, sets: &[VersionSetId], predicate: &Fmri) -> Vec<ConditionalRequirement> {
        let Some(requirement) = self.any_of(sets) else { return Vec::new() };
        let (number, _) = self.predicates.borrow_mut().insert_full(predicate.clone());
        if self.context.conditions_as_choices.get() {
            let absence = self.version_set("", SlotId::Absence(number), &VersionSpec::Any);
            return self.any_of(&[&[absence], sets].concat()).into_iter().map(Into::into).collect();
        }
        let present = self.version_sets(predicate.name(), &VersionSpec::Present(predicate.version().cloned()));
        let conditions = present.into_iter().map(|set| self.pool.intern_condition(Condition::Requirement(set)));
        conditions.map(|condition| requirement.with_condition(condition)).collect()
    }

    /// The predicate whose absence a placeholder stands for.
    pub(super) fn absent_predicate(&self, name: NameId) -> Option<Fmri> {
        let SlotId::Absence(number) = self.pool.resolve_package_name(name).1 else { return None };
        self.predicates.borrow().get_index(number).cloned()
    }

    /// Whether this run has used resolvo's own conditions.
    pub(super) fn has_conditions(&self) -> bool {
        !self.context.conditions_as_choices.get() && !self.predicates.borrow().is_empty()
    }
}
