//! Giving files their dynamic tags, by the patterns of tag descriptions.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use fancy_regex::Regex;
use fatpkg_manifest::{
    Action, Kind, Manifest, Problem, Problems, TAG_DESCRIPTIONS, TagDescription, TagPattern, attr, text,
};

const MAX_DESCRIPTION_BYTES: u64 = 1 << 20;

/// What `%(NAME)s` stands for in a pattern.
const MACROS: [(&str, &str); 16] = [
    ("bindir", "/usr/bin"),
    ("datadir", "/usr/share"),
    ("docdir", "/usr/share/doc"),
    ("essentialbindir", "/bin"),
    ("essentiallibdir", "/lib(?:32|64)?"),
    ("essentialsbindir", "/sbin"),
    ("includedir", "/usr/include"),
    ("infodir", "/usr/share/info"),
    ("lib", "lib(?:32|64)?"),
    ("libdir", "/usr/lib(?:32|64)?"),
    ("libexecdir", "/usr/libexec"),
    ("localstatedir", "/var"),
    ("mandir", "/usr/share/man"),
    ("prefix", "/usr"),
    ("sbindir", "/usr/sbin"),
    ("sysconfdir", "/etc"),
];

fn compile(pattern: &TagPattern) -> Result<Regex, Problem> {
    let fault = |message| Problem { origin: Some(pattern.origin.clone()), message };
    let expand = |text: String, (name, value): &(&str, &str)| text.replace(&format!("%({name})s"), value);
    let expanded = MACROS.iter().fold(pattern.expression.clone(), expand);
    if let Some((name, _)) = expanded.split_once("%(").and_then(|(_, rest)| rest.split_once(")s")) {
        return Err(fault(format!("there is no macro `{name}`{}", text::suggestion(name, MACROS.map(|it| it.0)))));
    }
    let (start, end) =
        (if expanded.starts_with('/') { "^" } else { "" }, if expanded.ends_with('/') { "" } else { "$" });
    let compiled = Regex::new(&expanded).and_then(|_| Regex::new(&format!("{start}(?:{expanded}){end}")));
    compiled.map_err(|error| fault(format!("`{}` is not a regular expression: {error}", pattern.expression)))
}

fn unreadable(path: &Path, reason: impl std::fmt::Display) -> Problem {
    Problem { origin: None, message: format!("cannot read `{}`: {reason}", path.display()) }
}

fn read(tag: &str, path: &Path) -> Result<Vec<(bool, Regex)>, Problems> {
    TagDescription::check_name(tag).map_err(|error| unreadable(path, error))?;
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(|error| unreadable(path, error))?;
    let size = file.take(MAX_DESCRIPTION_BYTES + 1).read_to_end(&mut bytes).map_err(|error| unreadable(path, error))?;
    if size as u64 > MAX_DESCRIPTION_BYTES {
        return Err(unreadable(path, "a tag description has 1 MiB at most").into());
    }
    let description = TagDescription::read(&path.display().to_string(), &bytes)?;
    description.patterns.iter().map(|pattern| Ok((pattern.includes, compile(pattern)?))).collect()
}

/// Checks the tag descriptions that a package delivers, and tags its files by their patterns and by those of `others`,
/// each of which is a description or a directory of them. `find` gives the file with an action's content.
pub fn assign_tags(
    manifest: &mut Manifest,
    others: &[PathBuf],
    find: &dyn Fn(&Action) -> Option<PathBuf>,
) -> Result<(), Problems> {
    let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let mut files = Vec::new();
    for place in others {
        if place.is_dir() {
            let entries = place.read_dir().map_err(|error| unreadable(place, error))?;
            files.extend(
                entries.flatten().map(|entry| entry.path()).filter(|it| it.is_file()).map(|it| (name(&it), it)),
            );
        } else {
            files.push((name(place), place.clone()));
        }
    }
    for action in manifest.of_kind(Kind::File) {
        if let Some((TAG_DESCRIPTIONS, tag)) = action.key().rsplit_once('/') {
            files.extend(find(action).map(|file| (tag.to_owned(), file)));
        }
    }
    let described =
        files.iter().filter(|(tag, _)| !tag.starts_with('.')).map(|(tag, file)| Ok((tag, read(tag, file)?)));
    for (tag, patterns) in described.collect::<Result<BTreeMap<_, _>, Problems>>()? {
        for action in
            manifest.actions.iter_mut().filter(|it| matches!(it.kind(), Kind::File | Kind::Link | Kind::Hardlink))
        {
            let path = format!("/{}", action.key());
            for (includes, pattern) in &patterns {
                if pattern
                    .is_match(&path)
                    .map_err(|error| action.problem(format!("a pattern of the tag {tag} fails here: {error}")))?
                {
                    if *includes && action.values(attr::TAG).all(|own| own != tag) {
                        action.add(attr::TAG, tag);
                    }
                    break;
                }
            }
        }
    }
    Ok(())
}
