//! From a keyset to flowing events: `init`, `token`, `sellers`, `subscriptions` and `usage`.

use std::os::unix::fs::PermissionsExt;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::harness::*;

/// Plays the seller in a browser. `paste` is what then goes back to the command.
async fn consent(site: &Site, name: &str, paste: fn(&str) -> String) -> Ran {
    let mut child = site.command(&[], &format!("sellers add {name}")).spawn().unwrap();
    let mut url = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut url).await.unwrap();
    let answer = client().get(format!("{}&seller={name}", url.trim())).send().await.unwrap();
    let pasted = paste(answer.headers()["location"].to_str().unwrap());
    child.stdin.take().unwrap().write_all(format!("{pasted}\r\n").as_bytes()).await.unwrap();
    Ran::of(child).await
}

pub async fn add_seller(site: &Site, name: &str) {
    consent(site, name, str::to_owned).await.ends(0, &["Added"]);
}

pub fn wish(site: &Site, more: &str) {
    let settings = site.read("config.toml");
    let (app, url) =
        (settings.split("[apps.default.subscriptions]").next().unwrap(), site.url("/ebay/notify"));
    site.write("config.toml", format!("{app}[apps.default.subscriptions]\nalert_email = 'ops@example.com'\napplication_url = '{url}'\n{more}"));
}

fn writes(site: &Site) -> usize {
    ["SetNotification", "PUT ", "POST /commerce", "DELETE "]
        .iter()
        .map(|it| site.ebay.calls(it))
        .sum()
}

#[tokio::test]
async fn a_new_user_gets_from_init_to_an_event_and_catches_up_on_a_lost_one() {
    let mut site = Site::bare();
    let (url, api, broker) = (site.url(""), site.ebay.url.clone(), Rabbit::shared().await.url());
    let flags = format!(
        "--app-id {APP_ID} --dev-id {DEV_ID} --cert-id {CERT_ID} --redirect-uri Ru --alert-email ops@example.com"
    );
    let pasted = site
        .run(&format!(
            "init --url {url} --environment sandbox --api-url {api} --amqp-url {broker} {flags}"
        ))
        .await
        .ok();
    let exchange = site.exchange.clone();
    let mut queue = site.set("app.exchange", exchange).set("reconcile.lag", "0s").queue("#").await;
    site.start().await;
    let field = |name| pasted.split(name).nth(1).unwrap().split_whitespace().next().unwrap();
    assert!(site.ebay.challenge(field("Endpoint:"), field("Verification token:")).await);
    site.until_status("broker_up", true).await;
    site.run("doctor")
        .await
        .ends(0, &["answers with the right hash", "reaches the gateway", "Nothing failed"]);
    add_seller(&site, "a_seller").await;
    site.run("subscriptions apply --yes")
        .await
        .ends(0, &["done", SALE, "AUTHORIZATION_REVOCATION"]);
    site.run("doctor")
        .await
        .ends(0, &["eBay sends SOAP to", "/ebay/notify/***", "the destination is enabled"]);

    let told = site.ebay.sell("a_seller", "first_buyer").await;
    assert_eq!(queue.event().await["subject"], format!("30-14567-{told}"));
    let lost = site.ebay.sell_silently("a_seller", "second_buyer");
    assert_eq!(site.rows("reconcile").await[0]["published"], 1);
    assert_eq!(site.rows("reconcile").await[0]["published"], 0);
    let event = queue.event().await;
    assert_eq!(
        (text(&event["type"]), text(&event["subject"])),
        ("ebay.order.created", &*format!("30-14567-{lost}"))
    );
    assert_eq!(
        (&event["data"]["origin"]["protocol"], &event["data"]["origin"]["verified_by"]),
        (&json!("poll"), &json!("api"))
    );
    assert_eq!(site.rows("events list").await.len(), 2);
    assert_eq!(site.rows("usage").await[0]["delivered"], 1);
    assert_eq!(site.status().await["refused"], 0);
}

