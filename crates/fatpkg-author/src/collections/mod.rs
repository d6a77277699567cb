//! Groups and filesets: packages that are made of other packages, from a list.

mod fileset;
mod group;

use fatpkg_manifest::{Action, Components, Fmri, FmriPattern, Manifest, Origin, Problem, Problems};

/// The `set` action in which a group or fileset keeps its list, so that it can be made again.
const LIST: &str = "pkg.collection.list";

/// Gives the manifest of the newest package that a pattern names, with its full FMRI, or says why it cannot.
pub type Resolve<'a> = dyn Fn(&FmriPattern) -> Result<Manifest, String> + 'a;

/// What a list makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collection {
    /// Exact versions of other packages.
    Group,
    /// Single files of other packages.
    Fileset,
}

struct Line {
    origin: Origin,
    pattern: FmriPattern,
    components: Components,
    /// What follows the package.
    rest: String,
}

impl Line {
    fn problem(&self, message: impl ToString) -> Problem {
        Problem { origin: Some(self.origin.clone()), message: message.to_string() }
    }
}

/// A line with the package that it names.
struct Member {
    line: Line,
    fmri: Fmri,
    manifest: Manifest,
}

impl Member {
    fn read(origin: Origin, text: &str, resolve: &Resolve<'_>) -> Result<Self, Problem> {
        let fault = |message: String| Problem { origin: Some(origin.clone()), message };
        let (first, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        if first.contains('[') {
            return Err(fault("a list cannot name a flavor: each machine takes the one that fits it".into()));
        }
        let (pattern, components) = Components::in_pattern(first).map_err(|error| fault(error.to_string()))?;
        let manifest = resolve(&pattern).map_err(fault)?;
        let (fmri, line) = (manifest.fmri()?, Line { origin, pattern, components, rest: rest.trim().into() });
        let any = fatpkg_manifest::Variants::default();
        let declared = manifest.components(fatpkg_manifest::Selector::partial(&any));
        match line.components.listed().into_iter().flatten().find(|it| !declared.contains(it.as_str())) {
            Some(absent) => Err(line.problem(format!("{} has no component `{absent}`", fmri.brief()))),
            None => Ok(Self { fmri, manifest: manifest.clone(), line }),
        }
    }
}

impl Collection {
    /// What its name starts with. No other package's may.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Group => "group-",
            Self::Fileset => "fileset-",
        }
    }

    /// The kind that a package's name says it is.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Group, Self::Fileset].into_iter().find(|it| name.starts_with(it.prefix()))
    }

    /// The list that a group or fileset was made from.
    pub fn list_in(manifest: &Manifest) -> Option<String> {
        let list = manifest.actions.iter().find(|action| action.sets(LIST))?;
        Some(list.values("value").flat_map(|line| [line, "\n"]).collect())
    }

    /// Makes the manifest from the text of the list in `file`, reporting every faulty line.
    pub fn make(self, fmri: &Fmri, file: &str, list: &str, resolve: &Resolve<'_>) -> Result<Manifest, Problems> {
        let place = |line| Origin { file: file.into(), line, column: 1 };
        let (mut kept, mut members, mut problems) = (Vec::new(), Vec::new(), Vec::new());
        for (line, number) in list.lines().zip(1..) {
            let text = [" #", "\t#"].iter().fold(line, |text, mark| text.split(mark).next().unwrap_or(text)).trim();
            if !(text.is_empty() || text.starts_with('#')) {
                kept.push(text.replace('\t', " "));
                match Member::read(place(number), text, resolve) {
                    Ok(member) if member.fmri.name() == fmri.name() => {
                        problems.push(member.line.problem("a list cannot name its own package"))
                    }
                    Ok(member) => members.push(member),
                    Err(problem) => problems.push(problem),
                }
            }
        }
        problems
            .extend(kept.is_empty().then(|| Problem { origin: Some(place(1)), message: "the list is empty".into() }));
        let actions = match self {
            Self::Group => group::actions(&members, &mut problems),
            Self::Fileset => fileset::actions(&members, &mut problems),
        };
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        let head = [Action::setting("pkg.fmri", [fmri.to_string()]), Action::setting(LIST, kept)];
        Problems(problems).or(head.into_iter().chain(actions).collect())
    }
}
