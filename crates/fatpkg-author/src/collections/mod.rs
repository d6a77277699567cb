//! Groups and filesets: packages that are made of other packages, from a list.

mod fileset;
mod group;
mod index;
mod member;
mod three_way;

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::lineage::Lineage;
use fatpkg_manifest::{Action, Fmri, FmriPattern, Manifest, Origin, Problem, Problems};
use indexmap::IndexSet;

use crate::lookup::{LookupError, PackageSource};
pub use index::CatalogIndex;
use member::Member;
pub use member::Resolve;
pub use three_way::ListMerge;

/// In a list, what comes before the version of the parent's that has been merged into it.
const MERGES_COMMENT: &str = "# merges ";
/// Begins a conflict that a merge left in a list.
const OUR_MARK: &str = "<<<<<<<";

/// What a list makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collection {
    /// Exact versions of other packages.
    Group,
    /// Single files of other packages.
    Fileset,
}

impl Collection {
    /// What its name starts with. No other package's may.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Group => Fmri::GROUP_PREFIX,
            Self::Fileset => "fileset-",
        }
    }

    /// The kind that a package's name says it is.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Group, Self::Fileset].into_iter().find(|it| name.starts_with(it.prefix()))
    }

    /// The fault in a manifest that takes a reserved name. With the list that made it, it has none: it is a group or
    /// fileset that was printed or checked out.
    pub fn reserved_name_problem(manifest: &Manifest) -> Option<Problem> {
        let prefix = Self::named(manifest.fmri().ok()?.name())?.prefix();
        if Self::list_in(manifest).is_some() {
            return None;
        }
        let action = manifest.actions.iter().find(|action| action.sets(setting::FMRI))?;
        Some(
            action
                .problem(format!("names that start with `{prefix}` are for `fatpkg {}`", prefix.trim_end_matches('-'))),
        )
    }

    /// Whether a new one can be published as `fmri`, which takes the prefix and a version.
    pub fn can_be_named(self, fmri: &Fmri) -> bool {
        Self::named(fmri.name()) == Some(self) && fmri.version().is_some()
    }

    /// The list of the newest version of the package that `pattern` names.
    pub fn newest_list(
        index: &CatalogIndex<'_, impl PackageSource>,
        pattern: &FmriPattern,
    ) -> Result<String, LookupError> {
        Self::list_in(&index.newest_manifest(pattern)?).ok_or(LookupError::NoList)
    }

    /// The list that a group or fileset was made from. Where builds with different lists were merged, it is all of them.
    pub fn list_in(manifest: &Manifest) -> Option<String> {
        let lists = manifest.actions.iter().filter(|action| action.sets(setting::LIST));
        let lines: IndexSet<&str> = lists.flat_map(|list| list.values(attr::VALUE)).collect();
        (!lines.is_empty()).then(|| lines.into_iter().flat_map(|line| [line, "\n"]).collect())
    }

    /// Makes the manifest from the text of the list in `file`, reporting every faulty line.
    pub fn make(self, fmri: &Fmri, file: &str, list: &str, resolve: &Resolve<'_>) -> Result<Manifest, Problems> {
        let place = |line| Origin { file: file.into(), line, column: 1 };
        let (mut kept, mut members, mut problems) = (Vec::new(), Vec::new(), Vec::new());
        let mut merged_parent = None;
        for (line, number) in list.lines().zip(1..) {
            if line.starts_with(OUR_MARK) {
                let message = "this conflict has not been resolved".into();
                return Err(Problem { origin: Some(place(number)), message }.into());
            }
            if let Some(version) = line.strip_prefix(MERGES_COMMENT)
                && let Ok(version) = version.parse::<Lineage>()
            {
                merged_parent = Some(Action::setting(setting::MERGES, [version.to_string()]));
            }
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
        if kept.is_empty() {
            problems.push(Problem { origin: Some(place(1)), message: "the list is empty".into() });
        }
        let actions = match self {
            Self::Group => group::actions(&members, &mut problems),
            Self::Fileset => fileset::actions(&members, &mut problems),
        };
        problems.sort_by(|a, b| a.origin.cmp(&b.origin));
        let head = [Action::setting(setting::FMRI, [fmri.to_string()]), Action::setting(setting::LIST, kept)];
        Problems(problems).or(head.into_iter().chain(merged_parent).chain(actions).collect())
    }
}