#[tokio::test]
async fn init_overwrites_nothing_and_token_only_when_told() {
    let site = Site::bare();
    site.run("init").await.ends(2, &["--url"]);
    site.run("init --url https://example.com --environment moon").await.ends(2, &["environment"]);
    assert!(!site.path(".env").exists());
    site.write(".env", "# shared\r\nEBAY_CLIENT_ID=mine\r\nEBAY_WEBHOOK_TOKEN=\r\n");
    let first = site.run("init --url https://example.com/ --app-id other").await;
    assert_says(&first.err, &["stays", "Still to fill in there: EBAY_DEV_ID, EBAY_CLIENT_SECRET"]);
    assert_says(&first.out, &["https://example.com/ebay/marketplace/deletion/"]);
    let files = || [site.read(".env"), site.read("config.toml")];
    let before = files();
    assert!(
        before[0].starts_with("# shared\r\nEBAY_CLIENT_ID=mine\r\nEBAY_WEBHOOK_TOKEN=")
            && !before[0].contains("TOKEN=\r")
    );
    assert_eq!(site.path(".env").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(site.run("init --url https://example.org").await.ok(), first.out);
    let token = site.run("token").await.ok();
    assert!((32..=80).contains(&token.trim().len()));
    assert_eq!(files(), before);
    let written = site.run("token --write").await.ok();
    assert_ne!(written, token);
    assert_says(&site.run("init").await.ok(), &[written.trim()]);
}

#[tokio::test]
async fn sellers_are_added_in_three_ways_and_their_tokens_never_shown() {
    let site = Site::new();
    consent(&site, "one", |url| url.replace("state=", "state=x")).await.ends(1, &["`state`"]);
    consent(&site, "one", |url| url.replace("code=", "code=x"))
        .await
        .ends(1, &["rejects the code"]);
    add_seller(&site, "one").await;
    let refresh = site.ebay.world().oauth.refresh.keys().next().unwrap().clone();
    site.feed("sellers add again --refresh-token -", format!("\u{feff}{refresh}\r\n"))
        .await
        .ends(0, &["who is one"]);
    site.ebay.world().oauth.auth_n_auth.insert("Ag<&5ecret".into(), "two".into());
    site.feed("sellers add two --token -", "Ag<&5ecret\n").await.ends(0, &["who is two"]);
    site.feed("sellers add three --token -", "wrong5ecret")
        .await
        .ends(1, &["eBay rejects this token"]);
    site.run("sellers add three --token 5ecret").await.ends(2, &["stdin"]);
    let rows = site.rows("sellers list").await;
    assert_eq!(column(&rows, "/token"), ["oauth", "oauth", "auth_n_auth"]);
    assert!(!json!(rows).to_string().contains("v^1"));
    site.run("sellers remove TWO").await.ends(0, &["Removed"]);
    assert!(!site.store_has(SECRET).await);
}

#[tokio::test]
async fn a_token_goes_when_ebay_rejects_it_or_the_account_is_deleted() {
    let site = Site::serving().await;
    for name in ["a_seller", "leaver"] {
        add_seller(&site, name).await;
    }
    let names = async || column(&site.rows("sellers list").await, "/name").join(" ");
    // A revocation alone may be another application's.
    site.notify("AUTHORIZATION_REVOCATION").await;
    until("the check", async || site.ebay.calls("GetUser") == 3).await;
    site.send(&deletion("leaver")).await;
    until("the erasure", async || names().await == "a_seller").await;
    consent(&site, "leaver", str::to_owned).await.ends(1, &["erased"]);
    site.ebay.world().oauth.revoke("a_seller");
    site.notify("TokenRevocation").await;
    until("the removal", async || names().await.is_empty() && !site.store_has("v^1.1").await).await;
}

#[tokio::test]
async fn apply_is_idle_the_second_time_and_removes_only_with_prune() {
    let site = Site::serving().await;
    let topics = "topics = ['AUTHORIZATION_REVOCATION', 'order_confirmation']\n";
    wish(
        &site,
        &format!(
            "events = ['ItemSold', 'EBPClosedCase']\n{topics}delivery_urls = {{ mail = 'mailto:in@example.com', b = 'https://example.org/ebay/notify?a=1&b=<' }}\n\
         sellers.two = {{ events = ['ItemListed'], topics = [], deliver_to = ['mail', 'b'], external_user_data = 'R&D <2>' }}"
        ),
    );
    site.run("subscriptions plan").await.ends(1, &["baygate sellers add"]);
    for name in ["one", "two"] {
        add_seller(&site, name).await;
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
    wish(
        &site,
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
    wish(&site, "events = ['ItemSold']\ntopics = ['AUTHORIZATION_REVOCATION']");
    add_seller(&site, "one").await;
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
        .ends(1, &["nearest is `ORDER_CONFIRMATION`"]);
    site.set("app.subscriptions.topics", "NEW_MESSAGE")
        .run("subscriptions apply --yes")
        .await
        .ends(1, &["195011", "give consent again"]);
}

#[tokio::test]
async fn a_new_url_token_reaches_ebay_though_the_first_seller_fails_and_no_url_is_set() {
    let mut site = Site::new();
    for name in ["one", "two"] {
        add_seller(&site, name).await;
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
