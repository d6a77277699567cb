//! Choosing packages, with resolvo.
//!
//! resolvo picks at most one candidate for each of its packages. Here such a package is one slot of a name, present or
//! to come, and a candidate is a version with the flavor that fits the slot best, or with one that has other components.
//! A dependency on a name is met by any of its slots, and a constraint binds them all; `word_size` and `groups` have
//! the exceptions.
//!
//! resolvo decides the root's own requirements first. So those are the packages that were named, while the installed
//! ones are required by a placeholder for the image, and give way where the named ones need them to.
//!
//! The steps are: `context` and `patterns` resolve the request to slots; `holds` and `install_holds` decide how far each may move;
//! `candidates` lists what each could take; `provider` gives that to resolvo; and `solution` or `explain` reads the result.

mod actuators;
mod branches;
mod candidates;
mod components;
mod conditions;
mod context;
mod explain;
mod flavors;
mod groups;
mod holds;
mod install_holds;
mod members;
mod patterns;
mod provider;
mod solution;
mod spec;
mod word_size;

use resolvo::{Problem, Solver, UnsolvableOrCancelled};
use tracing::{Level, debug};

use self::context::Context;
use self::provider::Provider;
use crate::{PlanError, Policy, Request, Source, State};

/// The state that an image in `state` must reach to meet `request`.
pub fn solve(state: &State, request: &Request, policy: &Policy, source: &dyn Source) -> Result<State, PlanError> {
    let empty = State::new(state.settings.clone(), Vec::new());
    let mut context = Context::new(if request.afresh { &empty } else { state }, request, policy, source)?;
    context.origin = state;
    debug!(goal = request.goal.describe(), variants = %context.settings.variants, flavor = %context.system, "solving");
    context.check_version_locks()?;
    context.resolve_patterns()?;
    let actuators = context.read_actuators()?;
    context.apply_actuators(&actuators)?;
    context.installed_groups = context.read_installed_groups()?;
    context.hold_installed()?;
    context.hold_incorporations()?;

    let mut wanted = loop {
        match attempt(&context)? {
            Some(wanted) => break wanted,
            None => debug!("solving again, with what the last run found out"),
        }
    };
    wanted.assign_homes(state, policy, source)?;
    if tracing::enabled!(Level::DEBUG) {
        for slot in wanted.slots.iter().filter(|slot| state.find(slot) != Some(slot)) {
            debug!(package = %slot.fmri, flavor = %slot.flavor, components = %slot.components, "chosen");
        }
    }
    Ok(wanted)
}

/// `None` if the run went by assumptions that it found to be wrong. The context then has better ones.
fn attempt(context: &Context<'_>) -> Result<Option<State>, PlanError> {
    let provider = Provider::new(context);
    let problem = Problem::new().requirements(provider.root_requirements());
    let mut solver = Solver::new(provider);
    let outcome = solver.solve(problem);
    if solver.provider().is_outdated.get() {
        return Ok(None);
    }
    if let Some(error) = solver.provider().failure.take() {
        return Err(error);
    }
    match outcome {
        Ok(chosen) => solution::wanted_state(solver.provider(), &chosen),
        Err(UnsolvableOrCancelled::Unsolvable(_)) if !context.staying.borrow().is_empty() => {
            context.staying.borrow_mut().clear();
            Ok(None)
        }
        Err(UnsolvableOrCancelled::Unsolvable(_)) if solver.provider().has_conditions() => {
            context.conditions_as_choices.set(true);
            Ok(None)
        }
        Err(UnsolvableOrCancelled::Unsolvable(conflict)) => {
            Err(PlanError::Unsolvable(explain::explain(&conflict, &solver)))
        }
        Err(UnsolvableOrCancelled::Cancelled(_)) => Err(PlanError::Cancelled),
    }
}
