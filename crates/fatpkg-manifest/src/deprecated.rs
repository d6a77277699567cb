//! Released names that have better ones.
#![allow(missing_docs, reason = "each points to its successor")]

use crate::attr::{self, setting};
use crate::{Action, ActionKey, Manifest, Problems};

#[deprecated(note = "use `attr::COMPONENT`")]
pub const COMPONENT_TAG: &str = attr::COMPONENT;
#[deprecated(note = "use `attr::setting::FLAVORS`")]
pub const FLAVOR_DECLARATION: &str = setting::FLAVORS;
#[deprecated(note = "use `attr::FLAVOR`")]
pub const FLAVOR_TAG: &str = attr::FLAVOR;
#[deprecated(note = "use `attr::NOT_BASELINE`")]
pub const NOT_BASELINE_TAG: &str = attr::NOT_BASELINE;
#[deprecated(note = "use `attr::TAG`")]
pub const TAG: &str = attr::TAG;

#[deprecated(note = "use `ActionKey`")]
pub type Essence<'a> = ActionKey<'a>;

impl Action {
    #[deprecated(note = "use `action_key`")]
    pub fn essence(&self) -> ActionKey<'_> {
        self.action_key()
    }
}

impl Manifest {
    #[deprecated(note = "use `normalize_flavors`")]
    pub fn settle_flavors(&mut self) {
        self.normalize_flavors();
    }

    #[deprecated(note = "use `declare_components`")]
    pub fn settle_components(&mut self) -> Result<(), Problems> {
        self.declare_components()
    }
}
