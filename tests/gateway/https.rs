//! HTTPS without a proxy.

use std::fs;

use crate::harness::*;

async fn takes(site: &Site, client: &reqwest::Client) -> bool {
    let url = format!("https://localhost:{}/ebay/notify/{URL_TOKEN}", site.port);
    site.sign(&draft(SALE)).post(client, &url).await.is_ok_and(|(status, _)| status == 200)
}

#[tokio::test]
async fn certificate_files_are_reloaded_when_they_change() {
    let mut site = Site::new();
    site.set("server.tls.certificate", "chain.pem").set("server.tls.key", "key.pem");
    site.run("serve").await.ends(2, &["server.tls.certificate"]);
    make_certificates(site.dir.path());
    site.start().await;
    let old = client_trusting(site.read("root.pem").as_bytes());
    site.write("key.pem", "half written");
    site.until_logged("keeping the old certificate").await;
    assert!(takes(&site, &old).await);
    make_certificates(site.dir.path());
    let new = client_trusting(site.read("root.pem").as_bytes());
    until("the new certificate", async || takes(&site, &new).await).await;
    assert!(!takes(&site, &old).await);
}

#[tokio::test]
async fn on_sqlite_acme_gets_a_certificate_from_pebble_and_keeps_it() {
    need("pebble");
    let (mut site, port, management, dns) = (Site::new(), free_port(), free_port(), free_port());
    make_certificates(site.dir.path());
    let settings = json!({"pebble": {
        "listenAddress": format!("127.0.0.1:{port}"), "managementListenAddress": format!("127.0.0.1:{management}"),
        "certificate": "chain.pem", "privateKey": "key.pem", "httpPort": free_port(), "tlsPort": site.port,
    }});
    site.write("pebble.json", settings.to_string());
    let [mut names, mut pebble] = ["pebble-challtestsrv", "pebble"].map(Daemon::command);
    let (dns, unused) = (format!("127.0.0.1:{dns}"), format!("127.0.0.1:{}", free_port()));
    names.args([
        "-dns01",
        &dns,
        "-management",
        &unused,
        "-http01=",
        "-https01=",
        "-tlsalpn01=",
        "-defaultIPv6=",
    ]);
    pebble.args(["-config", "pebble.json", "-dnsserver", &dns]).current_dir(&site.dir);
    pebble.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]);
    let daemons = [names, pebble].map(|mut it| Daemon::start(&mut it, &site.path("pebble.log")));
    until("pebble; run scripts/test", async || listens(management).await && listens(port).await)
        .await;
    let root = client_trusting(&fs::read(site.path("root.pem")).unwrap())
        .get(format!("https://localhost:{management}/roots/0"));
    let client = client_trusting(&root.send().await.unwrap().bytes().await.unwrap());

    site.set("server.tls.acme_domains", "localhost").set("server.tls.acme_ca", "root.pem");
    site.set("server.tls.acme_directory", format!("https://localhost:{port}/dir")).start().await;
    until("a certificate", async || takes(&site, &client).await).await;
    site.until_logged("CertCacheStore").await;
    drop(daemons);
    site.restart().await;
    until("the kept certificate", async || takes(&site, &client).await).await;
}
