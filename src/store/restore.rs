//! Knowing that the store has been put back to an earlier time. Each engine sets the mark in its own way.

use super::{Result, Store, params};

/// In `meta`: the last time of which the restored store knows.
pub(super) const RESTORED: &str = "restored";

impl Store {
    /// Removes the mark. Returns whether there was one.
    pub async fn end_restore(&self) -> Result<bool> {
        self.write(|db| Ok(db.run("DELETE FROM meta WHERE name = $1", params![RESTORED])? > 0))
            .await
    }
}
