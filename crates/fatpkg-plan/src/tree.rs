//! What belongs at each path, given what the packages deliver.

use std::collections::BTreeMap;

use fatpkg_manifest::{ImagePath, Kind, attr};
use rayon::prelude::*;

use crate::isolation::LinkOrder;
use crate::{Claim, Settings, conflict, mediation};

/// The most hard links in a chain that leads to a file.
const MAX_CHAIN: usize = 40;

/// What belongs at a path.
#[derive(Clone, Debug)]
pub enum Node {
    /// A directory; with no claim if it is only implied by what is in it.
    Dir(Option<Claim>),
    /// A file.
    File(Claim),
    /// A symbolic link.
    Link(Claim),
    /// A hard link, and the path at the end of its chain.
    Hardlink(Claim, ImagePath),
}

impl Node {
    /// The action that puts it there.
    pub fn claim(&self) -> Option<&Claim> {
        match self {
            Self::Dir(claim) => claim.as_ref(),
            Self::File(claim) | Self::Link(claim) | Self::Hardlink(claim, _) => Some(claim),
        }
    }

    /// Whether both may have one path, as two packages' directories may if they agree.
    pub fn can_share_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Dir(None), Self::Dir(_)) | (Self::Dir(_), Self::Dir(None)) => true,
            (Self::Hardlink(..), Self::Hardlink(..)) => self.is_same_as(other),
            _ => self.claim().zip(other.claim()).is_some_and(|(a, b)| conflict::is_shared(a, b)),
        }
    }

    /// Whether both would look the same on disk.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Dir(None), Self::Dir(None)) => true,
            (Self::Dir(Some(a)), Self::Dir(Some(b))) => a.agrees_on(b, &conflict::ACCESS),
            (Self::File(a), Self::File(b)) => {
                a.action.payload() == b.action.payload()
                    && a.agrees_on(b, &conflict::ACCESS)
                    && a.agrees_on(b, &[attr::TIMESTAMP, attr::PRESERVE])
            }
            (Self::Link(a), Self::Link(b)) => a.agrees_on(b, &[attr::TARGET]),
            (Self::Hardlink(_, a), Self::Hardlink(_, b)) => a == b,
            _ => false,
        }
    }
}

/// The paths that some claims fill.
#[derive(Debug, Default)]
pub struct Tree {
    pub(crate) nodes: BTreeMap<ImagePath, Node>,
    /// A sentence for each path where the claims do not agree.
    pub(crate) conflicts: Vec<(ImagePath, String)>,
}

impl Tree {
    /// Resolves overlays and mediation among `claims`, and adds the directories that they imply.
    pub fn new<'a>(claims: impl Iterator<Item = &'a Claim>, settings: &Settings) -> Self {
        let claims = Vec::from_iter(claims).into_par_iter();
        let mut placed: Vec<(ImagePath, &Claim)> = claims.filter_map(|claim| Some((claim.path()?, claim))).collect();
        placed.par_sort_by(|a, b| a.0.cmp(&b.0));
        let link_order = settings.isolated.then(|| LinkOrder::new(placed.iter().map(|(_, claim)| *claim), settings));
        let mut tree = Self::default();
        let mut last_parent = "";
        for same_path in placed.chunk_by(|a, b| a.0 == b.0) {
            let (path, claims) = (&same_path[0].0, same_path.iter().map(|(_, claim)| *claim).collect::<Vec<_>>());
            if let Some(parent) = path.ancestors().next()
                && parent != last_parent
            {
                tree.imply_parents(path, claims[0]);
                last_parent = parent;
            }
            let active: Vec<&Claim> = match &link_order {
                Some(order) => order.active(&claims),
                None => {
                    claims.iter().copied().filter(|claim| mediation::is_in_effect(&claim.action, settings)).collect()
                }
            };
            let (winner, conflict) = conflict::resolve(path, &claims, &active);
            if let Some(text) = conflict {
                tree.conflicts.push((path.clone(), text));
            }
            let Some(claim) = winner.cloned() else { continue };
            let node = match (claim.action.kind(), claim.hardlink_target()) {
                (Kind::Dir, _) => Node::Dir(Some(claim)),
                (Kind::File, _) => Node::File(claim),
                (_, Some(target)) => Node::Hardlink(claim, target),
                _ => Node::Link(claim),
            };
            tree.nodes.insert(path.clone(), node);
        }
        tree.follow_hardlinks();
        tree
    }

    /// Every path, with directories before what is in them.
    pub fn iter(&self) -> impl Iterator<Item = (&ImagePath, &Node)> {
        self.nodes.iter()
    }

    /// What belongs at a path.
    pub fn get(&self, path: &str) -> Option<&Node> {
        self.nodes.get(path)
    }

    /// Paths come in order, so whatever is claimed above `path` is already here.
    fn imply_parents(&mut self, path: &ImagePath, claim: &Claim) {
        for parent in std::iter::successors(path.parent(), ImagePath::parent) {
            match self.nodes.get(&parent) {
                None => _ = self.nodes.insert(parent, Node::Dir(None)),
                Some(Node::Dir(_)) => return,
                Some(Node::File(other) | Node::Link(other) | Node::Hardlink(other, _)) => {
                    let (kind, owner) = (other.action.kind(), other.package.brief());
                    let text = format!(
                        "{parent} is a {kind} of {owner}, but {} delivers {path} below it",
                        claim.package.brief()
                    );
                    self.conflicts.push((parent, text));
                    return;
                }
            }
        }
    }

    fn follow_hardlinks(&mut self) {
        let next = |path: &&ImagePath| match self.nodes.get(*path) {
            Some(Node::Hardlink(_, target)) => Some(target),
            _ => None,
        };
        let chain = |path| std::iter::successors(Some(path), next).take(MAX_CHAIN + 1);
        let links = self.nodes.iter().filter(|(_, node)| matches!(node, Node::Hardlink(..)));
        let mut ends = Vec::new();
        for (path, _) in links {
            let end = chain(path).last().unwrap_or(path);
            let fault = match self.nodes.get(end) {
                Some(Node::Hardlink(..)) if chain(path).filter(|it| *it == end).count() > 1 => {
                    Some("leads round in a circle".to_owned())
                }
                Some(Node::Hardlink(..)) => {
                    Some(format!("starts a chain of more than {MAX_CHAIN} hard links; let it name the file itself"))
                }
                Some(Node::Dir(_)) => Some("leads to a directory".to_owned()),
                _ => None,
            };
            ends.push((path.clone(), end.clone(), fault));
        }
        for (path, end, fault) in ends {
            if let Some(Node::Hardlink(claim, target)) = self.nodes.get_mut(&path) {
                *target = end;
                if let Some(fault) = fault {
                    let text = format!("the hard link {path} of {} {fault}", claim.package.brief());
                    self.conflicts.push((path, text));
                }
            }
        }
    }
}
