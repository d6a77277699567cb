//! Conary's version tree. A version spells out its whole descent, so it means the same in any repository.
//!
//! ```
//! use fatpkg_manifest::lineage::Lineage;
//!
//! let vendor: Lineage = "/pkg.example.com@ex:trunk/2.2-4".parse()?;
//! let patched = vendor.shadowed(&"pkg.example.com@ex:site".parse()?)?.next_source();
//! assert_eq!(patched.to_string(), "/pkg.example.com@ex:trunk//site/2.2-4.1");
//! assert_eq!(patched.parent(), Some(vendor));
//! # Ok::<(), fatpkg_manifest::BadValue>(())
//! ```

mod label;
mod revision;
mod search;

use std::fmt;
use std::str::FromStr;

pub use label::Label;
pub use revision::{Count, Revision};
pub use search::LineagePattern;

use crate::attr::setting;
use crate::{BadValue, Fmri, Manifest};

/// The setting that holds a package's full version.
#[deprecated(note = "use `attr::setting::LINEAGE`")]
pub const VERSION: &str = setting::LINEAGE;
/// The setting in which a binary names its source.
#[deprecated(note = "use `attr::setting::BUILT_FROM`")]
pub const BUILT_FROM: &str = setting::BUILT_FROM;
/// The setting with the timestamp of the commit before this one.
#[deprecated(note = "use `attr::setting::FOLLOWS`")]
pub const FOLLOWS: &str = setting::FOLLOWS;
/// `NAME:source` is stored under its name with this after it.
pub const SOURCE_SUFFIX: &str = "+source";

const MAX_LENGTH: usize = 4096;

/// A stored name as users write it: `gimp:source` for `gimp+source`.
pub fn shown_name(name: &str) -> String {
    name.strip_suffix(SOURCE_SUFFIX).map_or_else(|| name.to_owned(), |name| format!("{name}:source"))
}

/// A label and the shadows of it, one within the other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Line {
    first: Label,
    shadows: Vec<Label>,
}

impl Line {
    fn labels(&self) -> impl Iterator<Item = &Label> {
        [&self.first].into_iter().chain(&self.shadows)
    }
}

/// A full version without its last revision, such as `/pkg.example.com@ex:trunk//site`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Branch {
    /// Each earlier line, with the revision at which it was left.
    forks: Vec<(Line, Revision)>,
    line: Line,
}

/// A full version, such as `/pkg.example.com@ex:trunk//site/2.2-4.1-0.1`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lineage {
    branch: Branch,
    revision: Revision,
}

impl From<Label> for Branch {
    fn from(first: Label) -> Self {
        Self { forks: Vec::new(), line: Line { first, shadows: Vec::new() } }
    }
}

impl Branch {
    /// Its last label.
    pub fn label(&self) -> &Label {
        self.line.shadows.last().unwrap_or(&self.line.first)
    }

    /// How many shadows it has since its last revision, or its start.
    pub fn depth(&self) -> usize {
        self.line.shadows.len()
    }

    /// The branch that it is a shadow of.
    pub fn shadowed_branch(&self) -> Option<Self> {
        let mut parent = self.clone();
        parent.line.shadows.pop().map(|_| parent)
    }

    /// The version at which it, or what it is a shadow of, left another branch.
    pub fn fork(&self) -> Option<Lineage> {
        let mut forks = self.forks.clone();
        forks.pop().map(|(line, revision)| Lineage { branch: Self { forks, line }, revision })
    }

    /// The same without build counts. Binaries are on one branch with each other and their source if this is equal.
    #[must_use]
    pub fn of_source(&self) -> Self {
        let mut branch = self.clone();
        branch.forks.iter_mut().for_each(|(_, revision)| revision.build = None);
        branch
    }

    /// A version on it.
    pub fn at(&self, revision: Revision) -> Result<Lineage, BadValue> {
        let version = Lineage { branch: self.clone(), revision };
        check_counts(&self.line, &version.revision)
            .map_err(|it| BadValue::new(&version.to_string(), "a version", it))?;
        Ok(version)
    }

