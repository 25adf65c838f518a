//! The operator's commands.

use std::fs::File;

use crate::harness::*;

#[tokio::test]
async fn a_night_with_a_mistyped_key_costs_nothing() {
    let mut site = Site::new();
    site.set("app.cert_id", "mistyped").start().await;
    let real = site.sign(&draft(SALE).with("a_buyer", "real_buyer"));
    for notice in [&real, &site.ebay.signer.forger().sign(&draft(SALE))] {
        assert_eq!(site.post(notice).await, "403 soap_signature_wrong");
    }
    site.run("status").await.ends(1, &["2 refusals"]);
    site.run("refused list").await.ends(0, &["soap_signature_wrong", "Check `dev_id`"]);

    // The window counts from the arrival, so it does not matter that it has passed.
    site.set("app.cert_id", CERT_ID).set("app.platform.max_skew", "2s").restart().await;
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    site.run("refused retry --all").await.ends(0, &["1 accepted, 1 still refused"]);
    assert_eq!(column(&site.events().await, "/data/order/buyer/username"), ["real_buyer"]);
    site.run("refused retry 2").await.ends(1, &["soap_signature_wrong"]);
    site.run("refused discard --all --yes").await.ends(0, &["1 refusal"]);
    site.run("status").await.ends(0, &["All is well"]);
    site.stop().await;
    site.run("status").await.ends(1, &["No gateway is running"]);
}

#[tokio::test]
async fn a_refusal_shows_no_signature_and_is_released_on_the_operators_word() {
    let site = Site::serving().await;
    let notice = site.sign(&draft(SALE).with("Enamel", format!("{URL_TOKEN}&#x9b;\u{9b}2J")));
    assert_eq!(
        site.post_to(&notice, &site.url("/ebay/notify/old5ecret")).await,
        "403 url_token_wrong"
    );
    assert!(!site.store_has("old5ecret").await);
    let body = String::from_utf8(notice.body).unwrap();
    let signature = body.split("NotificationSignature>").nth(1).unwrap().trim_end_matches("</");
    for flags in ["", "--json"] {
        let ran = site.run(&format!("refused show 1 {flags}")).await;
        assert!(!ran.out.contains(signature) && !ran.out.contains('\u{9b}'), "{ran:?}");
        ran.ends(0, &["url_token_wrong", "MUG-BLUE", "soapaction"]);
    }
    site.run("refused release 1").await.ends(0, &["published"]);
    site.run("refused show 1").await.ends(1, &["no refusal 1"]);
    let events = site.events().await;
    assert_eq!(column(&events, "/data/origin/verified_by"), ["operator"]);
    let shown = site.run(&format!("events show {}", text(&events[0]["id"]))).await.ok();
    assert!(
        ![shown, site.read("events")]
            .iter()
            .any(|it| it.contains('\u{9b}') || it.contains(signature))
    );
}

#[tokio::test]
async fn events_are_found_by_each_filter_and_replayed_with_their_ids() {
    let mut site = Site::new();
    let mut queue = site.queue("ebay.order.#").await;
    site.start().await;
    let sale = site.send(&draft(SALE).with("@ID@", 7)).await;
    let (shipped, listed) =
        (site.notify("ITEM_MARKED_SHIPPED").await, site.notify("ItemListed").await);
    site.until_status("unrouted", 1).await;
    site.stop().await;
    let cases: [(&str, &[&str]); 9] = [
        ("", &[&listed, &shipped, &sale]),
        ("--limit 1", &[&listed]),
        ("--type ebay.order.#", &[&shipped, &sale]),
        ("--type *.*.created --state delivered", &[&sale]),
        ("--since 2h --subject 30-14567-7", &[&sale]),
        ("--until 2020-01-01", &[]),
        ("--user A_Buyer", &[&sale]),
        ("--user s7Qm2xLr0aB --app default", &[&shipped]),
        ("--app other", &[]),
    ];
    for (flags, ids) in cases {
        assert_eq!(
            column(&site.rows(&format!("events list {flags}")).await, "/id"),
            ids,
            "{flags}"
        );
    }
    site.run("events list --type ebay.orders.#").await.ends(2, &["matches no event type"]);
    site.run("events replay --type ebay.#").await.ends(2, &["Replay 2 events?", "--yes"]);
    site.run("events replay --type ebay.order.created --yes").await.ends(0, &["Queued 1 event"]);
    site.start().await;
    for (id, is_replay) in [(&sale, false), (&shipped, false), (&sale, true)] {
        let properties = queue.delivery().await.properties;
        assert_eq!(properties.message_id().as_ref().unwrap().as_str(), id);
        assert_eq!(
            properties.headers().as_ref().is_some_and(|it| it.contains_key("x-baygate-replay")),
            is_replay
        );
    }
    site.until_status("backlog", 0).await;
    let shown = site.rows(&format!("events show {sale}")).await.remove(0);
    assert_eq!(
        column(shown["history"].as_array().unwrap(), "/state"),
        ["waiting", "delivered", "replaying", "delivered"]
    );
}

#[tokio::test]
async fn tail_follows_and_a_closed_pipe_ends_a_command_quietly() {
    let site = Site::serving().await;
    let first = site.notify(SALE).await;
    let mut tail = site.command(&[], "events tail --json --type ebay.order.#");
    let _tail = tail.stdout(File::create(site.path("tail")).unwrap()).spawn().unwrap();
    until("the last event", async || site.read("tail").contains(&first)).await;
    site.notify("ItemSold").await;
    let second = site.notify(SALE).await;
    until("the next event", async || site.read("tail").contains(&second)).await;
    assert_eq!(column(&json_lines(&site.read("tail")), "/id"), [first, second]);

    for arguments in ["events list", "events list --json", "events tail", "completions bash"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Ran::of(site.command(&[], arguments).stdout(writer).spawn().unwrap()).await;
        assert_eq!((ran.code, &*ran.err), (0, ""), "{arguments}");
    }
    site.run("completions zsh").await.ends(0, &["#compdef baygate", "replay"]);
    site.run("--version").await.ends(0, &[env!("CARGO_PKG_VERSION")]);
    site.run("events --help").await.ends(0, &["Examples:"]);
    site.run("event").await.ends(2, &["events"]);
}
