//! A dependency on a file, as the first pass writes it and the second reads it.

use fatpkg_manifest::{Action, Kind, attr};

/// The FMRI of a dependency on a file.
const UNRESOLVED: &str = "__TBD";
pub(super) const DEBUG_PREFIX: &str = "pkg.debug.depend";
pub(super) const FILE: &str = "pkg.debug.depend.file";
pub(super) const PATH: &str = "pkg.debug.depend.path";
pub(super) const FULL_PATH: &str = "pkg.debug.depend.fullpath";
pub(super) const VIA_LINKS: &str = "pkg.debug.depend.via-links";
pub(super) const REASON: &str = "pkg.debug.depend.reason";
pub(super) const TYPE: &str = "pkg.debug.depend.type";

/// Stands for the usual directories in `pkg.depend.runpath`.
pub(super) const DEFAULT_RUN_PATH: &str = "$PKGDEPEND_RUNPATH";

/// A dependency on any file with one of `names` in one of `directories`.
pub(super) fn need(kind: &str, names: &[impl AsRef<str>], directories: &[impl AsRef<str>]) -> Action {
    let mut action =
        Action::new(Kind::Depend).with(attr::FMRI, UNRESOLVED).with(attr::TYPE, "require").with(TYPE, kind);
    let mut add = |attribute, values: Vec<&str>| {
        let sorted: std::collections::BTreeSet<&str> = values.into_iter().collect();
        for value in sorted {
            action.add(attribute, value);
        }
    };
    add(FILE, names.iter().map(AsRef::as_ref).collect());
    add(PATH, directories.iter().map(|directory| directory.as_ref().trim_start_matches('/')).collect());
    action
}

/// A dependency on the file at `path`.
pub(super) fn need_path(kind: &str, path: &str) -> Action {
    let (directory, name) = split_path(path);
    need(kind, &[name], &[directory])
}

/// Makes `need` a dependency on any of `paths`.
pub(super) fn set_full_paths(need: &mut Action, paths: &[String]) {
    need.retain(|name, _| !matches!(name, FILE | PATH | FULL_PATH));
    for path in paths.iter() {
        need.add(FULL_PATH, path);
    }
}

pub(super) fn is_need(action: &Action) -> bool {
    action.kind() == Kind::Depend && action.key() == UNRESOLVED && action.get(FILE).or(action.get(FULL_PATH)).is_some()
}

/// The paths, any of which meets `need`, sorted.
pub(super) fn candidates(need: &Action) -> Vec<String> {
    let mut paths: Vec<String> = need.values(FULL_PATH).map(str::to_owned).collect();
    if paths.is_empty() {
        let directories = need.values(PATH).chain(need.get(PATH).is_none().then_some(""));
        paths.extend(directories.flat_map(|directory| need.values(FILE).map(move |name| join(directory, name))));
    }
    paths.sort_unstable();
    paths
}

pub(super) fn split_path(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub(super) fn join(directory: &str, name: &str) -> String {
    match directory.trim_end_matches('/') {
        _ if name.is_empty() => directory.to_owned(),
        "" => name.to_owned(),
        _ if name.starts_with('/') => name.to_owned(),
        directory => format!("{directory}/{name}"),
    }
}

/// A path from the image's root with no empty, `.` or `..` part.
pub(super) fn normalized(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()),
            name => parts.push(name),
        }
    }
    parts.join("/")
}

/// The directories to search: `usual`, unless a run path was chosen, which may include them.
pub(super) fn search_path(usual: Vec<String>, chosen: &[String]) -> Vec<String> {
    let expand = |each: &String| if each == DEFAULT_RUN_PATH { usual.clone() } else { vec![each.clone()] };
    if chosen.is_empty() { usual } else { chosen.iter().flat_map(expand).collect() }
}