    /// The first source of an upstream version that is new to it.
    pub fn first_source(&self, upstream: &str) -> Result<Lineage, BadValue> {
        self.at(Revision::new(upstream, Count::zero().next(self.depth()), None)?)
    }
}

impl Lineage {
    /// The version that a package's settings give it, if it was committed to the label that its publisher stands for.
    pub fn of(fmri: &Fmri, settings: &Manifest) -> Option<Self> {
        settings
            .setting(setting::LINEAGE)?
            .parse()
            .ok()
            .filter(|it: &Self| Some(it.label().publisher()) == fmri.publisher())
    }

    /// All but its last revision.
    pub fn branch(&self) -> &Branch {
        &self.branch
    }

    /// Its last label.
    pub fn label(&self) -> &Label {
        self.branch.label()
    }

    /// Its last revision.
    pub fn revision(&self) -> &Revision {
        &self.revision
    }

    /// Whether both are on one branch, whatever was built where it forked.
    pub fn shares_branch(&self, other: &Self) -> bool {
        self.label() == other.label() && self.branch.of_source() == other.branch.of_source()
    }

    /// Whether both are one source, or builds of it.
    pub fn shares_source(&self, other: &Self) -> bool {
        self.shares_branch(other)
            && self.revision.upstream() == other.revision.upstream()
            && self.revision.source() == other.revision.source()
    }

    /// The same revision on a shadow.
    pub fn shadowed(&self, label: &Label) -> Result<Self, BadValue> {
        let lines = self.branch.forks.iter().map(|(line, _)| line).chain([&self.branch.line]);
        if lines.flat_map(Line::labels).any(|own| own == label) {
            return Err(BadValue::new(&label.to_string(), "a label for this shadow", format!("{self} has it already")));
        }
        let mut shadow = self.clone();
        shadow.branch.line.shadows.push(label.clone());
        Ok(shadow)
    }

    /// The first version of a branch that starts here.
    pub fn branched(&self, label: &Label) -> Result<Self, BadValue> {
        if label == self.label() {
            return Err(BadValue::new(&label.to_string(), "a label for this branch", format!("{self} is on it")));
        }
        let last = |count: &Count| Count(count.0.last().copied().into_iter().collect());
        let Revision { upstream, source, build } = &self.revision;
        let revision = Revision { upstream: upstream.clone(), source: last(source), build: build.as_ref().map(last) };
        let mut branch = Branch::from(label.clone());
        branch.forks = [&self.branch.forks[..], &[(self.branch.line.clone(), self.revision.clone())]].concat();
        Ok(Self { branch, revision })
    }

    /// With the next source count.
    #[must_use]
    pub fn next_source(&self) -> Self {
        let mut next = self.clone();
        next.revision.source = self.revision.source.next(self.branch.depth());
        next
    }

    /// With the next build count, by Conary's rule, which leaves it undotted behind a dotted source count.
    #[must_use]
    pub fn next_build(&self) -> Self {
        let depth = if self.revision.source.0.len() <= self.branch.depth() { self.branch.depth() } else { 0 };
        let mut next = self.clone();
        next.revision.build = Some(self.revision.build.clone().unwrap_or_else(Count::zero).next(depth));
        next
    }

    /// The first binary of this source.
    #[must_use]
    pub fn first_build(&self) -> Self {
        let mut binary = self.clone();
        for ancestor in std::iter::successors(self.parent(), Self::parent) {
            if let Some((_, revision)) = binary.branch.forks.get_mut(ancestor.branch.forks.len()) {
                revision.build = Some(Count::zero());
            }
        }
        binary.next_build()
    }

