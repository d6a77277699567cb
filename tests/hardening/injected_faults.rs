//! Each file system call of a command fails in turn. The status must be true, readers must still work, and the same
//! command must then succeed.
//!
//! strace makes the calls fail, so these tests are ignored unless asked for:
//!
//! ```sh
//! cargo test --workspace --test hardening -- --ignored injected_faults::      # or injected_faults::publish, …
//! ```
//!
//! Each call that changes something fails once, with an error that is drawn by `FAULT_SEED`, and so do `FAULT_READS` of
//! the calls that only read. `FAULT=all` gives every call every error, and `FAULT=renameat:EIO:3` runs just that one.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_test::{Ran, Site};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// Groups of calls, and how they can fail. `?` lets strace pass over a call that this architecture lacks.
const CALLS: [(&str, &[&str]); 5] = [
    ("?rename,?renameat,renameat2,?link,linkat", &["ENOSPC", "EIO", "ENAMETOOLONG", "EXDEV"]),
    ("?open,openat,?mkdir,mkdirat,?symlink,symlinkat", &["ENOSPC", "EIO", "ENAMETOOLONG"]),
    ("write,writev,pwrite64,ftruncate,fallocate,copy_file_range,fsync,fdatasync,syncfs", &["ENOSPC", "EIO"]),
    ("?unlink,unlinkat,?rmdir,?chmod,fchmod,fchmodat,fchown,fchownat,utimensat,flock", &["EIO"]),
    (READS, &["EIO"]),
];
const READS: &str = "read,pread64,getdents64,statx,?newfstatat,?readlink,readlinkat";
/// The status when the dynamic loader, whose calls have numbers too, fails.
const NOT_STARTED: i32 = 127;

fn is_among(calls: &str, call: &str) -> bool {
    calls.split(',').any(|listed| listed.trim_start_matches('?') == call)
}

/// The `nth` time that a thread makes a call, it gets an error. Printed as `CALL:ERROR:NTH`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Fault {
    call: String,
    error: &'static str,
    nth: usize,
    only_reads: bool,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}:{}", self.call, self.error, self.nth)
    }
}

/// A command, and the directory of the site that it changes.
struct Subject<'a> {
    site: &'a Site,
    command: &'a str,
    directory: &'a str,
    /// What readers see, and whether they find it sound.
    observe: fn(&Site) -> String,
}

