use std::fs;

use super::{Site, repository};

impl Site {
    /// A site with a store from `fixtures/store`. A sample is never written again, so its times are
    /// moved to the present, where nothing in it has expired.
    pub fn with_store_of_format(format: u32) -> Self {
        let site = Self::new();
        fs::create_dir(site.path("data")).unwrap();
        let sample = repository(&format!("fixtures/store/format_{format}.db"));
        fs::copy(sample, site.path("data/baygate.db")).unwrap();
        let now = chrono::Utc::now().timestamp_millis();
        site.database().execute_batch(&format!(
            "UPDATE events SET settled_at = {now} WHERE settled_at NOT NULL; UPDATE unverified SET received_at = {now};
             UPDATE tombstones SET at = {now}; UPDATE erasures SET at = {now}"
        )).unwrap();
        let tables: &[_] = match format {
            1 => &["unlearned"],
            _ => &["pending_dedup_keys", "pending_tombstones", "orders"],
        };
        for table in tables {
            site.database().execute(&format!("UPDATE {table} SET at = {now}"), []).unwrap();
        }
        site
    }

    /// Makes eBay take a sample's refresh token as `a_seller`'s.
    pub fn accept_token(&self, token: &str, scopes: &[&str]) {
        self.ebay.world().oauth.accept(token, "a_seller", scopes);
    }

    /// The sample of format 1 with `count` more events, which are in each of these states in turn.
    /// Their bodies are tiny, since a migration reads none.
    pub fn with_large_store_of_format_1(count: usize, states: &[&str]) -> Self {
        let site = Self::with_store_of_format(1);
        let numbers = format!(
            "WITH RECURSIVE n(i) AS (SELECT 100 UNION ALL SELECT i + 1 FROM n WHERE i < 99 + {count})"
        );
        let (state, kinds) = (serde_json::json!(states), states.len());
        let state = format!("'{state}' ->> (i % {kinds})");
        site.database().execute_batch(&format!(
            "PRAGMA cache_size = -200000;
             {numbers} INSERT INTO bodies SELECT i, x'', x'', CAST(json_object('n', i) AS BLOB) FROM n;
             {numbers} INSERT INTO mentions SELECT 1, random(), i FROM n;
             {numbers} INSERT INTO events (seq, id, app, environment, type, protocol, subject, received_at, state, settled_at)
                 SELECT i, randomblob(16), app, environment, type, protocol, printf('12-%011d', abs(random() % 1e11)),
                     received_at, {state}, iif({state} = 'delivered', settled_at, NULL)
                 FROM n, events WHERE seq = 1"
        )).unwrap();
        site
    }
}
