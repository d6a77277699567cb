//! Which of a recipe's options are on, and what follows from that.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_flavor::Flavor;
use fatpkg_image::{Image, Recipe};

use crate::check;
use crate::error::{BuildError, Result};

/// The conditions that hold: `ssl` or `!ssl` for each option, and `@name` for each set of knobs that is in use.
#[derive(Clone, Debug, Default)]
pub(crate) struct OptionSet(BTreeSet<String>);

/// `ssl` is ("ssl", true), and `!ssl` is ("ssl", false).
pub(crate) fn parse_condition(condition: &str) -> (&str, bool) {
    condition.strip_prefix('!').map_or((condition, true), |name| (name, false))
}

impl OptionSet {
    /// Later overrides earlier: the recipe's default, the image's flavor and the site's choice where the option is
    /// global, the site's choice for this package, and what was `asked` for now.
    pub(crate) fn new(image: &Image, recipe: &Recipe, asked: &BTreeMap<String, bool>) -> Result<Self> {
        let refused = |fault| BuildError::Refused(format!("{}@{}: {fault}", recipe.name, recipe.version));
        for name in asked.keys() {
            check::option(recipe, name).map_err(|fault| refused(fault.message))?;
        }
        let (flavor, global, own) = (image.flavor()?, image.options(None)?, image.options(Some(&recipe.name))?);
        for name in own.keys() {
            image.check_option(Some(&recipe.name), name)?;
        }
        let flags = flavor.terms(&flavor);
        let flags: BTreeMap<&str, bool> =
            flags.iter().map(|term| parse_condition(term.flag.trim_start_matches('~'))).collect();
        let (mut values, mut fixed) = (BTreeMap::new(), BTreeMap::new());
        for option in &recipe.options {
            let name = option.name.as_str();
            let site_wide = if option.is_global { global.get(name).or(flags.get(name)) } else { None };
            let chosen = asked.get(name).or(own.get(name));
            if chosen.is_some() {
                fixed.insert(name, "it is chosen otherwise for this package".to_owned());
            }
            let is_on = *chosen.or(site_wide).unwrap_or(&option.is_default);
            tracing::debug!(package = recipe.name, option = name, is_on, chosen, site_wide, "option set");
            values.insert(name, is_on);
        }
        let sets = imply(recipe, &mut values, fixed).map_err(refused)?;
        let conditions = values.into_iter().map(|(name, is_on)| format!("{}{name}", if is_on { "" } else { "!" }));
        Ok(Self(conditions.chain(sets).collect()))
    }

    pub(crate) fn satisfies(&self, condition: Option<&String>) -> bool {
        condition.is_none_or(|condition| self.0.contains(condition))
    }

    /// An option that the recipe's defaults leave on is `~ssl`, which fits an image that says nothing of it.
    pub(crate) fn flavor(&self, recipe: &Recipe) -> Result<Flavor> {
        let mut defaults = recipe.options.iter().map(|option| (option.name.as_str(), option.is_default)).collect();
        // Defaults that contradict each other are never built, but can be overridden.
        _ = imply(recipe, &mut defaults, BTreeMap::new());
        let flag = |it: &String| if defaults.get(it.as_str()) == Some(&true) { format!("~{it}") } else { it.clone() };
        let flags: Vec<String> = self.0.iter().filter(|it| !it.starts_with('@')).map(flag).collect();
        flags.join(",").parse().map_err(|error: fatpkg_flavor::FlavorError| BuildError::Refused(error.to_string()))
    }

    /// Whether a build of this flavor has these options.
    pub(crate) fn is_flavor(&self, flavor: &Flavor) -> bool {
        let flags = flavor.terms(flavor).into_iter().map(|term| term.flag.trim_start_matches('~').to_owned());
        flags.collect::<BTreeSet<_>>().iter().eq(self.0.iter().filter(|it| !it.starts_with('@')))
    }

    /// Each variable, with the values of the knobs that apply in their order.
    pub(crate) fn knobs<'a>(&self, recipe: &'a Recipe) -> BTreeMap<&'a str, Vec<String>> {
        let mut variables: BTreeMap<&str, Vec<String>> = BTreeMap::new();
        for (_, name, value) in recipe.knobs.iter().filter(|(condition, ..)| self.satisfies(condition.as_ref())) {
            variables.entry(name).or_default().push(value.clone());
        }
        variables
    }
}

/// Lets options that are on set others, and returns the sets of knobs that they bring. What is `fixed` has a reason why
/// it cannot change. Options that were chosen go first, so that a default which they switch off implies nothing.
fn imply<'a>(
    recipe: &'a Recipe,
    values: &mut BTreeMap<&'a str, bool>,
    mut fixed: BTreeMap<&'a str, String>,
) -> Result<Vec<String>, String> {
    let (mut done, mut sets) = (BTreeSet::new(), Vec::new());
    loop {
        let waiting = values.iter().filter(|(name, is_on)| **is_on && !done.contains(*name)).map(|(name, _)| *name);
        let may_go_off =
            |name: &str| recipe.implications.iter().any(|(_, implied)| parse_condition(implied) == (name, false));
        let Some(name) = waiting.min_by_key(|name| (!fixed.contains_key(name), may_go_off(name))) else {
            return Ok(sets);
        };
        done.insert(name);
        fixed.entry(name).or_insert_with(|| "it is on, and implies others".to_owned());
        for (_, implied) in recipe.implications.iter().filter(|(option, _)| option == name) {
            let (other, is_on) = parse_condition(implied);
            if implied.starts_with('@') {
                sets.push(implied.clone());
            } else if let Some(reason) = fixed.get(other)
                && values.get(other) != Some(&is_on)
            {
                return Err(format!(
                    "the option {name} needs {other} {}, but {reason}",
                    if is_on { "on" } else { "off" }
                ));
            } else {
                tracing::debug!(package = recipe.name, option = other, is_on, by = name, "option implied");
                values.insert(other, is_on);
                fixed.entry(other).or_insert_with(|| format!("{name} needs it otherwise"));
            }
        }
    }
}
