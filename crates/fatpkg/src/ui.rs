//! All that a command says: data on standard output, messages and progress on standard error, and an exit status.

use std::fmt::{self, Display};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anstyle::Style;
use fatpkg_repo::{Progress, Unit};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::effect::Effect;
use crate::escape;

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// It has said why itself.
    Failed,
    Usage,
    Partial,
    NothingToDo,
    LicenseNotAccepted,
    Locked,
    /// A status that only one tool has.
    Other(u8),
}

impl Outcome {
    /// Done, partly done or failed, by how many of the things asked for went which way.
    pub(crate) fn of(succeeded: usize, failed: usize) -> Self {
        match (succeeded, failed) {
            (_, 0) => Self::Done,
            (0, _) => Self::Failed,
            _ => Self::Partial,
        }
    }

    /// An error that ends the command with this status rather than 1.
    pub(crate) fn error(self, cause: impl Into<miette::Report>) -> miette::Report {
        WithOutcome(self, cause.into()).into()
    }

    fn status(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Failed => 1,
            Self::Usage => 2,
            Self::Partial => 3,
            Self::NothingToDo => 4,
            Self::LicenseNotAccepted => 6,
            Self::Locked => 7,
            Self::Other(status) => status,
        }
    }
}

#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[error("{1}")]
struct WithOutcome(Outcome, miette::Report);

/// A misuse of the command line that clap cannot see.
pub(crate) fn usage(message: impl Display) -> miette::Report {
    Outcome::Usage.error(miette::miette!("{message}"))
}

/// Where people read it, control characters are spelled out, so that a package's text cannot command their terminal.
fn harmless(text: impl Display, is_for_people: bool) -> impl Display {
    fmt::from_fn(move |f| if is_for_people { f.write_str(&escape::lines(&text.to_string())) } else { text.fmt(f) })
}

struct Output {
    writer: BufWriter<Stdout>,
    /// The first failure to write. The work goes on, so that a closed pipe cannot leave it half done.
    failure: Option<io::Error>,
}

pub(crate) struct Ui {
    program: &'static str,
    output: Mutex<Output>,
    has_terminal: bool,
    bar: ProgressBar,
}

impl Ui {
    pub(crate) fn new(program: &'static str) -> Self {
        let output = Output { writer: BufWriter::with_capacity(64 << 10, io::stdout()), failure: None };
        Self {
            program,
            output: Mutex::new(output),
            has_terminal: io::stdout().is_terminal(),
            bar: ProgressBar::hidden(),
        }
    }

    /// Writes data.
    pub(crate) fn print(&self, text: impl Display) {
        self.write(|writer| write!(writer, "{}", harmless(text, self.has_terminal)));
    }

    /// Writes a line of data.
    pub(crate) fn line(&self, text: impl Display) {
        self.print(format_args!("{text}\n"));
    }

    /// Writes a line of data, in a style where a terminal will show it.
    pub(crate) fn styled_line(&self, style: Style, text: impl Display) {
        let has_colour = self.has_terminal && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let style = if has_colour { style } else { Style::new() };
        self.write(|writer| writeln!(writer, "{style}{}{style:#}", harmless(text, self.has_terminal)));
    }

    /// Writes a value as one line of JSON.
    pub(crate) fn json(&self, value: &impl serde::Serialize) {
        self.write(|writer| {
            if self.has_terminal {
                return writeln!(writer, "{}", escape::json(&serde_json::to_string(value)?));
            }
            serde_json::to_writer(&mut *writer, value)?;
            writeln!(writer)
        });
    }

    /// Writes a value as indented JSON.
    pub(crate) fn json_formatted(&self, value: &serde_json::Value) {
        if self.has_terminal {
            self.line(escape::json(&format!("{value:#}")));
        } else {
            self.line(format_args!("{value:#}"));
        }
    }

    /// Sends what was written so far on its way.
    pub(crate) fn flush(&self) {
        self.write(Write::flush);
    }

    /// Says something on standard error.
    pub(crate) fn note(&self, text: impl Display) {
        self.flush();
        self.bar.suspend(|| _ = io::stderr().write_all(format!("{}\n", harmless(text, true)).as_bytes()));
    }

    pub(crate) fn warn(&self, text: impl Display) {
        self.note(format_args!("{}: warning: {text}", self.program));
    }

    /// Reports a failure that does not end the command.
    pub(crate) fn complain(&self, text: impl Display) {
        self.note(format_args!("{}: {text}", self.program));
    }

    /// An error with its causes.
    pub(crate) fn in_full(error: &miette::Report) -> String {
        fatpkg_manifest::with_causes(&**error)
    }

    /// Reports an error with its causes and its hint.
    pub(crate) fn report(&self, error: &miette::Report) {
        self.complain(Self::in_full(error));
        let help = error.help().map(|help| help.to_string()).unwrap_or_default();
        help.lines().for_each(|line| self.note(format_args!("  help: {line}")));
    }

    /// The progress bar, unless the command is to be quiet.
    pub(crate) fn progress(&self, quiet: bool) -> &dyn Progress {
        if quiet || !io::stderr().is_terminal() { &() } else { self }
    }

    pub(crate) fn finish(&self, result: miette::Result<Outcome>, effect: Effect) -> ExitCode {
        let mut outcome = result.unwrap_or_else(|error| {
            let (outcome, error) = error.downcast_ref().map_or((Outcome::Failed, &error), |WithOutcome(a, b)| (*a, b));
            self.report(error);
            outcome
        });
        self.flush();
        let failure = self.output().failure.take().filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        if let Some(error) = failure {
            self.complain(format_args!("cannot write to standard output: {error}"));
            // Status 1 promises that nothing has changed.
            if effect == Effect::OnlyPrints {
                outcome = Outcome::Failed;
            } else if outcome == Outcome::Done {
                self.complain("the command's changes were made, and only its output is lost");
                outcome = Outcome::Partial;
            }
        }
        ExitCode::from(outcome.status())
    }

    fn output(&self) -> MutexGuard<'_, Output> {
        self.output.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self, write: impl FnOnce(&mut BufWriter<Stdout>) -> io::Result<()>) {
        if !self.bar.is_finished() {
            self.bar.finish_and_clear();
        }
        let mut output = self.output();
        if output.failure.is_none() {
            output.failure = write(&mut output.writer).err();
        }
    }
}

impl Progress for Ui {
    fn stage(&self, name: &str, total: u64, unit: Unit) {
        let template = match unit {
            Unit::Bytes => "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}",
            Unit::Items => "{msg} {wide_bar} {pos}/{len}",
        };
        self.bar.reset();
        self.bar.set_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
        self.bar.set_message(escape::cell(name).into_owned());
        self.bar.set_length(total);
    }

    fn advance(&self, amount: u64) {
        // Quick work ends before a bar is worth drawing.
        if self.bar.is_hidden() && self.bar.elapsed() > Duration::from_millis(150) {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(amount);
    }
}
