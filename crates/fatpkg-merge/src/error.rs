//! Why builds cannot be merged.

use fatpkg_manifest::{Action, Fmri, Problem, Variants};

/// Why the builds of a package cannot be merged.
#[derive(Debug, thiserror::Error, miette::Diagnostic)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum MergeError {
    #[error(transparent)]
    Manifest(#[from] Problem),

    #[error("the versions differ:{}", held.iter().map(|(source, fmri)| format!("\n  {source} has {fmri}")).collect::<String>())]
    #[diagnostic(help("publish the same version to every source, or name one that all have as NAME@VERSION"))]
    VersionsDiffer { held: Vec<(String, Fmri)> },

    #[error("the builds are not of one source:\n  {}", .0.join("\n  "))]
    #[diagnostic(help("build each from the same source version, and publish it with --built-from"))]
    SourcesDiffer(Vec<String>),

    #[error("the build in {from} is merged as {variant}={value}, but says that it supports only {supported}")]
    Unsupported { from: String, variant: String, value: String, supported: String },

    #[error("two different actions deliver the same thing:\n  {}\n  {}", placed(&actions[0]), placed(&actions[1]))]
    #[diagnostic(help("actions of one build, with those that are blended into it, must not disagree"))]
    Clash { actions: Box<[Action; 2]> },

    #[error("{first} and {second} have the same variants and the same flavor, [{flavor}]")]
    #[diagnostic(help("give each source its own variant values, or publish each build with its own --flavor"))]
    SameFlavor { first: String, second: String, flavor: String },

    #[error("the flavors in {from} depend on a variant that this merge does not name")]
    #[diagnostic(help("merge flavors before variants, or all builds at once"))]
    FlavorsVary { from: String },

    #[error("{from} was merged over other variants: only one side has {variant}")]
    #[diagnostic(help("a late build names the same variants as the earlier ones did"))]
    OtherVariants { from: String, variant: String },

    #[error(
        "it has another build for {variants} than the one in {from}; --replace takes the new one. They differ in:\n  {action}"
    )]
    AlreadyMerged { from: String, variants: Variants, action: String },

    #[error("{from} has this version with a build for {variants}, which this merge would take away")]
    #[diagnostic(help("name the variants that the earlier merge did, or publish the builds as a new version"))]
    LosesBuild { from: String, variants: Variants },

    #[error("{from} has this version with no merge record, and it declares more than {limit} combinations of variants")]
    #[diagnostic(help("publish the builds as a new version"))]
    TooManyCombinations { from: String, limit: usize },

    #[error("the merged manifest does not give back the build in {from}: {difference}")]
    #[diagnostic(help("this is a fault in fatpkg; please report it with the builds' manifests"))]
    NotReversible { from: String, difference: String },
}

fn placed(action: &Action) -> String {
    action.origin().map_or_else(|| action.to_string(), |origin| format!("{origin}: {action}"))
}
