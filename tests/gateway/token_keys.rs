//! Sellers' tokens, encrypted with `store.key`.

use crate::harness::*;

const KEYS: [&str; 2] =
    ["the first key, which is long enough", "the second key, which is long enough"];

#[tokio::test]
async fn on_sqlite_tokens_are_encrypted_at_the_first_start_with_a_key_and_again_after_a_rotation() {
    let mut site = Site::with_store_of_format(1);
    let sql = "SELECT CAST(content AS TEXT) ->> 'token' FROM sellers JOIN bodies USING (seq)";
    let stored =
        |site: &Site| site.database().query_row(sql, [], |row| row.get::<_, String>(0)).unwrap();
    let token = stored(&site);
    site.accept_token(&token, &[]);

    site.set("store.key", KEYS[0]).start().await;
    until("the plain token to go", async || !site.store_has(&token).await).await;
    let first = stored(&site);
    site.set("store.key", KEYS[1]).set("store.previous_key", KEYS[0]).restart().await;
    until("the old ciphertext to go", async || !site.store_has(&first).await).await;
    site.set("store.previous_key", "").run("subscriptions show").await.ok();
    site.run("backup data/copy").await.ok();
    assert!(!site.store_has(&token).await);
}

#[tokio::test]
async fn with_a_wrong_key_events_flow_and_nothing_is_deleted() {
    let mut site = Site::new();
    site.set("store.key", "short5ecret").run("serve").await.ends(2, &["at least 32 characters"]);
    site.set("store.key", KEYS[0]);
    let mut site = site.serving_orders().await;
    assert!(!site.store_has("v^1").await);
    let order = site.ebay.place_order("a_seller", "a_buyer");
    // On PostgreSQL, a gateway does not start without a key.
    let no_key = (!site.is_on_postgres()).then_some("");
    for wrong in [KEYS[1]].into_iter().chain(no_key) {
        site.set("store.key", wrong).restart().await;
        site.notify_of(order, CONFIRMATION).await;
        assert_eq!(site.events().await.pop().unwrap()["data"]["origin"]["seller"], "a_seller");
        site.run("reconcile").await.ends(1, &["cannot be decrypted"]);
        site.run("status").await.ends(1, &["cannot be decrypted: default/a_seller", "store.key"]);
    }
    site.set("store.key", KEYS[0]).restart().await;
    assert_eq!(site.final_steps(order).await, ["paid"]);
}
