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
//! `scope` and `lookahead` spare it most of a long history.

mod actuators;
mod branches;
mod candidates;
mod components;
mod conditions;
mod context;
mod dead_ends;
mod explain;
mod flavors;
mod groups;
mod holds;
mod install_holds;
mod lookahead;
mod members;
mod patterns;
mod provider;
mod scope;
#[cfg(test)]
mod shortcut_tests;
mod solution;
mod spec;
mod word_size;

use resolvo::UnsolvableOrCancelled;
use tracing::{Level, debug};

use self::context::Context;
use crate::{PlanError, Policy, Request, Source, State};

/// The state that an image in `state` must reach to meet `request`.
pub fn solve(state: &State, request: &Request, policy: &Policy, source: &dyn Source) -> Result<State, PlanError> {
    let mut wanted = choose(state, request, policy, source, Shortcuts::All)?;
    wanted.assign_homes(state, policy, source)?;
    if tracing::enabled!(Level::DEBUG) {
        for slot in wanted.slots.iter().filter(|slot| state.find(slot) != Some(slot)) {
            debug!(package = %slot.fmri, flavor = %slot.flavor, components = %slot.components, "chosen");
        }
    }
    Ok(wanted)
}

/// Which ways to skip work are taken. None changes the answer.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Shortcuts {
    All,
    LookaheadOnly,
    #[cfg(test)]
    None,
}

fn choose(
    state: &State,
    request: &Request,
    policy: &Policy,
    source: &dyn Source,
    shortcuts: Shortcuts,
) -> Result<State, PlanError> {
    let empty = State::new(state.settings.clone(), Vec::new());
    let mut context = Context::new(if request.afresh { &empty } else { state }, request, policy, source)?;
    context.origin = state;
    context.looks_ahead = matches!(shortcuts, Shortcuts::All | Shortcuts::LookaheadOnly);
    debug!(goal = request.goal.describe(), variants = %context.settings.variants, flavor = %context.system, "solving");
    context.check_version_locks()?;
    context.resolve_patterns()?;
    let actuators = context.read_actuators()?;
    context.apply_actuators(&actuators)?;
    if shortcuts == Shortcuts::All && context.narrow_to_scope() {
        return run(context).or_else(|_| choose(state, request, policy, source, Shortcuts::LookaheadOnly));
    }
    run(context)
}

fn run(mut context: Context<'_>) -> Result<State, PlanError> {
    context.installed_groups = context.read_installed_groups()?;
    context.hold_installed()?;
    context.hold_incorporations()?;
    loop {
        match attempt(&context)? {
            Some(wanted) => return Ok(wanted),
            None => debug!("solving again, with what the last run found out"),
        }
    }
}

/// `None` if the run went by assumptions that it found to be wrong. The context then has better ones.
fn attempt(context: &Context<'_>) -> Result<Option<State>, PlanError> {
    let (solver, outcome) = lookahead::search(context);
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
