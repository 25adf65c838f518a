//! eBay's public keys: asked for once, kept, and not to be had for the asking by strangers.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::future::join_all;

use crate::harness::*;

fn under_key(site: &Site, key_id: &str) -> Notice {
    let header = json!({"alg": "ecdsa", "kid": key_id, "signature": "MAA=", "digest": "SHA1"});
    Notice {
        headers: vec![("x-ebay-signature", BASE64_STANDARD.encode(header.to_string()))],
        ..site.sign(&draft(DELETION))
    }
}

#[tokio::test]
async fn a_key_is_fetched_once_and_survives_a_restart() {
    let mut site = Site::serving().await;
    site.ebay.world().delay = Duration::from_millis(200);
    let notices: Vec<_> = (0..30).map(|_| site.sign(&draft(DELETION))).collect();
    assert_eq!(join_all(notices.iter().map(|it| site.post(it))).await, ["200 stored"; 30]);
    site.restart().await;
    site.notify(DELETION).await;
    assert_eq!((site.ebay.calls("public_key"), site.ebay.calls("oauth2")), (1, 1));
}

#[tokio::test]
async fn an_expired_key_is_asked_for_again_and_works_while_ebay_is_down() {
    let mut site = Site::new();
    site.set("keys.cache", "1s").start().await;
    site.notify(DELETION).await;
    let until_calls = async |count| {
        until("a look-up", async || {
            !site.notify(DELETION).await.is_empty() && site.ebay.calls("public_key") >= count
        })
        .await;
    };
    // The 401 for the old token is the second call.
    site.ebay.world().oauth.access.clear();
    until_calls(3).await;
    assert_eq!(site.ebay.calls("oauth2"), 2);
    site.ebay.world().down = true;
    until_calls(4).await;
    site.notify(DELETION).await;
}

#[tokio::test]
async fn without_a_key_a_notification_is_held_and_verified_when_ebay_returns() {
    let mut site = Site::serving().await;
    site.ebay.world().delay = Duration::from_secs(4);
    site.ebay.world().down = true;
    assert_eq!(site.post(&site.sign(&deletion("real"))).await, "202 held");
    assert_eq!(site.post(&site.ebay.signer.forger().sign(&deletion("forged"))).await, "202 held");
    site.kill().await;
    site.start().await;
    site.run("status").await.ends(1, &["2 held notifications"]);
    assert_eq!(site.read("events"), "");
    site.ebay.world().delay = Duration::ZERO;
    site.ebay.world().down = false;
    site.until_status("held", 0).await;
    assert_eq!(column(&site.events().await, "/data/account/username"), ["real"]);
    assert_eq!(column(&site.rows("refused list").await, "/reason"), ["signature_wrong"]);
}

#[tokio::test]
async fn made_up_ids_spend_a_small_budget_and_push_nothing_out() {
    let mut site = Site::new();
    site.set("limits.held", 60).set("limits.held_per_key", 5).start().await;
    site.notify(DELETION).await;
    for key_id in ["../config", "a b", "", &"a".repeat(65)] {
        assert_eq!(site.post(&under_key(&site, key_id)).await, "412 signature_malformed");
    }
    assert_eq!(site.ebay.calls("notification/v1"), 1);

    let flood = async |ids: std::ops::Range<u32>| {
        let mut answers = Vec::new();
        for n in ids {
            answers.push(site.post(&under_key(&site, &format!("made-up-{n}"))).await);
        }
        answers.dedup();
        answers
    };
    assert_eq!(flood(0..40).await, ["412 key_unknown", "202 held"]);
    until("the held ones to spend the rest", async || site.ebay.calls("made-up") >= 20).await;
    // eBay begins to use a new key in the midst of it.
    let new = simulator();
    site.ebay.world().keys.insert(new.signer.key_id.clone(), new.signer.key_document());
    for answer in ["202 held"; 5].into_iter().chain(["503 key_unavailable"]) {
        assert_eq!(site.post(&new.signer.sign(&draft("NEW_MESSAGE"))).await, answer);
    }
    assert_eq!(flood(40..200).await.last().unwrap(), "503 key_unavailable");
    site.notify(DELETION).await;
    until("the most wanted key", async || {
        site.read("events").matches("ebay.message.received").count() == 5
    })
    .await;
    assert!((20..=24).contains(&site.ebay.calls("made-up")), "{}", site.ebay.calls("made-up"));
}

#[tokio::test]
async fn one_apps_broken_keyset_keeps_no_other_from_its_key() {
    let mut site = Site::new();
    let first = site.read("config.toml");
    let broken = first.replace("apps.default", "apps.broken").replace(CERT_ID, "mistyped");
    site.write(
        "config.toml",
        format!("{first}{broken}platform.enabled = false\ncommerce.path = '/broken'\n"),
    );
    site.start().await;
    site.ebay.world().down = true;
    for url in [site.url("/broken"), site.url("/broken"), site.url("/ebay/marketplace/deletion")] {
        assert_eq!(site.post_to(&site.sign(&draft(DELETION)), &url).await, "202 held");
    }
    site.ebay.world().down = false;
    site.until_status("held", 0).await;
    assert_eq!(site.events().await.len(), 3);
}

#[tokio::test]
async fn a_deletion_that_was_held_in_vain_can_be_erased_as_a_refusal() {
    let mut site = Site::serving().await;
    site.ebay.world().down = true;
    assert_eq!(site.post(&site.sign(&deletion("leaver"))).await, "202 held");
    site.stop().await;
    site.sql("UPDATE unverified SET received_at = received_at - 8 * 86400000").await;
    site.start().await;
    site.until_status("refused", 1).await;
    assert_eq!(site.rows("erase leaver --yes").await[0]["unverified_erased"], 1);
}
