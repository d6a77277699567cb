//! `bin`: what is installed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use fatpkg_manifest::{Action, Fmri, ImagePath, Kind, Publisher, Timestamp};
use fatpkg_plan::{Claim, Delivery, Mediation, Plan, Settings, Slot};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::{Db, parsed};
use crate::error::Result;
use crate::overrides::Overrides;
use crate::root::above;

pub(super) const FILE: &str = "bin.db";

#[derive(Debug)]
pub(crate) struct Bin(pub(crate) Db);

/// A committed change that `site` may not have yet.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub(crate) settings: Settings,
    /// Publishers that came from a temporary source, and are added with no origin.
    pub(crate) publishers: BTreeSet<Publisher>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) overrides: Vec<Overrides>,
}

/// The columns `fmri` and `flavor`, by which tables name a slot.
pub(crate) fn slot_key(slot: &Slot) -> (String, String) {
    (slot.fmri.to_string(), slot.flavor.to_string())
}

impl Bin {
    pub(crate) fn create(directory: &Path) -> Result<Self> {
        Db::create(directory.join(FILE), include_str!("bin.sql")).map(Self)
    }

    pub(crate) fn exists(directory: &Path) -> bool {
        directory.join(FILE).exists()
    }

    pub(crate) fn open(directory: &Path) -> Result<Self> {
        Db::open(directory.join(FILE)).map(Self)
    }

    pub(crate) fn slots(&self) -> Result<Vec<Slot>> {
        self.0.rows("SELECT fmri, flavor, requested_flavor, manual, home, components FROM packages", [], |row| {
            let mut slot = Slot::new(parsed(row, 0)?, parsed(row, 1)?);
            (slot.requested, slot.manual) = (parsed(row, 2)?, row.get(3)?);
            slot.home = row.get_ref(4)?.as_str_or_null()?.map(serde_json::from_str).transpose()?;
            slot.components = parsed(row, 5)?;
            Ok(slot)
        })
    }

    /// When a slot was installed, and last updated.
    pub(crate) fn times(&self, slot: &Slot) -> Result<Option<(i64, Option<i64>)>> {
        let sql = "SELECT installed_at, updated_at FROM packages WHERE fmri = ? AND flavor = ?";
        Ok(self.0.rows::<_, Vec<_>>(sql, slot_key(slot), |row| Ok(row.try_into()?))?.pop())
    }

    pub(crate) fn mediations(&self) -> Result<BTreeMap<String, Mediation>> {
        self.0.rows("SELECT * FROM mediations", [], |row| {
            Ok((row.get(0)?, Mediation { version: row.get(1)?, implementation: row.get(2)?, priority: row.get(3)? }))
        })
    }

    pub(crate) fn manifest(&self, fmri: &Fmri) -> Result<Option<Vec<u8>>> {
        self.0.one("SELECT content FROM manifests WHERE fmri = ?", [fmri.to_string()])
    }

    /// A package's `set` and `depend` actions.
    pub(crate) fn summary(&self, fmri: &Fmri) -> Result<Option<String>> {
        self.0.one("SELECT actions FROM manifests WHERE fmri = ?", [fmri.to_string()])
    }

    pub(crate) fn license(&self, fmri: &Fmri, hash: &str) -> Result<Option<Vec<u8>>> {
        self.0.one("SELECT content FROM licenses WHERE fmri = ? AND hash = ?", (fmri.to_string(), hash))
    }

    pub(crate) fn last_operation(&self) -> Result<i64> {
        Ok(self.0.one("SELECT operation_id FROM journal", [])?.unwrap_or_default())
    }

    /// The operations that can be rolled back, with their names.
    pub(crate) fn operations(&self) -> Result<BTreeMap<i64, String>> {
        self.0.rows("SELECT id, name FROM operations", [], |row| Ok(<(i64, String)>::try_from(row)?))
    }

    pub(crate) fn pending(&self) -> Result<Option<Pending>> {
        let sql = "SELECT pending FROM journal WHERE pending IS NOT NULL";
        Ok(self.0.rows::<_, Vec<_>>(sql, [], |row| Ok(serde_json::from_str(row.get_ref(0)?.as_str()?)?))?.pop())
    }

    fn ids(&self, slots: &[&Slot]) -> Result<FxHashMap<i64, Arc<Fmri>>> {
        let all: FxHashMap<(String, String), i64> =
            self.0.rows("SELECT fmri, flavor, id FROM packages", [], |row| {
                Ok(((row.get(0)?, row.get(1)?), row.get(2)?))
            })?;
        Ok(slots.iter().filter_map(|slot| Some((*all.get(&slot_key(slot))?, Arc::new(slot.fmri.clone())))).collect())
    }

    fn parse_claims(&self, rows: Vec<(Arc<Fmri>, String)>) -> Result<Vec<Claim>> {
        let parse = |(package, text): (_, String)| Ok(Claim { package, action: Arc::new(text.parse::<Action>()?) });
        self.0.with_context(|| rows.into_par_iter().with_min_len(256).map(parse).collect())
    }

