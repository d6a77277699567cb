//! What a recipe must be like. It is checked when it is read and again when it is used, since `src` has other writers.

use fatpkg_image::Recipe;
use fatpkg_manifest::text::suggestion;
use fatpkg_manifest::{Fmri, Version, canover};

pub(crate) const PHASES: [&str; 3] = ["configure", "build", "install"];

/// Variables that the build sets itself.
const RESERVED: [&str; 5] = ["DESTDIR", "PREFIX", "JOBS", "PATH", "LD_RUN_PATH"];

fn ensure(holds: bool, fault: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fault()) }
}

fn is_word(text: &str, others: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
}

fn version(text: &str) -> Result<(), String> {
    ensure(is_word(text, "._+-") && Version::from_upstream(text).is_some(), || {
        format!("`{text}` is not a version: start with a number, and go on with letters, digits, `.`, `_`, `+` and `-`")
    })
}

pub(crate) fn option(recipe: &Recipe, name: &str) -> Result<(), String> {
    let known = || recipe.options.iter().map(|option| option.name.as_str());
    ensure(known().any(|each| each == name), || {
        let listed = if recipe.options.is_empty() { "none".to_owned() } else { known().collect::<Vec<_>>().join(", ") };
        format!("there is no option `{name}`: it has {listed}{}", suggestion(name, known()))
    })
}

fn condition(recipe: &Recipe, text: &str) -> Result<(), String> {
    let is_in_set = |(condition, ..): &(Option<String>, String, String)| condition.as_deref() == Some(text);
    match text.strip_prefix('@') {
        Some(set) => ensure(recipe.knobs.iter().any(is_in_set), || format!("there is no set of knobs `{set}`")),
        None => option(recipe, text.strip_prefix('!').unwrap_or(text)),
    }
}

pub(crate) fn recipe(recipe: &Recipe) -> Result<(), String> {
    let package_name = |name| Fmri::new(None, name, None).map_err(|error| error.to_string());
    package_name(&recipe.name)?;
    version(&recipe.version)?;
    for need in &recipe.needs {
        package_name(&need.name)?;
        need.first.iter().chain(&need.beyond).try_for_each(|bound| version(bound))?;
        need.condition.iter().try_for_each(|text| condition(recipe, text))?;
        let is_empty =
            need.first.as_deref().zip(need.beyond.as_deref()).is_some_and(|it| canover(it.0) >= canover(it.1));
        ensure(!is_empty, || format!("no version of {} is in the range that is asked for", need.name))?;
    }
    for name in recipe.options.iter().map(|option| &option.name) {
        ensure(is_word(name, "_-"), || format!("`{name}` cannot name an option: use letters, digits, `_` and `-`"))?;
    }
    for (name, implied) in &recipe.implications {
        option(recipe, name).and_then(|()| condition(recipe, implied))?;
    }
    for (when, name, value) in &recipe.knobs {
        when.iter().try_for_each(|text| condition(recipe, text))?;
        let is_variable = is_word(name, "_") && !name.starts_with(|c: char| c.is_ascii_digit());
        ensure(is_variable, || format!("`{name}` cannot name a knob: use letters, digits and `_`"))?;
        ensure(!RESERVED.contains(&name.as_str()), || format!("{name} is set by the build, and cannot be a knob"))?;
        ensure(!value.contains(['\n', '\r', '\0']), || format!("the knob {name} has a line break"))?;
    }
    for (name, hash, _) in &recipe.distfiles {
        ensure(!name.contains(['/', '\0']) && !name.is_empty(), || format!("`{name}` cannot name a distfile"))?;
        let is_hash =
            hash.as_ref().is_none_or(|hash| hash.len() == 64 && hash.bytes().all(|it| it.is_ascii_hexdigit()));
        ensure(is_hash, || format!("the sha256 of {name} is not 64 hexadecimal digits"))?;
    }
    for (phase, command) in &recipe.scripts {
        ensure(PHASES.contains(&phase.as_str()), || format!("`{phase}` is not one of {}", PHASES.join(", ")))?;
        ensure(!command.contains(['\n', '\r', '\0']), || format!("a command of {phase} has a line break"))?;
    }
    Ok(())
}
