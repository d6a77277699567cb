//! Making calls: which handler is run, and how it gets its paths.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, Seek, Write};
use std::path::Path;
use std::process::Command;

use fatpkg_manifest::{DataSource, TagAction};

use super::program::{command, run};
use super::{SHLIB, TagCall};
use crate::LockedImage;
use crate::error::Result;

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
        mut done: impl FnMut(&[&TagCall], Option<String>),
    ) -> Result<()> {
        let root = std::path::absolute(self.path()).map_err(|error| self.root.failed("find", "", error))?;
        let (descriptions, mut runs) = (self.descriptions(), BTreeMap::<_, Vec<_>>::new());
        for call in calls {
            match descriptions.get(&call.tag) {
                _ if call.tag == SHLIB => {
                    done(&[call], self.index_libraries(&root).err().map(|it| format!("the tag shlib: {it}")))
                }
                Some(Err(problems)) => done(&[call], Some(problems.to_string())),
                Some(Ok(description)) if description.implements.contains(&call.action) => {
                    let program = self.find_handler(&self.state, &call.tag, description);
                    runs.entry((call.action, description.handler.as_ref(), program))
                        .or_default()
                        .push((call, description.source));
                }
                // The description has been removed or changed since.
                _ => done(&[call], None),
            }
        }
        for ((action, handler, program), group) in runs {
            let (calls, name) = (Vec::from_iter(group.iter().map(|it| it.0)), handler.map_or("", |it| it.as_str()));
            let failure = match program {
                Some(program) => call(&root.join(program), &root, action, &group).err(),
                None => None,
            };
            let tags = calls.iter().map(|call| call.tag.as_str()).collect::<Vec<_>>().join(" and ");
            done(
                &calls,
                failure.map(|error| format!("`/{name} {action}`, the handler of the tag {tags}, failed: {error}")),
            );
            self.root.forget_directories();
        }
        Ok(())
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
