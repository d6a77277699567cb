//! Checking packages for mistakes, alone and against each other, as `pkglint` does and under its ids.

mod cache;
mod checks;
mod claims;
mod config;
mod families;
mod finding;
mod index;
mod overlap;
mod package;
mod published;
mod report;

use rayon::prelude::*;

pub use cache::{Cache, CacheError};
pub use checks::Check;
pub use config::Config;
pub use finding::{Finding, Level};
use index::Index;
pub use package::Package;
use report::Report;

/// Runs every check that `config` does not exclude on `subjects`. The `references` are not checked themselves.
pub fn lint(config: &Config, subjects: &[Package], references: &[Package]) -> Vec<Finding> {
    let index = Index::new(config, subjects, references);
    let checks: Vec<&Check> = Check::all().iter().filter(|check| !config.excludes(check)).collect();
    let check_one = |package| {
        let mut report = Report::new(&index, package);
        for check in checks.iter() {
            check.run(&mut report);
        }
        report.finish()
    };
    subjects.par_iter().flat_map_iter(check_one).collect()
}
