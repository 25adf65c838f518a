//! `doctor --seller` against an eBay that breaks one assumption at a time.

use std::collections::BTreeMap;

use baygate::simulator::{User, World};

use crate::harness::*;

/// A seller with a listing, a shipped order and a paid one, at an eBay where all assumptions hold.
async fn site() -> (Site, Vec<String>) {
    let mut site = Site::for_listings();
    site.subscribe_to("topics = ['ORDER_CONFIRMATION']");
    site.ebay.world().listings.assume.out_of_stock_control = true;
    let listing = site.old_listing("MUG-BLUE", 5);
    site = site.serving_listings().await;
    site.run("subscriptions apply --yes").await.ok();
    site.stop().await;
    let orders = [(); 2].map(|()| site.ebay.place_order("a_seller", "a_buyer"));
    site.ebay.change_order(orders[0], |order, now| _ = order.ship(now));
    let user = User::named("a_seller");
    let private = ["a_seller", "a_buyer", "MUG-BLUE", "Domplatz", "v^1", SECRET].map(str::to_owned);
    let ids = orders.into_iter().chain([listing]).map(|id| id.to_string());
    (site, private.into_iter().chain(ids).chain([user.user_id]).collect())
}

/// The result of each check that has not held. Nothing `private` may be in the report.
async fn report(site: &Site, private: &[String]) -> BTreeMap<String, String> {
    let ran = site.run("doctor --seller a_seller --json").await;
    let rows = json_lines(&ran.out);
    for text in private {
        assert!(!format!("{}{}", ran.out, ran.err).contains(text), "{text} is in {ran:#?}");
    }
    let is_broken = |row: &Value| row["result"] == "broken";
    assert!(rows.iter().all(|row| is_broken(row) == row["cure"].is_string()));
    assert_eq!(ran.code, i32::from(rows.iter().any(is_broken)), "{ran:#?}");
    let rest = rows.iter().filter(|row| row["result"] != "held");
    let result = |row: &Value| format!("{}: {}", text(&row["result"]), text(&row["detail"]));
    rest.map(|row| (text(&row["check"]).to_owned(), result(row))).collect()
}

#[tokio::test]
async fn it_names_the_one_assumption_that_is_broken_and_nothing_private() {
    const ORDERS: &str = "GET /sell/fulfillment/v1/order";
    const PARCELS: &str = "shipping_fulfillment";
    const ID: &str = r#""listingId":""#;
    const OTHER_ID: &str = r#""listingId":"9"#;
    let (site, private) = site().await;
    let events = site.rows("events list").await;
    assert_eq!(report(&site, &private).await, BTreeMap::new());
    site.run("doctor --seller a_seller").await.ends(0, &["held       orders.amounts", "0 broken"]);

    let cases = [
        ([ORDERS, r#""total":2"#, r#""total":2,,"#], "orders.list", ""),
        ([ORDERS, "creationDate", "createdAt"], "orders.fields", "no creationDate"),
        ([ORDERS, "deliveryCost", "postage"], "orders.amounts", "2 of 2 orders"),
        ([ORDERS, "NONE_REQUESTED", "ON_HOLD"], "orders.words", "cancelState is ON_HOLD"),
        ([ORDERS, "NONE_REQUESTED", "asked by a_buyer"], "orders.words", "no constant"),
        ([ORDERS, "addressLine1", "street"], "orders.addresses", "no street"),
        (["/order/30-", r#""orderId":"30-"#, r#""orderId":"31-"#], "orders.single", "another id"),
        (
            ["lastmodifieddate", r#""orderId":"30-"#, r#""orderId":"31-"#],
            "orders.changed",
            "not found",
        ),
        ([PARCELS, "lineItemId", "lineId"], "orders.parcels", "names no line"),
        (["graphql", "FIXED_PRICE", "BEST_OFFER"], "listings.words", "listingFormat is BEST_OFFER"),
        (["graphql", "quantitySold", "unitsSold"], "listings.fields", "1 of 1 listing"),
        (["graphql", r#""sellerListingSearch":"#, r#""found":"#], "listings.search", ""),
        ([r#""listingIds":"#, ID, OTHER_ID], "listings.by_id", "does not find it"),
        ([r#""skus":"#, ID, OTHER_ID], "listings.by_sku", "does not find it"),
        ([r#""modifiedAtRange":"#, ID, OTHER_ID], "listings.changed", "does not find it"),
        (["graphql", r#":"bulkUpdateInventory""#, r#":"other""#], "limits.graphql", "stock"),
        (["rate_limit", r#""sell.fulfillment""#, r#""orders""#], "limits.rest", "fulfillment"),
        (["/commerce/identity", "userId", "id"], "seller.identity", ""),
        (["introspect", "sell.inventory", "sell.stores"], "token.scopes", "lacks sell.inventory"),
        (["GetUser", "EIASToken", "Token"], "seller.user", "no EIAS token"),
    ];
    for (replacement, check, detail) in cases {
        site.ebay.world().replacements = vec![replacement];
        let mut report = report(&site, &private).await;
        report.retain(|_, result| result.starts_with("broken"));
        assert_eq!(Vec::from_iter(report.keys()), [check], "{replacement:?}: {report:?}");
        assert_says(&report[check], &[detail]);
    }
    site.ebay.world().replacements.clear();

    // Each of these stays as it is for those that follow.
    let changes: [(fn(&mut World), _); 3] = [
        (|world| world.listings.assume.out_of_stock_control = false, "stock.out_of_stock"),
        (|world| world.notification.subscriptions.clear(), "subscriptions"),
        (|world| world.failures.push(("/offer", 403)), "stock.offers"),
    ];
    for (count, (change, check)) in (1..).zip(changes) {
        change(&mut site.ebay.world());
        let report = report(&site, &private).await;
        assert!(report.len() == count && report[check].starts_with("broken"), "{report:?}");
    }
    assert_eq!(site.rows("events list").await, events);
    assert_eq!(site.ebay.calls("POST /sell/"), 0);
}

#[tokio::test]
async fn without_whole_orders_and_listings_it_tries_the_calls_that_poll() {
    let (mut site, private) = site().await;
    site.set("app.orders.enabled", false).set("app.listings.enabled", false);
    site.set("reconcile.every", "15m").set("reconcile.listings_every", "15m");
    for (call, check) in [("GetOrders", "polling.orders"), ("GetSellerEvents", "polling.listings")]
    {
        site.ebay.world().replacements = vec![[call, "Ack>", "State>"]];
        let mut report = report(&site, &private).await;
        report.retain(|check, _| check.starts_with("polling"));
        assert!(report.len() == 1 && report[check].starts_with("broken"), "{report:?}");
    }
}

#[tokio::test]
async fn what_it_cannot_see_is_not_tried_and_never_held() {
    let (site, private) = site().await;
    site.ebay.world().fulfillment.orders.clear();
    site.ebay.world().failures.extend([("GetUserPreferences", 503); 4]);
    let seen = report(&site, &private).await;
    for check in ["orders.amounts", "orders.parcels", "stock.out_of_stock"] {
        assert!(seen[check].starts_with("not_tried"), "{seen:?}");
    }
    site.ebay.world().oauth.revoke("a_seller");
    assert!(report(&site, &private).await["token.accepted"].starts_with("broken"));
}
