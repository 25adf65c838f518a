//! SOAP notifications that come through a mail server's pipe.

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{TimeDelta, Utc};

use crate::harness::*;

const HEAD: &str = "From ebay@example.com Tue Nov 17 09:15:33 2026\nFrom: ebay@example.com\nSubject: A notification\nMIME-Version: 1.0\n";

fn envelope(site: &Site, name: &str, hours_ago: i64) -> String {
    String::from_utf8(
        site.ebay.signer.sign_at(&draft(name), Utc::now() - TimeDelta::hours(hours_ago)).body,
    )
    .unwrap()
}

#[tokio::test]
async fn the_envelope_is_found_in_any_part_and_encoding() {
    let site = Site::serving().await;
    let xml = envelope(&site, CHECKOUT, 5);
    let latin1: Vec<_> = xml.replace("UTF-8", "ISO-8859-1").chars().map(|c| c as u8).collect();
    let printable = xml.replace('=', "=3D").replace('ö', "=C3=B6").replace("<Title>", "<Ti=\ntle>");
    let part = |head: &str, body: &str| {
        format!(
            "{HEAD}Content-Type: multipart/mixed; boundary=b\n\n--b\nContent-Type: text/plain\n\nSee the attachment.\n--b\n{head}\n\n{body}\n--b--\n"
        )
    };
    let plain = format!("{HEAD}\nDear developer,\n{xml}\n-- \neBay\n");
    site.feed("mail", &plain).await.ends(0, &["stored"]);
    let mails = [
        plain.replace('\n', "\r\n"),
        format!(
            "{HEAD}Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\n{printable}"
        ),
        part(
            "Content-Type: application/octet-stream\nContent-Transfer-Encoding: base64",
            &BASE64_STANDARD.encode(&xml),
        ),
        part(
            "Content-Type: text/xml\nContent-Transfer-Encoding: BASE64",
            &BASE64_STANDARD.encode(latin1),
        ),
        part("Content-Type: message/rfc822", plain.split_once('\n').unwrap().1),
        format!(
            "{HEAD}Content-Type: text/html; charset=utf-8\n\n<pre>{}</pre>",
            xml.replace('<', "&lt;").replace('>', "&gt;")
        ),
    ];
    for mail in mails {
        site.feed("mail", mail).await.ends(0, &["duplicate"]);
    }
    let events = site.events().await;
    assert_eq!(column(&events, "/data/order/shipping_address/city"), ["Köln"]);
    assert_eq!(events[0]["data"]["origin"]["protocol"], "platform");
}

#[tokio::test]
async fn a_refusal_is_kept_and_a_passing_failure_exits_75() {
    let mut site = Site::new();
    let cases = [
        (envelope(&site, "ReturnCreated", 0), "unsigned_mail"),
        (envelope(&site, SALE, 25), "timestamp_out_of_window"),
        ("Out of office".to_owned(), "not_a_notification"),
    ];
    for (body, reason) in &cases {
        site.feed("mail", format!("{HEAD}\n{body}")).await.ends(1, &[reason]);
    }
    assert_eq!(site.status().await["refused"], 3);
    let late = format!("{HEAD}\n{}", cases[1].0);
    site.set("app.platform.mail_max_skew", "2d").feed("mail", &late).await.ends(0, &["stored"]);
    let (key, broken, words) = match site.is_on_postgres() {
        true => {
            ("store.url", format!("postgres://u@127.0.0.1:{}/shop", free_port()), "PostgreSQL at")
        }
        false => ("store.dir", "config.toml/data".to_owned(), "store.dir"),
    };
    site.set(key, broken).feed("mail", &late).await.ends(75, &[words]);
}
