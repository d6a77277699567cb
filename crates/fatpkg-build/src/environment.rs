//! What a job's commands are told: where to install, which machine to build for, and where their dependencies are.

use std::collections::BTreeMap;
use std::path::Path;

use crate::error::Result;
use crate::job::Job;
use crate::layout::{Layout, NEW_LIBRARIES, RUN_PATH_FILE, TOOLCHAIN_FILE, plain_path};
use crate::plan::Plan;
use crate::target::Machine;

/// The variables that name a cross toolchain's programs, and what follows the triple in each name.
const CROSS_TOOLS: [(&str, &str); 11] = [
    ("CC", "gcc"),
    ("CXX", "g++"),
    ("AR", "ar"),
    ("AS", "as"),
    ("LD", "ld"),
    ("NM", "nm"),
    ("OBJCOPY", "objcopy"),
    ("OBJDUMP", "objdump"),
    ("RANLIB", "ranlib"),
    ("READELF", "readelf"),
    ("STRIP", "strip"),
];

pub(crate) fn quoted(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._+-:=,@".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Whether compilers and the loader search a prefix anyway, and last.
fn is_system(prefix: &Path) -> bool {
    prefix == Path::new("/") || prefix == Path::new("/usr")
}

/// Each of `directories` below each of `prefixes`.
fn below(prefixes: &[String], directories: &[impl AsRef<str>]) -> Vec<String> {
    let each = |prefix| directories.iter().map(move |directory| format!("{prefix}/{}", directory.as_ref()));
    prefixes.iter().flat_map(each).collect()
}

/// What a job's programs and libraries search when they run. The linker reads it from a file, because `$ORIGIN` would
/// not survive the quoting of every configure script and Makefile.
pub(crate) fn run_path(layout: &Layout, job: &Job) -> Result<String> {
    let libraries = layout.target.library_directories();
    let own = [vec!["so".to_owned()], libraries.clone()].concat();
    // The second is for files such as those in `lib/TRIPLE` and `libexec/NAME`.
    let mut directories = below(&["$ORIGIN/..".into(), "$ORIGIN/../..".into()], &own);
    directories.extend(below(&outside_prefixes(job)?, &libraries));
    Ok(directories.join(":"))
}

fn outside_prefixes(job: &Job) -> Result<Vec<String>> {
    let locations = job.outside().filter(|location| !is_system(location));
    locations.map(|location| Ok(plain_path(location)?.trim_end_matches('/').to_owned())).collect()
}

/// The directories that have the `bin`, `include` and `lib` of what a job needs. Outside ones come last, since they
/// hold more than the recipe names.
fn prefixes(layout: &Layout, plan: &Plan, job: &Job) -> Result<Vec<String>> {
    let mut prefixes = Vec::new();
    for prefix in layout.dependency_prefixes(plan, job) {
        prefixes.push(plain_path(&prefix)?.to_owned());
    }
    prefixes.extend(outside_prefixes(job)?);
    Ok(prefixes)
}

/// Assignments in the order of the shell, and the knobs that are not among them yet.
struct Assignments<'a> {
    lines: Vec<String>,
    knobs: BTreeMap<&'a str, Vec<String>>,
}

impl Assignments<'_> {
    /// A knob of this name wins over `value`, which the shell expands.
    fn set(&mut self, name: &str, value: &str) {
        let value = self.knobs.remove(name).map_or_else(|| value.to_owned(), |words| quoted(&words.join(" ")));
        self.lines.push(format!("{name}={value}"));
    }

    /// A knob wins, and then the caller's environment.
    fn default(&mut self, name: &str, value: &str) {
        self.set(name, &format!("\"${{{name}:-{value}}}\""));
    }

    /// A list, to which knobs add.
    fn list(&mut self, name: &str, mut items: Vec<String>, separator: &str) {
        if !items.is_empty() {
            items.extend(self.knobs.remove(name).unwrap_or_default());
            self.set(name, &quoted(&items.join(separator)));
        }
    }
}

