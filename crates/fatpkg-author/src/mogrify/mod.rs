//! Macros, includes and transforms, as in `pkgmogrify`.
//!
//! All input is read first, so a transform also applies to the actions before it.
//!
//! ```
//! use fatpkg_author::mogrify::{Ending, Mogrifier};
//!
//! let mut mogrifier = Mogrifier::default();
//! mogrifier.define("DIR", "usr");
//! mogrifier.read_text("m.p5m", "dir path=$(DIR)\n<transform dir -> default mode 0755>")?;
//! let Ending::Finished(output) = mogrifier.run()? else { unreachable!() };
//! assert_eq!(output.manifest, "dir mode=0755 path=usr\n");
//! # Ok::<(), fatpkg_manifest::Problem>(())
//! ```

mod apply;
mod input;
mod macros;
mod output;
mod substitute;
mod tokens;
mod transform;
mod words;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fatpkg_manifest::{Manifest, Problem, Problems, text};

use crate::source::{read_bytes, trimmed};
use input::{Input, Place};
use macros::Macros;
pub use output::{Ending, Output};
use transform::Transform;

const MAX_INCLUDE_DEPTH: usize = 100;
const MAX_INCLUDES: usize = 10_000;

/// Input that has been read, and can be transformed. To apply the same transforms to many manifests, read the
/// transforms once and clone this for each; the clones share their compiled patterns.
#[derive(Clone, Debug, Default)]
pub struct Mogrifier {
    /// Where to look for files, after the current directory.
    pub include_directories: Vec<PathBuf>,
    /// Whether `<include>` lines are passed on instead of followed.
    pub ignore_includes: bool,
    /// Whether comments say what each transform did.
    pub verbose: bool,
    macros: Macros,
    transforms: Vec<Arc<Transform>>,
    inputs: Vec<Input>,
    includes_read: usize,
    bytes_read: usize,
    warnings: Vec<Problem>,
}

impl Mogrifier {
    /// Makes `$(name)` stand for `value` in what is read from now on.
    pub fn define(&mut self, name: &str, value: &str) {
        self.macros.define(name, value);
    }

    /// Reads a file, which is looked for as an included one is.
    pub fn read_file(&mut self, path: &Path) -> Result<(), Problem> {
        let unplaced = |message| Problem { origin: None, message };
        let (path, bytes) = self.load(path).map_err(unplaced)?;
        let name = path.display().to_string();
        self.read(&name, &text::decode(&name, &bytes)?, path.canonicalize().into_iter().collect())
    }

    /// Reads decoded text, which messages will call `name`.
    pub fn read_text(&mut self, name: &str, text: &str) -> Result<(), Problem> {
        self.read(name, text, Vec::new())
    }

    /// Applies every transform to every action.
    pub fn run(&self) -> Result<Ending, Problem> {
        apply::run(&self.inputs, &self.transforms, self.verbose, self.warnings.clone())
    }

    /// Applies what has been read to one more manifest, which messages will call `name`. A transform that stops the run
    /// is an error.
    pub fn transform(&self, name: &str, manifest: &Manifest) -> Result<(Manifest, Output), Problems> {
        let mut own = self.clone();
        own.read_text(name, &manifest.to_string())?;
        match own.run()? {
            Ending::Finished(output) => Ok((Manifest::parse(name, &output.manifest)?, output)),
            Ending::Stopped { message, .. } => {
                Err(Problem { origin: None, message: message.unwrap_or_else(|| "a rule stopped it".into()) }.into())
            }
        }
    }

    fn read(&mut self, name: &str, text: &str, mut including: Vec<PathBuf>) -> Result<(), Problem> {
        let mut input = Input { name: name.into(), lines: Vec::new() };
        self.read_lines(&input.name, text, &mut input.lines, &mut including)?;
        self.inputs.push(input);
        Ok(())
    }

