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
    browser.keys("input[name=q]", format!("30-14567-7{ENTER}")).await;
    browser.until_shown("ebay.order.created").await;
    assert_eq!(browser.eval("document.querySelectorAll('tbody tr').length").await, 1);
    browser.keys("tbody a", ENTER).await;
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

    browser.keys("summary", ENTER).await;
    browser.keys("details button", ENTER).await;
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

/// With `SCREENSHOTS=<folder>` it also saves what it sees.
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
    let mut backgrounds = Vec::new();
    for (width, scheme) in [(1200, "light"), (375, "dark")] {
        browser.emulate(width, scheme).await;
        for (n, page) in [
            "",
            "events",
            &event,
            "refused",
            &refusal,
            "setup",
            "sellers",
            "erasures",
            "events?q=none",
        ]
        .iter()
        .enumerate()
        {
            browser.open(&format!("{}{page}", after("Console: "))).await;
            assert_eq!(browser.eval("document.documentElement.scrollWidth").await, width, "{page}");
            assert_ne!(
                browser.eval("document.querySelector('h1').innerText").await,
                "Not found",
                "{page}"
            );
            if let Ok(dir) = std::env::var("SCREENSHOTS") {
                std::fs::write(format!("{dir}/{width}-{n}.png"), browser.screenshot().await)
                    .unwrap();
            }
        }
        backgrounds.push(browser.eval("getComputedStyle(document.body).backgroundColor").await);
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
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
    for (method, path, password, header, status) in cases {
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
