//! Building an integration with no eBay account.

use std::collections::BTreeSet;

use tokio::process::Command;

use crate::harness::*;

#[tokio::test]
async fn it_keeps_its_secrets_shows_each_delivery_and_leaves_real_settings_alone() {
    let (mut site, mut shop) = (Site::bare(), Receiver::stopped());
    let first = site.start_dev_as_is(&format!("--webhook http://127.0.0.1:{}/", shop.port)).await;
    site.run("dev").await.ends(1, &["already running"]);
    site.run("simulate order new").await.ends(0, &["ebay.order.paid follows"]);
    until("the failure", async || site.read("feed").contains("refused")).await;
    site.stop().await;

    // Real settings in the same folder, which lead to eBay.
    let real = "[apps.default]\napp_id = 'a'\ndev_id = 'd'\ncert_id = 'c'\n";
    site.write("config.toml", real);
    site.write(".env", "BAYGATE_STORE__DIR=real\nAMQP_URL=amqp://127.0.0.1:1\n");
    shop.start().await;
    let second = site.start_dev_as_is("").await;
    assert_eq!(
        [&first["api_token"], &first["webhook_secret"]],
        [&second["api_token"], &second["webhook_secret"]]
    );
    site.run("simulate order new").await.ends(2, &["add --dev"]);
    site.run("serve --dev").await.ends(2, &["--dev"]);
    site.run("simulate order refund --dev").await.ends(1, &["forgets its orders"]);
    site.act("new --dev", "paid").await;
    let is_shown =
        |line: &Value| line["type"] == PAID && line["deliveries"][0]["state"] == "delivered";
    until("the delivery", async || json_lines(&site.read("feed")).iter().any(is_shown)).await;
    until("both orders", async || {
        shop.taken().iter().filter(|post| post.event()["type"] == PAID).count() == 2
    })
    .await;
    site.run("status --dev").await.ends(0, &["All is well"]);
    assert!(
        site.read("config.toml") == real
            && !site.path("real").exists()
            && !site.path("data").exists()
    );
}

#[tokio::test]
async fn it_publishes_to_a_broker() {
    let (mut site, rabbit) = (Site::bare(), Rabbit::shared().await);
    let mut queue = Queue::bound(rabbit, "ebay.dev", PAID).await;
    site.start_dev(&format!("--amqp {}", rabbit.url())).await;
    let order = site.act("new", "paid").await;
    assert_eq!(queue.event().await["data"]["order"], order);
}

#[tokio::test]
async fn an_order_is_driven_through_its_life() {
    let (site, shop) = Site::dev_with_receiver().await;
    let order = site.act("new --line MUG:2:19.90 --line TRAY --country fr", "paid").await;
    assert_eq!(
        json!([
            order["total"]["value"],
            order["shipping_address"]["country"],
            order["line_items"][1]["sku"]
        ]),
        json!(["49.8", "FR", "TRAY"])
    );
    assert_eq!(
        site.act("change-address --street Elsewhere", "updated").await["shipping_address"]["street1"],
        "Elsewhere"
    );
    assert_eq!(site.act("cancel --request", "updated").await["cancel_state"], "requested");
    assert_eq!(site.act("cancel --decline", "updated").await["cancel_state"], "declined");
    assert_eq!(
        site.act("refund --line TRAY", "refunded").await["line_items"][1]["refunded_in_full"],
        true
    );
    assert_eq!(
        site.act("ship --tracking-number 42", "fulfilled").await["shipment"]["tracking"][0]["number"],
        "42"
    );
    assert_eq!(
        site.act("refund --amount 4.5", "refunded").await["refunds"][1]["amount"]["value"],
        "4.5"
    );
    site.run("simulate order refund --amount 40").await.ends(1, &["more than is left"]);
    assert_eq!(site.act("refund", "refunded").await["payment"]["state"], "refunded");

    site.run("simulate order new --scenario no-checkout --wait")
        .await
        .ends(0, &["no event follows"]);
    site.act("new --scenario unpaid", "confirmed").await;
    site.run("simulate order ship").await.ends(1, &["not paid yet"]);
    site.act("pay", "paid").await;
    site.act("cancel", "cancelled").await;
    let command =
        format!("simulate order delete-buyer --wait --order {}", text(&order["order_id"]));
    let printed = site.rows(&command).await.remove(0);
    let deletion = shop.taken().pop().unwrap().event();
    assert_eq!(deletion["data"]["account"]["username"], order["buyer"]["username"]);
    assert_eq!(printed["event"], deletion);

    for (flags, pointer, expected) in [
        ("--scenario pickup", "/fulfillment_method", "pickup"),
        ("--method by_ebay", "/fulfillment_method", "by_ebay"),
        ("--scenario hub", "/final_address/country", "AU"),
        ("--scenario collected-tax --line A:1:100", "/tax_collected_by_ebay/value", "22.0"),
        ("--scenario collected-tax", "/buyer_tax_id/value", "IT12345678901"),
        ("--scenario other-currency", "/total/currency", "GBP"),
    ] {
        assert_eq!(
            site.act(&format!("new {flags}"), "paid").await.pointer(pointer),
            Some(&json!(expected)),
            "{flags}"
        );
    }
}