impl Subject<'_> {
    fn restore(&self) {
        let script = format!("rm -rf {0} && cp -a {0}.saved {0}", self.directory);
        assert!(self.site.program("sh").args(["-c", &script]).status().unwrap().success());
    }

    fn traced(&self, options: &[String]) -> Ran {
        let mut command = self.site.program("strace");
        command.args(["-f", "--seccomp-bpf", "-y", "-o", "trace"]).args(options).arg(fatpkg_test::binary());
        // One worker, so that a call has the same number from run to run.
        command.args(self.command.split(' ')).env("RAYON_NUM_THREADS", "1");
        self.site.ran(command.output().unwrap())
    }

    /// Runs the command undisturbed, and gives every fault that it could meet.
    fn faults(&self) -> Vec<Fault> {
        self.traced(&[format!("--trace={}", CALLS.map(|(calls, _)| calls).join(","))]).ok();
        let (trace, top) = (self.site.read("trace"), self.site.root().to_str().unwrap());
        let (mut counts, mut only_reads) = (BTreeMap::new(), BTreeMap::new());
        for line in trace.lines() {
            let Some((head, arguments)) = line.split_once('(') else { continue };
            let [thread, call] = head.split_whitespace().collect::<Vec<_>>()[..] else { continue };
            let nth = counts.entry((thread, call)).or_insert(0);
            *nth += 1;
            let path = arguments.strip_prefix(&format!("AT_FDCWD<{top}>, ")).unwrap_or(arguments);
            let first = path.split(", ").next().unwrap();
            let is_in_site = first.contains(top) || first.starts_with('"') && !first.starts_with("\"/");
            if is_in_site {
                let is_read = is_among(READS, call) || call.starts_with("open") && !arguments.contains("O_CREAT");
                *only_reads.entry((call, *nth)).or_insert(true) &= is_read;
            }
        }
        let mut faults = Vec::new();
        for ((call, nth), only_reads) in only_reads {
            for error in CALLS.iter().find(|(calls, _)| is_among(calls, call)).unwrap().1 {
                faults.push(Fault { call: call.to_owned(), error, nth, only_reads });
            }
        }
        faults
    }

    /// What is wrong after one fault, if anything is.
    fn check(&self, fault: &Fault, before: &str, after: &str) -> Result<(), String> {
        self.restore();
        let Fault { call, error, nth, .. } = fault;
        let ran = self.traced(&[format!("--trace={call}"), format!("--inject={call}:error={error}:when={nth}")]);
        let wrong = |what: &str, detail: &dyn std::fmt::Display| {
            let trace = self.site.read("trace");
            let failed: Vec<&str> = trace.lines().filter(|line| line.ends_with("(INJECTED)")).collect();
            Err(format!("FAULT={fault}: {what}\n{}\n{ran}{detail}", failed.join("\n")))
        };
        let seen = (self.observe)(self.site);
        match ran.status {
            Some(0 | 3) if seen == after => return Ok(()),
            Some(0 | 3) => return wrong("it did not fail, but readers see", &seen),
            Some(1 | NOT_STARTED) if seen == before => {}
            Some(1) => return wrong("it failed, but readers see", &seen),
            _ => return wrong("it has a wrong status", &""),
        }
        let again = self.site.run(self.command);
        if again.status != Some(0) {
            return wrong("the next try failed", &again);
        }
        let seen = (self.observe)(self.site);
        if seen == after { Ok(()) } else { wrong("after the next try, readers see", &seen) }
    }

    #[allow(clippy::print_stderr, reason = "`--nocapture` shows how much was covered")]
    fn survives_faults(&self) {
        let saved = format!("{}.saved", self.directory);
        assert!(self.site.program("cp").args(["-a", self.directory, &saved]).status().unwrap().success());
        let before = (self.observe)(self.site);
        self.restore();
        let possible = self.faults();
        let after = (self.observe)(self.site);
        assert_ne!(before, after);
        assert!(possible.len() > 50, "only {} calls were recognised", possible.len());

        let faults = choose(&possible);
        let failures: Vec<String> = faults.iter().filter_map(|it| self.check(it, &before, &after).err()).collect();
        let counts = format!("{} of {} faults, out of {} possible", failures.len(), faults.len(), possible.len());
        eprintln!("`{}` mishandled {counts}", self.command);
        assert!(failures.is_empty(), "`{}` mishandled {counts}:\n\n{}", self.command, failures.join("\n"));
    }
}

fn choose(possible: &[Fault]) -> Vec<Fault> {
    if let Ok(only) = std::env::var("FAULT") {
        return possible.iter().filter(|fault| only == "all" || fault.to_string() == only).cloned().collect();
    }
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut runner = TestRunner::new(Config { rng_seed: RngSeed::Fixed(number("FAULT_SEED", 1)), ..Config::default() });
    let mut shuffled = Just(possible.to_vec()).prop_shuffle().new_tree(&mut runner).unwrap().current();
    let mut seen = BTreeSet::new();
    shuffled.retain(|fault| seen.insert((fault.call.clone(), fault.nth)));
    let (reads, mut faults): (Vec<_>, Vec<_>) = shuffled.into_iter().partition(|fault| fault.only_reads);
    faults.extend(reads.into_iter().take(number("FAULT_READS", 40) as usize));
    faults
}

fn repository(site: &Site) -> String {
    let listed = || site.run("repo list -H -F tsv -s r");
    let (first, verified) = (listed(), site.run("repo verify -s r"));
    // A writer finishes whatever is pending, so a publication that was said to fail would appear now.
    let refreshed = site.run("repo refresh -s r");
    let names = |ran: Ran| {
        let fmris: Vec<&str> = ran.out.lines().filter_map(|line| line.rsplit('\t').next()).collect();
        format!("{fmris:?} {:?}", ran.status)
    };
    format!("{}\n{verified}refresh: {:?}\n{}\n", names(first), refreshed.status, names(listed()))
}

