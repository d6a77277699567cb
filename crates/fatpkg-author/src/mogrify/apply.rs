//! Passing actions through the transforms.

use std::fmt::{self, Write};
use std::sync::Arc;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, Fmri, Kind, Problem};
use rustc_hash::FxHashSet;

use super::input::{Input, Place};
use super::output::{Ending, Output};
use super::substitute::Scope;
use super::transform::{EditPattern, Operation, PACKAGE, Transform};
use crate::regex::Regex;
use crate::source::{parse_action, split_macro};
use crate::spelling;

/// Limits on what one action may emit, and what that emits in turn.
const MAX_EMIT_DEPTH: usize = 100;
const MAX_EMITS: usize = 10_000;

/// An action on its way through the transforms.
#[derive(Clone, PartialEq)]
struct Subject {
    action: Action,
    /// Whether it is the `pkg` action, whose attributes are the package's.
    is_package: bool,
    /// The attributes that `edit` or `delete` rewrote, which pkg5 prints as lists.
    lists: Vec<String>,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = self.action.display_with_lists(|name| self.lists.iter().any(|list| list == name));
        if self.is_package {
            write!(f, "{PACKAGE}{}", &action.to_string()[self.action.kind().name().len()..])
        } else {
            action.fmt(f)
        }
    }
}

impl Subject {
    fn new(action: Action) -> Self {
        Self { action, is_package: false, lists: Vec::new() }
    }

    fn rewrite(&mut self, name: &str, values: &[String], is_list: bool) {
        self.action.remove(name);
        for value in values.iter() {
            self.action.add(name, value);
        }
        self.lists.retain(|list| list != name);
        if is_list && !values.is_empty() {
            self.lists.push(name.to_owned());
        }
    }
}

enum Emitted<'a> {
    Comment(String),
    Action(Action, &'a Transform),
}

enum Halt {
    Fault(Problem),
    Exit(Ending),
}

/// What an operation asks for beyond changing its action.
enum Effect<'a> {
    None,
    Drop,
    Emit(Emitted<'a>),
    Exit(Ending),
}

struct Run<'a> {
    transforms: &'a [Arc<Transform>],
    verbose: bool,
    output: Output,
    /// The `set` actions so far, as the attributes of one action.
    package: Action,
    /// What the present line has emitted.
    emitted: Vec<String>,
    emit_count: usize,
    /// An emitted line is written only once.
    written: FxHashSet<String>,
}

pub(super) fn run(
    inputs: &[Input],
    transforms: &[Arc<Transform>],
    verbose: bool,
    warnings: Vec<Problem>,
) -> Result<Ending, Problem> {
    let mut run = Run {
        transforms,
        verbose,
        output: Output { warnings, ..Output::default() },
        package: Action::new(Kind::Set),
        emitted: Vec::new(),
        emit_count: 0,
        written: FxHashSet::default(),
    };
    for input in inputs {
        match run.input(input) {
            Ok(()) => {}
            Err(Halt::Exit(ending)) => return Ok(ending),
            Err(Halt::Fault(problem)) => return Err(problem),
        }
    }
    Ok(Ending::Finished(run.output))
}

impl<'a> Run<'a> {
    fn input(&mut self, input: &Input) -> Result<(), Halt> {
        self.package = Action::new(Kind::Set);
        for (place, line) in &input.lines {
            self.line(place, line)?;
        }
        if !self.package.has(setting::FMRI) {
            return Ok(());
        }
        // The `pkg` action comes at the end of the file that named the package.
        let last_line = input.lines.iter().rfind(|it| it.0.file == input.name).map_or(1, |it| it.0.last_line);
        let end = Place { file: input.name.clone(), first_line: last_line, last_line };
        self.write(Subject { is_package: true, ..Subject::new(self.package.clone()) }, &end, "")
    }

    fn line(&mut self, place: &Place, line: &str) -> Result<(), Halt> {
        if line.is_empty() || line.starts_with(['#', '<']) {
            self.output.manifest.extend([line, "\n"]);
            return Ok(());
        }
        let (prefix, text) = split_macro(line).map_err(|message| Halt::Fault(place.problem(message)))?;
        let action = parse_action(text).map_err(|message| {
            let hint = if prefix.is_empty() { String::new() } else { format!(" (`{prefix}` is not defined)") };
            Halt::Fault(place.problem(message + &hint))
        })?;
        self.output.warnings.extend(spelling::misspellings(&action).map(|message| place.problem(message)));
        if action.kind() == Kind::Set {
            for value in action.values(attr::VALUE) {
                self.package.add(action.key(), value);
            }
        }
        let mut fmri = None;
        if action.sets(setting::FMRI) {
            fmri = action.get(attr::VALUE).and_then(|text| text.parse::<Fmri>().ok());
        }
        self.write(Subject::new(action), place, prefix)?;
        if let Some(fmri) = fmri {
            self.package.add("pkg.fmri.name", fmri.name());
        }
        Ok(())
    }

    /// Writes what becomes of an action, each line after `prefix`.
    fn write(&mut self, subject: Subject, place: &Place, prefix: &str) -> Result<(), Halt> {
        self.emit_count = 0;
        if let Some(kept) = self.transform(subject, place, 0)? {
            _ = writeln!(self.output.manifest, "{prefix}{kept}");
        }
        for line in self.emitted.drain(..).map(|line| format!("{prefix}{line}\n")) {
            if !self.written.contains(&line) {
                self.output.manifest.push_str(&line);
                self.written.insert(line);
            }
        }
        Ok(())
    }