/// The shell's assignments for a job's commands.
pub(crate) fn assignments(layout: &Layout, plan: &Plan, job: &Job) -> Result<Vec<String>> {
    let mut all = Assignments { lines: Vec::new(), knobs: job.options.knobs(&job.recipe) };
    all.set("PREFIX", &quoted(&job.prefix()));
    all.set("DESTDIR", plain_path(&layout.stage(job))?);
    all.default("JOBS", "1");
    add_toolchain(&mut all, layout)?;
    add_search_paths(&mut all, layout, job, &prefixes(layout, plan, job)?)?;
    while let Some((name, words)) = all.knobs.pop_first() {
        all.set(name, &quoted(&words.join(" ")));
    }
    Ok(all.lines)
}

fn add_toolchain(all: &mut Assignments<'_>, layout: &Layout) -> Result<()> {
    for (name, machine) in [("CBUILD", Machine::of_builder()), ("CHOST", layout.target.machine)] {
        if let Some(machine) = machine {
            all.default(name, machine.triple);
        }
    }
    if !layout.target.is_cross() {
        all.default("CC", "cc");
        all.default("CXX", "c++");
        return Ok(());
    }
    all.default("CROSS_COMPILE", "$CHOST-");
    for (name, program) in CROSS_TOOLS {
        all.default(name, &format!("${{CROSS_COMPILE}}{program}"));
    }
    all.default("CC_FOR_BUILD", "cc");
    all.default("CXX_FOR_BUILD", "c++");
    // A configure script takes these for its `--build` and `--host`.
    all.set("build_alias", "\"$CBUILD\"");
    all.set("host_alias", "\"$CHOST\"");
    all.default("CMAKE_TOOLCHAIN_FILE", plain_path(&layout.jobs().join(TOOLCHAIN_FILE))?);
    Ok(())
}

fn add_search_paths(all: &mut Assignments<'_>, layout: &Layout, job: &Job, prefixes: &[String]) -> Result<()> {
    let names = layout.target.library_directories();
    let mut pkg_config_names = below(&names, &["pkgconfig"]);
    pkg_config_names.push("share/pkgconfig".to_owned());
    let libraries = below(prefixes, &names);
    let mut indirect = libraries.clone();
    if layout.is_isolated {
        indirect.extend(below(prefixes, &["so"]));
    }

    let mut linker_flags: Vec<String> = libraries.iter().map(|directory| format!("-L{directory}")).collect();
    if !prefixes.is_empty() {
        all.set("PATH", &format!("\"{}:$PATH\"", below(prefixes, &["bin"]).join(":")));
        linker_flags.push(format!("-Wl,-rpath-link,{}", indirect.join(":")));
    }
    linker_flags.push(format!("-Wl,@{}", plain_path(&layout.job_directory(job).join(RUN_PATH_FILE))?));
    all.list("CPPFLAGS", prefixes.iter().map(|prefix| format!("-I{prefix}/include")).collect(), " ");
    all.list("LDFLAGS", linker_flags, " ");
    all.set("LD_RUN_PATH", &format!("\"$(cut -d ' ' -f 2 ../{RUN_PATH_FILE})\""));
    all.list("PKG_CONFIG_PATH", below(prefixes, &pkg_config_names), ":");
    all.list("CMAKE_LIBRARY_PATH", libraries, ":");

    let mut cmake_prefixes = prefixes.to_vec();
    if layout.target.is_cross() {
        // What the builder has is for the wrong machine, unless the site says that a dependency is there.
        let mut system = vec![plain_path(&layout.sysroot(job))?.to_owned()];
        if job.outside().any(is_system) {
            system = below(&["/usr".to_owned()], &pkg_config_names);
            cmake_prefixes.push("/usr".to_owned());
        }
        all.default("PKG_CONFIG", "pkg-config");
        all.default("PKG_CONFIG_LIBDIR", &system.join(":"));
    } else if !prefixes.is_empty() {
        let mut directories = vec![plain_path(&layout.sysroot(job).join(NEW_LIBRARIES))?.to_owned()];
        directories.extend(below(&outside_prefixes(job)?, &names));
        all.list("LD_LIBRARY_PATH", directories, ":");
    }
    all.list("CMAKE_PREFIX_PATH", cmake_prefixes, ":");
    Ok(())
}
