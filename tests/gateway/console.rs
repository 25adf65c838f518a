//! The admin listener: the console in a browser, its guards, and the metrics.

use std::fs::File;

use tokio::process::Command;

use crate::harness::*;

const SCRIPT: &str = "<script>document.title='owned'</script><img src=x>";

#[tokio::test]
async fn an_operator_searches_opens_and_replays_by_keyboard() {
    let mut site = Site::new();
    let mut queue = site.queue("#").await;
    site.start().await;
    let browser = Browser::start().await;
    browser.open(&site.admin("/")).await;
    browser.until_shown("No event yet").await;
    let id = site
        .send(&draft(SALE).with("@ID@", 7).with("Enamel mug", SCRIPT.replace('<', "&lt;")))
        .await;
    for _ in 0..55 {
        site.notify("ItemSold").await;
    }
    site.until_status("backlog", 0).await;
    browser.submit("input[name=q]", "30-14567-7").await;
    assert_says(&browser.text_of("main").await, &[SCRIPT, "may have only a part of the order"]);
    browser.press("ebay.order.created").await;
    browser.until_shown(SCRIPT).await;
    assert_eq!(
        browser.eval("[document.title, document.querySelectorAll('script, img').length]").await,
        json!(["ebay.order.created · baygate", 0])
    );
    browser.keys("main button", ENTER).await;
    browser.until_shown("Queued again").await;
    for _ in 0..56 {
        queue.delivery().await;
    }
    let replay = queue.delivery().await.properties;
    assert_eq!(replay.message_id().as_ref().unwrap().as_str(), id);
    assert!(replay.headers().as_ref().unwrap().contains_key("x-baygate-replay"));

    browser.open(&site.admin("/events?type=ebay.listing.%23")).await;
    browser.keys("a[rel=next]", ENTER).await;
    until("the second page", async || {
        browser.eval("document.querySelectorAll('tbody tr').length").await == 5
    })
    .await;

    browser.press("Replay all").await;
    browser.press("Replay 55 events").await;
    browser.until_shown("Queued 55 again").await;
    for _ in 0..55 {
        assert_eq!(queue.event().await["type"], "ebay.listing.sold");
    }
    site.run("erase a_buyer --yes").await.ok();
    browser.open(&site.admin("/erasures")).await;
    browser.until_shown("1 erased, 0 redacted").await;

    site.post_to(
        &site.sign(&draft(SALE).with_user("a_buyer", "next_buyer")),
        &site.url("/ebay/notify/older"),
    )
    .await;
    site.set("app.platform.previous_url_token", "older").restart().await;
    browser.open(&site.admin("/refused")).await;
    browser.keys("main button", ENTER).await;
    browser.until_shown("1 notification accepted").await;
    assert_eq!(queue.event().await["type"], "ebay.order.created");
}

#[tokio::test]
async fn every_page_of_the_demo_fits_a_phone_and_follows_the_colour_scheme() {
    let mut site = Site::bare();
    let mut demo = site.command(&[], "demo --keep");
    let [out, log] = ["events", "log"].map(|name| File::create(site.path(name)).unwrap());
    site.gateway =
        Some(demo.env("TMPDIR", site.dir.path()).stdout(out).stderr(log).spawn().unwrap());
    site.until_logged("Ctrl-C").await;
    let log = site.read("log");
    let after = |mark| log.split(mark).nth(1).unwrap().lines().next().unwrap();
    site.environment.clear();
    let rows =
        async |command| site.rows(&format!("{command} --config {}", after("--config "))).await;
    let event =
        format!("events/{}", text(&rows("events list --type ebay.order.confirmed").await[0]["id"]));
    let refusal =
        format!("refused/{}", rows("refused list --reason soap_signature_wrong").await[0]["id"]);
    let browser = Browser::start().await;
    let pages = [
        ("overview", ""),
        ("events", "events"),
        ("event", &event),
        ("refused", "refused"),
        ("refusal", &refusal),
        ("setup", "setup"),
        ("sellers", "sellers"),
        ("erasures", "erasures"),
        ("orders", "orders"),
    ];
    for (name, page) in pages {
        browser.open(&format!("{}{page}", after("Console: "))).await;
        assert_ne!(browser.text_of("h1").await, "Not found", "{page}");
        assert_eq!(browser.text_of(".warning").await, "");
        browser.check_looks(&format!("demo-{name}")).await;
    }
    site.stop().await;
}