    /// Returns the action unless it is dropped. At any depth but 0 it is an emitted one, and is noted as such.
    fn transform(&mut self, mut subject: Subject, place: &Place, depth: usize) -> Result<Option<Subject>, Halt> {
        let fault = |transform: &Transform, message: String| {
            let action = format!("{}:{}", place.file, place.first_line);
            Halt::Fault(transform.place.problem(format!("{message} (for the action at {action})")))
        };
        let mut heading = self.verbose.then(|| format!("#  Action: {subject}\n"));
        let (mut emits, mut is_dropped) = (Vec::new(), false);
        for transform in self.transforms {
            if !transform.applies(&subject.action, subject.is_package).map_err(|it| fault(transform, it))? {
                continue;
            }
            let before = self.verbose.then(|| subject.clone());
            match self.operate(transform, &mut subject, place).map_err(|it| fault(transform, it))? {
                Effect::None => {}
                Effect::Drop => is_dropped = true,
                Effect::Emit(emitted) => emits.push(emitted),
                Effect::Exit(ending) => return Err(Halt::Exit(ending)),
            }
            if before.is_some_and(|before| is_dropped || before != subject) {
                let (Place { file, last_line, .. }, text) = (&transform.place, &transform.text);
                let result = if is_dropped { "None".to_owned() } else { subject.to_string() };
                self.output.manifest.extend(heading.take());
                _ = writeln!(
                    self.output.manifest,
                    "# Applied: {text} (file {file} line {last_line})\n#  Result: {result}"
                );
            }
            if is_dropped {
                break;
            }
        }
        if subject.is_package {
            self.package = subject.action.clone();
        }
        let kept = if is_dropped || subject.is_package { None } else { Some(subject) };
        if depth > 0
            && let Some(kept) = &kept
        {
            self.emitted.push(kept.to_string());
        }
        for emitted in emits {
            self.emit_count += 1;
            match emitted {
                Emitted::Comment(text) => self.emitted.push(text),
                Emitted::Action(_, by) if depth == MAX_EMIT_DEPTH || self.emit_count > MAX_EMITS => {
                    return Err(fault(by, "this `emit` does not end: what it emits leads to it again".into()));
                }
                Emitted::Action(action, _) => drop(self.transform(Subject::new(action), place, depth + 1)?),
            }
        }
        Ok(kept)
    }

    fn operate(
        &mut self,
        transform: &'a Transform,
        subject: &mut Subject,
        place: &Place,
    ) -> Result<Effect<'a>, String> {
        let package = if subject.is_package { None } else { Some(&self.package) };
        let scope = Scope { transform, action: &subject.action, package, place };
        match &transform.operation {
            Operation::Set { name, value } => match (scope.fill(name, false)?, scope.fill(value, false)?) {
                (name, value) if name != "action.hash" => subject.rewrite(&name, &[value.into_owned()], false),
                (_, value) if subject.action.kind().has_payload() => subject.action.set_payload(&value),
                _ => {}
            },
            Operation::Add { name, value } => {
                let (name, value) = (scope.fill(name, false)?, scope.fill(value, false)?);
                subject.action.add(&name, &value);
            }
            Operation::Default { name, value } => {
                let name = scope.fill(name, false)?;
                if subject.action.get(&name).is_none() {
                    let value = scope.fill(value, false)?;
                    subject.action.add(&name, &value);
                }
            }
            Operation::Delete { name, pattern } => {
                let mut kept = Vec::new();
                for value in subject.action.values(name) {
                    if !pattern.occurs_in(value)? {
                        kept.push(value.to_owned());
                    }
                }
                subject.rewrite(name, &kept, true);
            }
            Operation::Edit { name, pattern, replacement } => {
                let (name, replacement) = (scope.fill(name, false)?, scope.fill(replacement, false)?);
                let edit = |value| match pattern {
                    EditPattern::Fixed(regex) => regex.replace(value, &replacement),
                    EditPattern::Template(text) => Regex::new(&scope.fill(text, false)?)?.replace(value, &replacement),
                };
                let edited = subject.action.values(&name).map(edit).collect::<Result<Vec<_>, _>>()?;
                if edited.iter().any(|value| value.contains(['\n', '\r', '\0'])) {
                    return Err("the replacement puts a line break or NUL into a value".into());
                }
                subject.rewrite(&name, &edited, true);
            }
            Operation::Drop => return Ok(Effect::Drop),
            Operation::Emit(template) => {
                let line = scope.fill(template, true)?;
                return Ok(Effect::Emit(match line.trim_start().chars().next() {
                    None | Some('#') => Emitted::Comment(line.into_owned()),
                    Some(_) => {
                        Emitted::Action(parse_action(&line).map_err(|it| format!("cannot emit: {it}"))?, transform)
                    }
                }));
            }
            Operation::Print(template) => self.output.printed.extend([&*scope.fill(template, true)?, "\n"]),
            Operation::Exit { status, message } => {
                let message = message.as_ref().map(|text| scope.fill(text, true).map(String::from)).transpose()?;
                return Ok(Effect::Exit(Ending::Stopped { status: *status, message }));
            }
        }
        Ok(Effect::None)
    }
}
