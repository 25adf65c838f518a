use std::fs;

use tokio::process::Command;

use super::{Postgres, Site, repository, tool};

fn to_the_present(format: u32) -> String {
    let more: &[_] = match format {
        1 => &["unlearned SET at"],
        2 => &["pending_dedup_keys SET at", "pending_tombstones SET at", "orders SET at"],
        4 => &[
            "pending_dedup_keys SET at",
            "orders SET at",
            "order_addresses SET at",
            "listings SET seen_at",
            "sellers SET swept_at",
            "tasks SET added_at",
            "tasks SET tried_at",
            "tasks SET due_at",
        ],
        _ => &[
            "pending_dedup_keys SET at",
            "orders SET at",
            "order_addresses SET at",
            "shipments SET submitted_at",
            "shipments SET tried_at",
            "shipments SET due_at",
        ],
    };
    let (all, now) = (
        ["unverified SET received_at", "tombstones SET at", "erasures SET at"],
        chrono::Utc::now().timestamp_millis(),
    );
    let updates = all.iter().chain(more).map(|column| format!("UPDATE {column} = {now};"));
    updates.collect::<String>()
        + &format!("UPDATE events SET settled_at = {now} WHERE settled_at IS NOT NULL")
}

impl Site {
    /// A site with a store from `fixtures/store`. A sample is never written again, so its times are
    /// moved to the present, where nothing in it has expired.
    pub fn with_store_of_format(format: u32) -> Self {
        let site = Self::new();
        fs::create_dir(site.path("data")).unwrap();
        let sample = repository(&format!("fixtures/store/format_{format}.db"));
        fs::copy(sample, site.path("data/baygate.db")).unwrap();
        site.database().execute_batch(&to_the_present(format)).unwrap();
        site
    }

    /// The same with a sample of PostgreSQL. Its formats 1 and 2 have what SQLite's 3 and 4 have.
    pub async fn with_sample_in(postgres: &Postgres, format: u32) -> Self {
        let (mut site, mut psql) = (Self::new(), Command::new("psql"));
        let dump = repository(&format!("fixtures/store/postgres_format_{format}.sql"));
        tool(psql.args(["-Xq", "-v", "ON_ERROR_STOP=1", &postgres.url(), "-f"]).arg(dump)).await;
        site.store_in(postgres.url()).sql(&to_the_present(format + 2)).await;
        site
    }

    /// Copies the only event, with what is owed of it, until there are `total`. The copies have tiny bodies.
    pub async fn copy_first_event(&self, total: usize) {
        let copies = format!(
            "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < {total})"
        );
        let (bodies, id, last) = match self.is_on_postgres() {
            true => (
                "(seq, users, content) SELECT i, '', '{}'",
                "decode(md5(i::text), 'hex')",
                format!("UPDATE store SET last_seq = {total}"),
            ),
            false => (
                "(seq, padding, users, content) SELECT i, x'', x'', x'7b7d'",
                "randomblob(16)",
                String::new(),
            ),
        };
        self.sql(&format!(
            "{copies} INSERT INTO bodies {bodies} FROM n;
             {copies} INSERT INTO outbox (seq, destination, state, route) SELECT i, destination, state, route FROM n, outbox WHERE seq = 1;
             {copies} INSERT INTO events (seq, id, app, environment, type, protocol, received_at, state)
                 SELECT i, {id}, app, environment, type, protocol, received_at, state FROM n, events WHERE seq = 1;
             {last}"
        ))
        .await;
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
