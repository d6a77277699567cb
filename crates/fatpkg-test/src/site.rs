//! A scratch directory in which tests run the real binary, as a user would from a shell.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

/// The binary that cargo built for the running test program, which is in `deps/` beside it.
pub fn binary() -> PathBuf {
    let test_program = std::env::current_exe().unwrap();
    test_program.ancestors().nth(2).unwrap().join("fatpkg")
}

/// How a command ended. It prints as a transcript, for snapshots.
#[derive(Debug)]
pub struct Ran {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    /// Standard output.
    pub out: String,
    /// Standard error.
    pub err: String,
}

impl Ran {
    /// Its standard output; it must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{self}");
        self.out
    }

    /// Its standard error; it must have ended with `status`.
    #[track_caller]
    pub fn fails(self, status: i32) -> String {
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

/// A scratch directory, removed on drop.
pub struct Site {
    directory: tempfile::TempDir,
}

impl Default for Site {
    fn default() -> Self {
        Self::new()
    }
}

impl Site {
    /// An empty site.
    pub fn new() -> Self {
        Self { directory: tempfile::tempdir().unwrap() }
    }

    /// An empty site on tmpfs, where the machine has one, so that syncing costs nothing. Programs may not run from it.
    pub fn in_memory() -> Self {
        match tempfile::tempdir_in("/dev/shm") {
            Ok(directory) => Self { directory },
            Err(_) => Self::new(),
        }
    }

    /// Its top directory.
    pub fn root(&self) -> &Path {
        self.directory.path()
    }

    /// The full path of something in it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Writes a file, and makes its directories.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs_err::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs_err::write(self.path(name), content).unwrap();
    }

    /// The text of a file.
    pub fn read(&self, name: &str) -> String {
        fs_err::read_to_string(self.path(name)).unwrap()
    }

    /// A program that starts in the site, with none of the caller's settings, proxies or keys.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        let path = format!("{}:{}", self.path("tools").display(), std::env::var("PATH").unwrap());
        command.current_dir(self.root()).env_clear().env("PATH", path).env("HOME", self.root()).env("TZ", "UTC");
        command
    }

    /// `fatpkg` with these arguments, split as a shell would.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(binary());
        command.args(shlex::split(arguments).unwrap());
        command
    }

    /// Runs `fatpkg` to its end.
    pub fn run(&self, arguments: &str) -> Ran {
        self.ran(self.command(arguments).output().unwrap())
    }

    /// Runs `fatpkg` with more variables. Ports are masked.
    pub fn run_with(&self, variables: &[(&str, &str)], arguments: &str) -> Ran {
        let mut ran = self.ran(self.command(arguments).envs(variables.iter().copied()).output().unwrap());
        let mut parts = ran.err.split("127.0.0.1:");
        let first = parts.next().unwrap().to_owned();
        ran.err = parts.fold(first, |all, part| all + "HOST" + part.trim_start_matches(|c: char| c.is_ascii_digit()));
        ran
    }

    /// Runs `fatpkg`, and stops it dead when it comes to a failpoint for the time after the first `passes`.
    pub fn crash(&self, arguments: &str, failpoint: &str, passes: usize) -> Ran {
        self.ran(
            self.command(arguments).env("FAILPOINTS", format!("{failpoint}={passes}*off->panic")).output().unwrap(),
        )
    }

    /// Runs a bash script, with `fatpkg` and the classic names on its PATH. It stops at the first failure.
    pub fn shell(&self, script: &str) -> Ran {
        if !self.path("tools/fatpkg").exists() {
            self.run("link-tools tools").ok();
            fs_err::os::unix::fs::symlink(binary(), self.path("tools/fatpkg")).unwrap();
        }
        self.ran(self.program("bash").args(["-euo", "pipefail", "-c", script]).output().unwrap())
    }

    /// Masks what differs from run to run: the site's path becomes `SITE`, and an FMRI's timestamp `TIME`.
    pub fn ran(&self, output: Output) -> Ran {
        let mask = |bytes: &[u8]| {
            mask_times(&String::from_utf8_lossy(bytes).replace(self.root().to_str().unwrap(), "SITE"), ":")
        };
        Ran { status: output.status.code(), out: mask(&output.stdout), err: mask(&output.stderr) }
    }
}

/// Replaces each timestamp that follows `separator` with `TIME`.
pub(crate) fn mask_times(text: &str, separator: &str) -> String {
    let is_time = |part: &str| part.get(..16).is_some_and(|it| it.parse::<fatpkg_manifest::Timestamp>().is_ok());
    let parts =
        text.split(separator).map(|part| if is_time(part) { format!("TIME{}", &part[16..]) } else { part.into() });
    parts.collect::<Vec<_>>().join(separator)
}
