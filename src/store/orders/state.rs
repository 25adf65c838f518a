//! What has been published of each order.

use crate::{
    event::Order,
    model::Seller,
    notification::{
        dedup,
        privacy::{self, UserHash},
        references::search_term,
    },
    store::{CHUNK, Db, ID_RETENTION, Progress, Query, Record, Result, Store, Stored, params},
};

/// What has been published of an order. The formats are the caller's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OrderState {
    pub steps: String,
    /// It is personal: it goes with the buyer's erasure, and is not stored after one.
    pub address: Option<Vec<u8>>,
}

impl Store {
    pub async fn order_state(&self, seller: &Seller, order_id: &str) -> Result<Option<OrderState>> {
        let key = order_key(seller, order_id);
        self.read(move |db| db.order_state(key)).await
    }

    /// Stores an order's events and its new state together. `None`, and nothing stored, if the state
    /// is no longer `old` because another task or process was faster.
    pub async fn advance_order(
        &self,
        seller: &Seller,
        order: &Order,
        (old, new): (Option<OrderState>, OrderState),
        records: Vec<Record>,
    ) -> Result<Option<Vec<Stored>>> {
        let order_id = order.order_id.as_deref().unwrap_or_default();
        let key = order_key(seller, order_id);
        let mut owners =
            privacy::in_user(seller.environment, &order.buyer.clone().unwrap_or_default());
        // With no buyer, no erasure could find it.
        let address = new.address.filter(|_| !owners.is_empty());
        owners.extend(search_term(seller.environment, order_id));
        self.admit(records.iter().map(Record::size).sum()).await?;
        let stored = self.write(move |db| {
            if db.order_state(key)? != old {
                return Ok(None);
            }
            db.run(
                "INSERT INTO orders VALUES (?1, ?2, ?3) ON CONFLICT (hash) DO UPDATE SET state = ?2, at = ?3",
                params![key, new.steps, db.now],
            )?;
            if old.as_ref().and_then(|it| it.address.as_ref()) != address.as_ref() {
                db.replace_address(key, address.as_deref(), &owners)?;
            }
            db.insert_all(&records).map(Some)
        });
        stored.await.inspect(|_| self.announce_work())
    }
}

fn order_key(seller: &Seller, order_id: &str) -> i64 {
    dedup::hash(&[seller.environment.as_str(), &seller.app, order_id])
}

impl Db<'_> {
    fn order_state(&self, key: i64) -> Result<Option<OrderState>> {
        let sql =
            "SELECT state, seq FROM orders LEFT JOIN order_addresses USING (hash) WHERE hash = ?";
        self.row(sql, params![key], |row| {
            let address = row.get::<Option<i64>>(1)?.map(|seq| self.body(seq)).transpose()?;
            Ok(OrderState { steps: row.get(0)?, address: address.flatten() })
        })
    }

    fn replace_address(&self, key: i64, address: Option<&[u8]>, owners: &[UserHash]) -> Result<()> {
        if let Some(seq) =
            self.value("SELECT seq FROM order_addresses WHERE hash = ?", params![key])?
        {
            self.drop_address(seq)?;
        }
        if let Some(address) = address
            && self.erased_among(owners)?.is_empty()
        {
            let seq = self.put_packed_body("order address", address, owners)?;
            self.index(seq, owners)?;
            self.run("INSERT INTO order_addresses VALUES (?, ?, ?)", params![seq, key, self.now])?;
        }
        Ok(())
    }

    /// False if this body is no address.
    pub fn drop_address(&self, seq: i64) -> Result<bool> {
        let is_address = self.run("DELETE FROM order_addresses WHERE seq = ?", params![seq])? == 1;
        if is_address {
            self.drop_body(seq)?;
        }
        Ok(is_address)
    }

    /// The events of an order this old have no address, so a change of it means nothing.
    pub fn expire_addresses(&self) -> Result<Progress> {
        let sql = "SELECT seq FROM (SELECT * FROM order_addresses ORDER BY seq LIMIT ?) AS oldest WHERE at < ?";
        let expired: Vec<i64> = self.column(sql, params![CHUNK / 4, self.ago(ID_RETENTION)])?;
        expired.iter().try_for_each(|&seq| self.drop_address(seq).map(drop))?;
        Ok(Progress::more_if(!expired.is_empty()))
    }
}