    fn load(&self, name: &Path) -> Result<(PathBuf, Vec<u8>), String> {
        let elsewhere = self.include_directories.iter().map(|directory| directory.join(name));
        let Some(path) = [name.to_owned()].into_iter().chain(elsewhere).find(|path| path.exists()) else {
            let mut message = format!("cannot find `{}`", name.display());
            if name.is_relative() {
                message += " in the current directory";
                for directory in &self.include_directories {
                    message += &format!(" or in `{}`", directory.display());
                }
            }
            return Err(message);
        };
        let bytes = read_bytes(&path).map_err(|error| format!("cannot read `{}`: {error}", path.display()))?;
        Ok((path, bytes))
    }

    fn read_lines(
        &mut self,
        file: &Arc<str>,
        text: &str,
        lines: &mut Vec<(Place, String)>,
        including: &mut Vec<PathBuf>,
    ) -> Result<(), Problem> {
        let mut unfinished: Option<(Place, String)> = None;
        for (line, number) in text.lines().map(trimmed).zip(1..) {
            let here = Place { file: file.clone(), first_line: number, last_line: number };
            // As in pkg5, a blank line does not end a continued one.
            if line.is_empty() {
                lines.push((here, String::new()));
                continue;
            }
            let (mut place, mut joined) = unfinished.take().unwrap_or((here, String::new()));
            place.last_line = number;
            joined.push_str(line.strip_suffix('\\').unwrap_or(line));
            if line.ends_with('\\') {
                unfinished = Some((place, joined));
            } else {
                self.take_line(place, joined, lines, including)?;
            }
        }
        if let Some((place, joined)) = unfinished {
            self.take_line(place, joined, lines, including)?;
        }
        Ok(())
    }

    fn take_line(
        &mut self,
        place: Place,
        line: String,
        lines: &mut Vec<(Place, String)>,
        including: &mut Vec<PathBuf>,
    ) -> Result<(), Problem> {
        let expanded = self.macros.expand(line).map_err(|message| place.problem(message))?;
        self.bytes_read += expanded.len();
        if self.bytes_read > text::MAX_BYTES {
            return Err(place.problem(format!("the input has grown past {} MiB", text::MAX_BYTES >> 20)));
        }
        let line = expanded.trim();
        let Some(directive) = line.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')) else {
            if line.starts_with('<') {
                self.warnings.push(place.problem("this has no `>` at its end, so it is not a directive"));
            }
            if !line.is_empty() {
                lines.push((place, line.to_owned()));
            }
            return Ok(());
        };
        if let Some(name) = directive.strip_prefix("include") {
            if self.ignore_includes {
                lines.push((place, line.to_owned()));
            } else {
                self.include(&place, name.trim().trim_matches('"'), lines, including)?;
            }
        } else if directive.starts_with("transform") {
            let transform = Transform::parse(line, &place).map_err(|message| place.problem(message))?;
            self.warnings.extend(transform.misspellings().map(|message| place.problem(message)));
            self.transforms.push(Arc::new(transform));
        } else {
            let word = directive.split_whitespace().next().unwrap_or_default();
            let hint = text::suggestion(word, ["include", "transform"]);
            return Err(place.problem(format!("`{word}` is not a directive: expected include or transform{hint}")));
        }
        Ok(())
    }

    fn include(
        &mut self,
        place: &Place,
        name: &str,
        lines: &mut Vec<(Place, String)>,
        including: &mut Vec<PathBuf>,
    ) -> Result<(), Problem> {
        let (path, bytes) = self.load(Path::new(name)).map_err(|message| place.problem(message))?;
        let identity = path.canonicalize().unwrap_or_else(|_| path.clone());
        self.includes_read += 1;
        if including.contains(&identity) {
            return Err(place.problem(format!("`{name}` is already being read, so the includes form a cycle")));
        } else if including.len() > MAX_INCLUDE_DEPTH || self.includes_read > MAX_INCLUDES {
            let limits = format!("the limits are {MAX_INCLUDE_DEPTH} deep and {MAX_INCLUDES} in all");
            return Err(place.problem(format!("too many includes: {limits}")));
        }
        including.push(identity);
        let file: Arc<str> = path.display().to_string().into();
        self.read_lines(&file, &text::decode(&file, &bytes)?, lines, including)?;
        including.pop();
        Ok(())
    }
}
