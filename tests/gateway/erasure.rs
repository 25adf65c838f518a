//! A deleted user is gone from every file, and nobody else loses anything.

use crate::harness::*;

const TRACES: [&str; 5] =
    ["a_buyer", "YnV5ZXItZWlhcw==", "Beispielweg", "Ring twice", "Sample Buyer"];

async fn until_gone(site: &Site, traces: &[&str]) {
    for trace in traces {
        until(&format!("{trace} to go"), async || !site.store_has(trace).await).await;
    }
}

fn of_other(name: &str) -> Draft {
    draft(name)
        .with("a_buyer", "a_buyer_2")
        .with("a_buyer_2", "other_one")
        .with("YnV5ZXItZWlhcw==", "b3RoZXI=")
}

#[tokio::test]
async fn a_deletion_leaves_no_byte_and_the_waiting_order_arrives_redacted() {
    let mut site = Site::new();
    let mut queue = site.queue("ebay.order.created").await;
    queue.bind("ebay.account.#").await;
    site.start().await;
    let (delivered, others) = (site.notify(SALE).await, site.send(&of_other(SALE)).await);
    let waiting = site.send(&draft(CHECKOUT).with("@ID@", 5)).await;
    let (forger, cut) = (site.ebay.signer.forger(), draft(CHECKOUT).with("</s:Body>", "<"));
    for refused in [draft(CHECKOUT), cut, Draft::from_text(r#"{"x": "A_Buyer", "#), of_other(SALE)]
    {
        assert!(site.post(&forger.sign(&refused)).await.starts_with('4'));
    }
    site.ebay.world().failures = vec![("public_key/held", 503); 100];
    let mut stranger = site.ebay.signer.forger();
    stranger.key_id = "held".to_owned();
    assert_eq!(site.post(&stranger.sign(&draft("NEW_MESSAGE"))).await, "202 held");
    for trace in TRACES {
        assert!(site.store_has(trace).await, "{trace}");
    }

    let asked = site.send(&deletion("A_BUYER").with("@ID@", 7)).await;
    until_gone(&site, &TRACES).await;
    until_gone(&site, &["f0Zp7", "Zm9ybWVy+7"]).await;
    assert!(site.store_has("other_one").await);
    let rows = site.rows("events list").await;
    assert_eq!(column(&rows, "/id"), [&asked, &waiting, &others, &delivered]);
    assert_eq!(column(&rows, "/content"), ["erased", "redacted", "whole", "erased"]);
    let status = site.status().await;
    assert_eq!((&status["refused"], &status["held"]), (&json!(1), &json!(0)));
    let audit = site.rows("erase --list").await.remove(0);
    assert_eq!(
        ["events_erased", "events_redacted", "unverified_erased"]
            .map(|it| audit[it].as_u64().unwrap()),
        [1, 1, 4]
    );
    assert_eq!(audit["event_id"], asked);

    queue.bind("#").await;
    for _ in 0..2 {
        queue.event().await;
    }
    assert_eq!(queue.event().await["data"]["account"]["username"], "A_BUYER");
    let order = queue.event().await;
    assert!(!TRACES.iter().any(|it| order.to_string().contains(it)), "{order}");
    let data = &order["data"];
    assert_eq!(
        (&order["id"], &data["redacted"], &data["payload"]),
        (&json!(waiting), &json!(true), &Value::Null)
    );
    assert_eq!(
        (&data["order"]["order_id"], &data["order"]["amount_paid"]["value"]),
        (&json!("30-14567-5"), &json!("44.70"))
    );
    assert_eq!(data["order"]["seller"]["username"], "a_seller");
}

#[tokio::test]
async fn what_comes_later_is_redacted_in_every_family_and_a_deletion_never_is() {
    let site = Site::serving().await;
    let buyer = deletion("a_buyer");
    site.send(&buyer).await;
    site.events().await;
    site.run("simulate --all").await.ok();
    site.post(&site.ebay.signer.forger().sign(&draft(CHECKOUT))).await;
    site.send(&of_other(SALE).with("Enamel mug", "Not a_buyer")).await;
    let mut events = site.events().await;
    assert_eq!(
        events.pop().unwrap()["data"]["redacted"],
        Value::Null,
        "a part of a text names nobody"
    );
    for event in &events[1..] {
        assert!(
            !TRACES.iter().chain(&["b4Kd9vTn1cE"]).any(|it| event.to_string().contains(it)),
            "{event}"
        );
    }
    assert_eq!(site.status().await["refused"], 0);
    site.send(&buyer).await;
    assert_eq!(site.events().await.last().unwrap()["data"]["account"]["username"], "a_buyer");
}

#[tokio::test]
async fn a_deletion_without_identifiers_or_from_the_other_environment_erases_nobody() {
    let mut site = Site::serving().await;
    let sale = site.notify(SALE).await;
    site.send(&deletion("").with("f0Zp@ID@", " ").with("Zm9ybWVy+@ID@==", "")).await;
    site.set("app.environment", "production").restart().await;
    site.send(&deletion("a_buyer")).await;
    site.until_status("erasures", 2).await;
    assert_eq!(site.rows(&format!("events show {sale}")).await[0]["content"], "whole");
}

#[tokio::test]
async fn an_operator_erases_by_hand_with_or_without_a_gateway() {
    let mut site = Site::serving().await;
    site.notify(CHECKOUT).await;
    site.send(&of_other(SALE)).await;
    site.events().await;
    site.run("erase other_one").await.ends(2, &["--yes"]);
    assert_eq!(site.rows("erase other_one --yes").await[0]["events_erased"], 1);
    until_gone(&site, &["other_one"]).await;
    site.kill().await;
    assert_eq!(site.rows("erase YnV5ZXItZWlhcw== --yes").await[0]["cause"], "operator");
    for trace in TRACES {
        assert!(!site.store_has(trace).await, "{trace}");
    }
}

#[tokio::test]
async fn on_sqlite_an_erasure_waits_for_a_reader_and_holds_up_no_intake() {
    let site = Site::serving().await;
    site.notify(CHECKOUT).await;
    let backup = site.database();
    backup.execute_batch("BEGIN; SELECT count(*) FROM events").unwrap();
    site.send(&deletion("a_buyer")).await;
    site.until_status("erasures", 1).await;
    site.notify("ItemSold").await;
    assert!(site.store_has("Beispielweg").await);
    drop(backup);
    until_gone(&site, &TRACES).await;
}

#[tokio::test]
async fn on_sqlite_search_and_erasure_reach_both_generations_of_the_index() {
    let site = Site::serving().await;
    let old = site.notify(SALE).await;
    site.database().execute("UPDATE user_index SET old = 1", []).unwrap();
    let young = site.notify(CHECKOUT).await;
    assert_eq!(column(&site.rows("events list --user a_buyer").await, "/id"), [&young, &old]);
    site.until_status("backlog", 0).await;
    site.send(&deletion("a_buyer")).await;
    until_gone(&site, &TRACES).await;
}

#[tokio::test]
async fn a_stranger_with_a_name_that_orders_carry_costs_no_address() {
    let site = Site::serving().await;
    let tagged = draft(CHECKOUT)
        .with("<CorrelationID>", "<ExternalUserData>outlet</ExternalUserData><CorrelationID>");
    let tagged = tagged.with(
        "</Buyer>",
        "<MessageToBuyer>thanks</MessageToBuyer><PowerSeller>false</PowerSeller></Buyer>",
    );
    let earlier = site.send(&tagged).await;
    // The last had the name of today's buyer, with other ids.
    for name in ["Outlet", "thanks", "false", "a_buyer"] {
        site.send(&draft(DELETION).with("former_@ID@", name)).await;
    }
    site.send(&tagged).await;
    let later = site.events().await.pop().unwrap();
    assert_eq!(later["data"]["order"]["shipping_address"]["city"], "Köln");
    assert_eq!(site.rows(&format!("events show {earlier}")).await[0]["content"], "whole");
}

#[tokio::test]
async fn what_comes_after_a_deletion_without_a_username_is_tied_to_it_too() {
    let site = Site::serving().await;
    site.send(&deletion("a_buyer").with("a_buyer", "")).await;
    for name in [CHECKOUT, "AskSellerQuestion", "ITEM_MARKED_SHIPPED"] {
        site.send(&draft(name).with("@ID@", 3)).await;
    }
    let events = site.events().await;
    assert!(
        events.len() == 4 && events[1..].iter().all(|it| it["data"]["redacted"] == true),
        "{events:?}"
    );
}

#[tokio::test]
async fn an_export_carries_erasures_into_a_restored_backup_and_a_new_gateway() {
    let mut site = Site::new();
    let mut shop = Receiver::stopped();
    site.add_webhook("shop", shop.port).start().await;
    let ids = [site.notify(CHECKOUT).await, site.send(&of_other(SALE)).await];
    site.back_up("copy").await;
    site.send(&deletion("a_buyer")).await;
    let export = site.run("erase --export").await.ok();
    assert!(export.lines().count() >= 3 && !export.contains("a_buyer"));
    site.stop().await;

    // As PowerShell's `>` saves it.
    let saved = format!("\u{feff}{}", export.replace('\n', "\r\n"));
    site.write("erasures", Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes)));
    site.restore("copy").await;
    site.feed("erase --import -", format!("{export}junk")).await.ends(2, &["nothing was imported"]);
    assert_eq!(site.rows("erase --import erasures").await[0]["events_redacted"], 1);
    shop.start().await;
    site.start().await;
    shop.until_taken(&ids).await;
    let is_redacted = |id| {
        shop.taken().iter().find(|it| it.id() == id).unwrap().event()["data"]["redacted"] == true
    };
    assert_eq!(ids.each_ref().map(is_redacted), [true, false]);

    let mut new = Site::new();
    new.feed("erase --import -", export).await.ok();
    new.start().await;
    new.notify(SALE).await;
    assert_eq!(new.events().await[0]["data"]["redacted"], true);
}

