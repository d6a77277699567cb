//! The files that a plan delivers, for any output.
//!
//! An image stages what an [`Entry`] says for each path, and then deals with what is on its disk. Another output, such
//! as a container's layer, takes [`entries`] of a plan from [`CatalogIndex::plan`], and needs no image.

pub(crate) mod check;
pub(crate) mod entry;

use std::collections::BTreeMap;

pub use entry::{Entry, EntryKind, FileContent, Metadata};
use fatpkg_manifest::Fmri;
use fatpkg_plan::{Node, Plan};
use fatpkg_repo::Repository;

use crate::accounts::Accounts;
use crate::error::{ImageError, Result};
use crate::fleet::CatalogIndex;
use crate::payload;
pub use crate::payload::Repositories;
use crate::preserve::is_installed;
use crate::reserved::Reserved;
use crate::root::above;

impl Repositories for CatalogIndex<'_> {
    fn repository_of(&self, package: &Fmri) -> Option<&Repository> {
        self.origin(package)
    }
}

/// What installing a plan into an empty image gives, or the refusal that it would meet. The plan must start from no
/// packages.
///
/// Entries are sorted by path, except that hard links come last, after their files. Only the account files are read
/// from `repositories` now; other content is fetched by [`FileContent::write_to`], in any order and on any thread.
/// Licences and signatures are checked apart, by [`LicensePolicy`](crate::LicensePolicy) and
/// [`check_signatures`](crate::check_signatures).
pub fn entries<'p>(plan: &'p Plan, repositories: &dyn Repositories) -> Result<Vec<Entry<'p>>> {
    if !plan.before.slots.is_empty() {
        return Err(ImageError::Refused("the plan starts from installed packages, so it has only some files".into()));
    }
    let accounts = accounts(plan, repositories)?;
    check::check(plan, &accounts, Reserved::DEFAULT)?;

    let mut entries = BTreeMap::new();
    for change in &plan.paths {
        let Some(mut entry) = Entry::of(change, &accounts)? else { continue };
        if let Some(Node::File(file)) = &change.to {
            if !is_installed(file) {
                continue;
            }
            if let Some(library) = entry::library_path(plan, file)
                && entry::delivers_same(plan, library, file)
            {
                entry.kind = EntryKind::Hardlink(library);
            }
        }
        entries.insert(entry.path, entry);
    }
    for entry in entries.values() {
        if let EntryKind::Hardlink(file) = entry.kind
            && !entries.contains_key(file)
        {
            return Err(entry.missing_target(file));
        }
    }
    add_account_files(plan, &accounts, &mut entries)?;

    let mut entries: Vec<Entry<'p>> = entries.into_values().collect();
    entries.sort_by_key(|entry| matches!(entry.kind, EntryKind::Hardlink(_)));
    Ok(entries)
}

fn accounts(plan: &Plan, repositories: &dyn Repositories) -> Result<Accounts> {
    let delivered = |path: &str| match entry::node_at(plan, path) {
        Some(Node::File(file)) if is_installed(file) => {
            Ok(Some(payload::read_text(repositories, &file.package, &file.action)?))
        }
        _ => Ok(None),
    };
    let mut accounts = Accounts::read(None, !plan.accounts.is_empty(), delivered)?;
    accounts.change(&plan.accounts)?;
    Ok(accounts)
}

/// Adds the account files that the plan's users and groups need and no package delivers.
fn add_account_files<'p>(
    plan: &'p Plan,
    accounts: &Accounts,
    entries: &mut BTreeMap<&'p str, Entry<'p>>,
) -> Result<()> {
    for (path, text, _) in accounts.edits() {
        for directory in above(path) {
            let implied = Entry { path: directory, kind: EntryKind::Dir(Metadata::IMPLIED_DIR), claim: None };
            if !matches!(entries.entry(directory).or_insert(implied).kind, EntryKind::Dir(_)) {
                return Err(check::collision(directory));
            }
        }
        let claim = entry::node_at(plan, path).and_then(Node::claim);
        let kind = EntryKind::File(Metadata::of_account_file(path, claim, accounts)?, FileContent::text(text));
        if entries.insert(path, Entry { path, kind, claim }).is_some() {
            return Err(check::collision(path));
        }
    }
    Ok(())
}
