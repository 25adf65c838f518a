//! One gateway on PostgreSQL: setting it up, and moving a store there. `cluster` has several.

use tokio::process::Command;

use crate::harness::*;

fn site_on(url: impl ToString) -> Site {
    let mut site = Site::new();
    site.store_in(url);
    site
}

#[tokio::test]
async fn what_is_wrong_with_the_url_the_password_or_the_rights_is_named_and_no_secret_is() {
    let postgres = Postgres::running(&["fsync=off"]).await;
    postgres.sql("CREATE DATABASE foreign_one").await;
    let url = postgres.url();
    for (url, code, cause) in [
        (url.replace("postgres:", "mysql:"), 2, "must be like postgres://"),
        (url.replace("pg-", "p@g/"), 2, "percent-encoded"),
        (url.replace("pg-", "p?g="), 2, "percent-encoded"),
        (format!("{url}?sslmod=require"), 2, "sslmod"),
        (url.replace("pg-", "wrong-"), 1, "password authentication failed"),
        (url.replace(":pg-5ecret", ""), 1, "put the password into"),
        (url.replace("shop", "shap"), 1, "create the database"),
        (url.replace("shop", "foreign_one"), 1, "let this user create a schema"),
        (store_url(free_port()), 1, "check that the server runs"),
        (format!("{url}?sslmode=require"), 1, "turn on TLS at the server"),
    ] {
        site_on(url).run("serve").await.ends(code, &[cause]);
    }
    site_on(format!("{url}?sslrootcert=system")).run("serve").await.ends(1, &["turn on TLS"]);
    let elsewhere = store_url(free_port()).replace("postgres:", "postgresql+asyncpg:");
    let mut site = site_on(format!("{elsewhere}?pgbouncer=true&port={}", postgres.port));
    site.run("status").await.ends(1, &["has no schema `baygate`"]);
    site.run("doctor").await.ends(1, &["`fsync` is off"]);
    site.run("backup copy").await.ends(1, &["pg_dump --schema=baygate"]);
    site.set("server.tls.acme_domains", "ebay.example.com").set("store.key", "");
    site.run("serve").await.ends(2, &["needs a disk", "store.key"]);

    // A schema that is given to the user needs no right in the database.
    postgres
        .sql("ALTER DATABASE shop OWNER TO postgres; CREATE SCHEMA baygate2 AUTHORIZATION baygate")
        .await;
    site_on(url).set("store.schema", "baygate2").start().await;
}

#[tokio::test]
async fn the_servers_certificate_is_checked_as_sslmode_says() {
    let mut postgres = Postgres::stopped();
    let other = tempfile::tempdir().unwrap();
    [postgres.dir.path(), other.path()].into_iter().for_each(make_certificates);
    postgres
        .start(&["ssl=on", "ssl_cert_file=../chain.pem", "ssl_key_file=../key.pem"], None)
        .await;
    let [ours, foreign] =
        [postgres.dir.path(), other.path()].map(|dir| dir.join("root.pem").display().to_string());
    let pem = std::fs::read_to_string(&ours).unwrap();
    for (host, mode, ca, works) in [
        ("localhost", "verify-full", &*ours, true),
        ("localhost", "verify-full", &pem, true),
        ("localhost", "verify-full", &foreign, false),
        ("localhost", "verify-full", "", false),
        ("other.example", "verify-full", &ours, false),
        ("other.example", "verify-ca", &ours, true),
        ("localhost", "require", &foreign, false),
        ("other.example", "require", "", true),
        ("other.example", "no-verify", "", true),
        ("localhost", "prefer&sslrootcert=system", "", false),
    ] {
        let url = format!(
            "{}?sslmode={mode}&hostaddr=127.0.0.1",
            postgres.url().replace("127.0.0.1", host)
        );
        let ran = site_on(url).set("store.ca", ca).run("sellers list").await;
        if works { ran.ends(0, &[]) } else { ran.ends(1, &["certificate", "store.ca"]) }
    }
    let mut site = site_on(postgres.url());
    site.start().await;
    assert_eq!(postgres.sql("SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'baygate'").await, "t");
}

