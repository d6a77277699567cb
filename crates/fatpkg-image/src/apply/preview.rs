//! What an operation would do to the disk. Its script is written as for a real run, but for the steps that fill new
//! directories, and is then dropped.

use fatpkg_plan::Plan;

use super::script::Script;
use super::{Rollback, Survey, rollback, translate};
use crate::error::Result;
use crate::{Effect, Image};

impl Image {
    /// What applying a plan would do to the things that are on disk now, by path; or the refusal that it would meet.
    /// Nothing is written.
    pub fn preview(&self, plan: &Plan) -> Result<Vec<Effect>> {
        effects(translate::script(Script::for_preview(self)?, plan, &Survey::new(self, plan)?)?)
    }

    /// The same for a rollback.
    pub fn preview_rollback(&self, rollback: &Rollback) -> Result<Vec<Effect>> {
        effects(rollback::script(Script::for_preview(self)?, rollback)?.0)
    }
}

fn effects(mut script: Script<'_>) -> Result<Vec<Effect>> {
    script.finish()?;
    Ok(script.applied.effects)
}
