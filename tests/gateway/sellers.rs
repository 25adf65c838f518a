//! Sellers' tokens: adding them, and what follows when eBay rejects one.

use crate::harness::*;

#[tokio::test]
async fn sellers_are_added_in_three_ways_and_their_tokens_never_shown() {
    let site = Site::new();
    site.consent("one", |url| url.replace("state=", "state=x")).await.ends(1, &["`state`"]);
    site.consent("one", |url| url.replace("code=", "code=x")).await.ends(1, &["rejects the code"]);
    site.add_seller("one").await;
    let refresh = site.ebay.world().oauth.refresh.keys().next().unwrap().clone();
    site.feed("sellers add again --refresh-token -", &refresh)
        .await
        .ends(1, &["already the seller `one`"]);
    site.feed("sellers add one --refresh-token -", format!("\u{feff}{refresh}\r\n"))
        .await
        .ends(0, &["who is one"]);
    site.ebay.world().oauth.auth_n_auth.insert("Ag<&5ecret".into(), "two".into());
    site.feed("sellers add two --token -", "Ag<&5ecret\n").await.ends(0, &["who is two"]);
    site.feed("sellers add three --token -", "wrong5ecret")
        .await
        .ends(1, &["eBay rejects this token"]);
    site.run("sellers add three --token 5ecret").await.ends(2, &["stdin"]);
    let rows = site.rows("sellers list").await;
    assert_eq!(column(&rows, "/token"), ["oauth", "auth_n_auth"]);
    assert!(!json!(rows).to_string().contains("v^1"));
    site.run("sellers remove TWO").await.ends(0, &["Removed"]);
    assert!(!site.store_has(SECRET).await);
}

#[tokio::test]
async fn a_revoked_token_is_kept_for_30_days_and_that_of_a_deleted_account_goes_at_once() {
    let site = Site::serving().await;
    for name in ["a_seller", "leaver"] {
        site.add_seller(name).await;
    }
    let names = async || column(&site.rows("sellers list").await, "/name").join(" ");
    // A revocation alone may be another application's.
    site.notify("AUTHORIZATION_REVOCATION").await;
    until("the check", async || site.ebay.calls("GetUser") == 3).await;
    site.send(&deletion("leaver")).await;
    until("the erasure", async || names().await == "a_seller").await;
    site.consent("leaver", str::to_owned).await.ends(1, &["erased"]);
    site.ebay.world().oauth.revoke("a_seller");
    site.notify("TokenRevocation").await;
    site.until_status("suspended_sellers", ["default/a_seller"]).await;
    site.sql(
        "UPDATE sellers SET suspended_at = suspended_at - 2678400000; UPDATE tasks SET due_at = 0",
    )
    .await;
    until("the removal", async || names().await.is_empty() && !site.store_has("v^1.1").await).await;
    site.run("status").await.ends(1, &["A seller was removed"]);
}

async fn states(site: &Site) -> String {
    column(&site.rows("sellers list").await, "/state").join(" ")
}

/// eBay answers another keyset's good token as it answers a dead one.
#[tokio::test]
async fn rejected_tokens_suspend_their_sellers_until_each_works_again() {
    let site = Site::with_sellers(&["north", "south"]).await;
    let mut tokens = std::mem::take(&mut site.ebay.world().oauth.refresh);
    site.subscribe_to("events = ['ItemSold']");
    for command in ["subscriptions plan", "subscriptions show", "doctor"] {
        site.run(command).await.ends(1, &["rejects the seller's token"]);
        assert_eq!(states(&site).await, "active active", "{command}");
    }
    site.run("reconcile").await.ends(1, &["rejects the seller's token"]);
    assert_eq!(states(&site).await, "suspended suspended");
    site.run("status").await.ends(1, &["default/north, default/south"]);
    site.until_logged("seller=\"south\"").await;

    // The gateway does not poll, and tries the tokens all the same.
    site.ebay
        .world()
        .oauth
        .refresh
        .extend(tokens.extract_if(|_, it| it.seller.as_deref() == Some("north")));
    site.until_status("suspended_sellers", ["default/south"]).await;
    let page = client().get(site.admin("/")).send().await.unwrap().text().await.unwrap();
    assert!(page.contains("rejects the token: default/south."), "{page}");
    site.add_seller("south").await;
    site.run("status").await.ok();
}

#[tokio::test]
async fn error_931_is_tried_again_and_reconcile_catches_up_on_a_suspension() {
    let mut site = Site::new();
    site.set("reconcile.lag", "0s")
        .ebay
        .world()
        .oauth
        .auth_n_auth
        .insert("token".into(), "shop".into());
    site.feed("sellers add shop --token -", "token").await.ok();
    site.ebay.world().trading.failures = vec![("GetOrders", 931)];
    assert_eq!(site.poll("").await, 0);
    site.ebay.sell_silently("shop", "a_buyer");
    site.ebay.world().trading.failures = vec![("GetOrders", 931); 2];
    site.run("reconcile").await.ends(1, &[]);
    assert_eq!(states(&site).await, "suspended");
    assert_eq!((site.poll("").await, &*states(&site).await), (1, "active"));
}

#[tokio::test]
async fn a_name_goes_to_another_account_only_when_asked() {
    let site = Site::new();
    site.ebay
        .world()
        .oauth
        .auth_n_auth
        .extend([("t1", "first"), ("t2", "second")].map(|(a, b)| (a.into(), b.into())));
    let username = async || site.rows("sellers list").await[0]["username"].clone();
    site.feed("sellers add shop --token -", "t1").await.ok();
    site.feed("sellers add SHOP --token -", "t2").await.ends(2, &["first", "second", "--yes"]);
    assert_eq!(username().await, "first");
    site.feed("sellers add shop --token - --yes", "t2").await.ok();
    assert_eq!(username().await, "second");
}

#[tokio::test]
async fn a_pasted_token_may_have_smart_quotes_or_a_blank_first_line() {
    let site = Site::new();
    site.ebay.world().oauth.auth_n_auth.insert("t1".into(), "first".into());
    let utf16 = |to_bytes: fn(u16) -> [u8; 2]| {
        "\u{feff}\r\n“t1”\r\n".encode_utf16().flat_map(to_bytes).collect::<Vec<_>>()
    };
    let pastes = [
        "“t1”\n".into(),
        "\r\n \n‘t1’".into(),
        b"\x93t1\x94\r\n".to_vec(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for paste in pastes {
        site.feed("sellers add shop --token -", paste).await.ends(0, &["who is first"]);
    }
}

#[tokio::test]
async fn a_revocation_during_a_check_has_the_token_checked_again() {
    let site = Site::with_sellers(&["a_seller"]).await;
    let before = site.ebay.calls("GetUser");
    site.ebay.world().hanging.push("GetUser".into());
    site.notify("AUTHORIZATION_REVOCATION").await;
    until("the first check", async || site.ebay.calls("GetUser") == before + 1).await;
    site.notify("AUTHORIZATION_REVOCATION").await;
    site.ebay.world().hanging.clear();
    until("the second check", async || site.ebay.calls("GetUser") == before + 2).await;
}
