//! From a keyset to flowing events: `init` and `token`.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use crate::harness::*;

/// This follows the README, with a keyset on which nothing was ever set.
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
    site.set("app.exchange", exchange).set("reconcile.lag", "0s");
    let manual = fs::read_to_string(repository("docs/setup.md")).unwrap();
    let step = manual.split("\n## ").find(|section| section.contains("Bind a queue")).unwrap();
    let mut queue = site.queue("nothing").await;
    for pattern in step.split('`').filter(|word| word.starts_with("ebay.")) {
        queue.bind(pattern).await;
    }
    site.start().await;
    let field = |name| pasted.split(name).nth(1).unwrap().split_whitespace().next().unwrap();
    assert!(site.ebay.challenge(field("Endpoint:"), field("Verification token:")).await);
    site.until_status("broker_up", true).await;
    let doctor = async |said: &[&str], is_applied: bool| {
        let ran = site.run("doctor").await;
        ran.ends(0, said);
        // Only the test's URL is wrong, and `doctor` cannot see a binding before a deletion has come.
        let mut warnings = ran.out.lines().filter(|line| line.starts_with("warn"));
        assert!(
            warnings.all(|it| it.contains(" the URL ") && !it.contains("token")
                || it.contains("no queue is known")
                || !is_applied && (it.contains("applied") || it.contains("no seller"))),
            "{}",
            ran.out
        );
    };
    doctor(&["answers with the right hash", "reaches the gateway", "Nothing failed"], false).await;
    site.add_seller("a_seller").await;
    site.run("subscriptions apply --yes")
        .await
        .ends(0, &["done", CONFIRMATION, "AUTHORIZATION_REVOCATION"]);
    doctor(&["eBay sends SOAP to", "/ebay/notify/***", "the destination is enabled"], true).await;

    let told = site
        .ebay
        .about_order(site.ebay.place_order("a_seller", "first_buyer"), CONFIRMATION)
        .unwrap();
    assert_eq!(site.post_to(&site.sign(&told), field("Endpoint:")).await, "200 stored");
    assert_eq!(queue.event().await["type"], "ebay.order.confirmed");
    assert_eq!(queue.event().await["type"], PAID);
    let lost = site.ebay.place_order("a_seller", "second_buyer");
    assert_eq!(site.rows("reconcile").await[0]["published"], 1);
    assert_eq!(site.rows("reconcile").await[0]["published"], 0);
    let event = queue.event().await;
    assert_eq!((text(&event["type"]), text(&event["subject"])), (PAID, &*order_id(lost)));
    assert_eq!(
        (&event["data"]["origin"]["protocol"], &event["data"]["origin"]["verified_by"]),
        (&json!("poll"), &json!("api"))
    );
    assert_eq!(site.rows("events list --type ebay.order.#").await.len(), 3);
    site.run("subscriptions test").await.ok();
    assert_eq!(site.post_to(&site.sign(&draft(DELETION)), field("Endpoint:")).await, "200 stored");
    site.until_status("backlog", 0).await;
    // One test for each of the five JSON subscriptions, and the deletion.
    assert_eq!(site.rows("events list --state delivered").await.len(), 3 + 5 + 1);
    site.run("status").await.ends(0, &["All is well"]);
    site.run("call a_seller GET /sell/inventory/v1/inventory_item").await.ok();
    let calls = fs::read_to_string(repository("docs/calls.md")).unwrap();
    let shown = calls.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let [shown, written] =
        [shown, &site.read("config.toml")].map(|it| it.parse::<toml::Table>().unwrap());
    assert_eq!(shown["apps"]["default"]["calls"], written["apps"]["default"]["calls"]);

    // A host that got only the file with the secrets.
    site.set("app.api_url", api);
    fs::remove_file(site.path("config.toml")).unwrap();
    site.run("status").await.ends(0, &["1 seller of `default` (sandbox)"]);
    site.set("app.environment", "sandbox");
    for command in ["status", "doctor"] {
        let said = site.run(command).await.out;
        assert_says(
            &said,
            &["no subscription and no polling for default/a_seller", "config --env"],
        );
        assert!(!said.contains("All is well"), "{said}");
    }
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
    let again = site.run("init --url https://example.org").await;
    assert_says(
        &again.err,
        &["--url is not applied", "EBAY_MARKETPLACE_DELETION_ENDPOINT", "config.toml line"],
    );
    assert_eq!(again.ok(), first.out);
    let token = site.run("token").await.ok();
    assert!((32..=80).contains(&token.trim().len()));
    assert_eq!(files(), before);
    let written = site.run("token --write").await.ok();
    assert_ne!(written, token);
    assert_says(&site.run("init").await.ok(), &[written.trim()]);
}

#[tokio::test]
async fn a_new_dotenv_is_private_and_an_existing_one_keeps_its_owner_and_mode() {
    let site = Site::bare();
    let rights = || {
        let file = site.path(".env").metadata().unwrap();
        (file.uid(), file.gid(), file.mode() & 0o777)
    };
    site.run("token --write").await.ok();
    assert_eq!(rights().2, 0o600);
    fs::set_permissions(site.path(".env"), fs::Permissions::from_mode(0o640)).unwrap();
    if rights().0 == 0 {
        std::os::unix::fs::chown(site.path(".env"), Some(1234), Some(33)).unwrap();
    }
    let before = rights();
    for command in ["init --url https://example.com", "token --write"] {
        site.run(command).await.ok();
        assert_eq!(rights(), before, "{command}");
    }
}

#[tokio::test]
async fn init_adds_subscriptions_to_the_settings_of_the_debian_package() {
    let site = Site::bare();
    let reference = fs::read_to_string(repository("config.toml")).unwrap();
    site.write("config.toml", &reference);
    let (url, api) = (site.url(""), &site.ebay.url);
    let keyset =
        format!("--app-id {APP_ID} --dev-id {DEV_ID} --cert-id {CERT_ID} --redirect-uri Ru");
    site.run(&format!("init --url {url} --api-url {api} --alert-email a@example.com {keyset}"))
        .await
        .ok();
    assert!(site.read("config.toml").starts_with(&reference));
    site.add_seller("a_seller").await;
    site.run("subscriptions plan").await.ends(0, &["subscribe to ORDER_CONFIRMATION"]);
    assert!(!site.read(".env").contains(CONFIRMATION));
}
