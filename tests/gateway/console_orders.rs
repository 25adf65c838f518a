//! "Where is this order?", as a support person asks it in a browser.

use baygate::simulator::ShippingFault;

use crate::harness::*;

const LONG_TITLE: &str =
    "Vintage <i>enamel</i> mug, 0.3 l, blue, hand painted, dishwasher safe, EXTRA_LONG_WORD_X";

#[tokio::test]
async fn an_orders_page_has_its_facts_what_is_awaited_and_its_history_until_it_is_erased() {
    let (site, browser) = (Site::with_calls().await, Browser::start().await);
    let order = site.sell(|order, _| order.lines[0].title = LONG_TITLE.to_owned()).await;
    site.ebay.change_order(order, |order, _| assert_eq!(order.total(), 5650));
    let page = site.admin(&format!("/orders/{}", order_id(order)));
    browser.reload_until(&page, "For the order to be shipped").await;
    let facts = [
        "Seller a_seller",
        "Buyer a_buyer",
        "Total 56.50 EUR",
        "Payment paid",
        "50667 Köln",
        "Parcels none",
    ];
    assert_says(&browser.text_of(".facts").await, &facts);
    assert_says(
        &browser.text_of(".facts + table").await,
        &[&format!("{LONG_TITLE} MUG-BLUE 2 39.80 EUR not shipped")],
    );

    site.change_and_notify(order, |order, _| order.street = "Neumarkt 2".to_owned()).await;
    site.until_step(order, "ebay.order.updated").await;
    site.ebay.world().shipping.faults.push(ShippingFault::Refusal(32_300));
    site.ship(order, json!({"carrier": "DHL", "tracking_number": "111"})).await;
    browser.reload_until(&page, "For a corrected shipment").await;
    site.ship(order, json!({"carrier": "DHL", "tracking_number": "0034 777"})).await;
    let fulfilled = site.until_step(order, "ebay.order.fulfilled").await;
    site.change_and_notify(order, |order, now| _ = order.refund(now, 450)).await;
    site.until_step(order, "ebay.order.refunded").await;
    site.notify_of(order, "ORDER_RETURN_ACTIVITY").await;
    browser.reload_until(&page, "waiting for Nothing.").await;
    assert_says(&browser.text_of("h1").await, &["shipped"]);
    assert_says(
        &browser.text_of(".facts").await,
        &["Neumarkt 2", "Parcels DHL 0034777", "Refunds 4.50 EUR"],
    );
    let history = browser.text_of("#history").await;
    let steps = [
        "The buyer paid: 56.50 EUR. ebay.order.paid yes",
        "it has a new address",
        "A shipment did not reach eBay",
        "All of it was shipped: DHL 0034777",
        "The buyer got a refund: 4.50 EUR",
        "ebay.return.",
    ];
    assert!(steps.map(|step| history.find(step).expect(step)).is_sorted(), "{history}");
    assert!(!browser.text_of("main").await.contains("delivered"));
    browser.check_looks("order").await;

    browser.open(&site.admin(&format!("/events/{}", text(&fulfilled["id"])))).await;
    let lead = browser.text_of("main .card").await;
    assert_says(
        &lead,
        &["All of it was shipped", "Buyer a_buyer", "Total 56.50 EUR", "DHL 0034777"],
    );
    assert_says(&browser.text_of("main").await, &["order.total.value 56.5", "orderPaymentStatus"]);
    browser.check_looks("order-event").await;

    site.send(&deletion("a_buyer")).await;
    until("the erasure", async || !site.store_has("a_buyer").await).await;
    browser.submit("header [name=q]", &order_id(order)).await;
    let shown = browser.text_of("main").await;
    assert!(shown.contains("This order was erased") && !shown.contains("Neumarkt"), "{shown}");
    browser.check_looks("order-erased").await;
}