    /// The version that it was shadowed or branched from, unless it was made where it is.
    pub fn parent(&self) -> Option<Self> {
        let (depth, Revision { source, build, .. }) = (self.branch.depth(), &self.revision);
        let has_parent = match (build, self.branch.forks.last()) {
            (None, _) => depth == 0 || source.0.get(..depth).is_none_or(|parts| parts.iter().any(|part| *part != 0)),
            (Some(build), None) => source.0.len() <= depth && build.0.len() <= depth,
            (Some(build), Some((_, fork))) => {
                fork.build.as_ref().is_some_and(|it| !it.is_zero() && it.0.len() == build.0.len())
            }
        };
        let Some(branch) = self.branch.shadowed_branch() else { return self.branch.fork().filter(|_| has_parent) };
        let (source, build) = (source.cut(depth), build.as_ref().map(|build| build.cut(depth)));
        has_parent.then(|| Self { branch, revision: Revision { source, build, ..self.revision.clone() } })
    }

    /// The version of the source that a binary was built from.
    #[must_use]
    pub fn source_version(&self) -> Self {
        let built_parent =
            |it: &Self| it.parent().filter(|parent| parent.revision.build().is_some_and(|it| !it.is_zero()));
        let Self { branch, revision } =
            std::iter::successors(Some(self.clone()), built_parent).last().unwrap_or(self.clone());
        Self { branch: branch.of_source(), revision: Revision { build: None, ..revision } }
    }
}

fn check_counts(line: &Line, revision: &Revision) -> Result<(), String> {
    match [&revision.source].into_iter().chain(&revision.build).find(|count| count.0.len() > line.shadows.len() + 1) {
        Some(count) => Err(format!("the count {count} has too many parts; each shadow allows one more")),
        None => Ok(()),
    }
}

/// A branch, and the revision after it if there is one.
fn read(text: &str) -> Result<(Branch, Option<Revision>), String> {
    if text.len() > MAX_LENGTH {
        return Err(format!("it has more than {MAX_LENGTH} bytes"));
    }
    let mut parts = text.strip_prefix('/').ok_or("it starts with `/` and a label")?.split('/');
    let mut branch = Branch::from(Label::read(parts.next().unwrap_or_default(), None)?);
    while let Some(part) = parts.next() {
        let before = branch.forks.last().map(|(_, revision)| revision);
        let revision =
            Some(part).filter(|part| !part.is_empty()).map(|part| Revision::read(part, before)).transpose()?;
        revision.iter().try_for_each(|revision| check_counts(&branch.line, revision))?;
        let Some(label) = parts.next() else {
            return if revision.is_some() { Ok((branch, revision)) } else { Err("it ends with `/`".into()) };
        };
        let label = Label::read(label, Some(branch.label()))?;
        match revision {
            None => branch.line.shadows.push(label),
            Some(revision) => {
                let left = std::mem::replace(&mut branch.line, Line { first: label, shadows: Vec::new() });
                branch.forks.push((left, revision));
            }
        }
    }
    Ok((branch, None))
}

impl FromStr for Branch {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let branch = read(text.trim()).and_then(|(branch, revision)| match revision {
            Some(_) => Err("it ends with a revision".into()),
            None => Ok(branch),
        });
        branch.map_err(|reason| BadValue::new(text, "a branch", reason))
    }
}

impl FromStr for Lineage {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let whole = |(branch, revision): (_, Option<_>)| {
            Ok(Self { branch, revision: revision.ok_or("it ends with no revision")? })
        };
        read(text.trim()).and_then(whole).map_err(|reason: String| BadValue::new(text, "a full version", reason))
    }
}

impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut label_before, mut revision_before) = (None, None);
        for (line, revision) in self.forks.iter().map(|(line, it)| (line, Some(it))).chain([(&self.line, None)]) {
            for (number, label) in line.labels().enumerate() {
                write!(f, "{}{}", if number == 0 { "/" } else { "//" }, label.after(label_before.replace(label)))?;
            }
            if let Some(revision) = revision {
                write!(f, "/{}", revision.after(revision_before.replace(revision)))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.branch, self.revision.after(self.branch.forks.last().map(|(_, revision)| revision)))
    }
}
