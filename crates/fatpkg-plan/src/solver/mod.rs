//! Choosing packages, with resolvo.
//!
//! resolvo picks at most one candidate for each of its packages. Here such a package is a *lane*: one slot of a name,
//! present or to come. A candidate is a version with the flavor that suits the lane best. A dependency on a name is
//! met by any of its lanes, and a constraint binds them all.
//!
//! resolvo settles the root's own requirements first. So those are the packages that were named, while the installed
//! ones hang from a stand-in for the image, and give way where the named ones need them to.

mod branches;
mod candidates;
mod components;
mod explain;
mod groups;
mod lanes;
mod provider;
mod prune;

use resolvo::{Problem, Solver, UnsolvableOrCancelled};

use self::lanes::Layout;
use self::provider::Provider;
use crate::{PlanError, Policy, Request, Source, State};

/// The state that an image in `state` must reach to meet `request`.
pub fn solve(state: &State, request: &Request, policy: &Policy, source: &dyn Source) -> Result<State, PlanError> {
    let layout = Layout::new(state, request, policy, source)?;
    loop {
        if let Some(mut wanted) = attempt(&layout)? {
            return wanted.settle_homes(state, policy, source).map(|()| wanted);
        }
    }
}

/// `None` if the answer has components whose dependencies it did not count.
fn attempt(layout: &Layout<'_>) -> Result<Option<State>, PlanError> {
    let provider = Provider::new(layout);
    let problem = Problem::new().requirements(provider.root_requirements());
    let mut solver = Solver::new(provider);
    let outcome = solver.solve(problem);
    let failure = solver.provider().failure.take();
    match (outcome, failure) {
        (_, Some(error)) => Err(error),
        (Ok(chosen), None) => prune::wanted_state(solver.provider(), &chosen),
        (Err(UnsolvableOrCancelled::Unsolvable(conflict)), None) => {
            Err(PlanError::Unsolvable(explain::explain(&conflict, &solver)))
        }
        (Err(UnsolvableOrCancelled::Cancelled(_)), None) => {
            Err(PlanError::Unmatched(vec!["the solver was stopped".into()]))
        }
    }
}