#[tokio::test]
async fn any_box_leads_from_a_sku_a_buyer_a_number_or_a_seller_to_the_right_list() {
    let (site, browser) = (Site::for_listings(), Browser::start().await);
    site.old_listing("MUG-BLUE", 5);
    let site = site.serving_listings().await;
    assert_eq!(site.put_seller("customer-7", "mugs_r_us").await.0, 201);
    let orders = ["anna", "ben"].map(|buyer| site.ebay.place_order("a_seller", buyer));
    for order in orders {
        site.notify_of(order, CONFIRMATION).await;
        site.until_step(order, PAID).await;
    }
    site.set_stock(json!({"sku": "MUG-BLUE", "quantity": 2})).await;
    site.change_and_notify(orders[0], |order, now| order.ship(now).number = Some("JJD0001".into()))
        .await;
    site.until_step(orders[0], "ebay.order.fulfilled").await;
    site.ebay.world().failures = vec![("/order/", 500); 10_000];
    site.ship(orders[1], json!({"tracking_number": "JJD0002"})).await;

    let [annas, bens] = orders.map(order_id);
    let boxes = [
        ("/orders", "header [name=q]"),
        ("/sellers", "header [name=q]"),
        ("/stock", "main [name=sku]"),
        ("/events", "main [name=q]"),
    ];
    for (page, field) in boxes {
        for (typed, found, others) in [
            ("MUG-BLUE", vec!["MUG-BLUE"], None),
            ("Anna", vec![&*annas], Some(&bens)),
            ("jjd 0001", vec![&*annas], Some(&bens)),
            ("JJD0002", vec![&*bens, "pending"], Some(&annas)),
            (
                "mugs_r_us",
                vec![if page == "/events" { "ebay.seller.connected" } else { "customer-7" }],
                Some(&annas),
            ),
            ("customer-7", vec!["mugs_r_us"], Some(&annas)),
            ("nothing", vec!["store.retention, which is 7 days, are found only by"], Some(&annas)),
        ] {
            browser.open(&site.admin(page)).await;
            browser.submit(field, typed).await;
            let shown = browser.eval("document.querySelector('main').textContent + document.querySelector('main input')?.value").await;
            assert_says(text(&shown), &found);
            assert!(others.is_none_or(|id| !text(&shown).contains(id)), "{page} {typed}: {shown}");
        }
    }
    browser.check_looks("search-nothing").await;
    browser.open(&site.admin("/events")).await;
    browser.submit("[name=seller]", "mugs_r_us").await;
    assert_says(&browser.text_of("tbody").await, &["ebay.seller.connected"]);
    for old_link in ["/orders/MUG-BLUE", "/orders?id=MUG-BLUE"] {
        browser.open(&site.admin(old_link)).await;
        let rows = [
            format!("{annas} a_seller anna 56.50 EUR shipped"),
            format!("{bens} a_seller ben 56.50 EUR paid"),
        ];
        assert_says(&browser.text_of("#orders").await, &rows.each_ref().map(String::as_str));
        assert_says(&browser.text_of("#stock").await, &["MUG-BLUE"]);
    }
    browser.check_looks("search").await;
    for page in ["orders", "stock", "sellers"] {
        browser.open(&site.admin(&format!("/{page}"))).await;
        browser.check_looks(page).await;
    }
}

#[tokio::test]
async fn an_erased_buyers_number_finds_nothing_though_the_event_is_still_owed() {
    let (mut site, shop) = (Site::new(), Receiver::stopped());
    site.add_webhook("shop", shop.port);
    let site = site.serving_orders().await;
    let count = async |text: &str| site.rows(&format!("events list --search {text}")).await.len();
    let sell = async |number: &str| {
        let order = site.sell(|order, now| order.ship(now).number = Some(number.to_owned())).await;
        let list = format!("events list --type ebay.order.fulfilled --subject {}", order_id(order));
        until("the step", async || !site.rows(&list).await.is_empty()).await;
        order_id(order)
    };
    let before = sell("JJD1").await;
    assert!(count("JJD1").await > 0);
    site.run("erase a_buyer --yes").await.ok();
    let after = sell("JJD2").await;
    assert_eq!([count("JJD1").await, count("JJD2").await], [0, 0]);
    assert!(count(&before).await > 0 && count(&after).await > 0);
}

#[tokio::test]
async fn a_page_never_says_to_ship_an_order_whose_cancellation_has_expired_or_whose_buyer_is_erased()
 {
    let (mut site, browser) = (Site::new().with_movable_clock(), Browser::start().await);
    let _shop = site.webhook("shop").await;
    let mut site = site.serving_orders().await;
    let settle = async |site: &Site| {
        site.until_status("orders_to_fetch", 0).await;
        site.until_status("backlog", 0).await;
    };
    let order = site.sell(|_, _| ()).await;
    settle(&site).await;
    site.change_and_notify(order, |order, now| order.cancel(now)).await;
    settle(&site).await;
    // The replay keeps `paid` for four days longer than `cancelled`.
    for replays in [true, false] {
        site.stop().await;
        site.skip(4 * 86_400).await;
        site.start().await;
        if replays {
            site.run(&format!("events replay --type {PAID} --yes")).await.ends(0, &["Queued 1"]);
            settle(&site).await;
        }
    }
    browser
        .reload_until(&site.admin(&format!("/orders/{}", order_id(order))), "the facts are gone")
        .await;
    let shown = browser.text_of("main").await;
    assert!(shown.contains("was cancelled") && !shown.contains("to be shipped"), "{shown}");
    browser.submit("header [name=q]", "a_buyer").await;
    assert_says(&browser.text_of("#orders").await, &["expired"]);

    site.run("webhooks pause shop").await.ok();
    let page = site.admin(&format!("/orders/{}", order_id(site.sell(|_, _| ()).await)));
    browser.reload_until(&page, "For the order to be shipped").await;
    assert_says(&browser.text_of("#waits").await, &["That webhook is paused"]);
    site.run("erase a_buyer --yes").await.ok();
    browser.reload_until(&page, "Address erased").await;
    assert!(!browser.text_of("#waits").await.contains("to be shipped"));
}