/// They are made as PostgreSQL's manual says. `psql` is the judge of what connects.
#[tokio::test]
async fn old_and_self_signed_certificates_connect_as_with_psql_or_get_their_cure() {
    need("openssl");
    let mut postgres = Postgres::stopped();
    let script = "new='openssl req -new -nodes -newkey rsa:2048'
        $new -x509 -days 2 -subj /CN=localhost -keyout own.key -out own.pem
        $new -x509 -days 2 -subj /CN=root -keyout root.key -out root.pem
        $new -subj /CN=localhost -keyout old.key -out old.csr
        sign='openssl x509 -req -in old.csr -days 2 -CA root.pem -CAkey root.key'
        $sign -out old.pem
        echo basicConstraints=CA:FALSE >v3 && $sign -extfile v3 -out named.pem && cp old.key named.key";
    tool(Command::new("sh").args(["-ec", script]).current_dir(&postgres.dir)).await;
    let is_version_1 = tool(
        Command::new("openssl")
            .args(["x509", "-text", "-in", "old.pem"])
            .current_dir(&postgres.dir),
    )
    .await
    .contains("Version: 1");
    let old_cure = if is_version_1 { "the server's own certificate" } else { "" };
    let wrong_name = "use the host name";
    let cases = [
        ("old", "TLSv1.3", "localhost", "prefer", "", ""),
        ("old", "TLSv1.2", "localhost", "require", "", ""),
        ("old", "TLSv1.2", "localhost", "verify-full", "root", old_cure),
        ("own", "TLSv1.3", "localhost", "verify-full", "own", ""),
        ("own", "TLSv1.3", "other.example", "verify-ca", "own", ""),
        ("own", "TLSv1.3", "other.example", "verify-full", "own", wrong_name),
        ("own", "TLSv1.3", "localhost", "verify-ca", "root", "store.ca"),
        ("named", "TLSv1.3", "localhost", "verify-full", "root", ""),
        ("named", "TLSv1.3", "other.example", "verify-full", "root", wrong_name),
    ];
    for same_server in cases.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
        let (name, version, ..) = same_server[0];
        let settings = [
            "ssl=on".to_owned(),
            format!("ssl_cert_file=../{name}.pem"),
            format!("ssl_key_file=../{name}.key"),
            format!("ssl_max_protocol_version={version}"),
        ];
        postgres.start(&settings.each_ref().map(String::as_str), None).await;
        let url = |host, mode, ca: &str| {
            let file = postgres.dir.path().join(format!("{ca}.pem"));
            let ca = if ca.is_empty() {
                String::new()
            } else {
                format!("&sslrootcert={}", file.display())
            };
            format!(
                "{}?hostaddr=127.0.0.1&sslmode={mode}{ca}",
                postgres.url().replace("127.0.0.1", host)
            )
        };
        for &(_, _, host, mode, ca, cure) in same_server {
            let psql = Command::new("psql").args(["-Xc", "", &url(host, mode, ca)]).output().await;
            assert_eq!(
                psql.unwrap().status.success(),
                cure.is_empty() || cure == old_cure,
                "{name} {mode}"
            );
            let ran = site_on(url(host, mode, ca)).run("sellers list").await;
            ran.ends((!cure.is_empty()).into(), &[cure]);
        }
        site_on(url("localhost", "verify-full", name)).run("sellers list").await.ok();
        postgres.crash().await;
    }
}

