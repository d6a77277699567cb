//! Running handlers, and `ldconfig` for the built-in `shlib`. No shell is involved.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Permissions;
use std::io::{self, ErrorKind, Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use fatpkg_manifest::with_causes;
use fatpkg_manifest::{DataSource, TagAction};

use super::{SHLIB, TagCall};
use crate::LockedImage;
use crate::error::Result;
use crate::root::{FileType, join, split};

const PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";

/// A program with nothing of the caller's environment. Standard output is for fatpkg's own data, so it does not get that.
fn command(program: &Path, root: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", PATH).env("FATPKG_ROOT", root).current_dir(root);
    command.stdin(Stdio::null()).stdout(io::stderr());
    command
}

fn run(command: &mut Command) -> io::Result<()> {
    let status = command.status()?;
    if status.success() { Ok(()) } else { Err(io::Error::other(format!("it ended with {status}"))) }
}

/// One call, unless the system cannot pass that many arguments.
fn with_arguments(start: &dyn Fn() -> Command, paths: &[String]) -> io::Result<()> {
    match run(start().args(paths)) {
        Err(error) if error.kind() == ErrorKind::ArgumentListTooLong && paths.len() > 1 => {
            let (first, second) = paths.split_at(paths.len().div_ceil(2));
            with_arguments(start, first)?;
            with_arguments(start, second)
        }
        other => other,
    }
}

/// The input is a file, so a handler that does not read it all cannot hold fatpkg up.
fn with_input(mut command: Command, lines: impl Iterator<Item = String>) -> io::Result<()> {
    let mut input = tempfile::tempfile()?;
    input.write_all(lines.map(|line| line + "\n").collect::<String>().as_bytes())?;
    input.rewind()?;
    run(command.stdin(input))
}

impl LockedImage {
    /// Makes the calls of one operation, which are sorted by action. `done` hears of each run of a handler: the calls
    /// that it stood for, and why it failed if it did.
    pub(super) fn make_calls(
        &self,
        calls: &[TagCall],
        mut done: impl FnMut(&[&TagCall], Option<String>) -> Result<()>,
    ) -> Result<()> {
        let root = std::path::absolute(self.path()).map_err(|error| self.root.failed("find", "", error))?;
        let (descriptions, mut runs) = (self.descriptions()?, BTreeMap::<_, Vec<_>>::new());
        for call in calls {
            match descriptions.get(&call.tag) {
                _ if call.tag == SHLIB => {
                    done(&[call], self.index_libraries(&root).err().map(|it| format!("the tag shlib: {it}")))?
                }
                Some(Err(problems)) => done(&[call], Some(problems.to_string()))?,
                Some(Ok(description)) if description.implements.contains(&call.action) => {
                    runs.entry((call.action, description.handler.as_ref()))
                        .or_default()
                        .push((call, description.source));
                }
                // The description has been removed or changed since.
                _ => done(&[call], None)?,
            }
        }
        for ((action, handler), group) in runs {
            let (calls, name) = (Vec::from_iter(group.iter().map(|it| it.0)), handler.map_or("", |it| it.as_str()));
            let failure = match self.root.resolve(name)? {
                Some(program) => call(&root.join(program), &root, action, &group).err(),
                None => None,
            };
            let tags = calls.iter().map(|call| call.tag.as_str()).collect::<Vec<_>>().join(" and ");
            done(
                &calls,
                failure.map(|error| format!("`/{name} {action}`, the handler of the tag {tags}, failed: {error}")),
            )?;
            self.root.forget_directories();
        }
        Ok(())
    }

    fn index_libraries(&self, root: &Path) -> Result<(), String> {
        let rows = self.bin.tagged().map_err(|error| with_causes(&error))?;
        let libraries = rows.iter().filter(|(_, tag, _)| tag == SHLIB);
        let directories: BTreeSet<String> = libraries.map(|(.., path)| format!("/{}", split(path).0)).collect();
        self.configure_linker(&directories).map_err(|error| with_causes(&error))?;
        // -X: links are the packages' business. The directories are named in case `ld.so.conf` includes nothing.
        let indexed = run(command(Path::new("ldconfig"), root).arg("-X").arg("-r").arg(root).args(&directories));
        indexed.map_err(|error| format!("ldconfig failed: {error}"))
    }

    fn configure_linker(&self, directories: &BTreeSet<String>) -> Result<()> {
        let mut real = String::new();
        for name in ["etc", "ld.so.conf.d"] {
            real = match self.root.resolve_as(&join(&real, name), FileType::Dir)? {
                Some(found) => found,
                None => {
                    let new = join(&real, name);
                    self.root.make_dir(&new)?;
                    let opened = self.root.open_file(&new)?.set_permissions(Permissions::from_mode(0o755));
                    opened.map_err(|error| self.root.failed("create", &new, error))?;
                    new
                }
            };
            if name == "etc" && self.root.stat(&join(&real, "ld.so.conf"))?.is_none() {
                self.replace_file(&join(&real, "ld.so.conf"), "include /etc/ld.so.conf.d/*.conf\n")?;
            }
        }
        let lines: String = directories.iter().flat_map(|directory| [directory.as_str(), "\n"]).collect();
        self.replace_file(
            &join(&real, "fatpkg.conf"),
            &format!("# Written by fatpkg, from the files that are tagged shlib.\n{lines}"),
        )
    }

    fn replace_file(&self, path: &str, text: &str) -> Result<()> {
        let draft = format!("{path}.new");
        self.root.unlink(&draft)?;
        let mut file = self.root.create(&draft)?;
        let failed = |error| self.root.failed("write", path, error);
        file.write_all(text.as_bytes()).map_err(failed)?;
        file.set_permissions(Permissions::from_mode(0o644)).map_err(failed)?;
        file.sync_all().map_err(failed)?;
        self.root.rename(&draft, path)
    }
}

fn call(program: &Path, root: &Path, action: TagAction, group: &[(&TagCall, DataSource)]) -> io::Result<()> {
    let start = || {
        let mut command = command(program, root);
        command.args(action.to_string().split(' '));
        command
    };
    let mut tags: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
    for (call, _) in group {
        for path in &call.paths {
            tags.entry(format!("/{path}")).or_default().insert(&call.tag);
        }
    }
    match group {
        [(_, DataSource::Arguments)] => with_arguments(&start, &Vec::from_iter(tags.into_keys())),
        [(_, DataSource::Stdin)] => with_input(start(), tags.into_keys()),
        _ if group.iter().all(|(_, source)| *source == DataSource::Multitag) => {
            with_input(start(), tags.into_iter().flat_map(|(path, tags)| [Vec::from_iter(tags).join(" "), path]))
        }
        _ => Err(io::Error::other("tags that share a handler must all have `datasource multitag`")),
    }
}