#[tokio::test]
async fn the_listener_checks_host_origin_and_password_but_not_for_probes() {
    let mut site = Site::new();
    site.set("admin.password", "pass5ecret")
        .set("admin.hosts", "console.example.com")
        .start()
        .await;
    let id = site.notify(SALE).await;
    site.post(&site.ebay.signer.forger().sign(&draft(SALE))).await;
    site.events().await;
    let replay = format!("/events/{id}/replay");
    let ask = async |method: &str, path: &str, password: &str, header: (&str, &str)| {
        let request =
            client().request(method.parse().unwrap(), site.admin(path)).header(header.0, header.1);
        let request =
            if password.is_empty() { request } else { request.basic_auth("any", Some(password)) };
        request.send().await.unwrap()
    };
    let (plain, right) = (("accept", "*/*"), "pass5ecret");
    let cases = [
        ("GET", "/readyz", "", ("host", "rebound.example.com"), 200),
        ("GET", "/", "", plain, 401),
        ("GET", "/metrics", "wrong", plain, 401),
        ("GET", "/", right, ("host", "rebound.example.com"), 403),
        ("GET", "/", right, ("host", "console.example.com"), 200),
        ("GET", &replay, right, plain, 404),
        ("POST", &replay, right, ("origin", "https://example.org"), 403),
        ("POST", &replay, right, ("origin", "null"), 403),
        ("POST", &replay, right, ("origin", &site.url("")), 403),
        ("GET", "/events?since=never", right, plain, 400),
    ];
    let withdraw = format!("/orders/1/shipments/{id}/withdraw");
    let buttons = [
        "/events/replay",
        "/recovered",
        "/destinations/shop/resume",
        "/destinations/shop/discard",
        "/refused/discard",
        "/refused/retry",
        &withdraw,
    ];
    let foreign = buttons.map(|path| ("POST", path, right, ("origin", "https://example.org"), 403));
    for (method, path, password, header, status) in cases.into_iter().chain(foreign) {
        assert_eq!(
            ask(method, path, password, header).await.status(),
            status,
            "{method} {path} {header:?}"
        );
    }
    assert_eq!(site.events().await.len(), 1);
    for path in [
        "/",
        "/setup",
        "/refused/2",
        "/metrics",
        &format!("/events/{id}"),
        "/events?q=%22%3E%3Cscript%3E",
    ] {
        let answer = ask("GET", path, right, plain).await.error_for_status().unwrap();
        assert_says(
            answer.headers()["content-security-policy"].to_str().unwrap(),
            &["default-src 'none'"],
        );
        let page = answer.text().await.unwrap();
        assert!(!page.contains(SECRET) && !page.contains("<script"), "{page}");
    }
}