#[tokio::test]
async fn a_gateway_runs_from_variables_alone_on_one_port_and_writes_no_file() {
    need("strace");
    let (postgres, mut site) = (Postgres::running(&[]).await, Site::bare());
    let flags = format!(
        "--environment sandbox --app-id {APP_ID} --dev-id {DEV_ID} --cert-id {CERT_ID} --api-url {}",
        site.ebay.url
    );
    let written = Site::bare();
    written
        .run(&format!("init --url {} {flags} --store-url {}", site.url(""), postgres.url()))
        .await
        .ok();
    assert!(
        written.read(".env").contains("BAYGATE_STORE__URL")
            && !written.read("config.toml").contains(SECRET)
    );

    let (token, api_url) = (format!("{API_TOKEN}-0123456789-0123456789-"), site.ebay.url.clone());
    site.store_in(postgres.url()).set("admin.api_token", &token).set("admin.public_api", true);
    site.set("app.environment", "sandbox")
        .set("app.api_url", api_url)
        .set("app.platform.url_token", URL_TOKEN);
    site.set("app.app_id", APP_ID)
        .set("app.dev_id", DEV_ID)
        .set("app.cert_id", CERT_ID)
        .set("server.listen", "127.0.0.1:1");
    let port = site.port;
    let trace = [
        "strace",
        "-fo",
        "trace",
        "-e",
        "trace=%file",
        "sh",
        "-c",
        &format!(r#"exec "$0" serve --port {port}"#),
    ];
    site.start_in(&trace).await;
    let id = site.notify(SALE).await;
    assert_eq!(column(&site.events().await, "/id"), [&id]);
    let shown = client()
        .get(site.url(&format!("/api/v1/events/{id}")))
        .bearer_auth(token)
        .send()
        .await
        .unwrap();
    assert_eq!(shown.status(), 200);
    let trace = site.read("trace");
    signal("TERM", trace.split(' ').next().unwrap()).await;
    assert!(
        trace.contains("O_RDONLY")
            && !["O_CREAT", "O_WRONLY", "O_RDWR", "mkdir"].iter().any(|it| trace.contains(it)),
        "{trace}"
    );
}

#[tokio::test]
async fn commits_are_durable_whatever_the_server_says_and_without_it_the_answer_is_503_in_time() {
    let settings = ["synchronous_commit=off", "wal_writer_delay=10s"];
    let mut postgres = Postgres::running(&settings).await;
    let cable = Cable::to(postgres.port).await;
    let mut site = site_on(store_url(cable.port));
    site.start().await;
    let id = site.notify(SALE).await;
    postgres.crash().await;
    let readiness = async || client().get(site.admin("/readyz")).send().await.unwrap().status();
    assert_eq!(site.post(&site.sign(&draft(SALE))).await, "503 store_unavailable");
    assert_eq!(readiness().await, 503);
    postgres.start(&settings, None).await;
    until("readiness", async || readiness().await == 200).await;
    site.run(&format!("events show {id}")).await.ok();

    let notice = site.sign(&draft(SALE));
    assert_eq!(cable.down_during(site.post(&notice)).await, "503 store_unavailable");
    until("a 200", async || site.post(&notice).await.starts_with("200")).await;
}

#[tokio::test]
async fn text_that_postgresql_cannot_index_or_hold_is_stored_and_found() {
    let postgres = Postgres::running(&[]).await;
    let mut site = site_on(postgres.url());
    site.start().await;
    let long = String::from_iter(std::iter::repeat_with(fastrand::alphanumeric).take(9000));
    for item in [&*long, r"a\u0000b"] {
        let id = site.send(&draft("ITEM_AVAILABILITY").with("110588541086", item)).await;
        assert!(
            site.events()
                .await
                .iter()
                .any(|event| event["id"] == id && event.to_string().contains(item))
        );
    }
    let search = client().get(site.admin("/search?q=%00%27")).send().await.unwrap();
    assert_eq!(search.status(), 200);
}

#[tokio::test]
async fn an_older_gateway_that_meets_a_newer_format_stops_and_says_so() {
    let postgres = Postgres::running(&[]).await;
    let mut site = site_on(postgres.url());
    site.start().await;
    site.sql("UPDATE store SET format = format + 1").await;
    site.until_logged("a newer baygate has upgraded").await;
    assert_eq!(site.gateway.take().unwrap().wait().await.unwrap().code(), Some(1));
    site.run("serve").await.ends(1, &["a newer baygate has upgraded"]);
}

#[tokio::test]
async fn a_copy_can_be_interrupted_and_leaves_only_one_store_that_opens() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let postgres = Postgres::running(&[]).await;
    let mut site = Site::with_large_store_of_format_1(30_000, &["waiting", "delivered"]);
    site.publish_to(format!("amqp://127.0.0.1:{}", free_port())).start().await;
    site.store_in(postgres.url()).run("store copy").await.ends(1, &["another `baygate serve`"]);
    site.stop().await;

    let mut copy = site.command(&[], "store copy").spawn().unwrap();
    let progress = BufReader::new(copy.stderr.as_mut().unwrap()).lines().next_line().await.unwrap();
    assert_says(&progress.unwrap(), &["10000 of"]);
    copy.kill().await.unwrap();
    assert!(site.rows("events list").await.is_empty());
    let backlog = site.set("store.url", "").status().await["backlog"].clone();
    assert_eq!(backlog, 15_001);

    site.store_in(postgres.url()).run("store copy").await.ends(0, &["Copied"]);
    site.run("store copy").await.ends(0, &["already been copied"]);
    assert_eq!(site.status().await["backlog"], backlog);
    site.set("store.url", "").run("serve").await.ends(1, &["has been moved to PostgreSQL"]);

    let mut other = Site::with_store_of_format(1);
    other.store_in(postgres.url()).run("store copy").await.ends(1, &["already has a store"]);
    other.set("store.url", "").run("events list").await.ok();
}

