//! The Makefile of a plan. It uses only what POSIX gives make and sh.

use std::fmt::Write;

use crate::check::PHASES;
use crate::environment::{assignments, quoted};
use crate::error::Result;
use crate::job::{Job, Provider};
use crate::layout::{Layout, STAMP, SYSROOT, plain_path};
use crate::plan::Plan;

/// The Makefile that builds and stages every package of a plan, once their sources and sysroots are in place.
pub(crate) fn write(layout: &Layout, plan: &Plan) -> Result<String> {
    let stamp = |job: &Job| format!(" {}/{STAMP}", job.directory());
    let all: String = plan.jobs().iter().map(stamp).collect();
    let mut text =
        format!("# Written by fatpkg build. Run it in {}.\n.POSIX:\n\nall:{all}\n", plain_path(&layout.jobs())?);
    for job in plan.jobs() {
        let earlier = job.needs.iter().filter_map(|resolved| match resolved.provider {
            Provider::Job(number) => Some(stamp(&plan.jobs()[number])),
            _ => None,
        });
        let mut steps = vec!["set -e".to_owned(), "umask 022".into(), format!("cd {}/source", job.directory())];
        steps.extend(assignments(layout, plan, job)?.iter().map(|assignment| format!("export {assignment}")));
        for phase in PHASES {
            let commands = job.recipe.scripts.iter().filter(|(own, _)| own == phase);
            steps.extend(commands.map(|(_, command)| step(command)));
        }
        let (target, commands) = (stamp(job), steps.join("; \\\n\t").replace('$', "$$"));
        let needed = format!("{} {}/{SYSROOT}", earlier.collect::<String>(), job.directory());
        _ = write!(text, "\n# {job}\n{}:{needed}\n\t{commands}\n\ttouch $@\n", target.trim());
    }
    Ok(text)
}

/// A recipe's command as one step. The parentheses make a failure anywhere in `a && b` count.
fn step(command: &str) -> String {
    // A comment would otherwise run on over the closing one.
    if command.contains('#') { format!("( eval {} )", quoted(command)) } else { format!("( {command} )") }
}
