//! Committing to a label.
//!
//! The committer works out the version from the catalog, and names the commit that it follows. The repository refuses
//! a second commit that follows the same one, and the loser works it out again. That holds through a depot too.

use std::io::{BufRead, BufReader};

use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::lineage::{Branch, Label, Lineage, LineagePattern, Revision, SOURCE_SUFFIX};
use fatpkg_manifest::{Action, BadValue, Fmri, FmriPattern, Kind, Manifest, Timestamp, Version};

use super::counts::{Assigned, LabelHistory};
use super::{Committed, MERGES, is_lineage_setting};
use crate::backend::{NewPackage, Session, Stamp};
use crate::error::{At, RepoError, Result};
use crate::publish::Prepared;
use crate::{FindPayload, Progress, PublishOptions, Repository};

/// Each lost race is another's commit, so this is how many can commit one name at the same moment.
const ATTEMPTS: u32 = 100;
/// Begins a conflict that a merge left in a file.
pub(super) const OUR_MARK: &str = "<<<<<<< /";

/// Where and as what a package is committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Commit {
    target: LineagePattern,
    fresh: Branch,
    /// The version that must still be the last, because this commit was made from it.
    pub(super) after: Option<Lineage>,
    /// Whether it is the package's source, and so `NAME:source`.
    pub is_source: bool,
    /// The source that a binary was built from, as `NAME:source=VERSION`. A full version need not be in the repository.
    pub built_from: Option<FmriPattern>,
}

impl From<Label> for Commit {
    fn from(label: Label) -> Self {
        let target = LineagePattern::from(&label);
        Self { target, fresh: label.into(), after: None, is_source: false, built_from: None }
    }
}

impl std::str::FromStr for Commit {
    type Err = BadValue;

    /// A label; or a branch, where the label means several.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        if !text.trim().starts_with('/') {
            return text.parse::<Label>().map(Self::from);
        }
        let fresh: Branch = text.parse()?;
        Ok(Self { target: (&fresh).into(), fresh, after: None, is_source: false, built_from: None })
    }
}

impl Commit {
    pub(super) fn target(&self) -> &LineagePattern {
        &self.target
    }

    /// The label.
    pub fn label(&self) -> &Label {
        self.fresh.label()
    }
}

