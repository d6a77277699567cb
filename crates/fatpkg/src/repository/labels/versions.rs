//! `fatpkg versions`

use std::collections::BTreeMap;

use fatpkg_manifest::FmriPattern;
use fatpkg_manifest::attr::setting;
use fatpkg_manifest::lineage::{Branch, Lineage, shown_name};
use fatpkg_repo::Location;
use fatpkg_repo::labels::Committed;

use crate::repository::client::Client;
use crate::repository::publish::destination;
use crate::ui::{Outcome, Ui};

#[derive(clap::Args)]
pub(crate) struct Versions {
    /// A repository; give each one that has part of the tree [default: PKG_REPO]
    #[arg(short = 's', value_name = "REPO")]
    repositories: Vec<Location>,
    /// The output format
    #[arg(short = 'F', long, value_enum, default_value_t)]
    format: Format,
    /// The package; its source is shown too
    #[arg(value_name = "NAME")]
    pattern: FmriPattern,
    #[command(flatten)]
    client: Client,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Tree,
    /// NAME=VERSION, one a line
    List,
    Json,
}

/// A commit, and the repositories that have it.
type Held = (Committed, Vec<String>);

pub(super) fn run(args: &Versions, ui: &Ui) -> miette::Result<Outcome> {
    let locations = if args.repositories.is_empty() { vec![destination(None)?] } else { args.repositories.clone() };
    let mut all: Vec<Held> = Vec::new();
    for location in &locations {
        let (repository, source) = (args.client.open(location)?, args.pattern.of_source());
        let mut commits = repository.commits(&source)?;
        commits
            .extend(repository.commits(&args.pattern)?.into_iter().filter(|it| !source.matches_name(it.fmri.name())));
        all.extend(commits.into_iter().map(|commit| (commit, vec![repository.name()])));
    }
    miette::ensure!(!all.is_empty(), "nothing on a label matches `{}`", args.pattern);
    all.sort_by(|(a, _), (b, _)| (a.fmri.name(), &a.version, a.time()).cmp(&(b.fmri.name(), &b.version, b.time())));
    all.dedup_by(|(later, places), (kept, all_places)| {
        let is_same = later.fmri.name() == kept.fmri.name() && later.version == kept.version;
        all_places.extend(places.first().filter(|place| is_same && !all_places.contains(place)).cloned());
        is_same
    });
    all.sort_by_cached_key(|(commit, _)| {
        (std::cmp::Reverse(shown_name(commit.fmri.name()).contains(':')), commit.fmri.name().to_owned(), commit.time())
    });
    match args.format {
        Format::List => all.iter().for_each(|(commit, _)| ui.line(commit)),
        Format::Json => ui.json(&all.iter().map(as_json).collect::<Vec<_>>()),
        Format::Tree => {
            for commits in all.chunk_by(|a, b| a.0.fmri.name() == b.0.fmri.name()) {
                ui.line(shown_name(commits[0].0.fmri.name()));
                Tree::new(commits, locations.len() > 1).draw(&Node::Root, "", ui);
            }
        }
    }
    Ok(Outcome::Done)
}

fn as_json((commit, repositories): &Held) -> serde_json::Value {
    serde_json::json!({
        "name": shown_name(commit.fmri.name()),
        "version": commit.version.to_string(),
        "branch": commit.version.branch().to_string(),
        "fmri": commit.fmri,
        "built-from": commit.settings.setting(setting::BUILT_FROM),
        "repositories": repositories,
    })
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Root,
    Branch(Branch),
    Version(Lineage),
}

/// What hangs from each node, with its text.
struct Tree(BTreeMap<Node, Vec<(Node, String)>>);

impl Tree {
    /// A branch hangs from the version that it left, and a shadow from its parent's branch, after the versions.
    fn new(commits: &[Held], shows_places: bool) -> Self {
        let (mut tree, mut branches) = (Self(BTreeMap::new()), Vec::new());
        for (commit, places) in commits {
            let branch = commit.version.branch();
            let places = if shows_places { format!("  ({})", places.join(", ")) } else { String::new() };
            let text = format!("{}{places}", commit.version.revision());
            tree.0.entry(Node::Branch(branch.clone())).or_default().push((Node::Version(commit.version.clone()), text));
            branches.extend((!branches.contains(&branch)).then_some(branch));
        }
        for branch in &branches {
            let shadowed = branch.shadowed_branch().filter(|parent| branches.contains(&parent)).map(Node::Branch);
            let fork =
                branch.fork().filter(|fork| commits.iter().any(|(it, _)| it.version == *fork)).map(Node::Version);
            let parent = shadowed.or(fork).unwrap_or(Node::Root);
            tree.0.entry(parent).or_default().push((Node::Branch((*branch).clone()), branch.to_string()));
        }
        tree
    }

    fn draw(&self, node: &Node, margin: &str, ui: &Ui) {
        let children = self.0.get(node).map_or(&[][..], Vec::as_slice);
        for (number, (child, text)) in children.iter().enumerate() {
            let (twig, below) =
                if number + 1 == children.len() { ("└── ", "    ") } else { ("├── ", "│   ") };
            ui.line(format_args!("{margin}{twig}{text}"));
            self.draw(child, &format!("{margin}{below}"), ui);
        }
    }
}
