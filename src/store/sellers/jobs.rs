//! What is due for each seller, and how it went: checking the token, subscribing and polling.

use rusqlite::params;

use crate::{
    event::Timestamp,
    model::{Feed, Seller},
    store::{Record, Result, Store},
};

impl Store {
    /// The sellers of all apps whose token is to be checked now.
    pub async fn sellers_to_check(&self) -> Result<Vec<Seller>> {
        self.read(|db| db.sellers("check_at <= ?", [db.now])).await
    }

    /// Records a failed check and the time of the next. Only eBay's rejection suspends a seller.
    /// `event` is stored if the seller was active until now.
    pub async fn fail_token_check(
        &self,
        id: i64,
        is_rejected: bool,
        next: Timestamp,
        event: Option<Record>,
    ) -> Result<()> {
        let recorded = self.write(move |db| {
            db.run(
                "UPDATE sellers SET check_at = ?, failed_checks = failed_checks + 1 WHERE seq = ?",
                params![next, id],
            )?;
            let sql = "UPDATE sellers SET suspended_at = ? WHERE seq = ? AND suspended_at IS NULL";
            let is_new = is_rejected && db.run(sql, params![db.now, id])? == 1;
            event.filter(|_| is_new).map(|it| db.insert(it)).transpose()
        });
        recorded.await.map(|_| self.announce_work())
    }

    /// `event` is stored if the seller was suspended until now.
    pub async fn activate_seller(&self, id: i64, event: Option<Record>) -> Result<()> {
        let recorded = self.write(move |db| {
            db.run(
                "UPDATE order_fetches SET due_at = min(due_at, ?) WHERE seller = ?",
                params![db.now, id],
            )?;
            db.run("UPDATE sellers SET check_at = NULL, failed_checks = 0 WHERE seq = ?", [id])?;
            let is_new = db.run(
                "UPDATE sellers SET suspended_at = NULL WHERE seq = ? AND suspended_at NOT NULL",
                [id],
            )? == 1;
            event.filter(|_| is_new).map(|it| db.insert(it)).transpose()
        });
        recorded.await.map(|_| self.announce_work())
    }

    pub async fn sellers_to_subscribe(&self) -> Result<Vec<Seller>> {
        self.read(|db| db.sellers("subscribe_at <= ? AND suspended_at IS NULL", [db.now])).await
    }

    /// After a failure, `retry` has its cause and the time of the next attempt.
    pub async fn finish_subscribing(
        &self,
        id: i64,
        retry: Option<(String, Timestamp)>,
    ) -> Result<()> {
        let (error, next) = retry.unzip();
        let sql = "UPDATE sellers SET subscribe_error = ?, subscribe_at = ?, subscribe_attempts = subscribe_attempts + 1 WHERE seq = ?";
        self.write(move |db| db.run(sql, params![error, next, id]).map(drop)).await
    }

    /// A cursor moves back only from beyond `now`, which is eBay's time.
    pub async fn set_cursor(
        &self,
        id: i64,
        feed: Feed,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<()> {
        let cursor = format!("{}_until", feed.prefix());
        let sql = format!(
            "UPDATE sellers SET {cursor} = ?1 WHERE seq = ?2 AND {cursor} NOT BETWEEN ?1 AND ?3"
        );
        self.write(move |db| db.run(&sql, params![until, id, now]).map(drop)).await
    }

    /// Records how a poll ended. Without `polled_at`, the seller keeps its place in the queue.
    pub async fn finish_poll(
        &self,
        id: i64,
        feed: Feed,
        polled_at: Option<Timestamp>,
        error: Option<String>,
    ) -> Result<()> {
        let feed = feed.prefix();
        let sql = format!(
            "UPDATE sellers SET {feed}_polled_at = coalesce(?, {feed}_polled_at), {feed}_error = ? WHERE seq = ?"
        );
        self.write(move |db| db.run(&sql, params![polled_at, error, id]).map(drop)).await
    }
}