fn image(site: &Site) -> String {
    let (installed, verified, tree) = (site.installed(), site.pkg("verify"), site.tree("i"));
    // A lock that could not be removed is stale, and stops nobody.
    let paths: Vec<&str> = tree.lines().filter(|line| !line.split(' ').next().unwrap().ends_with(".lock")).collect();
    // SQLite takes a failed read for damage, so `src.db` may have been set aside and made again.
    let files = site.paths_below("i/var/pkg/lost+found").into_iter().filter(|path| !path.contains("/src.db"));
    let salvaged: Vec<String> = files.map(|path| site.read(&path)).collect();
    format!("{installed}\n{verified}{}\n{salvaged:?}\n", paths.join("\n"))
}

/// An image with a host's accounts, and two versions of a package that differ in each way that a path can.
fn site_with_image() -> Site {
    let site = Site::in_memory();
    site.publish(
        "r",
        "mill@1",
        &[
            "file data/one path=usr/bin/mill mode=0755",
            "hardlink path=usr/bin/mil target=mill",
            "link path=usr/bin/m target=mill",
            "file data/old path=usr/lib/old/gone",
            "file data/conf1 path=etc/mill.conf preserve=renamenew",
            "file data/was-file path=opt/turns",
            "license data/terms license=MIT",
        ],
    );
    site.publish(
        "r",
        "mill@2",
        &[
            "file data/two path=usr/bin/mill mode=0755",
            "hardlink path=usr/bin/mil target=mill",
            "link path=usr/bin/m target=mil",
            "file data/new path=usr/lib/new/added",
            "file data/conf2 path=etc/mill.conf preserve=renamenew",
            "dir path=opt/turns mode=0750",
            "group groupname=mill gid=400",
            "user username=mill uid=400 group=mill",
        ],
    );
    site.edit("i/etc/passwd", "root:x:0:0::/root:/bin/sh\n");
    site.edit("i/etc/group", "root:x:0:\nbin:x:2:\n");
    site.run("image-create -p r --variant arch=i386 i").ok();
    site
}

fn site_with_edited_package() -> Site {
    let site = site_with_image();
    site.pkg("install mill@1").ok();
    site.edit("i/etc/mill.conf", "edited\n");
    site.edit("i/usr/lib/old/stray", "stray\n");
    site
}

#[test]
#[ignore = "needs strace"]
fn publish() {
    let site = Site::in_memory();
    site.publish("r", "tide@1", &["file data/a path=a"]);
    site.publish("scratch", "tide@2", &["file data/a path=a", "file data/b path=b", "depend type=group fmri=tide"]);
    Subject { site: &site, command: "publish -s r -d . manifest.p5m", directory: "r", observe: repository }
        .survives_faults();
}

#[test]
#[ignore = "needs strace"]
fn merge() {
    let site = Site::in_memory();
    site.publish("r", "earlier@1", &["file data/shared path=a"]);
    for arch in ["i386", "sparc"] {
        site.publish(arch, "tide@1", &["file data/shared path=a", &format!("file data/{arch} path=b")]);
        site.publish(arch, "harbor@1", &["file data/harbor path=c"]);
    }
    let command = "merge -d r -s arch=i386,i386 -s arch=sparc,sparc";
    Subject { site: &site, command, directory: "r", observe: repository }.survives_faults();
}

#[test]
#[ignore = "needs strace"]
fn install() {
    let site = site_with_image();
    site.edit("i/usr/bin/mill", "the host's\n");
    Subject { site: &site, command: "-R i install mill@2", directory: "i", observe: image }.survives_faults();
}

#[test]
#[ignore = "needs strace"]
fn update() {
    let site = site_with_edited_package();
    Subject { site: &site, command: "-R i update", directory: "i", observe: image }.survives_faults();
}

#[test]
#[ignore = "needs strace"]
fn rollback() {
    let site = site_with_edited_package();
    site.pkg("update").ok();
    Subject { site: &site, command: "-R i rollback", directory: "i", observe: image }.survives_faults();
}
