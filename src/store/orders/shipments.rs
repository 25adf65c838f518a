//! The shipments that the application has handed in. One is its buyer's data: an erasure removes it
//! once it is no longer pending.

use std::time::Duration;

use serde::Serialize;

use crate::{
    event::{Environment, Timestamp, User},
    model::{Shipment, ShipmentState},
    notification::{
        privacy::{self, UserHash},
        references::{Expectation, search_term},
    },
    store::{
        CHUNK, Db, ID_RETENTION, Progress, Query, Record, Result, Store, params,
        sql::{Params, stored_as_word},
        unreadable,
    },
};

stored_as_word!(ShipmentState);

/// What becomes of a shipment after a try.
pub struct ShipmentUpdate {
    pub state: ShipmentState,
    /// The wait before the next try, or before the next look whether eBay shows it.
    pub wait: Option<Duration>,
    pub unsure_until: Option<Timestamp>,
    pub attempts: u32,
    /// As a word and as a sentence.
    pub problem: Option<(&'static str, String)>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ShipmentStatus {
    pub shipments_pending: u64,
    pub shipments_pending_since: Option<Timestamp>,
    /// Those that have failed in the last 24 hours, and have not been handed in again.
    pub shipments_failed: u64,
}

impl Store {
    /// Resolves when this process has added a shipment.
    pub async fn shipment_added(&self) {
        self.0.shipment_added.notified().await;
    }

    /// Returns the shipment that now has this one's id: an earlier one, unless that has failed.
    pub async fn add_shipment(&self, new: Shipment) -> Result<Shipment> {
        let content = serde_json::to_vec(&new.parcel).map_err(unreadable)?;
        self.admit(content.len()).await?;
        let added = self.write(move |db| {
            let mut owners = Vec::from_iter(search_term(new.environment, &new.order_id));
            match db.shipments("id = ?", params![new.id])?.pop() {
                Some(old) if old.state != ShipmentState::Failed => return Ok(old),
                Some(failed) => {
                    owners = db.users_in(failed.seq)?;
                    db.drop_shipment(failed.seq)?;
                }
                None => {}
            }
            let seq = db.put_packed_body("shipment", &content, &owners)?;
            db.index(seq, &owners)?;
            db.run(
                "INSERT INTO shipments (seq, id, app, environment, order_id, seller, state, submitted_at, tried_at, due_at)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, 'pending', ?7, ?7, ?7)",
                params![seq, new.id, new.app, new.environment, new.order_id, new.seller, new.submitted_at],
            )?;
            Ok(Shipment { seq, ..new.clone() })
        });
        added.await.inspect(|_| self.0.shipment_added.notify_one())
    }

    /// Of all apps, the oldest first.
    pub async fn shipments_of(&self, order_id: String) -> Result<Vec<Shipment>> {
        self.read(move |db| db.shipments("order_id = ? ORDER BY seq", params![order_id])).await
    }

    /// Those that are pending or have failed, the newest first.
    pub async fn unsent_shipments(&self, limit: usize) -> Result<Vec<Shipment>> {
        self.read(move |db| {
            db.shipments("state != 'sent' ORDER BY tried_at DESC LIMIT ?", params![limit])
        })
        .await
    }

    /// Up to `each` of every seller, first tries before retries. An order's shipments go one after the other.
    pub async fn due_shipments(&self, each: usize) -> Result<Vec<Shipment>> {
        let condition = "seq IN (SELECT seq FROM (
                SELECT seq, row_number() OVER (PARTITION BY seller ORDER BY attempts > 0, due_at) AS turn
                FROM shipments AS due INDEXED BY shipments_due WHERE due_at <= ?1 AND NOT EXISTS (
                    SELECT 1 FROM shipments INDEXED BY shipments_of_order
                    WHERE order_id = due.order_id AND seller = due.seller AND seq < due.seq AND due_at IS NOT NULL)
            ) AS turns WHERE turn <= ?2 ORDER BY turn LIMIT 512)";
        self.read(move |db| db.shipments(condition, params![db.now, each])).await
    }

    /// Records that eBay is about to get the shipment, so that a crash does not send it twice.
    pub async fn begin_sending(&self, seq: i64, unsure_until: Timestamp) -> Result<()> {
        let sql = "UPDATE shipments SET unsure_until = ?, tried_at = ? WHERE seq = ?";
        self.write(move |db| db.execute(sql, params![unsure_until, db.now, seq])).await
    }

    /// `buyer` is set where the try has read the order. `event` is stored with the update.
    pub async fn update_shipment(
        &self,
        shipment: Shipment,
        update: ShipmentUpdate,
        buyer: Option<User>,
        event: Option<Record>,
    ) -> Result<()> {
        self.admit(event.as_ref().map_or(0, Record::size)).await?;
        let updated = self.write(move |db| {
            let Shipment { seq, ref app, environment, ref order_id, seller, .. } = shipment;
            let ShipmentUpdate { state, wait, unsure_until, attempts, ref problem } = update;
            let (reason, error) = problem.as_ref().map(|(reason, error)| (reason, error)).unzip();
            let sql = "UPDATE shipments SET state = ?, tried_at = ?, due_at = ?, unsure_until = ?, attempts = ?, reason = ?, error = ? WHERE seq = ?";
            let due_at = wait.map(|wait| Timestamp(db.now.0 + wait));
            if db.run(sql, params![state, db.now, due_at, unsure_until, attempts, reason, error, seq])? == 0 {
                return Ok(());
            }
            event.as_ref().map(|it| db.insert(it)).transpose()?;
            let owners = db.add_owners(seq, &buyer.as_ref().map(|it| privacy::in_user(environment, it)).unwrap_or_default())?;
            if state != ShipmentState::Pending && !db.erased_among(&owners)?.is_empty() {
                db.erase_shipment(seq)?;
            } else if state == ShipmentState::Sent && wait.is_none() && unsure_until.is_some() {
                db.fetch_if_whole((app, environment), order_id, seller)?;
            }
            Ok(())
        });
        updated.await.inspect(|()| self.announce_work())
    }
}

