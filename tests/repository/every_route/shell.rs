//! Running one history's commands, and keeping them as a script that repeats it.

use std::collections::BTreeMap;
use std::fmt::{self, Debug, Write};
use std::os::unix::fs::MetadataExt;

use fatpkg_test::Site;

use super::inputs::{Content, Word};
use super::model::{Files, Refused};

/// The jobs' times count from here.
const EPOCH: u64 = 1_700_000_000;

/// How often each kind of step or route was done, and how often refused.
#[derive(Default)]
pub(super) struct Tally(BTreeMap<Word, (usize, usize)>);

impl Tally {
    pub(super) fn add<T>(&mut self, kind: Word, outcome: &Result<T, Refused>) {
        let (done, refused) = self.0.entry(kind).or_default();
        *(if outcome.is_ok() { done } else { refused }) += 1;
    }

    fn counts(&self, kind: Word) -> (usize, usize) {
        self.0.get(kind).copied().unwrap_or_default()
    }

    pub(super) fn done(&self, kind: Word) -> usize {
        self.counts(kind).0
    }

    pub(super) fn refused(&self, kind: Word) -> usize {
        self.counts(kind).1
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(kind, (done, refused))| writeln!(f, "{done:6} done {refused:6} refused  {kind}"))
    }
}

pub(super) struct Shell<'t> {
    pub(super) site: Site,
    pub(super) tally: &'t mut Tally,
    seed: u64,
    script: String,
    /// The time of the next command. It is later than every job's.
    clock: u64,
}

impl<'t> Shell<'t> {
    pub(super) fn new(seed: u64, tally: &'t mut Tally) -> Self {
        Self { site: Site::in_memory(), tally, seed, script: String::new(), clock: 1_000_000 }
    }

    /// Adds a line to the script.
    pub(super) fn record(&mut self, line: impl fmt::Display) {
        writeln!(self.script, "{line}").unwrap();
    }

    /// Runs `fatpkg` at a time, and gives its output. Having nothing to do is no refusal.
    pub(super) fn run_at(&mut self, time: u64, arguments: &str) -> Result<String, Refused> {
        let time = (EPOCH + time).to_string();
        self.record(format_args!("SOURCE_DATE_EPOCH={time} fatpkg {arguments}"));
        let ran = self.site.run_with(&[("SOURCE_DATE_EPOCH", &time)], arguments);
        for line in ran.err.lines() {
            self.record(format_args!("    # {line}"));
        }
        match ran.status {
            Some(0 | 4) => Ok(ran.out),
            Some(1 | 2) => Err(Refused),
            status => self.fail(format_args!("it ended with {status:?}")),
        }
    }

    pub(super) fn run(&mut self, arguments: &str) -> Result<String, Refused> {
        self.clock += 100;
        self.run_at(self.clock, arguments)
    }

    /// Runs `fatpkg`, which must not refuse.
    pub(super) fn must(&mut self, arguments: &str) -> String {
        self.run(arguments).unwrap_or_else(|_| self.fail("it was refused"))
    }

    /// Runs another program, such as `mv`.
    pub(super) fn system(&mut self, command: &str) {
        self.record(command);
        let mut words = command.split(' ');
        assert!(self.site.program(words.next().unwrap()).args(words).status().unwrap().success(), "{command}");
    }

    pub(super) fn write(&mut self, name: &str, lines: &[String]) {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        self.record(format_args!("cat >{name} <<'END'\n{text}END"));
        self.site.write(name, text);
    }

    /// Writes a file for each word, which holds that word.
    pub(super) fn write_payloads(&mut self, words: &[&str]) {
        self.record(format_args!("for word in {}; do printf $word >$word; done", words.join(" ")));
        for word in words {
            self.site.write(word, word);
        }
    }

    /// The files and links of an image.
    pub(super) fn files(&self, image: &str) -> Files {
        let (top, mut files) = (self.site.path(image), Files::new());
        for entry in walkdir::WalkDir::new(&top).into_iter().filter_entry(|it| !it.path().ends_with("var/pkg")) {
            let path = entry.unwrap().into_path();
            let metadata = path.symlink_metadata().unwrap();
            let content = if metadata.is_symlink() {
                Content::Link(fs_err::read_link(&path).unwrap().display().to_string())
            } else if metadata.is_file() {
                Content::File { mode: metadata.mode() & 0o7777, text: fs_err::read_to_string(&path).unwrap() }
            } else {
                continue;
            };
            files.insert(path.strip_prefix(&top).unwrap().display().to_string(), content);
        }
        files
    }

    /// Compares what happened with the model, and counts it.
    pub(super) fn check<T: Debug + PartialEq>(
        &mut self,
        kind: Word,
        actual: &Result<T, Refused>,
        predicted: &Result<T, Refused>,
    ) {
        if actual != predicted {
            self.fail(format_args!("{kind}:\n  it gave   {actual:?}\n  the model {predicted:?}"));
        }
        self.tally.add(kind, actual);
    }

    pub(super) fn fail(&self, why: impl fmt::Display) -> ! {
        panic!("after this history:\n{}\n{why}\nMODEL_SEED={} MODEL_CASES=1 repeats it", self.script, self.seed)
    }
}
