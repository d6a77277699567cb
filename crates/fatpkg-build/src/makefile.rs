//! The Makefile of a plan. It uses only what POSIX gives make and sh.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use crate::check::PHASES;
use crate::error::Result;
use crate::job::{Job, Provider};
use crate::layout::{Layout, RUN_PATH_FILE, STAMP, plain_path};
use crate::plan::Plan;

/// What a job's programs and libraries search when they run. The linker reads it from a file, because `$ORIGIN` would
/// not survive the quoting of every configure script and Makefile.
const RUN_PATH: &str = "$ORIGIN/../so:$ORIGIN/../lib";

fn quoted(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._+-:=,@".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// What a job needs, directly or through other jobs, nearest first.
fn providers<'a>(plan: &'a Plan, job: &'a Job) -> Vec<&'a Provider> {
    let (mut found, mut next) = (Vec::from_iter(job.needs.iter().map(|resolved| &resolved.provider)), 0);
    while let Some(provider) = found.get(next) {
        if let Provider::Job(number) = provider {
            for resolved in plan.jobs()[*number].needs.iter().filter(|resolved| !resolved.need.is_for_building) {
                if !found.contains(&&resolved.provider) {
                    found.push(&resolved.provider);
                }
            }
        }
        next += 1;
    }
    found
}

pub(crate) fn run_path(plan: &Plan, job: &Job) -> Result<String> {
    let mut path = RUN_PATH.to_owned();
    for provider in providers(plan, job) {
        // The system's own directories are searched anyway, and last.
        if let Provider::Outside(location) = provider
            && !is_system(location)
        {
            path += &format!(":{}/lib", plain_path(location)?);
        }
    }
    Ok(path)
}

/// The directories that have the `bin`, `include` and `lib` of what a job needs.
fn prefixes(layout: &Layout, plan: &Plan, job: &Job) -> Result<Vec<String>> {
    let mut prefixes = Vec::new();
    for provider in providers(plan, job) {
        let places: Vec<PathBuf> = match provider {
            Provider::Job(number) => vec![layout.staged_prefix(&plan.jobs()[*number])],
            Provider::Outside(location) => vec![location.clone()],
            Provider::Image(root) if !layout.is_isolated => vec![root.join("usr")],
            Provider::Image(home) if home.join("usr").is_dir() => vec![home.clone(), home.join("usr")],
            Provider::Image(home) => vec![home.clone()],
        };
        for place in places.iter().filter(|place| !is_system(place)) {
            let place = plain_path(place)?.to_owned();
            if !prefixes.contains(&place) {
                prefixes.push(place);
            }
        }
    }
    Ok(prefixes)
}

/// The shell's assignments for a job's commands.
fn environment(layout: &Layout, plan: &Plan, job: &Job) -> Result<Vec<String>> {
    let (own, prefixes) = (layout.job_directory(job), prefixes(layout, plan, job)?);
    let each = |shape: &str| prefixes.iter().map(|prefix| shape.replace("{}", prefix)).collect::<Vec<_>>();
    let mut variables = job.options.knobs(&job.recipe);
    let mut put_first = |name, words: Vec<String>| {
        if !words.is_empty() {
            variables.entry(name).or_default().splice(0..0, words);
        }
    };
    let libraries = each(if layout.is_isolated { "{}/lib:{}/so" } else { "{}/lib" }).join(":");
    let indirect = (!prefixes.is_empty()).then(|| format!("-Wl,-rpath-link,{libraries}"));
    let run_path_flag = format!("-Wl,@{}/{RUN_PATH_FILE}", plain_path(&own)?);
    put_first("CPPFLAGS", each("-I{}/include"));
    put_first("LDFLAGS", each("-L{}/lib").into_iter().chain(indirect).chain([run_path_flag]).collect());
    let mut lines = vec![
        format!("PREFIX={}", layout.prefix(job)),
        format!("DESTDIR={}", plain_path(&layout.stage(job))?),
        "JOBS=\"${JOBS:-1}\"".to_owned(),
        format!("LD_RUN_PATH={}", quoted(&run_path(plan, job)?)),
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
        steps.extend(environment(layout, plan, job)?.iter().map(|assignment| format!("export {assignment}")));
        for phase in PHASES {
            let commands = job.recipe.scripts.iter().filter(|(own, _)| own == phase);
            steps.extend(commands.map(|(_, command)| step(command)));
        }
        let (target, commands) = (stamp(job), steps.join("; \\\n\t").replace('$', "$$"));
        _ = write!(text, "\n# {job}\n{}:{}\n\t{commands}\n\ttouch $@\n", target.trim(), earlier.collect::<String>());
    }
    Ok(text)
}

/// A recipe's command as one step. The parentheses make a failure anywhere in `a && b` count.
fn step(command: &str) -> String {
    // A comment would otherwise run on over the closing one.
    if command.contains('#') { format!("( eval {} )", quoted(command)) } else { format!("( {command} )") }
}

fn is_system(prefix: &Path) -> bool {
    prefix == Path::new("/") || prefix == Path::new("/usr")
}