#[tokio::test]
async fn a_publication_of_all_tables_stops_neither_a_new_store_nor_an_upgraded_one() {
    let postgres = Postgres::running(&["wal_level=logical"]).await;
    let (upgraded, mut new) = (Site::with_sample_in(&postgres, 1).await, site_on(postgres.url()));
    postgres.sql("CREATE PUBLICATION p FOR ALL TABLES").await;
    new.set("store.schema", "new");
    for mut site in [upgraded, new] {
        site.start().await;
        site.notify(CHECKOUT).await;
        site.send(&deletion("a_buyer")).await;
        site.stop().await;
    }
    let keyless = "SELECT string_agg(relname, ' ') FROM pg_class WHERE relkind = 'r' AND pg_get_userbyid(relowner) = 'baygate'
                   AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";
    assert_eq!(postgres.sql(keyless).await, "");
}

#[tokio::test]
async fn both_engines_have_the_same_columns_but_for_those_that_only_one_needs() {
    let (postgres, on_sqlite) = (Postgres::running(&[]).await, Site::serving().await);
    let mut on_postgres = site_on(postgres.url());
    on_postgres.start().await;
    let sqlite = on_sqlite.value(
        "SELECT group_concat(t.name || '.' || c.name || ':' || iif(c.type = 'ANY', 'INTEGER', c.type) || iif(c.\"notnull\" OR c.pk, '!', ''), ' ')
         FROM sqlite_schema AS t, pragma_table_info(t.name) AS c WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite%'",
    );
    let postgresql = on_postgres.value(
        "SELECT string_agg(table_name || '.' || column_name || ':' || CASE data_type WHEN 'text' THEN 'TEXT' WHEN 'bytea' THEN 'BLOB' ELSE 'INTEGER' END
             || CASE is_nullable WHEN 'NO' THEN '!' ELSE '' END, ' ')
         FROM information_schema.columns WHERE table_schema = 'baygate'",
    );
    let without = |columns: String, own: &[&str]| {
        let is_shared = |column: &&str| {
            !own.iter().any(|it| {
                column.starts_with(&format!("{it}.")) || column.starts_with(&format!("{it}:"))
            })
        };
        std::collections::BTreeSet::from_iter(
            columns.split(' ').filter(is_shared).map(str::to_owned),
        )
    };
    let only_sqlite = [
        "bodies.padding",
        "erasure_outbox",
        "event_ids",
        "extents",
        "pending_tombstones",
        "segment_bytes",
        "segments",
        "user_index.old",
    ];
    let only_postgresql =
        ["gateways", "history.rowid", "leases", "live_gateways", "pending_sweeps.rowid", "store"];
    let (sqlite, postgresql) =
        (without(sqlite.await, &only_sqlite), without(postgresql.await, &only_postgresql));
    assert!(sqlite.contains("tasks.due_at:INTEGER"));
    assert_eq!(&sqlite ^ &postgresql, [].into());
}

#[tokio::test]
async fn an_idle_gateway_reads_little_and_still_notices_what_a_command_adds() {
    let postgres = Postgres::running(&[]).await;
    let distance = Distance::to(postgres.port, 0);
    let site = site_on(store_url(distance.port)).allow_calls().serving_orders().await;
    // 0.4 GB a month are 155 bytes a second.
    let mut last = distance.traffic()[0];
    until("a quiet time", async || {
        tokio::time::sleep(std::time::Duration::from_secs(25)).await;
        distance.traffic()[0] - std::mem::replace(&mut last, distance.traffic()[0]) < 25 * 155
    })
    .await;
    let order = site.ebay.place_order("a_seller", "a_buyer");
    site.run(&format!("orders ship {}", order_id(order))).await.ok();
    site.until_step(order, "ebay.order.fulfilled").await;
}

#[tokio::test]
async fn a_deletion_costs_a_small_shop_little_traffic() {
    let postgres = Postgres::running(&[]).await;
    let distance = Distance::to(postgres.port, 0);
    let mut site = site_on(store_url(distance.port));
    let shop = site.webhook("shop").await;
    site.start().await;
    // 2 GB less the idle 0.4 leave 7,600 bytes for each of a month's 210,000. Other jobs can only add to a try.
    until("a cheap deletion", async || {
        let before = distance.traffic()[0];
        shop.until_taken(&[site.notify(DELETION).await]).await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        distance.traffic()[0] - before < 7600
    })
    .await;
}
