//! What has been published of each order.

use crate::{
    event::{Environment, Order},
    model::{Priority, Seller},
    notification::{dedup, privacy, references::search_term},
    store::{
        CHUNK, Db, ID_RETENTION, Progress, Query, Record, Result, Store, Stored, engine::NewBody,
        params,
    },
};

/// What has been published of an order. The formats are the caller's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderState {
    pub steps: String,
    /// It is personal: it goes with the buyer's erasure, and is not stored after one.
    pub address: Option<Vec<u8>>,
}

impl Store {
    pub async fn order_state(
        &self,
        seller: &Seller,
        order_id: &str,
        priority: Priority,
    ) -> Result<Option<OrderState>> {
        let key = order_key((&seller.app, seller.environment), order_id);
        self.read_at(priority, move |db| Ok(db.order_state(key)?.map(|(state, _)| state))).await
    }

    /// Stores an order's events and its new state together. `None`, and nothing stored, if the state
    /// is no longer `old` because another task or process was faster.
    pub async fn advance_order(
        &self,
        seller: &Seller,
        order: &Order,
        (old, new): (Option<OrderState>, OrderState),
        records: Vec<Record>,
        priority: Priority,
    ) -> Result<Option<Vec<Stored>>> {
        let order_id = order.order_id.as_deref().unwrap_or_default();
        let key = order_key((&seller.app, seller.environment), order_id);
        let mut owners =
            privacy::in_user(seller.environment, &order.buyer.clone().unwrap_or_default());
        // With no buyer, no erasure could find it.
        let address = new.address.filter(|_| !owners.is_empty());
        owners.extend(search_term(seller.environment, order_id));
        self.admit(priority, records.iter().map(Record::size).sum()).await?;
        let stored = self.write_at(priority, move |db| {
            let records = Vec::from_iter(&records);
            let (lookup, erased) = (db.look_up(&records)?, db.ask_erased(owners.iter().copied())?);
            let (stored, address_seq) = db.order_state(key)?.unzip();
            if stored != old {
                return Ok(None);
            }
            let sql = "INSERT INTO orders (hash, state, at) VALUES ($1, $2, $3) ON CONFLICT (hash) DO UPDATE SET state = $2, at = $3";
            db.execute(sql, params![key, new.steps, db.now])?;
            if old.as_ref().and_then(|it| it.address.as_ref()) != address.as_ref() {
                db.drop_addresses(address_seq.flatten().as_slice())?;
                if let (Some(content), []) = (&address, &db.wait(erased)?[..]) {
                    let seq = db.put_indexed_bodies(&[NewBody { kind: "order address", content, users: &owners }])?.pop();
                    db.execute("INSERT INTO order_addresses (seq, hash, at) VALUES ($1, $2, $3)", params![seq, key, db.now])?;
                }
            }
            db.insert_after(lookup, &records).map(Some)
        });
        stored.await.inspect(|_| self.announce_work())
    }
}

pub(super) fn order_key((app, environment): (&str, Environment), order_id: &str) -> i64 {
    dedup::hash(&[environment.as_str(), app, order_id])
}

impl Db<'_> {
    /// With the `seq` of its address.
    fn order_state(&self, key: i64) -> Result<Option<(OrderState, Option<i64>)>> {
        let sql =
            "SELECT state, seq FROM orders LEFT JOIN order_addresses USING (hash) WHERE hash = $1";
        self.row(sql, params![key], |row| {
            let (steps, seq): (_, Option<i64>) = row.try_into()?;
            let address = seq.map(|seq| self.body(seq)).transpose()?.flatten();
            Ok((OrderState { steps, address }, seq))
        })
    }

    fn drop_addresses(&self, seqs: &[i64]) -> Result<()> {
        self.delete("order_addresses", "seq", seqs)?;
        self.drop_bodies(seqs)
    }

    /// The events of an order this old have no address, so a change of it means nothing.
    pub fn expire_addresses(&self) -> Result<Progress> {
        let sql = "SELECT seq FROM (SELECT * FROM order_addresses ORDER BY seq LIMIT $1) AS oldest WHERE at < $2";
        let expired: Vec<i64> = self.column(sql, params![CHUNK / 4, self.ago(ID_RETENTION)])?;
        self.drop_addresses(&expired)?;
        Ok(Progress::more_if(!expired.is_empty()))
    }
}
