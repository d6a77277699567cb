//! Proving many installations with one plan.
//!
//! The solver tries the newest version of a name first. So if the newest versions of some packages, and of everything
//! that they could bring in, install together, then each of them alone gets a part of that plan, and that has no
//! conflict either. This holds only where the newest version is all there is to choose: not among publishers, branches
//! or flavors, and not for mediated links, where the winner can hide a conflict between the losers. Whatever leads to
//! such a package is left for a plan of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fatpkg_flavor::Flavor;
use fatpkg_manifest::{DependKind, Fmri, Selector, Variants};
use fatpkg_plan::{Package, Source};
use fatpkg_repo::Progress;
use rayon::prelude::*;

use super::profile_for;
use super::trials::Trial;
use super::view::Outlines;

/// Bounds the memory of one plan.
const MAX_BATCH: usize = 1024;

/// The trials that still need a plan of their own, in their order.
pub(super) fn unproven<'t>(outlines: &Outlines<'_>, trials: &'t [Trial], progress: &dyn Progress) -> Vec<&'t Trial> {
    let mut by_machine: BTreeMap<&Variants, Vec<&Fmri>> = BTreeMap::new();
    for trial in trials {
        by_machine.entry(&trial.variants).or_default().push(trial.package.fmri());
    }
    by_machine.retain(|_, packages| packages.len() > 1);
    let prove = |(variants, mut packages): (&'t Variants, Vec<&'t Fmri>)| {
        let graph = Graph::new(outlines, variants, &packages);
        packages.retain(|fmri| graph.nodes.get(fmri.name()).is_some_and(|node| node.package.fmri() == *fmri));
        let batches = packages.par_chunks(MAX_BATCH);
        let proven: BTreeSet<&Fmri> = batches.flat_map_iter(|batch| graph.prove(batch)).collect();
        progress.advance(proven.len() as u64);
        (variants, proven)
    };
    let proven: BTreeMap<_, _> = by_machine.into_par_iter().map(prove).collect();
    let is_proven = |trial: &Trial| proven.get(&trial.variants).is_some_and(|it| it.contains(trial.package.fmri()));
    trials.iter().filter(|trial| !is_proven(trial)).collect()
}

struct Node<'a> {
    package: Arc<Package>,
    /// The names that it could bring in.
    needs: Vec<&'a str>,
}

/// For one machine, the packages that leave the solver no choice but the newest, all the way down.
struct Graph<'a> {
    outlines: &'a Outlines<'a>,
    variants: &'a Variants,
    nodes: BTreeMap<&'a str, Node<'a>>,
    dependents: BTreeMap<&'a str, Vec<&'a str>>,
}

impl<'a> Graph<'a> {
    fn new(outlines: &'a Outlines<'a>, variants: &'a Variants, roots: &[&'a Fmri]) -> Self {
        let mut graph = Self { outlines, variants, nodes: BTreeMap::new(), dependents: BTreeMap::new() };
        let machine = variants.for_new_image();
        let mut seen: BTreeSet<&str> = roots.iter().map(|fmri| fmri.name()).collect();
        let (mut unexplored, mut with_choices) = (Vec::from_iter(seen.iter().copied()), Vec::new());
        while let Some(name) = unexplored.pop() {
            let Some(node) = graph.node(name, Selector::new(&machine)) else {
                with_choices.push(name);
                continue;
            };
            for &needed in &node.needs {
                graph.dependents.entry(needed).or_default().push(name);
                if seen.insert(needed) {
                    unexplored.push(needed);
                }
            }
            graph.nodes.insert(name, node);
        }
        for name in graph.leading_to(with_choices) {
            graph.nodes.remove(name);
        }
        graph
    }

    /// `None` if the solver has more to decide about this name than whether to install its newest version.
    fn node(&self, name: &str, target: Selector<'_>) -> Option<Node<'a>> {
        let [history] = &self.outlines.index.histories(name).ok()?[..] else { return None };
        let package = history.last()?.clone();
        // One group can override another's pins, so together they prove nothing of each alone.
        let is_plain = !package.fmri().is_group()
            && target.unsupported(package.settings()).is_none()
            && package.settings().flavors(target).iter().all(Flavor::is_empty);
        if !is_plain {
            return None;
        }
        let mut needs = Vec::new();
        for dependency in self.outlines.of(package.fmri())?.needs(self.variants) {
            let takes_any = matches!(dependency.kind, DependKind::Group | DependKind::GroupAny);
            for wanted in &dependency.targets {
                let newest = self.outlines.index.versions(wanted.name()).ok()?.pop()?;
                let versions = wanted.version().zip(newest.fmri().version());
                let is_met = !newest.is_obsolete(target) && versions.is_none_or(|(least, own)| own.is_at_least(least));
                if !is_met && !takes_any {
                    return None;
                }
                needs.push(wanted.name());
            }
        }
        Some(Node { package, needs })
    }

    /// These names, and those that could bring one of them in.
    fn leading_to(&self, names: Vec<&'a str>) -> BTreeSet<&'a str> {
        closure(names, |name| self.dependents.get(name).map_or(&[], Vec::as_slice))
    }

    /// Those of `batch` that a shared plan proves. One that fails is halved, until the cause is left alone.
    fn prove<'f>(&self, batch: &[&'f Fmri]) -> Vec<&'f Fmri> {
        if batch.len() < 2 {
            return Vec::new();
        }
        if let Some(doubtful) = self.install_together(batch) {
            return batch.iter().copied().filter(|fmri| !doubtful.contains(fmri.name())).collect();
        }
        let (first, second) = batch.split_at(batch.len() / 2);
        let (first, second) = rayon::join(|| self.prove(first), || self.prove(second));
        [first, second].concat()
    }

    /// If they install together, the names that this proves nothing of.
    fn install_together(&self, batch: &[&Fmri]) -> Option<BTreeSet<&'a str>> {
        let own_name = |fmri: &Fmri| self.nodes.get_key_value(fmri.name()).map(|(name, _)| *name);
        let reach = closure(batch.iter().filter_map(|fmri| own_name(fmri)).collect(), |name| &self.nodes[name].needs);
        let packages = reach.iter().map(|name| self.nodes[name].package.fmri());
        let profile = profile_for(self.variants, &Flavor::default(), packages).ok()?;
        let plan = self.outlines.view_of_newest(reach).plan(&profile).ok()?;
        let mediating = plan.deliveries.iter().filter(|it| it.claims.iter().any(|it| it.action.mediator().is_some()));
        Some(self.leading_to(mediating.filter_map(|delivery| own_name(&delivery.slot.fmri)).collect()))
    }
}

fn closure<'a: 'e, 'e>(mut unexplored: Vec<&'a str>, edges: impl Fn(&str) -> &'e [&'a str]) -> BTreeSet<&'a str> {
    let mut reached = BTreeSet::new();
    while let Some(name) = unexplored.pop() {
        if reached.insert(name) {
            unexplored.extend(edges(name));
        }
    }
    reached
}
