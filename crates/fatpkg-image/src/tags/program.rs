//! Running a handler or `ldconfig`, with no shell and for a bounded time.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";
const TIMEOUT_VARIABLE: &str = "FATPKG_HANDLER_TIMEOUT";
const DEFAULT_TIMEOUT_SECONDS: u64 = 300;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// A program with nothing of the caller's environment. Standard output is for fatpkg's own data, so it does not get that.
pub(super) fn command(program: &Path, root: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", PATH).env("FATPKG_ROOT", root).current_dir(root);
    command.stdin(Stdio::null()).stdout(io::stderr());
    command
}

fn timeout_seconds() -> io::Result<u64> {
    let Some(value) = std::env::var_os(TIMEOUT_VARIABLE).filter(|value| !value.is_empty()) else {
        return Ok(DEFAULT_TIMEOUT_SECONDS);
    };
    match value.to_string_lossy().trim().parse() {
        Ok(seconds @ 1..) => Ok(seconds),
        _ => Err(io::Error::other(format!(
            "{TIMEOUT_VARIABLE} is `{}`, not a number of seconds from 1",
            value.display()
        ))),
    }
}

/// The image is locked meanwhile, so a program that never ends is killed.
pub(super) fn run(command: &mut Command) -> io::Result<()> {
    let (seconds, started) = (timeout_seconds()?, Instant::now());
    let mut child = command.spawn()?;
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(format!("it ended with {status}"))),
            None if started.elapsed().as_secs() >= seconds => break,
            None => std::thread::sleep((started.elapsed() / 8).clamp(Duration::from_micros(200), LONGEST_PAUSE)),
        }
    }
    kill_with_descendants(Pid::from_child(&child));
    child.wait()?;
    Err(io::Error::other(format!("it was killed after {seconds} s; {TIMEOUT_VARIABLE} sets that limit")))
}

/// A process group of its own would make this simpler, but would keep the terminal's interrupt from the program.
fn kill_with_descendants(first: Pid) {
    let mut found = vec![first];
    while let Some(pid) = found.pop() {
        // Stopped, it can neither start another child nor reap one, whose id would then be free for a stranger.
        _ = kill_process(pid, Signal::STOP);
        let listed = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", pid.as_raw_nonzero()));
        for child in listed.unwrap_or_default().split_whitespace() {
            found.extend(child.parse().ok().and_then(Pid::from_raw));
        }
        _ = kill_process(pid, Signal::KILL);
    }
}
