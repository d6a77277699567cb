//! Recipes as people write them, in TOML.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use fatpkg_image::{BuildOption, Need, Recipe};
use fatpkg_manifest::{Origin, Problem, text};
use serde::Deserialize;
use toml::de::{DeTable, DeValue};

use crate::check::{self, Fault, ensure};
use crate::error::{BuildError, Result};

const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 16 << 20;

type Knobs = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct RecipeFile {
    format: Option<u32>,
    name: String,
    version: String,
    summary: Option<String>,
    description: Option<String>,
    #[serde(default)]
    depends: Vec<String>,
    #[serde(default)]
    build_depends: Vec<String>,
    #[serde(default)]
    distfiles: Vec<Distfile>,
    #[serde(default)]
    options: BTreeMap<String, OptionTable>,
    #[serde(default)]
    knobs: Knobs,
    #[serde(default)]
    knob_sets: BTreeMap<String, Knobs>,
    #[serde(default)]
    scripts: Scripts,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Distfile {
    url: String,
    #[serde(default)]
    mirrors: Vec<String>,
    name: Option<String>,
    sha256: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
struct OptionTable {
    description: Option<String>,
    default: bool,
    global: bool,
    depends: Vec<String>,
    build_depends: Vec<String>,
    implies: Vec<String>,
    knobs: Knobs,
    knobs_off: Knobs,
    knob_sets: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Scripts {
    configure: String,
    build: String,
    install: String,
}

/// Parses `name`, with `>=FIRST` and `<BEYOND` after it if need be.
fn need(text: &str) -> Result<Need, Fault> {
    let (rest, beyond) = text.split_once('<').map_or((text, None), |(rest, last)| (rest, Some(last)));
    let (name, first) = rest.split_once(">=").map_or((rest, None), |(name, first)| (name, Some(first)));
    let parts = [Some(name), first, beyond].map(|part| part.map(|it| it.trim_matches([' ', '\t', ','])));
    ensure(!parts.iter().flatten().any(|part| part.contains(['<', '>', '=', '@', ' ', '\t', ','])), text, || {
        format!("`{text}` is not a dependency: expected NAME, NAME>=FIRST or NAME>=FIRST<BEYOND")
    })?;
    let [name, first, beyond] = parts.map(|part| part.map(str::to_owned));
    let mut need = Need::default();
    (need.name, need.first, need.beyond) = (name.unwrap_or_default(), first, beyond);
    Ok(need)
}

fn add_needs(recipe: &mut Recipe, lists: [&[String]; 2], condition: Option<&str>) -> Result<(), Fault> {
    for (list, is_for_building) in lists.into_iter().zip([false, true]) {
        for text in list {
            let choice = text.contains('|').then_some(recipe.needs.len() as u32 + 1);
            for mut need in text.split('|').map(need).collect::<Result<Vec<_>, _>>()? {
                (need.is_for_building, need.choice, need.condition) =
                    (is_for_building, choice, condition.map(Into::into));
                recipe.needs.push(need);
            }
        }
    }
    Ok(())
}

fn add_knobs(recipe: &mut Recipe, condition: Option<String>, knobs: Knobs) {
    recipe.knobs.extend(knobs.into_iter().map(|(name, value)| (condition.clone(), name, value)));
}

impl RecipeFile {
    /// `directory` is where paths start from.
    fn into_recipe(self, directory: &Path) -> Result<Recipe, Fault> {
        let format = self.format.unwrap_or(FORMAT);
        ensure(format == FORMAT, "format", || format!("it has format {format}, which this fatpkg does not know"))?;
        let mut recipe = Recipe::default();
        (recipe.name, recipe.version) = (self.name, self.version);
        (recipe.summary, recipe.description) = (self.summary, self.description);
        add_needs(&mut recipe, [&self.depends, &self.build_depends], None)?;
        add_knobs(&mut recipe, None, self.knobs);
        for (set, knobs) in self.knob_sets {
            add_knobs(&mut recipe, Some(format!("@{set}")), knobs);
        }
        for (name, written) in self.options {
            add_needs(&mut recipe, [&written.depends, &written.build_depends], Some(&name))?;
            add_knobs(&mut recipe, Some(name.clone()), written.knobs);
            add_knobs(&mut recipe, Some(format!("!{name}")), written.knobs_off);
            let implied = written.implies.into_iter().chain(written.knob_sets.iter().map(|set| format!("@{set}")));
            recipe.implications.extend(implied.map(|implied| (name.clone(), implied)));
            let mut option = BuildOption::default();
            (option.name, option.description) = (name, written.description);
            (option.is_default, option.is_global) = (written.default, written.global);
            recipe.options.push(option);
        }
        for Distfile { url, mirrors, name, sha256 } in self.distfiles {
            // This may be a path, and the name stays as it is written, which `Url` would escape.
            let last_part = url.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/').rsplit('/').next();
            let name = name.unwrap_or_else(|| last_part.unwrap_or_default().to_owned());
            for url in [url].into_iter().chain(mirrors) {
                let place = if url.contains("://") { url } else { directory.join(url).display().to_string() };
                recipe.distfiles.push((name.clone(), sha256.clone(), place));
            }
        }
        let Scripts { configure, build, install } = self.scripts;
        for (phase, script) in check::PHASES.into_iter().zip([configure, build, install]) {
            let commands = fatpkg_manifest::logical_lines(&script).filter(|line| !line.is_blank());
            recipe.scripts.extend(commands.map(|line| (phase.to_owned(), line.text().to_owned())));
        }
        check::recipe(&recipe)?;
        Ok(recipe)
    }
}

/// "; did you mean …" for serde's "unknown field `a`, expected one of `b`, `c`".
fn hint(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match quoted.next() {
        Some(word) if message.starts_with("unknown field") => text::suggestion(word, quoted),
        _ => String::new(),
    }
}

/// The offset of the first key or string that is `culprit`, or else of the first that contains it. Prose is passed over.
fn offset_of(culprit: &str, text: &str) -> Option<usize> {
    let document = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut unseen, mut words) = (vec![(0, &document)], Vec::<(usize, &str)>::new());
    while let Some((offset, value)) = unseen.pop() {
        match value {
            DeValue::String(word) => words.push((offset, word)),
            DeValue::Array(items) => unseen.extend(items.iter().map(|it| (it.span().start, it.get_ref()))),
            DeValue::Table(table) => {
                for (key, item) in
                    table.iter().filter(|(key, _)| !matches!(&**key.get_ref(), "summary" | "description"))
                {
                    words.push((key.span().start, key.get_ref()));
                    unseen.push((item.span().start, item.get_ref()));
                }
            }
            _ => {}
        }
    }
    let found = words.into_iter().filter(|(_, word)| word.contains(culprit));
    found.min_by_key(|(offset, word)| (word.trim_start_matches('!') != culprit, *offset)).map(|(offset, _)| offset)
}

fn read(path: &Path) -> Result<Recipe> {
    let (file, mut bytes) = (path.display().to_string(), Vec::new());
    fs_err::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(BuildError::Refused(format!("{file}: a recipe may have at most {} MiB", MAX_BYTES >> 20)));
    }
    let text = text::decode(&file, &bytes)?;
    let problem = |offset: Option<usize>, message| Problem {
        origin: Some(Origin::at(&file, &text, offset.unwrap_or_default())),
        message,
    };
    let written: RecipeFile = toml::from_str(&text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        let from_there = text.get(span.start..).and_then(|rest| rest.lines().next()).unwrap_or_default();
        let unseen = if from_there.contains('\u{a0}') { "; the line has a no-break space" } else { "" };
        problem(Some(span.start), format!("{}{}{unseen}", error.message(), hint(error.message())))
    })?;
    let path = std::path::absolute(path)?;
    let recipe = written.into_recipe(path.parent().unwrap_or(&path));
    Ok(recipe.map_err(|fault| problem(offset_of(&fault.culprit, &text), fault.message))?)
}

