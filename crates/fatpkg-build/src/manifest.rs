//! The manifest of what a job installed into its stage.

use std::collections::BTreeSet;

use fatpkg_import::Importer;
use fatpkg_manifest::attr::{self, setting};
use fatpkg_manifest::{Action, DependKind, Kind, Manifest, Version};

use crate::error::{BuildError, Result};
use crate::job::Job;
use crate::layout::Layout;

pub(crate) fn of_job(layout: &Layout, job: &Job) -> Result<Manifest> {
    let mut manifest = Manifest { actions: settings(job, &layout.target.arch) };
    manifest.actions.extend(dependencies(layout, job));
    manifest.actions.extend(content(layout, job)?);
    Ok(manifest.problems().or(manifest)?)
}

fn settings(job: &Job, arch: &str) -> Vec<Action> {
    let (recipe, version) = (&job.recipe, job.version.short());
    let mut actions = vec![Action::setting(setting::FMRI, [format!("pkg:/{}@{version}", recipe.name)])];
    if recipe.version != version {
        actions.push(Action::setting(setting::HUMAN_VERSION, [&recipe.version]));
    }
    for (name, text) in [(setting::SUMMARY, &recipe.summary), (setting::DESCRIPTION, &recipe.description)] {
        if let Some(text) = text {
            let one_line = text.split_whitespace().collect::<Vec<_>>().join(" ");
            actions.push(Action::setting(name, [one_line]));
        }
    }
    actions.push(Action::setting(setting::ARCH, [arch]));
    actions
}

fn dependencies(layout: &Layout, job: &Job) -> Vec<Action> {
    let mut actions = Vec::new();
    for resolved in job.needs.iter().filter(|resolved| !resolved.need.is_for_building) {
        let depend = |kind: DependKind, version: Option<&Version>| {
            let version = version.map(|version| format!("@{}", version.short())).unwrap_or_default();
            let target = format!("pkg:/{}{version}", resolved.need.name);
            Action::new(Kind::Depend).with(attr::TYPE, &kind.to_string()).with(attr::FMRI, &target)
        };
        actions.push(depend(DependKind::Require, resolved.version.as_ref()));
        // An isolated package keeps its libraries, so a later version can do it no harm.
        if !layout.is_isolated
            && let Some(beyond) = resolved.need.beyond.as_deref().and_then(Version::from_upstream)
            && resolved.version.as_ref().is_none_or(|used| !used.is_at_least(&beyond))
        {
            actions.push(depend(DependKind::Exclude, Some(&beyond)));
        }
    }
    actions
}

fn content(layout: &Layout, job: &Job) -> Result<Vec<Action>> {
    let root = layout.root(job);
    for entry in walkdir::WalkDir::new(layout.stage(job)).into_iter().flatten() {
        if !entry.file_type().is_dir() && !entry.path().starts_with(&root) {
            let path = entry.path().display();
            return Err(BuildError::Refused(format!("{job} installed `{path}`, outside $DESTDIR$PREFIX")));
        }
    }
    let mut content = Importer::default().describe(&root)?.actions;
    if content.iter().all(|action| action.kind() == Kind::Dir) && !job.recipe.scripts.is_empty() {
        return Err(BuildError::Refused(format!("{job} installed no file into $DESTDIR$PREFIX")));
    }
    // Directories with content are implied, and so cannot disagree with other packages' about their owner.
    let parents: BTreeSet<String> = content.iter().filter_map(|it| Some(it.key().rsplit_once('/')?.0.into())).collect();
    content.retain(|action| action.kind() != Kind::Dir || !parents.contains(action.key()) && action.key() != "usr");
    Ok(content)
}