impl Repository {
    /// [`publish`](Self::publish), to a label. It assigns the counts, and notes files that have moved since the last
    /// commit. The package's own publisher and timestamp do not count, and the catalog is never deferred.
    pub fn commit_to_label(
        &self,
        mut manifest: Manifest,
        find: &FindPayload<'_>,
        commit: &Commit,
        options: &PublishOptions,
        progress: &dyn Progress,
    ) -> Result<Committed> {
        if manifest.setting(MERGES).is_some() {
            check_resolved(&manifest, find)?;
        }
        let given: Manifest = manifest.actions.extract_if(.., |action| is_lineage_setting(action)).collect();
        for action in manifest.actions.iter_mut().filter(|action| action.sets(setting::FMRI)) {
            if let Ok(own) = action.get(attr::VALUE).unwrap_or_default().parse::<Fmri>() {
                action.set(attr::VALUE, &own.with_publisher(commit.label().publisher().clone()).to_string());
            }
        }
        let mut build = [self.prepare(manifest, find, options)?];
        let [Prepared { fmri, manifest, .. }] = &build;
        let name = match (fmri.name().strip_suffix(SOURCE_SUFFIX), commit.is_source) {
            (None, true) => format!("{}{SOURCE_SUFFIX}", fmri.name()),
            (Some(_), false) => {
                return Err(RepoError::Refused(format!("{} is a source; commit it as one", fmri.name())));
            }
            _ => fmri.name().to_owned(),
        };
        let fmri = Fmri::new(Some(commit.label().publisher().clone()), &name, fmri.version().cloned())?;
        let built_from = commit.built_from.as_ref().map(|pattern| self.source_named(pattern, commit)).transpose()?;
        let upstream = match &built_from {
            Some((_, source)) => source.revision().upstream().to_owned(),
            None => upstream(manifest, &fmri)?,
        };
        let has_list = manifest.setting(setting::LIST).is_some();
        let assign = |history: &[Committed]| {
            let commits = history.iter().filter(|it| commit.target.matches_branch(&it.version)).collect();
            let past = LabelHistory { commits, target: &commit.target, fresh: commit.fresh.clone() };
            if commit.is_source {
                past.next_source(&name, &upstream, &given)
            } else if let Some(merge) = given.actions.iter().find(|action| action.sets(MERGES))
                && has_list
            {
                past.next_merged_binary(&name, &upstream, merge)
            } else {
                past.next_binary(&name, &upstream, built_from.as_ref())
            }
        };
        // Whatever can be refused is refused before any payload is stored.
        assign(&self.label_history(commit.label())?)?;

        let session = self.begin()?;
        self.with_io_pool(|| self.store_payloads(&*session, &mut build, progress))?;
        self.append_to_label(&*session, &fmri, commit.label(), |history| {
            let (assigned, mut manifest) = (assign(history)?, build[0].manifest.clone());
            if let Some(last) =
                history.iter().rfind(|it| it.fmri.name() == name && it.version.shares_branch(&assigned.0))
            {
                if commit.after.as_ref().is_some_and(|expected| *expected != last.version) {
                    return Err(RepoError::Refused(format!("{last} was committed meanwhile; merge again")));
                }
                fatpkg_merge::carry_identities(&name, &self.manifest_of(last)?, &mut manifest);
            }
            Ok((assigned, manifest))
        })
    }

    /// The stored name and the version of the source that a pattern stands for.
    fn source_named(&self, pattern: &FmriPattern, commit: &Commit) -> Result<(String, Lineage)> {
        let bad = |reason: String| BadValue::new(&pattern.to_string(), "the source of this build", reason);
        let is_source = pattern.name().ends_with(SOURCE_SUFFIX) && !pattern.has_wildcards() && !commit.is_source;
        let (true, Some(wanted)) = (is_source, pattern.lineage()) else {
            return Err(bad("expected NAME:source=VERSION".into()).into());
        };
        let version = match wanted.to_string().parse::<Lineage>() {
            Ok(version) => version,
            Err(_) if wanted.label().is_some() => self.last_of(pattern.name(), wanted)?.version,
            Err(_) => self.last_of(pattern.name(), &format!("{}/{wanted}", commit.label()).parse()?)?.version,
        };
        if version.revision().build().is_some() {
            return Err(bad("a source has no build count".into()).into());
        } else if !commit.target.matches_branch(&version) {
            return Err(bad(format!("it is not on {}; branch or shadow it there first", commit.target)).into());
        }
        Ok((pattern.name().to_owned(), version))
    }

    /// [`history`](Self::history), once it is sure that the label has its publisher to itself.
    pub(super) fn label_history(&self, label: &Label) -> Result<Vec<Committed>> {
        let history = self.history(label.publisher())?;
        match history.iter().map(|it| it.version.label()).find(|other| *other != label) {
            Some(other) => Err(RepoError::Refused(format!(
                "the label {label} would share the publisher {} with {other}, which `{}` already has",
                label.publisher(),
                self.name()
            ))),
            None => Ok(history),
        }
    }

