//! What is left of an order whose events are gone.

use super::state::order_key;
use crate::{
    model::Priority,
    notification::references::search_term,
    store::{ENVIRONMENTS, Query, Result, Store, params},
};

#[derive(Clone, Copy, Debug)]
pub struct OrderTraces {
    /// Whether an erasure of the last 30 days has taken it.
    pub is_erased: bool,
    /// Whether it was fetched in the last 120 days.
    pub was_fetched: bool,
}

impl Store {
    pub async fn order_traces(&self, order_id: String) -> Result<OrderTraces> {
        self.write_if_needed(Priority::Low, move |db| {
            let keys = db.rows("SELECT name, environment FROM apps", params![], |row| {
                Ok(order_key((&row.get::<String>(0)?, row.get(1)?), &order_id))
            })?;
            let terms = ENVIRONMENTS.iter().filter_map(|it| search_term(*it, &order_id));
            let fetched = format!("SELECT 1 FROM orders WHERE {}", db.in_list("hash", "$1"));
            Ok(OrderTraces {
                is_erased: !db.erased_among(&Vec::from_iter(terms))?.is_empty(),
                was_fetched: db.exists(&fetched, params![keys])?,
            })
        })
        .await
    }
}
