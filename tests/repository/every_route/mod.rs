//! Every route gives the same machine: after a random history of merges and copies, each way of getting a package gives
//! the files that a model predicts, or refuses as it does.
//!
//! `draw` makes the histories, `steps` carries them out, and `routes` installs from the results. The `model` follows the
//! manual, and uses none of the product's code.
//!
//! `MODEL_CASES` is the number of histories, and `MODEL_SEED` the seed of the first. Each one after it takes the next seed.

mod draw;
mod inputs;
mod model;
mod routes;
mod shell;
mod steps;

use draw::Draw;
use shell::{Shell, Tally};
use steps::History;

const CASES: u64 = 9;

/// What a run must have seen both done and refused.
const REFUSABLE: &[&str] = &[
    "merge",
    "append",
    "fileset",
    "from the fat repository",
    "from a copy",
    "from a thinned repository",
    "through a group",
    "through a fileset",
    "of a component",
    "isolated",
    "filter",
    "fleet apply",
    "change-variant",
];

/// What it must have seen done.
const OTHERS: &[&str] = &[
    "replace",
    "merge again",
    "move",
    "recv",
    "thin",
    "group",
    "from a build",
    "from an archive",
    "from a clone",
    "from a copy of the newest",
    "from a depot",
    "change-facet",
    "change-flavor",
    "update",
    "with a blend",
    "with a dependency",
    "on a label",
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
#[allow(clippy::print_stdout, reason = "a long run says what it covered")]
fn every_route_gives_what_the_model_predicts() {
    let (first, cases) = (setting("MODEL_SEED", 1), setting("MODEL_CASES", CASES));
    let mut tally = Tally::default();
    for seed in first..first + cases {
        History::new(Draw::new(seed), Shell::new(seed, &mut tally)).run();
    }
    println!("{cases} histories\n{tally}");

    // A few histories from another seed, as when a failure is repeated, need not meet everything.
    if cases >= CASES && first == 1 || cases >= 10 * CASES {
        for kind in REFUSABLE {
            assert!(tally.refused(kind) > 0, "`{kind}` was never refused\n{tally}");
        }
        for kind in REFUSABLE.iter().chain(OTHERS) {
            assert!(tally.done(kind) > 0, "`{kind}` was never done\n{tally}");
        }
    }
}
