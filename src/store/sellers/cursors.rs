//! How far each seller's feeds have been polled. A feed with no row starts when the seller was added.

use crate::{
    event::Timestamp,
    model::Feed,
    store::{Result, Store, params},
};

impl Store {
    /// A cursor moves back only from beyond `now`, which is eBay's time.
    pub async fn set_cursor(
        &self,
        seller: i64,
        feed: Feed,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let sql = "INSERT INTO cursors (seller, feed, read_until)
                   SELECT seq, $2, CASE WHEN added_at BETWEEN $3 AND $4 THEN added_at ELSE $3 END FROM sellers WHERE seq = $1
                   ON CONFLICT (seller, feed) DO UPDATE SET read_until = $3 WHERE cursors.read_until NOT BETWEEN $3 AND $4";
        self.write(move |db| db.execute(sql, params![seller, feed.as_str(), until, now])).await
    }

    /// Records how a poll ended. Without `polled_at`, the seller keeps its place in the queue.
    pub async fn finish_poll(
        &self,
        seller: i64,
        feed: Feed,
        polled_at: Option<Timestamp>,
        error: Option<String>,
    ) -> Result<()> {
        let sql = "INSERT INTO cursors (seller, feed, read_until, polled_at, error) SELECT seq, $2, added_at, $3, $4 FROM sellers WHERE seq = $1
                   ON CONFLICT (seller, feed) DO UPDATE SET polled_at = coalesce(excluded.polled_at, cursors.polled_at), error = excluded.error";
        self.write(move |db| db.execute(sql, params![seller, feed.as_str(), polled_at, error]))
            .await
    }
}
