use super::{SELLER, Site, Value, json, text, until};

pub const STOCK_FAILED: &str = "ebay.stock.failed";
pub const UPDATE: &str = "bulkUpdateInventory";

impl Site {
    /// Hands in one entry or a list of them for `a_seller`. They must be taken.
    pub async fn set_stock(&self, items: Value) -> Value {
        let items = if items.is_array() { items } else { json!([items]) };
        let (status, mut answer) =
            self.api("POST", &format!("{SELLER}/stock"), json!({"items": items})).await;
        assert_eq!(status, 202, "{answer}");
        answer["items"].take()
    }

    /// The first page of `a_seller`'s entries.
    pub async fn stock(&self, query: &str) -> Vec<Value> {
        let (_, mut page) = self.api("GET", &format!("{SELLER}/stock?{query}"), Value::Null).await;
        serde_json::from_value(page["items"].take()).unwrap()
    }

    /// Waits until no entry is pending. Returns what has become of each, the oldest first: `applied`, or why it failed.
    pub async fn settled_stock(&self) -> Vec<String> {
        until("the stock", async || self.stock("state=pending&limit=1").await.is_empty()).await;
        let outcome =
            |row: &Value| row["reason"].as_str().unwrap_or(text(&row["state"])).to_owned();
        self.stock("limit=1000").await.iter().rev().map(outcome).collect()
    }

    /// The quantities that eBay has taken since the last call of this, each as `api SKU quantity`.
    pub fn take_writes(&self) -> Vec<String> {
        let writes = self.ebay.world().listings.writes.replace(Vec::new()).unwrap_or_default();
        writes
            .iter()
            .map(|it| format!("{} {} {}", it.api, it.sku.as_deref().unwrap_or("-"), it.quantity))
            .collect()
    }
}
