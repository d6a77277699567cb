//! The Makefile of a plan. It uses only what POSIX gives make and sh.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use crate::check::PHASES;
use crate::plan::Supply;
use crate::workshop::plain_path;
use crate::{Job, Plan, Result, Workshop};

/// What a job's programs and libraries search when they run. The linker reads it from a file, because `$ORIGIN` would
/// not survive the quoting of every configure script and Makefile.
pub(crate) const RUN_PATH_FILE: &str = "run-path";
const RUN_PATH: &str = "$ORIGIN/../so:$ORIGIN/../lib";

/// The file that make leaves when a job is done.
pub(crate) const STAMP: &str = "staged";

fn quoted(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._+-:=,@".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// What a job needs, directly or through other jobs, nearest first.
fn supplies<'a>(plan: &'a Plan, job: &'a Job) -> Vec<&'a Supply> {
    let (mut found, mut next) = (Vec::from_iter(job.needs.iter().map(|met| &met.supply)), 0);
    while let Some(supply) = found.get(next) {
        if let Supply::Job(number) = supply {
            for met in plan.jobs()[*number].needs.iter().filter(|met| !met.need.is_for_building) {
                found.extend((!found.contains(&&met.supply)).then_some(&met.supply));
            }
        }
        next += 1;
    }
    found
}

impl Workshop {
    pub(crate) fn run_path(&self, plan: &Plan, job: &Job) -> Result<String> {
        let mut path = RUN_PATH.to_owned();
        for supply in supplies(plan, job) {
            // The system's own directories are searched anyway, and last.
            if let Supply::Outside(location) = supply
                && !is_system(location)
            {
                path += &format!(":{}/lib", plain_path(location)?);
            }
        }
        Ok(path)
    }

    /// The directories that have the `bin`, `include` and `lib` of what a job needs.
    fn prefixes(&self, plan: &Plan, job: &Job) -> Result<Vec<String>> {
        let mut prefixes = Vec::new();
        for supply in supplies(plan, job) {
            let places: Vec<PathBuf> = match supply {
                Supply::Job(number) => vec![self.staged_prefix(&plan.jobs()[*number])],
                Supply::Outside(location) => vec![location.clone()],
                Supply::Image(root) if !self.is_isolated => vec![root.join("usr")],
                Supply::Image(home) => {
                    [home.clone()].into_iter().chain(Some(home.join("usr")).filter(|it| it.is_dir())).collect()
                }
            };
            for place in places.iter().filter(|place| !is_system(place)) {
                prefixes.extend(Some(plain_path(place)?.to_owned()).filter(|place| !prefixes.contains(place)));
            }
        }
        Ok(prefixes)
    }

    /// The shell's assignments for a job's commands.
    fn environment(&self, plan: &Plan, job: &Job) -> Result<Vec<String>> {
        let (own, prefixes) = (self.job_directory(job), self.prefixes(plan, job)?);
        let each = |shape: &str| prefixes.iter().map(|prefix| shape.replace("{}", prefix)).collect::<Vec<_>>();
        let mut variables = job.choices.knobs(&job.recipe);
        let mut put_first = |name, words: Vec<String>| {
            if !words.is_empty() {
                variables.entry(name).or_default().splice(0..0, words);
            }
        };
        let libraries = each(if self.is_isolated { "{}/lib:{}/so" } else { "{}/lib" }).join(":");
        let indirect = (!prefixes.is_empty()).then(|| format!("-Wl,-rpath-link,{libraries}"));
        let run_path = format!("-Wl,@{}/{RUN_PATH_FILE}", plain_path(&own)?);
        put_first("CPPFLAGS", each("-I{}/include"));
        put_first("LDFLAGS", each("-L{}/lib").into_iter().chain(indirect).chain([run_path]).collect());
        let mut lines = vec![
            format!("PREFIX={}", self.prefix(job)),
            format!("DESTDIR={}", plain_path(&self.stage(job))?),
            "JOBS=\"${JOBS:-1}\"".to_owned(),
            format!("LD_RUN_PATH={}", quoted(&self.run_path(plan, job)?)),
        ];
        if !prefixes.is_empty() {
            lines.push(format!("PATH=\"{}:$PATH\"", each("{}/bin").join(":")));
            lines.push(format!("LD_LIBRARY_PATH={libraries}"));
            lines.push(format!("PKG_CONFIG_PATH={}", each("{}/lib/pkgconfig").join(":")));
        }
        lines.extend(variables.iter().map(|(name, words)| format!("{name}={}", quoted(&words.join(" ")))));
        Ok(lines)
    }

    /// The Makefile that builds and stages every package of a plan, once their sources are unpacked.
    pub fn makefile(&self, plan: &Plan) -> Result<String> {
        let stamp = |job: &Job| format!(" {}/{STAMP}", job.directory());
        let all: String = plan.jobs().iter().map(stamp).collect();
        let mut text =
            format!("# Written by fatpkg build. Run it in {}.\n.POSIX:\n\nall:{all}\n", plain_path(&self.jobs())?);
        for job in plan.jobs() {
            let earlier = job.needs.iter().filter_map(|met| match met.supply {
                Supply::Job(number) => Some(stamp(&plan.jobs()[number])),
                _ => None,
            });
            let mut steps = vec!["set -e".to_owned(), "umask 022".into(), format!("cd {}/source", job.directory())];
            steps.extend(self.environment(plan, job)?.iter().map(|assignment| format!("export {assignment}")));
            for phase in PHASES {
                let commands = job.recipe.scripts.iter().filter(|(own, _)| own == phase);
                steps.extend(commands.map(|(_, command)| step(command)));
            }
            let (target, commands) = (stamp(job), steps.join("; \\\n\t").replace('$', "$$"));
            _ = write!(
                text,
                "\n# {job}\n{}:{}\n\t{commands}\n\ttouch $@\n",
                target.trim(),
                earlier.collect::<String>()
            );
        }
        Ok(text)
    }
}

/// A recipe's command as one step. The parentheses make a failure anywhere in `a && b` count.
fn step(command: &str) -> String {
    // A comment would otherwise run on over the closing one.
    if command.contains('#') { format!("( eval {} )", quoted(command)) } else { format!("( {command} )") }
}

fn is_system(prefix: &Path) -> bool {
    prefix == Path::new("/") || prefix == Path::new("/usr")
}
