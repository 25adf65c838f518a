//! Deleting listings: those that ended long ago, and those of removed sellers.

use std::time::Duration;

use super::state::read_state;
use crate::{
    model::task::STOCK,
    store::{CHUNK, Db, Progress, Query, Result, params},
};

/// After a listing was last seen. By then it is too old to be taken for a new one if eBay shows it again.
const ENDED_LISTINGS: Duration = Duration::from_hours(120 * 24);
const ROWS_AT_ONCE: usize = 10 * CHUNK;

impl Db<'_> {
    /// Their SKUs keep their totals.
    pub fn expire_listings(&self) -> Result<Progress> {
        let sql =
            "SELECT seller, item_id, state FROM listings WHERE has_ended AND seen_at < $1 LIMIT $2";
        let expired = self.rows(sql, params![self.ago(ENDED_LISTINGS), CHUNK / 4], |row| {
            Ok((row.get(0)?, row.get::<String>(1)?, read_state(row, 2)?))
        })?;
        for (seller, item_id, state) in &expired {
            self.unindex_skus(*seller, item_id, state.skus())?;
            self.execute(
                "DELETE FROM listings WHERE seller = $1 AND item_id = $2",
                params![seller, item_id],
            )?;
        }
        Ok(Progress::more_if(!expired.is_empty()))
    }

    /// Does one chunk.
    pub fn forget_removed_sellers(&self) -> Result<Progress> {
        let Some(seller) =
            self.value::<i64>("SELECT min(seller) FROM removed_sellers", params![])?
        else {
            return Ok(Progress::Done);
        };
        for (table, key) in [
            ("listings", "item_id"),
            ("listing_skus", "sku"),
            ("sold_totals", "sku"),
            ("stock_writes", "item_id"),
        ] {
            let sql = format!(
                "DELETE FROM {table} WHERE seller = $1 AND {key} IN (SELECT {key} FROM {table} WHERE seller = $1 LIMIT $2)"
            );
            if self.run(&sql, params![seller, ROWS_AT_ONCE])? > 0 {
                return self.want_scrub().map(|()| Progress::More);
            }
        }
        // An entry that waits gives its event first, and is removed then.
        let sql = "DELETE FROM tasks WHERE id IN (SELECT id FROM tasks WHERE seller = $1 AND kind = $2 AND due_at IS NULL LIMIT $3)";
        if self.run(sql, params![seller, STOCK.name, ROWS_AT_ONCE])? > 0 {
            return self.want_scrub().map(|()| Progress::More);
        }
        self.delete("removed_sellers", "seller", &[seller]).map(|()| Progress::More)
    }
}