#[tokio::test]
async fn the_metrics_count_and_promtool_accepts_them_and_the_rules() {
    need("promtool");
    let site = Site::serving().await;
    let sale = site.sign(&draft(SALE));
    for notice in
        [&sale, &sale, &site.sign(&draft(DELETION)), &site.ebay.signer.forger().sign(&draft(SALE))]
    {
        site.post(notice).await;
    }
    site.events().await;
    let expected = [
        (r#"notifications_total{protocol="platform",outcome="stored"}"#, 1),
        (r#"notifications_total{protocol="platform",outcome="duplicate"}"#, 1),
        (r#"notifications_total{protocol="commerce",outcome="refused"}"#, 0),
        (r#"refusals_total{reason="soap_signature_wrong"}"#, 1),
        (r#"key_lookups_total{outcome="found"}"#, 1),
        ("answer_seconds_count", 4),
        ("erasures_total", 1),
        ("broker_up", 1),
        ("backlog", 0),
    ];
    for (series, value) in expected {
        assert_eq!(site.metric(&format!("baygate_{series}")).await, f64::from(value), "{series}");
    }
    let metrics = client().get(site.admin("/metrics")).send().await.unwrap().text().await.unwrap();
    site.write("metrics", &metrics);
    tool(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(site.path("metrics")).unwrap()),
    )
    .await;
    tool(
        Command::new("promtool")
            .args(["test", "rules"])
            .arg(repository("packaging/alerts.test.yml")),
    )
    .await;
    let rules = std::fs::read_to_string(repository("packaging/alerts.yml")).unwrap();
    for name in rules
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|it| it.starts_with("baygate_"))
    {
        assert_says(&metrics, &[name]);
    }
}

#[tokio::test]
async fn every_page_says_so_when_it_has_nothing_to_show() {
    let (mut site, browser) = (Site::new(), Browser::start().await);
    site.set("store.audit_retention", "90d").start().await;
    for (page, words) in [
        ("", "Nothing has arrived"),
        ("events", "No event yet"),
        ("events/replay", "Nothing to replay"),
        ("orders", "No stored event is about an order"),
        ("stock", "There is no such entry"),
        ("sellers", "No seller is connected"),
        ("refused", "Nothing is refused"),
        ("erasures", "is kept for 90 days"),
        ("nowhere", "There is no such page"),
    ] {
        browser.open(&site.admin(&format!("/{page}"))).await;
        assert_says(&browser.text_of("main").await, &[words]);
        browser.check_looks(&format!("empty-{}", page.replace('/', "-"))).await;
    }
}

#[tokio::test]
async fn replay_shows_its_count_acts_on_what_it_has_shown_and_sends_once() {
    let (mut site, browser) = (Site::new(), Browser::start().await);
    let shop = site.webhook("shop").await;
    site.start().await;
    let sale = site.send(&draft(SALE).with("@ID@", 7)).await;
    for _ in 0..5 {
        site.notify("ItemSold").await;
    }
    let replays = async || {
        site.until_status("backlog", 0).await;
        let posts =
            shop.taken().into_iter().filter(|it| it.headers.contains_key("x-baygate-replay"));
        Vec::from_iter(posts.map(|it| it.id().to_owned()))
    };
    assert!(replays().await.is_empty());

    // The id is typed, and not searched for.
    browser.open(&site.admin("/events")).await;
    browser.keys("main [name=q]", "30-14567-7").await;
    browser.press("Replay all").await;
    assert_eq!(browser.text_of("h1").await, "Replay 1 event?");
    browser.check_looks("replay").await;
    let action = text(&browser.eval("document.querySelector('main form').action").await).to_owned();
    let twice = "[0, 20].map(wait => setTimeout(() => document.querySelector('main button').click(), wait))";
    browser.eval(twice).await;
    until("the answer", async || !browser.text_of("[role=status]").await.is_empty()).await;
    until("the replay", async || !replays().await.is_empty()).await;
    let again = client().post(action).send().await.unwrap();
    assert_says(again.headers()["location"].to_str().unwrap(), &["done=repeated"]);
    assert_eq!(replays().await, [&*sale]);

    browser.open(&site.admin("/events?since=1h")).await;
    browser.press("Replay all").await;
    assert_eq!(browser.eval("document.querySelectorAll('tbody tr').length").await, 6);
    let unseen = site.notify("ItemSold").await;
    shop.until_taken(&[&unseen]).await;
    site.until_status("backlog", 0).await;
    browser.press("Replay 6 events").await;
    assert_says(&browser.text_of("[role=status]").await, &["Queued 6 again"]);
    assert!(replays().await.len() == 7 && !replays().await.contains(&unseen));
}
