use baygate::simulator::Listing;
use chrono::{DateTime, TimeDelta, Utc};

use super::{SELLER, Site, Value, json, text, until};

pub const UPDATED: &str = "ebay.listing.updated";
pub const SOLD: &str = "ebay.stock.sold";
pub const SEARCH: &str = "sellerListingSearch";

/// Before any seller of a test was added.
pub fn long_ago() -> DateTime<Utc> {
    Utc::now() - TimeDelta::days(3)
}

impl Site {
    /// With whole orders, whole listings and the API, and limits that no test reaches. It does not run yet.
    pub fn for_listings() -> Self {
        let mut site = Self::new().allow_calls();
        site.ebay
            .world()
            .graphql
            .limits
            .extend([(SEARCH, (100_000_000, 0)), ("bulkUpdateInventory", (100_000_000, 0))]);
        site.set("app.listings.enabled", true)
            .set("app.orders.enabled", true)
            .set("reconcile.lag", "0s");
        site
    }

    /// Starts the gateway, adds `a_seller`, and waits for the baseline.
    pub async fn serving_listings(mut self) -> Self {
        self.start().await;
        self.add_seller("a_seller").await;
        self.until_status("sellers_without_baseline", json!([])).await;
        self
    }

    /// A listing of `a_seller` from before whole listings applied.
    pub fn old_listing(&self, sku: &str, available: u32) -> u64 {
        self.ebay.add_listing("a_seller", Listing::single(Some(sku), available, long_ago()))
    }

    /// So many such listings, each of which started a second after the last. Their SKUs are `SKU-0` and so on.
    pub fn old_listings(&self, seller: &str, count: usize, available: u32) -> Vec<u64> {
        let first = long_ago();
        let listing = |n| {
            Listing::single(
                Some(&format!("SKU-{n}")),
                available,
                first + TimeDelta::seconds(n as i64),
            )
        };
        (0..count).map(|n| self.ebay.add_listing(seller, listing(n))).collect()
    }

    pub fn ebay_now(&self) -> DateTime<Utc> {
        self.ebay.world().now()
    }

    /// Sends the topic LISTING, and returns the id of its event.
    pub async fn notify_of_listing(&self, id: u64) -> String {
        self.send(&self.ebay.about_listing(id, "UPDATED").unwrap()).await
    }

    /// How often this root field of GraphQL has been asked for.
    pub fn graphql_calls(&self, field: &str) -> usize {
        self.ebay.world().graphql.counts.get(field).copied().unwrap_or(0)
    }

    /// The events of this type that have come out so far. A kill can cut a line short, and that event comes again.
    pub fn published(&self, kind: &str) -> Vec<Value> {
        let events = self.read("events");
        let events = events
            .lines()
            .filter(|line| line.contains(kind))
            .flat_map(serde_json::from_str::<Value>);
        events.filter(|event| event["type"] == kind).collect()
    }

    /// Waits until there are so many events of this type, and returns the last of them.
    pub async fn until_published(&self, kind: &str, count: usize) -> Value {
        until(&format!("{count} of {kind}"), async || self.published(kind).len() >= count).await;
        self.published(kind).swap_remove(count - 1)
    }

    /// Each sale so far as `subject+units=sold_total`, once nothing waits to be delivered.
    pub async fn sales(&self) -> Vec<String> {
        self.until_status("backlog", 0).await;
        let sale = |event: &Value| {
            let stock = &event["data"]["stock"];
            format!("{}+{}={}", text(&event["subject"]), stock["units"], stock["sold_total"])
        };
        self.published(SOLD).iter().map(sale).collect()
    }

    /// Waits until each read and each entry of stock that is due has had its try.
    pub async fn until_read(&self) {
        let due = || {
            format!(
                "SELECT count(*) FROM tasks WHERE kind IN ('listing', 'recheck', 'sweep', 'stock') AND due_at <= {}",
                self.ebay_now().timestamp_millis()
            )
        };
        until("the reads", async || self.value(&due()).await == "0").await;
    }

    /// Skips a day, and waits for the sweep that a start of the gateway then begins.
    pub async fn sweep(&mut self) {
        self.stop().await;
        self.skip(25 * 3600).await;
        let began_at = self.ebay_now().timestamp_millis() - 5000;
        self.start().await;
        let left = format!("SELECT count(*) FROM sellers WHERE swept_at < {began_at}");
        until("the sweep", async || self.value(&left).await == "0").await;
    }

    /// All pages of the API's listings of `a_seller`.
    pub async fn import(&self, query: &str) -> Vec<Value> {
        let (mut next, mut listings) = (json!(format!("{SELLER}/listings?{query}")), Vec::new());
        while let Some(path) = next.as_str() {
            let (status, mut page) = self.api("GET", path, Value::Null).await;
            assert_eq!(status, 200, "{page}");
            listings.append(page["listings"].as_array_mut().unwrap());
            next = page["next"].take();
        }
        listings
    }
}
