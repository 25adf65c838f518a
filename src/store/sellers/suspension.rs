//! Suspending a seller whose token eBay rejects, and making the seller active again. None of this happens
//! if the seller has got a new token since `seller` was read.

use crate::{
    event::Timestamp,
    model::{
        Seller,
        task::{CHECK, NewTask, OnRepeat, TaskKind},
    },
    store::{Query, Record, Result, Store, params},
};

const UNLESS_WAITING: TaskKind = TaskKind { on_repeat: OnRepeat::KeepFirst, ..CHECK };

impl Store {
    /// Has the token checked at this time, unless a check waits already.
    pub async fn check_token_at(&self, seller: &Seller, time: Timestamp) -> Result<()> {
        let check = NewTask::new((&seller.app, seller.environment), seller.id, time);
        self.add_tasks(UNLESS_WAITING, vec![check]).await
    }

    /// `event` is stored if the seller was active until now.
    pub async fn suspend_seller(
        &self,
        seller: &Seller,
        check_at: Timestamp,
        event: Option<Record>,
    ) -> Result<()> {
        let (id, token_version) = (seller.id, seller.token_version);
        let check = NewTask::new((&seller.app, seller.environment), id, check_at);
        let suspended = self.write(move |db| {
            let sql = "UPDATE sellers SET suspended_at = $1 WHERE seq = $2 AND token_version = $3 AND suspended_at IS NULL";
            if db.run(sql, params![db.now, id, token_version])? == 1 {
                db.add_tasks(UNLESS_WAITING, vec![check.clone()])?;
                event.iter().try_for_each(|it| db.insert(it))?;
            }
            Ok(())
        });
        suspended.await.map(|()| self.announce_work())
    }

    /// Records a good check, unless another has been asked for since `seller` was read. `event` is stored
    /// if the seller was suspended until now.
    pub async fn activate_seller(&self, seller: &Seller, event: Option<Record>) -> Result<()> {
        let (id, token_version, check) =
            (seller.id, seller.token_version, seller.check.as_ref().map(|it| it.version));
        let activated = self.write(move |db| {
            let sql = "DELETE FROM tasks WHERE seller = $1 AND kind = $2 AND version = $3";
            db.execute(sql, params![id, CHECK.name, check])?;
            let sql = "UPDATE sellers SET suspended_at = NULL WHERE seq = $1 AND token_version = $2 AND suspended_at IS NOT NULL
                           AND NOT EXISTS (SELECT 1 FROM tasks WHERE seller = $1 AND kind = $3)";
            let was_suspended = db.run(sql, params![id, token_version, CHECK.name])? == 1;
            if was_suspended {
event.iter().try_for_each(|it| db.insert(it))?;
db.resume_tasks(id)?;
}
            Ok(was_suspended)
        });
        if activated.await? {
            self.announce_work();
            self.resume_tasks(id).await?;
        }
        Ok(())
    }

    /// Removes a seller, and leaves a notice for the operator until a seller is added.
    pub async fn remove_rejected_seller(&self, seller: &Seller) -> Result<()> {
        let (id, token_version) = (seller.id, seller.token_version);
        self.write(move |db| {
            if !db.exists(
                "SELECT 1 FROM sellers WHERE seq = $1 AND token_version = $2",
                params![id, token_version],
            )? {
                return Ok(());
            }
            db.set_meta("seller_rejected", db.now)?;
            db.remove_seller(id)
        })
        .await
    }

    pub async fn count_suspended_sellers(&self) -> Result<u64> {
        self.read(|db| {
            Ok(db.value("SELECT count(suspended_at) FROM sellers", params![])?.unwrap_or(0))
        })
        .await
    }
}