#[tokio::test]
async fn a_listing_is_made_bought_revised_ended_and_relisted() {
    let (site, shop) = Site::dev_with_receiver().await;
    let act = async |arguments: &str| {
        site.rows(&format!("simulate listing {arguments} --wait")).await.remove(0)["event"]["data"]
            ["listing"]
            .take()
    };
    let jacket = act("new --sku JACKET --quantity 1 --price 80").await;
    site.run("simulate assume --sale-is-no-modification --lag 1s").await.ok();
    site.run("simulate order new --line JACKET:2").await.ends(1, &["eBay has only 1 of JACKET"]);
    site.run("simulate order new --line JACKET --scenario unpaid --wait")
        .await
        .ends(0, &["JACKET: ebay.stock.sold has been delivered"]);
    let sold = shop.taken().iter().map(Post::event).find(|it| it["type"] == SOLD).unwrap();
    assert_eq!(sold["data"]["stock"]["item_id"], jacket["item_id"]);
    site.run("simulate assume").await.ok();
    site.run("simulate order new --line JACKET").await.ends(1, &["JACKET is not for sale"]);
    site.run("simulate listing revise --quantity 2").await.ends(1, &["has ended"]);
    let relisted = act("relist --sku JACKET --quantity 2").await;
    assert_eq!(
        json!([relisted["relisted_from"], relisted["sold_total"], relisted["price"]["value"]]),
        json!([jacket["item_id"], 1, "80.00"])
    );

    act("new --variation BLUE:5 --variation RED:3:21.50 --model inventory").await;
    let mugs = act("revise --variation RED:8 --title Mugs").await;
    assert_eq!(
        json!([mugs["title"], mugs["quantity_available"], mugs["variations"][1]["price"]["value"]]),
        json!(["Mugs", 13, "21.50"])
    );
    site.run("simulate listing revise --title Mugs --wait").await.ends(0, &["nothing has changed"]);
    let order = site.rows("simulate order new --line RED:2 --wait").await.remove(0);
    let line = &order["event"]["data"]["order"]["line_items"][0];
    assert_eq!(
        [&line["variation_id"], &line["item_id"]],
        [&mugs["variations"][1]["variation_id"], &mugs["item_id"]]
    );
    assert_eq!(act("end --sku BLUE").await["status"], "ended");
    assert_eq!(column(&site.rows("listings list").await, "/sku"), ["JACKET"]);
}

/// `BLESS=1` writes a sample for each type that has none. Read it.
#[tokio::test]
async fn every_type_can_be_simulated_by_its_name_and_has_a_sample() {
    let (site, shop) = Site::dev_with_receiver().await;
    let kinds = || {
        BTreeSet::from_iter(shop.taken().iter().map(|post| text(&post.event()["type"]).to_owned()))
    };
    site.run("simulate ebay.cancellation.completed ebay.return.created").await.ok();
    site.run("simulate ebay.order.shipped").await.ok();
    site.until_status("orders_to_fetch", 0).await;
    site.until_status("backlog", 0).await;
    assert!(kinds().contains("ebay.order.cancelled") && !kinds().contains(PAID));

    let variants = STRICT_SCHEMA["$defs"]
        .as_object()
        .unwrap()
        .values()
        .filter_map(|it| it["properties"]["type"]["enum"].as_array());
    let all = Vec::from_iter(variants.flatten().map(text).filter(|kind| kind.starts_with("ebay.")));
    assert!(all.len() > 100);
    let samples = std::fs::read_dir(repository("fixtures/expected")).unwrap();
    let samples = Vec::from_iter(samples.map(|file| {
        serde_json::from_slice::<Value>(&std::fs::read(file.unwrap().path()).unwrap()).unwrap()
    }));
    for kind in all {
        shop.state().posts.clear();
        site.run(&format!("simulate {kind}")).await.ok();
        until(kind, async || kinds().contains(kind)).await;
        if samples.iter().all(|sample| sample["type"] != kind) {
            assert!(std::env::var_os("BLESS").is_some(), "{kind} has no sample");
            let event = shop.taken().iter().map(Post::event).find(|it| it["type"] == kind).unwrap();
            std::fs::write(
                repository(&format!("fixtures/expected/{kind}.json")),
                format!("{event:#}\n"),
            )
            .unwrap();
        }
    }
    samples.into_iter().for_each(assert_strictly_valid);
    site.run("webhooks test").await.ok();
}

#[tokio::test]
async fn the_laravel_file_works_in_laravel() {
    need("php");
    let (mut site, port) = (Site::bare(), free_port());
    let printed = site.start_dev(&format!("--webhook http://127.0.0.1:{port}/api/ebay")).await;
    for folder in ["routes", "config", "bootstrap/cache"] {
        std::fs::create_dir_all(site.path(&format!("app/{folder}"))).unwrap();
    }
    for name in ["laravel.php", "events.php"] {
        std::fs::copy(repository("examples/php").join(name), site.path("app/routes").join(name))
            .unwrap();
    }
    site.write("app/routes/api.php", "<?php require __DIR__ . '/laravel.php';");
    site.write(
        "app/config/services.php",
        "<?php return ['baygate' => ['secret' => env('WEBHOOK_SECRET')]];",
    );
    site.write(
        "app/config/app.php",
        "<?php return ['providers' => [Illuminate\\Filesystem\\FilesystemServiceProvider::class]];",
    );
    site.write(
        "app/config/logging.php",
        "<?php return ['default' => 'log', 'channels' => ['log' => ['driver' => 'errorlog']]];",
    );
    let mut php = Command::new("php");
    php.args(["-S", &format!("127.0.0.1:{port}")]).arg(repository("tests/clients/laravel.php"));
    let _laravel = site.spawn_receiver(
        php.env("TMPDIR", site.path("app")).env("WEBHOOK_SECRET", text(&printed["webhook_secret"])),
    );
    until("Laravel", async || listens(port).await).await;

    assert_eq!(
        client()
            .post(format!("http://127.0.0.1:{port}/api/ebay"))
            .body("{}")
            .send()
            .await
            .unwrap()
            .status(),
        401
    );
    site.act("new --line MUG:2", "paid").await;
    assert_eq!(site.read("handled"), "ship 2 x \"MUG\"\n");
}
