//! Whether a list of sources can make a merge at all.

use std::collections::{BTreeMap, BTreeSet};

use fatpkg_manifest::Variants;

/// A list of sources that leaves some machines without a build.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum SourceError {
    #[error("the source {from} has no value for {variant}")]
    #[diagnostic(help("every source must name the same variants"))]
    MissingVariant { from: String, variant: String },

    #[error("no source was given for {0}")]
    #[diagnostic(help("every combination of the variants' values needs a source"))]
    MissingCombination(Variants),
}

/// Checks that all sources name the same variants, and that every combination of values has a source.
pub fn check_sources(sources: &[(&str, &Variants)]) -> Result<(), SourceError> {
    let mut values: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (name, value) in sources.iter().flat_map(|(_, variants)| variants.iter()) {
        values.entry(name).or_default().insert(value);
    }
    for (from, variants) in sources {
        if let Some(variant) = values.keys().find(|name| variants.get(name).is_none()) {
            return Err(SourceError::MissingVariant { from: (*from).to_owned(), variant: (*variant).to_owned() });
        }
    }
    // Of any combinations that outnumber the sources, one has none; so no more than that need be made.
    let mut combinations = vec![Variants::default()];
    for (name, choices) in &values {
        combinations = Variants::crossed(&combinations, name, choices).take(sources.len() + 1).collect();
    }
    let given: BTreeSet<&Variants> = sources.iter().map(|(_, variants)| *variants).collect();
    combinations
        .into_iter()
        .find(|each| !given.contains(each))
        .map_or(Ok(()), |each| Err(SourceError::MissingCombination(each)))
}
