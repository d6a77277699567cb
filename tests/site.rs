//! A scratch directory in which tests run the real binary, as a user would from a shell.
#![allow(dead_code, reason = "each test program uses its own part of this")]

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_fatpkg");

/// How a command ended. It prints as a transcript, for snapshots.
#[derive(Debug)]
pub(crate) struct Ran {
    /// `None` if a signal ended it.
    pub(crate) status: Option<i32>,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    /// Its standard output; it must have succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self}");
        self.out
    }

    /// Its standard error; it must have ended with `status`.
    #[track_caller]
    pub(crate) fn fails(self, status: i32) -> String {
        assert_eq!(self.status, Some(status), "{self}");
        self.err
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.out)?;
        self.err.lines().try_for_each(|line| writeln!(f, "! {line}"))?;
        match self.status {
            Some(0) => Ok(()),
            Some(status) => writeln!(f, "[{status}]"),
            None => writeln!(f, "[killed]"),
        }
    }
}

pub(crate) struct Site {
    directory: tempfile::TempDir,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap() }
    }

    pub(crate) fn root(&self) -> &Path {
        self.directory.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs_err::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs_err::write(self.path(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs_err::read_to_string(self.path(name)).unwrap()
    }

    /// A program that starts in the site, with none of the caller's settings, proxies or keys.
    pub(crate) fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        let path = format!("{}:{}", self.path("tools").display(), std::env::var("PATH").unwrap());
        command.current_dir(self.root()).env_clear().env("PATH", path).env("HOME", self.root()).env("TZ", "UTC");
        command
    }

    /// `fatpkg` with these arguments, split as a shell would.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(BINARY);
        command.args(shlex::split(arguments).unwrap());
        command
    }

    pub(crate) fn run(&self, arguments: &str) -> Ran {
        self.ran(self.command(arguments).output().unwrap())
    }

    /// Runs `fatpkg`, and stops it dead when it comes to a failpoint for the time after the first `passes`.
    pub(crate) fn crash(&self, arguments: &str, failpoint: &str, passes: usize) -> Ran {
        self.ran(
            self.command(arguments).env("FAILPOINTS", format!("{failpoint}={passes}*off->panic")).output().unwrap(),
        )
    }

    /// Runs a bash script, with `fatpkg` and the classic names on its PATH. It stops at the first failure.
    pub(crate) fn shell(&self, script: &str) -> Ran {
        if !self.path("tools/fatpkg").exists() {
            self.run("link-tools tools").ok();
            fs_err::os::unix::fs::symlink(BINARY, self.path("tools/fatpkg")).unwrap();
        }
        self.ran(self.program("bash").args(["-euo", "pipefail", "-c", script]).output().unwrap())
    }

    /// Masks what differs from run to run: the site's path becomes `SITE`, and an FMRI's timestamp `TIME`.
    pub(crate) fn ran(&self, output: Output) -> Ran {
        let mask = |bytes: &[u8]| {
            let text = String::from_utf8_lossy(bytes).replace(self.root().to_str().unwrap(), "SITE");
            let is_time =
                |part: &str| part.get(..16).is_some_and(|it| it.parse::<fatpkg_manifest::Timestamp>().is_ok());
            let parts =
                text.split(':').map(|part| if is_time(part) { format!("TIME{}", &part[16..]) } else { part.into() });
            parts.collect::<Vec<_>>().join(":")
        };
        Ran { status: output.status.code(), out: mask(&output.stdout), err: mask(&output.stderr) }
    }

    /// Publishes a package to `repository`, which is created with the publisher `test` if it is a new path. A payload
    /// named `data/WORD` holds that word, and files and directories need not give owner, group or mode.
    pub(crate) fn publish(&self, repository: &str, fmri: &str, actions: &[&str]) {
        if !repository.contains("://") && !self.path(repository).exists() {
            self.run(&format!("repo create {repository}")).ok();
            self.run(&format!("repo set -s {repository} publisher/prefix=test")).ok();
        }
        let mut manifest = format!("set name=pkg.fmri value={fmri}\n");
        for action in actions {
            for word in action.split(' ').filter_map(|it| it.strip_prefix("data/")) {
                self.write(&format!("data/{word}"), format!("{word}\n"));
            }
            manifest += action;
            let mode =
                [("file ", " mode=0644"), ("dir ", " mode=0755")].into_iter().find(|it| action.starts_with(it.0));
            let defaults = mode.into_iter().flat_map(|(_, mode)| [mode, " owner=root", " group=bin"]);
            manifest.extend(defaults.filter(|it| !action.contains(it.split_inclusive('=').next().unwrap())));
            manifest.push('\n');
        }
        self.write("manifest.p5m", manifest);
        self.run(&format!("publish -s {repository} -d . manifest.p5m")).ok();
    }
}