/// `scripts/soak` builds the release and runs this.
#[tokio::test]
#[ignore = "needs RELEASED_BINARY"]
async fn on_sqlite_erasures_pass_both_ways_between_the_release_and_this_version() {
    let (mut old, mut new) = (Site::new(), Site::new());
    new.exchange = old.exchange.clone();
    let _queues = (old.queue("#").await, new.set("app.exchange", &old.exchange).queue("#").await);
    let released = std::env::var("RELEASED_BINARY").expect("set RELEASED_BINARY");
    old.start_in(&["sh", "-c", &format!("exec '{released}' serve")]).await;
    new.start().await;
    for (site, buyer) in [(&old, "old_buyer"), (&new, "new_buyer")] {
        site.until_logged("publishing to").await;
        site.send(&draft(SALE).with_user("a_buyer", buyer)).await;
    }
    for (asked, other, buyer) in [(&new, &old, "old_buyer"), (&old, &new, "new_buyer")] {
        assert!(other.store_has(buyer).await);
        asked.send(&deletion(buyer)).await;
        until_gone(other, &[buyer]).await;
    }
}

#[tokio::test]
async fn on_sqlite_a_gateway_that_comes_back_applies_missed_erasures_before_any_webhook_gets_an_event()
 {
    let (mut taker, mut away, mut shop) = (Site::new(), Site::new(), Receiver::stopped());
    let _queue = taker.queue("#").await;
    away.exchange = taker.exchange.clone();
    away.publish_to(Rabbit::shared().await.url())
        .set("amqp.optional", "ebay.#")
        .add_webhook("shop", shop.port);
    for site in [&mut away, &mut taker] {
        site.start().await;
        site.until_status("broker_up", true).await;
    }
    away.run("webhooks pause shop").await.ok();
    let sale = away.notify(CHECKOUT).await;
    away.stop().await;
    away.run("webhooks resume shop").await.ok();
    taker.send(&deletion("a_buyer")).await;
    taker.stop().await;

    shop.start().await;
    away.start().await;
    shop.until_taken(&[&sale]).await;
    assert_eq!(shop.taken()[0].event()["data"]["redacted"], true);

    // With no broker, the wait ends by itself.
    away.publish_to(format!("amqp://127.0.0.1:{}", free_port())).restart().await;
    shop.until_taken(&[away.notify(SALE).await]).await;
}

#[tokio::test]
async fn an_import_also_erases_an_event_of_the_buyers_order_that_names_nobody() {
    let mut site = Site::serving().await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    let shipped = site.notify_of(order, "ITEM_MARKED_SHIPPED").await;
    let number =
        site.events().await[0]["data"]["order"]["shipment"]["tracking"][0]["number"].clone();
    site.back_up("early").await;
    site.notify_of(order, CHECKOUT).await;
    site.events().await;
    site.back_up("late").await;
    site.send(&deletion("a_buyer")).await;
    until("the erasure", async || !site.store_has(text(&number)).await).await;
    site.write("export", site.run("erase --export").await.ok());
    site.stop().await;

    for backup in ["early", "late"] {
        site.restore(backup).await;
        assert!(site.store_has(text(&number)).await);
        site.run("erase --import export").await.ok();
        assert_eq!(
            site.rows(&format!("events show {shipped}")).await[0]["content"],
            "erased",
            "{backup}"
        );
        assert!(!site.store_has(text(&number)).await, "{backup}");
    }
}
