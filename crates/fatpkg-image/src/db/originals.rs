//! `bin`'s table `adopted`: what was there before any package.

use super::Bin;
use crate::error::Result;
use crate::originals::Originals;

/// The version that `bin` gets with the first original that has to be put back. An earlier fatpkg would forget to.
pub(super) const FORMAT: i64 = 2;

impl Bin {
    pub(crate) fn originals(&self) -> Result<Originals> {
        let sql = match self.0.format()? {
            FORMAT => "SELECT path, original FROM adopted",
            _ => "SELECT path, NULL FROM adopted",
        };
        let rows = self.0.rows(sql, [], |row| {
            let original = row.get_ref(1)?.as_str_or_null()?.map(serde_json::from_str).transpose()?;
            Ok((row.get(0)?, original.unwrap_or_default()))
        });
        rows.map(Originals)
    }

    /// Part of an operation's transaction, and so is the change of format.
    pub(crate) fn write_originals(&self, originals: &Originals) -> Result<()> {
        if self.0.format()? != FORMAT && !originals.are_plain() {
            self.0.batch(&format!("ALTER TABLE adopted ADD COLUMN original TEXT; PRAGMA user_version = {FORMAT}"))?;
        }
        self.0.batch("DELETE FROM adopted")?;
        for (path, original) in &originals.0 {
            if original.is_plain() {
                self.0.run("INSERT INTO adopted (path) VALUES (?)", [path])?;
            } else {
                let original = self.0.with_context(|| Ok(serde_json::to_string(original)?))?;
                self.0.run("INSERT INTO adopted (path, original) VALUES (?, ?)", (path, original))?;
            }
        }
        Ok(())
    }
}
