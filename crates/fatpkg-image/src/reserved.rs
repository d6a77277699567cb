//! The paths that belong to the image itself, and that no package may change.

use fatpkg_plan::{Node, Plan};

use crate::Image;
use crate::accounts::is_pid_lock_name;
use crate::error::{ImageError, Result};
use crate::image::RECORDS;
use crate::root::{FileType, Root, is_superuser, is_within, join, split};

/// The directory that operations work in, at the top of each file system but that of the records.
pub(crate) const WORK_DIRECTORY: &str = ".fatpkg";

#[derive(Clone, Copy)]
pub(crate) struct Reserved<'a> {
    /// Both as packages would name them, and where they really are.
    records: [&'a str; 2],
    route: &'a [String],
}

/// The real path of every link and directory that is passed on the way to the records, if any link is.
pub(crate) fn route_to_records(root: &Root, records: &str) -> Result<Vec<String>> {
    if records == RECORDS {
        return Ok(Vec::new());
    }
    let (mut route, mut ahead) = (Vec::new(), vec![RECORDS.to_owned()]);
    while let Some(path) = ahead.pop() {
        let (parent, name) = split(&path);
        if !parent.is_empty() {
            ahead.push(parent.to_owned());
        }
        let Some(directory) = root.resolve(parent)? else { continue };
        let real = join(&directory, name);
        if matches!(name, "" | "." | "..") || route.contains(&real) {
            continue;
        }
        if root.file_type(&real)? == Some(FileType::Link) {
            let target = root.read_link(&real)?.to_string_lossy().into_owned();
            ahead.push(if target.starts_with('/') { target } else { join(&directory, &target) });
        }
        route.push(real);
    }
    Ok(route)
}

impl Image {
    pub(crate) fn reserved(&self) -> Reserved<'_> {
        Reserved { records: [RECORDS, &self.records], route: &self.route }
    }

    /// Refuses a plan that would shut later commands out: of the records, the account files or a directory of its own.
    pub(crate) fn refuse_lockout(&self, plan: &Plan) -> Result<()> {
        for change in &plan.paths {
            let Some((node, claim)) = change.to.as_ref().and_then(|node| Some((node, node.claim()?))) else { continue };
            let path = change.path.as_str();
            let reason = match node {
                _ if self.is_account_lock(path)? => "is a lock of the account tools",
                Node::Dir(_) if claim.action.mode()?.bits() & 0o100 == 0 && self.is_on_route(path)? => {
                    "leads to the image's own records, with a mode that lets nobody through"
                }
                Node::Dir(_) if claim.action.mode()?.bits() & 0o500 != 0o500 && self.is_kept_by_a_user() => {
                    "has a mode that would keep anyone but root from removing it again"
                }
                _ => continue,
            };
            return Err(ImageError::Refused(format!("{} delivers {path}, which {reason}", claim.package.brief())));
        }
        Ok(())
    }

    fn is_kept_by_a_user(&self) -> bool {
        !is_superuser() && self.bin.0.is_writable()
    }

    fn is_account_lock(&self, path: &str) -> Result<bool> {
        let (parent, name) = split(path);
        if !is_pid_lock_name(name) {
            return Ok(false);
        }
        let real = self.root.resolve(parent)?;
        Ok(parent == "etc" || real.is_some() && real == self.root.resolve("etc")?)
    }

    fn is_on_route(&self, directory: &str) -> Result<bool> {
        Ok(self.root.resolve(directory)?.is_some_and(|real| real != self.records && self.reserved().lies_below(&real)))
    }
}

impl Reserved<'_> {
    /// Those of an image where no link leads to the records.
    pub(crate) const DEFAULT: Self = Self { records: [RECORDS, RECORDS], route: &[] };

    /// Whether a path is among the records, or in a place where an operation keeps its files.
    pub(crate) fn contains(self, path: &str) -> bool {
        self.records.iter().any(|records| path != *records && is_within(path, records))
            || path.split('/').any(|part| part == WORK_DIRECTORY)
    }

    /// Whether a path leads to the records, and so must stay what it is.
    pub(crate) fn lies_below(self, path: &str) -> bool {
        self.records.iter().any(|records| is_within(records, path)) || self.route.iter().any(|step| step == path)
    }
}
