//! What a recipe must be like. It is checked when it is read and again when it is used, since `src` has other writers.

use fatpkg_image::Recipe;
use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Fmri, Version, canover};

pub(crate) const PHASES: [&str; 3] = ["configure", "build", "install"];

/// Variables that the build sets itself.
const RESERVED: [&str; 5] = ["DESTDIR", "PREFIX", "JOBS", "PATH", "LD_RUN_PATH"];

pub(crate) struct Fault {
    /// The key or value at fault, by which its place in a file can be found.
    pub(crate) culprit: String,
    pub(crate) message: String,
}

pub(crate) fn ensure(holds: bool, culprit: &str, message: impl FnOnce() -> String) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(Fault { culprit: culprit.to_owned(), message: message() }) }
}

fn is_word(text: &str, others: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

fn is_one_line(text: &str) -> bool {
    !text.contains(['\n', '\r', '\0'])
}

fn package_name(name: &str) -> Result<(), Fault> {
    Fmri::new(None, name, None).map(drop).map_err(|error| Fault { culprit: name.into(), message: error.to_string() })
}

fn version(text: &str) -> Result<(), Fault> {
    ensure(is_word(text, "._+-") && Version::from_upstream(text).is_some(), text, || {
        format!("`{text}` is not a version: start with a number, and go on with letters, digits, `.`, `_`, `+` and `-`")
    })
}

pub(crate) fn option(recipe: &Recipe, name: &str) -> Result<(), Fault> {
    let known = || recipe.options.iter().map(|option| option.name.as_str());
    ensure(known().any(|each| each == name), name, || {
        let listed = if recipe.options.is_empty() { "none".to_owned() } else { known().collect::<Vec<_>>().join(", ") };
        format!("there is no option `{name}`: it has {listed}{}", suggestion(name, known()))
    })
}

fn condition(recipe: &Recipe, text: &str) -> Result<(), Fault> {
    let is_in_set = |(condition, ..): &(Option<String>, String, String)| condition.as_deref() == Some(text);
    match text.strip_prefix('@') {
        Some(set) => ensure(recipe.knobs.iter().any(is_in_set), set, || format!("there is no set of knobs `{set}`")),
        None => option(recipe, text.strip_prefix('!').unwrap_or(text)),
    }
}

pub(crate) fn recipe(recipe: &Recipe) -> Result<(), Fault> {
    package_name(&recipe.name)?;
    version(&recipe.version)?;
    for need in &recipe.needs {
        package_name(&need.name)?;
        for bound in need.first.iter().chain(&need.beyond) {
            version(bound)?;
        }
        if let Some(text) = &need.condition {
            condition(recipe, text)?;
        }
        let is_empty =
            need.first.as_deref().zip(need.beyond.as_deref()).is_some_and(|it| canover(it.0) >= canover(it.1));
        ensure(!is_empty, &need.name, || format!("no version of {} is in the range that is asked for", need.name))?;
    }
    for name in recipe.options.iter().map(|option| &option.name) {
        let fault = || format!("`{name}` cannot name an option: use letters, digits, `_` and `-`");
        ensure(is_word(name, "_-"), name, fault)?;
    }
    for (name, implied) in &recipe.implications {
        option(recipe, name)?;
        condition(recipe, implied)?;
    }
    for (when, name, value) in &recipe.knobs {
        if let Some(text) = when {
            condition(recipe, text)?;
        }
        let is_variable = is_word(name, "_") && !name.starts_with(|c: char| c.is_ascii_digit());
        ensure(is_variable, name, || format!("`{name}` cannot name a knob: use letters, digits and `_`"))?;
        let is_free = !RESERVED.contains(&name.as_str());
        ensure(is_free, name, || format!("{name} is set by the build, and cannot be a knob"))?;
        ensure(is_one_line(value), value, || format!("the knob {name} has a line break"))?;
    }
    for (name, hash, _) in &recipe.distfiles {
        let is_file_name = !name.contains(['/', '\0']) && !matches!(name.as_str(), "" | "." | "..");
        // A directory needs no name, and its path may well end in a dot.
        ensure(is_file_name || hash.is_none() && !name.contains('/'), name, || {
            format!("`{name}` cannot name a distfile")
        })?;
        if let Some(hash) = hash {
            let is_hash = hash.len() == 64 && hash.bytes().all(|it| it.is_ascii_hexdigit());
            ensure(is_hash, hash, || format!("the sha256 of {name} is not 64 hexadecimal digits"))?;
        }
    }
    for (phase, command) in &recipe.scripts {
        ensure(PHASES.contains(&phase.as_str()), phase, || format!("`{phase}` is not one of {}", PHASES.join(", ")))?;
        ensure(is_one_line(command), command, || format!("a command of {phase} has a line break"))?;
    }
    Ok(())
}
