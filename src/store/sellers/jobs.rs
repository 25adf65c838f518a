//! What is due for each seller, and how it went: checking the token, subscribing and polling.

use crate::{
    event::Timestamp,
    model::{Feed, Seller, SellerJob},
    notification::privacy::UserHash,
    store::{Db, Query, Record, Result, Store, params},
};

#[derive(Clone, Copy)]
pub enum SellerTask {
    Check,
    Subscribe,
}

impl SellerTask {
    fn as_str(self) -> &'static str {
        match self {
            Self::Check => "check",
            Self::Subscribe => "subscribe",
        }
    }
}

impl Store {
    /// The sellers of all apps for whom this is due. A suspended one is only checked.
    pub async fn sellers_due(&self, task: SellerTask) -> Result<Vec<Seller>> {
        let condition = "seq IN (SELECT seller FROM seller_jobs WHERE task = ?1 AND due_at <= ?2) AND (?1 = 'check' OR suspended_at IS NULL)";
        self.read(move |db| db.sellers(condition, params![task.as_str(), db.now])).await
    }

    pub async fn ask_for_token_check(&self, seller: i64) -> Result<()> {
        self.write(move |db| db.ask_for_job(seller, SellerTask::Check, db.now)).await
    }

    /// Records a failed check and the time of the next. Only eBay's rejection suspends a seller.
    /// `event` is stored if the seller was active until now.
    pub async fn fail_token_check(
        &self,
        seller: &Seller,
        is_rejected: bool,
        next: Timestamp,
        event: Option<Record>,
    ) -> Result<()> {
        let (id, job) = (seller.id, seller.check.clone());
        let recorded = self.write(move |db| {
            db.retry_job(id, SellerTask::Check, &job, next, None)?;
            let sql = "UPDATE sellers SET suspended_at = ? WHERE seq = ? AND suspended_at IS NULL";
            let is_new = is_rejected && db.run(sql, params![db.now, id])? == 1;
            event.as_ref().filter(|_| is_new).map(|it| db.insert(it)).transpose()
        });
        recorded.await.map(|_| self.announce_work())
    }

    /// Records a good check, unless another has been asked for since `seller` was read. `event` is stored
    /// if the seller was suspended until now.
    pub async fn activate_seller(&self, seller: &Seller, event: Option<Record>) -> Result<()> {
        let (id, job) = (seller.id, seller.check.clone());
        let recorded = self.write(move |db| {
            let sql =
                "UPDATE sellers SET suspended_at = NULL WHERE seq = ? AND suspended_at IS NOT NULL";
            if db.end_job(id, SellerTask::Check, &job)? && db.run(sql, params![id])? == 1 {
                db.resume_work(id, id)?;
                event.as_ref().map(|it| db.insert(it)).transpose()?;
            }
            Ok(())
        });
        recorded.await.map(|()| self.announce_work())
    }

    /// After a failure, `retry` has its cause and the time of the next attempt.
    pub async fn finish_subscribing(
        &self,
        seller: &Seller,
        retry: Option<(String, Timestamp)>,
    ) -> Result<()> {
        let (id, job) = (seller.id, seller.subscription.clone());
        self.write(move |db| match &retry {
            Some((error, next)) => {
                db.retry_job(id, SellerTask::Subscribe, &job, *next, Some(error))
            }
            None => db.end_job(id, SellerTask::Subscribe, &job).map(drop),
        })
        .await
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
        self.write(move |db| db.execute(&sql, params![until, id, now])).await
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
        self.write(move |db| db.execute(&sql, params![polled_at, error, id])).await
    }
}

impl Db<'_> {
    pub fn ask_for_job(&self, seller: i64, task: SellerTask, due_at: Timestamp) -> Result<()> {
        let sql = "INSERT INTO seller_jobs (seller, task, set_at, due_at, version) VALUES (?1, ?2, ?3, ?4, ?5)
                   ON CONFLICT (seller, task) DO UPDATE SET set_at = ?3, due_at = ?4, version = ?5";
        self.execute(sql, params![seller, task.as_str(), self.now, due_at, fastrand::i64(..)])
    }

    /// A revocation may be a replay of another application's, so it only has the tokens checked.
    pub fn flag_for_token_check(&self, users: &[UserHash]) -> Result<()> {
        for hash in users {
            for seller in
                self.column("SELECT seller FROM seller_keys WHERE hash = ?", params![hash])?
            {
                self.ask_for_job(seller, SellerTask::Check, self.now)?;
            }
        }
        Ok(())
    }

    /// A job that has been asked for since `run` began stays as it is.
    fn retry_job(
        &self,
        seller: i64,
        task: SellerTask,
        run: &Option<SellerJob>,
        due_at: Timestamp,
        error: Option<&str>,
    ) -> Result<()> {
        let sql = "INSERT INTO seller_jobs AS old SELECT seq, ?2, ?3, ?4, ?5, 1, ?6 FROM sellers WHERE seq = ?1
                   ON CONFLICT (seller, task) DO UPDATE SET set_at = ?3, due_at = ?4, failures = old.failures + 1, error = ?6
                   WHERE old.version = ?7";
        let version = run.as_ref().map(|it| it.version);
        self.execute(
            sql,
            params![seller, task.as_str(), self.now, due_at, fastrand::i64(..), error, version],
        )
    }

    /// False if the job has been asked for since `run` began.
    fn end_job(&self, seller: i64, task: SellerTask, run: &Option<SellerJob>) -> Result<bool> {
        let sql = "DELETE FROM seller_jobs WHERE seller = ? AND task = ? AND version = ?";
        self.run(sql, params![seller, task.as_str(), run.as_ref().map(|it| it.version)])?;
        Ok(!self.exists(
            "SELECT 1 FROM seller_jobs WHERE seller = ? AND task = ?",
            params![seller, task.as_str()],
        )?)
    }

    /// Makes the work due that has waited for the seller's token, and moves it to the seller's new id.
    pub fn resume_work(&self, old_id: i64, id: i64) -> Result<()> {
        let sql = "UPDATE order_fetches SET seller = ?, due_at = ?, version = version + 1 WHERE seller = ?";
        self.run(sql, params![id, self.now, old_id])?;
        let sql = "UPDATE shipments SET seller = ?, due_at = CASE WHEN due_at IS NOT NULL THEN ? END WHERE seller = ?";
        self.execute(sql, params![id, self.now, old_id])
    }

    pub fn reschedule_seller_jobs(&self) -> Result<()> {
        self.execute(
            "UPDATE seller_jobs SET set_at = ?1, due_at = ?1 WHERE set_at > ?1",
            params![self.now],
        )
    }
}
