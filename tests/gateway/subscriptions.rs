//! `subscriptions` and `usage`.

use crate::harness::*;

fn writes(site: &Site) -> usize {
    ["SetNotification", "PUT ", "POST /commerce", "DELETE "]
        .iter()
        .map(|it| site.ebay.calls(it))
        .sum()
}

#[tokio::test]
async fn apply_is_idle_the_second_time_and_removes_only_with_prune() {
    let site = Site::serving().await;
    let topics = "topics = ['AUTHORIZATION_REVOCATION', 'order_confirmation']\n";
    site.subscribe_to(&format!(
            "events = ['ItemSold', 'EBPClosedCase']\n{topics}delivery_urls = {{ mail = 'mailto:in@example.com', b = 'https://example.org/ebay/notify?a=1&b=<' }}\n\
         sellers.two = {{ events = ['ItemListed'], topics = [], deliver_to = ['mail', 'b'], external_user_data = 'R&D <2>' }}"
        ),
    );
    site.run("subscriptions plan").await.ends(1, &["baygate sellers add"]);
    for name in ["one", "two"] {
        site.add_seller(name).await;
    }
    site.ebay.world().notification.link_base = format!("http://127.0.0.1:{}", free_port());
    site.run("subscriptions plan")
        .await
        .ends(0, &["create the destination", "default/one: subscribe to ORDER_CONFIRMATION"]);
    site.run("subscriptions apply").await.ends(2, &["--yes"]);
    assert_eq!(writes(&site), 0);
    site.ebay.world().failures =
        vec![("GET /commerce/notification/v1/topic", 429), ("SetNotification", 503)];
    site.run("subscriptions apply --yes").await.ends(0, &[]);
    {
        let world = site.ebay.world();
        let (application, sellers) = (&world.trading.application, &world.trading.sellers);
        assert_eq!(application["ApplicationURL"], site.url(&format!("/ebay/notify/{URL_TOKEN}")));
        assert_eq!(
            (&*application["AlertEmail"], &*application["PayloadVersion"]),
            ("mailto://ops@example.com", "1379")
        );
        assert_eq!(world.trading.delivery_urls["mail"][0], "mailto://in@example.com");
        assert_eq!(world.trading.delivery_urls["b"][0], "https://example.org/ebay/notify?a=1&b=<");
        assert_eq!(sellers["one"].external_user_data.as_deref(), Some("eBP notification"));
        assert_eq!(
            (sellers["two"].external_user_data.as_deref(), sellers["two"].deliver_to.as_deref()),
            (Some("R&D <2>"), Some("b,mail"))
        );
        assert_eq!(column(&world.notification.subscriptions, "/seller"), ["", "one"]);
    }
    let before = writes(&site);
    site.run("subscriptions apply").await.ends(0, &["Nothing to change"]);
    site.run("subscriptions show")
        .await
        .ends(0, &["/ebay/notify/***", "event ItemSold", "topic ORDER_CONFIRMATION ENABLED"]);
    site.subscribe_to(
        "events = ['ItemSold']\ntopics = ['AUTHORIZATION_REVOCATION']\nsellers.two.events = []",
    );
    site.run("subscriptions apply").await.ends(0, &["kept", "EBPClosedCase", "--prune"]);
    assert_eq!(writes(&site), before);

    site.run("subscriptions test order_confirmation").await.ends(0, &["sends a test"]);
    assert_eq!(column(&site.events().await, "/type"), ["ebay.order.confirmed"]);
    site.run("subscriptions apply --prune --yes")
        .await
        .ends(0, &["disable the events EBPClosedCase", "remove the subscription"]);
    assert_eq!(site.rows("subscriptions plan --prune").await, [] as [Value; 0]);
    let world = site.ebay.world();
    assert_eq!(Vec::from_iter(world.trading.sellers["one"].events.values()), ["Disable", "Enable"]);
    assert_eq!(
        (world.notification.subscriptions.len(), &*world.trading.delivery_urls["mail"][1]),
        (1, "Disable")
    );
}