    /// Commits what `compose` makes of the label's history. The payloads are in place, and the manifest has no FMRI.
    pub(super) fn append_to_label(
        &self,
        session: &dyn Session,
        fmri: &Fmri,
        label: &Label,
        compose: impl Fn(&[Committed]) -> Result<(Assigned, Manifest)>,
    ) -> Result<Committed> {
        let mut attempt = 0;
        loop {
            let history = self.label_history(label)?;
            let ((version, settings), mut manifest) = compose(&history)?;
            let last = history.iter().filter(|it| it.fmri.name() == fmri.name()).filter_map(Committed::time).max();
            let now = Timestamp::from_unix(crate::clock::now()?.as_second());
            let time = last.map_or(now, |last| last.next().max(now));
            let follows = Action::setting(setting::FOLLOWS, [last.map_or("none".into(), |time| time.to_string())]);
            // A merge must not take it for later than a build that is published next.
            let built = (time > now).then(|| Action::setting(setting::BUILD_TIMES, [now.to_string()]));
            let lineage = Action::setting(setting::LINEAGE, [version.to_string()]);
            manifest.actions.splice(..0, [lineage, follows].into_iter().chain(built).chain(settings));
            let fmri = fmri.version().map_or_else(|| fmri.clone(), |own| fmri.with_version(own.at(Some(time))));
            let package =
                NewPackage { fmri: fmri.clone(), stamp: Stamp::Exact, body: manifest.to_string(), provenance: None };
            match session.commit_packages(&[package], true) {
                Ok(_) => {
                    manifest.actions.retain(|action| action.kind() == Kind::Set);
                    return Ok(Committed { fmri, version, settings: manifest, manifest_hash: None });
                }
                Err(RepoError::Overtaken(_) | RepoError::AlreadyPublished(_) | RepoError::BeingPublished(_))
                    if attempt < ATTEMPTS =>
                {
                    attempt += 1
                }
                Err(error) => return Err(error),
            }
            tracing::debug!(%fmri, attempt, "retrying a commit to a label, since another came first");
            fatpkg_net::sleep_with_jitter(std::time::Duration::from_millis(20) * attempt.min(25));
        }
    }

    /// Refuses a new commit that follows the same one as another, or whose full version a merge has taken meanwhile. The caller holds the commit lock.
    pub(crate) fn check_succession(&self, package: &NewPackage) -> Result<()> {
        let (Some(publisher), Stamp::Exact, true) =
            (package.fmri.publisher(), package.stamp, package.body.contains(setting::FOLLOWS))
        else {
            return Ok(());
        };
        let settings = Manifest::parse_kinds(package.fmri.name(), &package.body, &[Kind::Set])?;
        let Some(version) = Lineage::of(&package.fmri, &settings) else { return Ok(()) };
        let is_rival = |it: &Committed| {
            it.fmri.name() == package.fmri.name()
                && (it.version == version
                    || it.settings.setting(setting::FOLLOWS) == settings.setting(setting::FOLLOWS))
        };
        match self.history(publisher)?.iter().find(|it| is_rival(it) || it.version.label() != version.label()) {
            Some(rival) => Err(RepoError::Overtaken(rival.to_string())),
            None => Ok(()),
        }
    }
}

fn upstream(manifest: &Manifest, fmri: &Fmri) -> Result<String> {
    let Some(action) = manifest.actions.iter().find(|action| action.sets(setting::HUMAN_VERSION)) else {
        return Ok(fmri.version().map_or("0", Version::release).to_owned());
    };
    let text = action.get(attr::VALUE).unwrap_or_default();
    Revision::new(text, fatpkg_manifest::lineage::Count::zero(), None).map_err(|error| action.problem(error))?;
    Ok(text.to_owned())
}

/// Refuses a file that still has a conflict from a merge.
fn check_resolved(manifest: &Manifest, find: &FindPayload<'_>) -> Result<()> {
    for file in manifest.actions.iter().filter(|it| it.kind().has_payload()).filter_map(|action| find(action).ok()) {
        let lines = BufReader::new(std::fs::File::open(&file).at("read", &file)?).split(b'\n');
        if let Some(number) = lines.map_while(Result::ok).position(|line| line.starts_with(OUR_MARK.as_bytes())) {
            return Err(RepoError::Refused(format!(
                "{}:{}: this conflict has not been resolved",
                file.display(),
                number + 1
            )));
        }
    }
    Ok(())
}