/// Reads recipes: each file that is named, and in each directory every `*.toml` and `*/recipe.toml`.
pub fn read_recipes(paths: &[PathBuf]) -> Result<Vec<Recipe>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let before = files.len();
        for entry in walkdir::WalkDir::new(path).follow_links(true).sort_by_file_name() {
            let entry = entry.map_err(std::io::Error::from)?;
            let name = entry.file_name().to_string_lossy();
            // Sources beside the recipes may have TOML files of their own.
            let is_recipe =
                name == "recipe.toml" || entry.depth() == 1 && name.ends_with(".toml") && !name.starts_with('.');
            if is_recipe {
                files.push(entry.path().to_owned());
            }
        }
        if files.len() == before {
            return Err(BuildError::Refused(format!("`{}` has no *.toml or */recipe.toml", path.display())));
        }
    }
    let (mut recipes, mut seen) = (Vec::new(), BTreeMap::new());
    for file in &files {
        let recipe = read(file)?;
        let earlier = seen.insert(format!("{}@{}", recipe.name, recipe.version), file);
        if let Some(other) = earlier
            && other != file
        {
            let (name, version) = (&recipe.name, &recipe.version);
            return Err(BuildError::Refused(format!(
                "`{}` and `{}` are both {name}@{version}",
                other.display(),
                file.display()
            )));
        }
        recipes.push(recipe);
    }
    Ok(recipes)
}