    /// All that these slots deliver; or just their hard links, mediated links, users and groups.
    pub(crate) fn claims(&self, slots: &[&Slot], only_global: bool) -> Result<Vec<Claim>> {
        let sql = if only_global {
            "SELECT text FROM actions INDEXED BY global_actions WHERE package_id = ? AND is_global"
        } else {
            "SELECT text FROM actions WHERE package_id = ?"
        };
        let mut rows = Vec::new();
        for (id, fmri) in self.ids(slots)?.into_iter().collect::<BTreeMap<_, _>>() {
            rows.extend(self.0.column::<_, Vec<String>>(sql, [id])?.into_iter().map(|text| (fmri.clone(), text)));
        }
        self.parse_claims(rows)
    }

    /// All that one slot delivers, in its order.
    pub(crate) fn claims_of(&self, slot: &Slot) -> Result<Vec<Claim>> {
        let sql = "SELECT text FROM actions a JOIN packages p ON p.id = a.package_id
            WHERE p.fmri = ? AND p.flavor = ? ORDER BY a.id";
        let (texts, fmri): (Vec<String>, _) = (self.0.column(sql, slot_key(slot))?, Arc::new(slot.fmri.clone()));
        self.parse_claims(texts.into_iter().map(|text| (fmri.clone(), text)).collect())
    }

    /// The path of every installed action.
    pub(crate) fn paths(&self) -> Result<BTreeSet<String>> {
        self.0.column("SELECT path FROM actions WHERE path IS NOT NULL", [])
    }

    /// Every directory that an installed action names or implies.
    pub(crate) fn directories(&self) -> Result<BTreeSet<String>> {
        let mut directories = FxHashSet::default();
        self.0.scan("SELECT path, kind = 'dir' FROM actions WHERE path IS NOT NULL", [], |row| {
            let (path, is_dir) = (row.get_ref(0)?.as_str()?, row.get::<_, bool>(1)?);
            for directory in std::iter::once(path).chain(above(path)).skip(usize::from(!is_dir)) {
                // What is above a known directory is known too.
                if directories.contains(directory) {
                    break;
                }
                directories.insert(directory.to_owned());
            }
            Ok(true)
        })?;
        Ok(directories.into_iter().collect())
    }

    /// See [`fatpkg_plan::Contents::neighbours`].
    pub(crate) fn neighbours(&self, slots: &[&Slot], paths: &BTreeSet<ImagePath>) -> Result<Vec<Claim>> {
        let (ids, mut claims) = (self.ids(slots)?, self.claims(slots, true)?);
        let links = claims.iter().filter(|claim| claim.action.kind().is_link());
        let linked: Vec<ImagePath> =
            links.flat_map(|claim| [claim.action.key().parse().ok(), claim.hardlink_target()]).flatten().collect();
        let mut around: BTreeSet<&str> = paths.iter().map(ImagePath::as_str).collect();
        around.extend(linked.iter().flat_map(|path| above(path.as_str()).chain([path.as_str()])));
        let mut found = BTreeMap::new();
        for path in around {
            // Notes an action if it is one of these slots', and says whether it was.
            let mut note = |row: &rusqlite::Row<'_>| -> rusqlite::Result<bool> {
                let (id, package): (i64, i64) = row.try_into()?;
                let Some(fmri) = ids.get(&package) else { return Ok(false) };
                found.insert(id, fmri);
                Ok(true)
            };
            self.0.scan("SELECT id, package_id FROM actions WHERE path = ?", [path], |row| {
                note(row)?;
                Ok(true)
            })?;
            // One action below the path is enough to imply its directory. `0` is the character after `/`.
            let below = "SELECT id, package_id FROM actions WHERE path > ?1 || '/' AND path < ?1 || '0'";
            self.0.scan(below, [path], |row| Ok(!note(row)?))?;
        }
        let mut rows = Vec::new();
        for (id, fmri) in found {
            let text = self.0.one("SELECT text FROM actions WHERE id = ? AND NOT is_global", [id])?;
            rows.extend(text.map(|text| (fmri.clone(), text)));
        }
        claims.extend(self.parse_claims(rows)?);
        Ok(claims)
    }
}

/// The parts of an operation's transaction.
impl Bin {
    pub(crate) fn write_packages(&self, plan: &Plan) -> Result<()> {
        let now = Timestamp::now().unix();
        let mut times = BTreeMap::new();
        for (from, to) in plan.packages.iter().filter_map(|change| change.from.as_ref().zip(change.to.as_ref())) {
            let update = |(installed, updated)| (installed, if from.key() == to.key() { updated } else { Some(now) });
            times.extend(self.times(from)?.map(|it| (to.key(), update(it))));
        }
        let leaving = plan.before.slots.iter().filter(|slot| plan.after.find(slot).is_none());
        for id in self.ids(&leaving.chain(plan.deliveries.iter().map(|it| &it.slot)).collect::<Vec<_>>())?.into_keys() {
            self.0.run("DELETE FROM actions WHERE package_id = ?", [id])?;
            self.0.run("DELETE FROM packages WHERE id = ?", [id])?;
        }
        for delivery in &plan.deliveries {
            self.insert(delivery, times.get(&delivery.slot.key()).copied().unwrap_or((now, None)))?;
        }
        for slot in &plan.after.slots {
            if plan.before.find(slot).is_some_and(|old| old != slot) {
                self.update_slot(slot)?;
            }
        }
        self.0.batch("DELETE FROM mediations")?;
        for (mediator, Mediation { version, implementation, priority }) in &plan.after.settings.mediations {
            self.0.run("INSERT INTO mediations VALUES (?, ?, ?, ?)", (mediator, version, implementation, priority))?;
        }
        Ok(())
    }