#[tokio::test]
async fn apply_goes_on_after_a_failure_and_enables_what_is_marked_down() {
    let mut site = Site::new();
    site.subscribe_to("events = ['ItemSold']\ntopics = ['AUTHORIZATION_REVOCATION']");
    site.add_seller("one").await;
    site.run("subscriptions apply --yes")
        .await
        .ends(1, &["195020", "baygate doctor", "done     default/one: enable the events ItemSold"]);
    site.start().await;
    assert_eq!(
        column(&site.rows("subscriptions apply --yes").await, "/state"),
        ["planned", "planned", "done", "done"]
    );

    site.ebay.world().notification.destinations[0]["status"] = "MARKED_DOWN".into();
    site.ebay.world().trading.application.insert("ApplicationEnable".into(), "Disable".into());
    site.ebay
        .world()
        .trading
        .marks
        .push((baygate::event::Timestamp(chrono::Utc::now()), "MarkDown"));
    site.run("usage --since 9d").await.ends(0, &["DELIVERED", "down"]);
    site.run("subscriptions apply --yes").await.ends(0, &["MARKED_DOWN", "SOAP delivery enabled"]);
    assert_eq!(site.ebay.world().notification.destinations[0]["status"], "ENABLED");
    site.set("app.subscriptions.topics", "ORDER_CONFIRMATON")
        .run("subscriptions plan")
        .await
        .ends(0, &["warning", "nearest is `ORDER_CONFIRMATION`"]);
    site.set("app.subscriptions.topics", "NEW_MESSAGE")
        .run("subscriptions apply --yes")
        .await
        .ends(1, &["195011", "give consent again"]);
}

#[tokio::test]
async fn a_new_url_token_reaches_ebay_though_the_first_seller_fails_and_no_url_is_set() {
    let mut site = Site::new();
    for name in ["one", "two"] {
        site.add_seller(name).await;
    }
    site.set("app.subscriptions.events", "ItemSold").run("subscriptions apply --yes").await.ok();
    site.ebay.world().failures = vec![("GetNotificationPreferences", 403)];
    site.set("app.platform.url_token", "rotated").run("subscriptions apply --yes").await.ok();
    assert_eq!(
        site.ebay.world().trading.application["ApplicationURL"],
        site.url("/ebay/notify/rotated")
    );

    site.write("config.toml", site.read("config.toml").replace("apps.default", "apps.shop"));
    site.environment.clear();
    site.run("token --write").await.ends(2, &["no app `default`"]);
}

async fn subscribed_site() -> Site {
    let site = Site::serving().await;
    site.subscribe_to("topics = ['AUTHORIZATION_REVOCATION']");
    site.run("subscriptions apply --yes").await.ok();
    site
}

#[tokio::test]
async fn prune_disables_an_old_destination_and_then_deletes_it() {
    let (old, mut site) = (subscribed_site().await, Site::new());
    site.set("app.api_url", &old.ebay.url).subscribe_to("topics = ['AUTHORIZATION_REVOCATION']");
    site.start().await;
    site.run("subscriptions apply --prune --yes").await.ends(0, &["remove the destination"]);
    let destinations = old.ebay.world().notification.destinations.clone();
    assert_eq!(
        column(&destinations, "/deliveryConfig/endpoint"),
        [site.url("/ebay/marketplace/deletion")]
    );

    site.stop().await;
    old.run("subscriptions apply --prune --yes").await.ends(1, &["once eBay has marked it down"]);
    old.ebay.world().notification.destinations[0]["status"] = "MARKED_DOWN".into();
    old.run("subscriptions apply --prune --yes").await.ok();
    assert_eq!(old.ebay.world().notification.destinations.len(), 1);
}

#[tokio::test]
async fn a_subscription_on_a_deprecated_schema_is_reported_and_moved() {
    let site = subscribed_site().await;
    site.ebay.world().notification.subscriptions[0]["payload"]["schemaVersion"] = "0.9".into();
    site.run("subscriptions plan").await.ends(0, &["deprecated schema version 0.9 to 1.0"]);
    site.run("subscriptions apply --yes").await.ok();
    assert_eq!(site.ebay.world().notification.subscriptions[0]["payload"]["schemaVersion"], "1.0");
}

#[tokio::test]
async fn a_test_is_not_repeated_after_a_500() {
    let site = subscribed_site().await;
    site.ebay.world().failures = vec![("/test", 500)];
    site.run("subscriptions test").await.ends(1, &["500"]);
    assert_eq!(site.ebay.calls("/test"), 1);
}

#[tokio::test]
async fn plan_and_doctor_say_what_ebay_ends_and_what_a_move_to_json_loses() {
    let site = Site::with_sellers(&["one"]).await;
    site.subscribe_to("events = ['AuctionCheckoutComplete', 'FixedPriceTransaction', 'ItemSold', 'ItemMarkedPaid']");
    for command in ["subscriptions plan", "doctor"] {
        site.run(command).await.ends(0, &[
            "AuctionCheckoutComplete on 2027-06-30. Its successor is the topic ORDER_CONFIRMATION",
            "ended ItemMarkedPaid on 2026-06-22",
            "stops getting ebay.order.created",
            "stops getting ebay.listing.sold",
        ]);
    }
    site.notify("ItemMarkedPaid").await;
}
