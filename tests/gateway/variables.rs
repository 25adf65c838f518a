//! A host with no files and one port: `config --env`, the metrics in the API, and `console`.

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::harness::*;

#[tokio::test]
async fn a_gateway_with_only_the_printed_variables_has_the_same_settings() {
    let (site, mut shop) = (Site::new(), Receiver::stopped());
    shop.start().await;
    site.write("cert", format!("{CERT_ID}\n"));
    let app = site
        .read("config.toml")
        .replace("apps.default", "apps.My-Shop")
        .replace(&format!(r#"cert_id = "{CERT_ID}""#), r#"cert_id_file = "cert""#);
    let rest = format!(
        "[apps.My-Shop.orders]\n[apps.My-Shop.subscriptions]\ntopics = ['ORDER_CONFIRMATION', 'LISTING']\nalert_email = 'a@example.com'\n\
         [store]\nretention = '7d'\naudit_retention = '90d'\n[[webhooks]]\nname = 'shop'\nurl = 'http://127.0.0.1:{}/?a=b&c=$d'\nsecret = '{}'\n",
        shop.port, WEBHOOK_SECRETS[0]
    );
    site.write("config.toml", app + &rest);
    site.write(
        ".env",
        format!(
            "BAYGATE_ADMIN__API_TOKEN={API_TOKEN}\nBAYGATE_ADMIN__PASSWORD=\"it's a #5ecret\"\n"
        ),
    );

    let public = site.run("config --env").await;
    public.ends(0, &["BAYGATE_STORE__AUDIT_RETENTION=90d", "only with --secrets", "CERT_ID"]);
    assert!(!public.out.contains("STORE__RETENTION") && !public.out.contains(WEBHOOK_SECRETS[0]));
    let all = site.run("config --env --secrets").await.ok();

    // A shell reads the lines, in a folder that has no settings.
    let mut host = Site::bare();
    (host.ebay, host.port, host.admin_port) = (site.ebay.clone(), site.port, site.admin_port);
    host.environment.clear();
    host.write("lines", &all);
    let shell = ["sh", "-c", r#"set -a; . ./lines; exec "$0" "$@""#];
    let again = host.command(&shell, "config --env --secrets").spawn().unwrap();
    assert_eq!(Ran::of(again).await.ok(), all);
    host.start_in(&shell).await;
    host.write(".env", &all);
    host.add_seller("a_seller").await;
    host.sell(|_, _| ()).await;
    let paid = || shop.taken().iter().map(Post::event).find(|it| it["type"] == PAID);
    until("the order", async || paid().is_some()).await;
    assert_eq!(paid().unwrap()["source"], "/ebay/sandbox/My-Shop");
    let console = client().get(host.admin("/")).basic_auth("admin", Some("it's a #5ecret"));
    assert_eq!(console.send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn the_one_public_port_has_the_metrics_and_a_console_runs_elsewhere() {
    let mut site = Site::new();
    let token = "t".repeat(32);
    site.set("admin.public_api", true).set("admin.api_token", &token).start().await;
    let sale = site.notify(SALE).await;
    site.events().await;
    let metrics = || client().get(site.url("/api/v1/metrics"));
    assert_eq!(metrics().send().await.unwrap().status(), 401);
    let all = metrics().bearer_auth(token).send().await.unwrap().text().await.unwrap();
    assert_says(&all, &[r#"baygate_notifications_total{protocol="platform",outcome="stored"} 1"#]);

    let mut console = site.command(&[], "console --json").spawn().unwrap();
    let mut line = String::new();
    BufReader::new(console.stdout.as_mut().unwrap()).read_line(&mut line).await.unwrap();
    let url = text(&json_lines(&line)[0]["url"]).to_owned();
    assert!(url.starts_with("http://127.0.0.1:") && url != site.admin("/"));
    let browser = Browser::start().await;
    browser.open(&format!("{url}events/{sale}")).await;
    browser.press("Replay").await;
    until("the replay", async || site.read("events").matches(&sale).count() == 2).await;
    for path in ["api/v1/events", &format!("ebay/notify/{URL_TOKEN}")] {
        assert_eq!(client().get(format!("{url}{path}")).send().await.unwrap().status(), 404);
    }
    assert_eq!(site.status().await["gateways"].as_array().map_or(1, Vec::len), 1);
}