    /// Records how an installed slot was asked for, and what it is bound to.
    pub(crate) fn update_slot(&self, slot: &Slot) -> Result<()> {
        let (sql, (fmri, flavor)) = (
            "UPDATE packages SET manual = ?, requested_flavor = ?, home = ?, components = ? WHERE fmri = ? AND flavor = ?",
            slot_key(slot),
        );
        let home = self.0.with_context(|| Ok(slot.home.as_ref().map(serde_json::to_string).transpose()?))?;
        self.0
            .run(sql, (slot.manual, slot.requested.to_string(), home, slot.components.to_string(), fmri, flavor))
            .map(drop)
    }

    fn insert(&self, delivery: &Delivery, (installed, updated): (i64, Option<i64>)) -> Result<()> {
        let (slot, (fmri, flavor)) = (&delivery.slot, slot_key(&delivery.slot));
        let (publisher, version) = (slot.fmri.publisher().map(Publisher::as_str), slot.fmri.version());
        let (version, requested) = (version.map(ToString::to_string), slot.requested.to_string());
        let row = (slot.fmri.name(), publisher, version, flavor, &fmri, requested, slot.manual, installed, updated);
        let id = self.0.run("INSERT INTO packages VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, '*')", row)?;
        self.update_slot(slot)?;
        for action in delivery.claims.iter().map(|claim| &*claim.action) {
            let kind = action.kind();
            let path = if kind.has_path() { Some(action.key().parse::<ImagePath>()?) } else { None };
            let is_global =
                matches!(kind, Kind::Hardlink | Kind::User | Kind::Group) || Mediation::of(action).is_some();
            if path.is_some() || is_global {
                let row = (id, kind.name(), path.as_ref().map(ImagePath::as_str), is_global, action.to_string());
                self.0.run("INSERT INTO actions VALUES (NULL, ?, ?, ?, ?, ?)", row)?;
            }
        }
        let text = fatpkg_manifest::text::decode(&fmri, &delivery.manifest)?;
        let summary = fatpkg_manifest::Manifest::parse_kinds(&fmri, &text, &[Kind::Set, Kind::Depend])?.to_string();
        self.0.run("INSERT OR REPLACE INTO manifests VALUES (?, ?, ?)", (&fmri, summary, &delivery.manifest)).map(drop)
    }

    pub(crate) fn write_license(&self, fmri: &Fmri, hash: &str, content: &[u8]) -> Result<()> {
        self.0.run("INSERT OR IGNORE INTO licenses VALUES (?, ?, ?)", (fmri.to_string(), hash, content)).map(drop)
    }

    pub(crate) fn write_journal(&self, operation: i64, pending: Option<&Pending>) -> Result<()> {
        let pending = self.0.with_context(|| Ok(pending.map(serde_json::to_string).transpose()?))?;
        self.0.run("UPDATE journal SET operation_id = ?, pending = ?", (operation, pending)).map(drop)
    }

    pub(crate) fn keep_operation(&self, id: i64, name: &str, plan: &Plan) -> Result<()> {
        self.0.run("INSERT INTO operations VALUES (?, ?)", (id, name))?;
        let replaced = plan.before.slots.iter().filter(|slot| plan.after.find(slot) != Some(slot));
        let needed = replaced
            .flat_map(|slot| slot.home.iter().flat_map(|it| &it.libraries).map(|it| &it.fmri).chain([&slot.fmri]));
        for fmri in needed.collect::<BTreeSet<_>>() {
            self.0.run("INSERT INTO replaced VALUES (?, ?)", (id, fmri.to_string()))?;
        }
        Ok(())
    }

    pub(crate) fn forget_operation(&self, id: i64) -> Result<()> {
        self.0.run("DELETE FROM operations WHERE id = ?", [id]).map(drop)
    }

    /// Forgets all but the last few operations, and whatever only the others needed.
    pub(crate) fn prune(&self, kept: u32) -> Result<()> {
        self.0.run(
            "DELETE FROM operations WHERE id NOT IN (SELECT id FROM operations ORDER BY id DESC LIMIT ?)",
            [kept],
        )?;
        self.0.batch(
            "DELETE FROM replaced WHERE operation_id NOT IN (SELECT id FROM operations);
             DELETE FROM manifests WHERE fmri NOT IN (SELECT fmri FROM packages UNION SELECT fmri FROM replaced
                 UNION SELECT value ->> 'fmri' FROM packages, json_each(home, '$.libraries'));
             DELETE FROM licenses WHERE fmri NOT IN (SELECT fmri FROM manifests)",
        )
    }
}
