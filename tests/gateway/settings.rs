//! Where settings come from, and what is said of wrong ones.

use crate::harness::*;

#[tokio::test]
async fn a_wrong_setting_stops_the_start_with_its_key_and_the_cure() {
    let cases: [(&str, &str, &[&str]); 11] = [
        ("app.subscriptions.events", "ebay.order.created", &["FixedPriceTransaction in `events`"]),
        ("app.subscriptions.topics", "ebay.order.confirmed", &["ORDER_CONFIRMATION in `topics`"]),
        ("admin.hosts", "console.example.com", &["admin.password"]),
        (
            "app.commerce.verification_token",
            "short-5ecret",
            &["commerce.verification_token", "32 to 80", "baygate token"],
        ),
        ("app.commerce.path", "/ebay/notify/", &["commerce.path", "platform.path", "its own path"]),
        ("app.environment", "staging", &["environment", "production, sandbox"]),
        ("app.api_url", "http://example.com", &["api_url", "https"]),
        ("app.subscriptions.events", "ItemSolt", &["the nearest known one is `ItemSold`"]),
        ("admin.listen", "0.0.0.0:0", &["admin.password", "loopback"]),
        ("store.retention", "7", &["store.retention", "unit"]),
        ("amqp.urls", "rabbit://user:5ecret@host", &["amqp.urls", "amqp://"]),
    ];
    for (key, value, words) in cases {
        Site::new().set(key, value).run("serve").await.ends(2, words);
    }
    let mut site = Site::new();
    let taken = site.ebay.url.authority().to_owned();
    // The systemd unit restarts the gateway after any status but 2.
    site.set("server.listen", &taken)
        .run("serve")
        .await
        .ends(1, &["server.listen", &taken, "another address"]);
    site.write("config.toml", site.read("config.toml").replace("cert_id", "cert_di"));
    site.run("serve").await.ends(
        2,
        &["line 5", "cert_di", "nearest known one is `apps.default.cert_id`", "EBAY_CLIENT_SECRET"],
    );
    site.write("config.toml", "cert_id = \"5ecret");
    site.run("serve").await.ends(2, &["line 1", "not TOML"]);
    site.run("serve --config none.toml").await.ends(2, &["cannot read none.toml"]);
    Site::bare().run("serve").await.ends(2, &["baygate init"]);
}

#[tokio::test]
async fn the_environment_wins_over_dotenv_and_that_over_the_file() {
    let mut site = Site::new();
    site.write(
        "config.toml",
        site.read("config.toml").replace(CERT_ID, "from-file").replace(DEV_ID, "from-file"),
    );
    site.write(".env", format!("EBAY_CLIENT_SECRET={CERT_ID}\nEBAY_DEV_ID=from-dotenv\n"));
    site.environment.insert("EBAY_DEV_ID".into(), DEV_ID.into());
    site.start().await;
    site.notify(SALE).await;
}

#[tokio::test]
async fn on_sqlite_the_reference_loads_as_it_is_and_with_every_line_in_force() {
    let (site, reference) =
        (Site::bare(), std::fs::read_to_string(repository("config.toml")).unwrap());
    site.write("config.toml", &reference);
    site.run("status").await.ends(1, &["there is no store"]);
    // Settings are written `#key`, and words `# words`. Some exclude each other.
    let lines = reference
        .lines()
        .map(|line| line.strip_prefix('#').filter(|it| !it.starts_with(' ')).unwrap_or(line));
    let without = |starts: &[&str]| {
        Vec::from_iter(lines.clone().filter(|line| !starts.iter().any(|it| line.starts_with(it))))
            .join("\n")
    };
    site.write(
        "config.toml",
        without(&["acme_domains", "url = \"postgres:", "schema", "ca = \"/etc/baygate/postgres"]),
    );
    site.run("status").await.ends(1, &["there is no store"]);
    let on_postgres = without(&["acme_domains", "max_size", "ca = \"/etc/baygate/postgres"]);
    site.write(
        "config.toml",
        on_postgres.replace("db.internal", &format!("127.0.0.1:{}", free_port())),
    );
    site.run("status").await.ends(1, &["PostgreSQL at 127.0.0.1"]);
}

#[tokio::test]
async fn during_a_rotation_the_old_and_the_new_secret_both_work() {
    let mut site = Site::new();
    site.set("app.cert_id", "new-cert").set("app.previous_cert_id", CERT_ID);
    site.set("app.platform.url_token", "new-token")
        .set("app.platform.previous_url_token", URL_TOKEN)
        .start()
        .await;
    site.notify(SALE).await;
    site.notify(DELETION).await;
    site.run("simulate ItemSold").await.ends(0, &["200"]);
}

#[tokio::test]
async fn on_sqlite_a_dotenv_beside_the_settings_is_read_where_the_working_directory_has_none() {
    let (mut gateway, cron) = (Site::new(), Site::bare());
    gateway.write("config.toml", gateway.read("config.toml").replace("cert_id", "# "));
    gateway
        .write(".env", format!("export\tEBAY_CLIENT_SECRET={CERT_ID}\nBAYGATE_STORE__DIR=state\n"));
    gateway.start().await;
    let status = format!("status --config {}", gateway.path("config.toml").display());
    gateway.until_status("broker_up", true).await;
    cron.run(&status).await.ends(0, &["All is well"]);
    cron.write(".env", "");
    cron.run(&status).await.ends(2, &["EBAY_CLIENT_SECRET"]);
}

#[tokio::test]
async fn a_variable_that_is_nearly_a_setting_gets_a_warning() {
    let mut site = Site::serving().await;
    site.write(".env", "ebay_webhook_token=5ecret\nEBAY_APP_NAME=shop\n");
    for name in ["BAYGATE_STORE_DIR", "baygate_log__level", "BAYGATE_PORT", "BAYGATE_SERVICE_HOST"]
    {
        site.environment.insert(name.into(), "x".into());
    }
    let ran = site.run("events list").await;
    ran.ends(
        0,
        &[
            "spell it BAYGATE_STORE__DIR",
            "spell it BAYGATE_LOG__LEVEL",
            "line 1, ebay_webhook_token",
            "spell it EBAY_WEBHOOK_TOKEN",
        ],
    );
    assert_eq!(ran.err.matches("warning").count(), 3, "{ran:?}");
}