impl Db<'_> {
    fn shipments(&self, condition: &str, values: Params) -> Result<Vec<Shipment>> {
        self.rows(&format!("SELECT * FROM shipments WHERE {condition}"), values, |row| {
            let seq = row.named("seq")?;
            Ok(Shipment {
                seq,
                id: row.named("id")?,
                app: row.named("app")?,
                environment: row.named("environment")?,
                order_id: row.named("order_id")?,
                seller: row.named("seller")?,
                state: row.named("state")?,
                reason: row.named("reason")?,
                error: row.named("error")?,
                submitted_at: row.named("submitted_at")?,
                attempts: row.named("attempts")?,
                unsure_until: row.named("unsure_until")?,
                parcel: serde_json::from_slice(&self.body(seq)?.unwrap_or_default())
                    .map_err(unreadable)?,
            })
        })
    }

    /// Lets an erasure of these users find the shipment. Returns all that it is then found by.
    fn add_owners(&self, seq: i64, users: &[UserHash]) -> Result<Vec<UserHash>> {
        let mut owners = self.users_in(seq)?;
        if users.iter().any(|user| !owners.contains(user)) {
            owners.extend(users);
            self.replace_body(seq, &self.body(seq)?.unwrap_or_default(), &owners)?;
            self.index(seq, users)?;
        }
        Ok(owners)
    }

    /// False if this body is no shipment. One that is pending stays, and its tombstones take it when it ends.
    pub fn erase_shipment(&self, seq: i64) -> Result<bool> {
        let Some(shipment) = self.shipments("seq = ?", params![seq])?.pop() else {
            return Ok(false);
        };
        if shipment.state == ShipmentState::Sent && shipment.unsure_until.is_some() {
            self.fetch_if_whole(
                (&shipment.app, shipment.environment),
                &shipment.order_id,
                shipment.seller,
            )?;
        }
        if shipment.state != ShipmentState::Pending {
            self.drop_shipment(seq)?;
            self.want_scrub()?;
        }
        Ok(true)
    }

    /// Leaves it to a fetch to publish a parcel that eBay does not show yet.
    fn fetch_if_whole(&self, app: (&str, Environment), order_id: &str, seller: i64) -> Result<()> {
        let is_whole = self.exists(
            "SELECT 1 FROM sellers WHERE seq = ? AND whole_orders_since IS NOT NULL",
            params![seller],
        )?;
        if is_whole {
            self.add_fetch(app, order_id, seller, None, Expectation::Shipped)
        } else {
            Ok(())
        }
    }

    fn drop_shipment(&self, seq: i64) -> Result<()> {
        self.run("DELETE FROM shipments WHERE seq = ?", params![seq])?;
        self.drop_body(seq)
    }

    pub fn expire_shipments(&self) -> Result<Progress> {
        let sql = "SELECT seq FROM (SELECT * FROM shipments WHERE due_at IS NULL ORDER BY seq LIMIT ?) AS oldest WHERE tried_at < ?";
        let expired: Vec<i64> = self.column(sql, params![CHUNK / 4, self.ago(ID_RETENTION)])?;
        expired.iter().try_for_each(|&seq| self.drop_shipment(seq))?;
        Ok(Progress::more_if(!expired.is_empty()))
    }

    /// A time of doubt keeps its length.
    pub fn reschedule_shipments(&self) -> Result<()> {
        let sql = "UPDATE shipments SET unsure_until = unsure_until - tried_at + ?1, tried_at = ?1, due_at = ?1
                   WHERE due_at IS NOT NULL AND tried_at > ?1";
        self.execute(sql, params![self.now])
    }

    pub fn shipment_status(&self) -> Result<ShipmentStatus> {
        let pending = "SELECT count(*), min(submitted_at) FROM shipments WHERE state != 'sent' AND state = 'pending'";
        let failed = "SELECT count(*) FROM shipments WHERE state != 'sent' AND state = 'failed' AND tried_at > ?";
        let (shipments_pending, shipments_pending_since) =
            self.row(pending, params![], |row| row.try_into())?.unwrap_or_default();
        let shipments_failed =
            self.value(failed, params![self.ago(Duration::from_hours(24))])?.unwrap_or(0);
        Ok(ShipmentStatus { shipments_pending, shipments_pending_since, shipments_failed })
    }
}
