//! Connecting a seller while eBay lacks a topic, a scope or the Trading API.

use crate::harness::*;

fn subscribed(site: &Site, pointer: &str) -> Vec<String> {
    column(&site.ebay.world().notification.subscriptions, pointer)
        .into_iter()
        .map(str::to_owned)
        .collect()
}

#[tokio::test]
async fn a_topic_that_the_keyset_lacks_is_a_warning_and_the_others_are_subscribed() {
    let mut site = Site::with_api().await;
    site.ebay.world().notification.missing_topics = vec![CONFIRMATION];
    site.set("app.subscriptions.topics", "ORDER_CONFIRMATION,ITEM_MARKED_SHIPPED").restart().await;
    assert_eq!(site.api("POST", "/api/v1/sellers/shop/consent", Value::Null).await.0, 200);
    let (_, seller) = site.put_seller("shop", "a_seller").await;
    assert_eq!(seller["subscription_pending"], false);
    assert_eq!(subscribed(&site, "/topicId"), ["ITEM_MARKED_SHIPPED"]);
    site.until_logged("no topic `ORDER_CONFIRMATION`").await;
    site.run("subscriptions apply --yes")
        .await
        .ends(0, &["warning", "no topic `ORDER_CONFIRMATION`"]);
    site.consent("other", str::to_owned).await.ends(0, &["no topic `ORDER_CONFIRMATION`", "Added"]);
}

#[tokio::test]
async fn a_subscription_has_the_newest_schema_that_can_be_read() {
    let site = Site::with_api().await;
    site.put_seller("shop", "a_seller").await;
    assert_eq!(subscribed(&site, "/payload/schemaVersion"), ["1.0"]);
    site.ebay.world().notification.subscriptions[0]["payload"]["schemaVersion"] = "1.1".into();
    site.run("subscriptions apply --yes").await.ends(0, &["from schema version 1.1"]);
    assert_eq!(subscribed(&site, "/payload/schemaVersion"), ["1.0"]);
}

#[tokio::test]
async fn the_applications_token_has_the_scopes_of_its_topics_as_far_as_the_keyset_does() {
    let site = Site::serving().await;
    site.subscribe_to(
        "topics = ['ITEM_AVAILABILITY', 'PRIORITY_LISTING_REVISION', 'AUTHORIZATION_REVOCATION']",
    );
    site.ebay.world().oauth.application_scopes = vec!["buy.item.stream"];
    site.run("subscriptions apply --yes")
        .await
        .ends(1, &["PRIORITY_LISTING_REVISION: eBay answers 403"]);
    assert_eq!(subscribed(&site, "/topicId"), ["AUTHORIZATION_REVOCATION", "ITEM_AVAILABILITY"]);
    site.ebay.world().oauth.application_scopes.push("buy.marketing");
    site.run("subscriptions apply --yes").await.ok();
    assert_eq!(subscribed(&site, "/topicId").len(), 3);
}

#[tokio::test]
async fn a_seller_connects_without_the_trading_api_and_the_rest_follows() {
    for fault in ["down", "used up", "hanging"] {
        let site = Site::with_api().await;
        // Otherwise the gateway might learn of the used-up limit, and wait for the next day.
        site.until_limits_are_read().await;
        match fault {
            "down" => {
                site.ebay.world().failures =
                    [[("GetUser", 503); 100], [("Preferences", 503); 100]].concat()
            }
            "used up" => site.ebay.world().limits.leave("GetOrders", 0),
            _ => site.ebay.world().hanging = vec!["GetUser".into(), "Preferences".into()],
        }
        let (status, seller) = site.put_seller("shop", "a_seller").await;
        assert_eq!(
            (status, &seller["user_id"], &seller["subscription_pending"]),
            (201, &json!("s7Qm2xLr0aB"), &json!(true)),
            "{fault}"
        );
        assert_eq!(subscribed(&site, "/topicId"), [CONFIRMATION], "{fault}");
        let paid = site.until_step(site.sell(|_, _| ()).await, PAID).await;
        assert_eq!(paid["data"]["origin"]["seller"], "shop");

        {
            let mut world = site.ebay.world();
            (world.failures, world.hanging, world.limits) = Default::default();
        }
        until("the SOAP events", async || {
            site.rows("sellers list").await[0]["subscription_pending"] == false
        })
        .await;
        assert_eq!(site.ebay.world().trading.sellers["a_seller"].events[SALE], "Enable");
        until("the EIAS token", async || {
            site.until_step(site.sell(|_, _| ()).await, PAID).await["data"]["recipient"]["eias_token"].is_string()
        })
        .await;
    }
}

#[tokio::test]
async fn polling_with_get_orders_is_warned_of_its_end() {
    let mut site = Site::with_sellers(&["a_seller"]).await;
    assert!(!site.run("doctor").await.out.contains("GetOrders"));
    site.set("reconcile.every", "15m").restart().await;
    let warning = "eBay ends GetOrders on 2027-06-30";
    site.until_logged(warning).await;
    for command in ["doctor", "status", "reconcile"] {
        site.run(command).await.ends(0, &[warning, "[apps.default.orders]"]);
    }
    site.set("app.orders.enabled", true).restart().await;
    site.run("status").await.ends(0, &["All is well"]);
}
