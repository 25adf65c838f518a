//! Input as it really comes gives the same event as the clean form.

use crate::harness::*;

fn utf16(text: &str, big: bool) -> Vec<u8> {
    text.encode_utf16()
        .flat_map(|unit| if big { unit.to_be_bytes() } else { unit.to_le_bytes() })
        .collect()
}

/// The id is a hash of the content, so a duplicate is the same event.
#[tokio::test]
async fn every_spelling_of_an_envelope_is_the_same_notification() {
    let site = Site::serving().await;
    let clean = site.sign(&draft(CHECKOUT));
    assert_eq!(site.post(&clean).await, "200 stored");
    let xml = String::from_utf8(clean.body.clone()).unwrap();
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    let texts = [
        format!("\u{feff}{xml}"),
        xml.replace('\n', "\r\n"),
        format!("\r\n  {xml}"),
        xml.split_once('\n').unwrap().1.to_owned(),
        xml.lines().map(str::trim).collect(),
        xml.replace("<s:", "<SOAP-ENV:")
            .replace("</s:", "</SOAP-ENV:")
            .replace("xmlns:s", "xmlns:SOAP-ENV"),
        xml.replace("<Title>", "<e:Title xmlns:e='urn:ebay:apis:eBLBaseComponents'>")
            .replace("</Title>", "</e:Title>"),
        xml.replace("Köln", "<![CDATA[Köln]]>"),
        xml.replace("Köln", "K&#246;&#x6c;n"),
        xml.replace("Köln", "Kö<!-- a city -->ln"),
        xml.replace("Signature>", "Signature>\n   ")
            .replace("</NotificationSig", " </NotificationSig"),
    ];
    let encoded = [
        latin1(&xml.replace("UTF-8", "ISO-8859-1")),
        latin1(&xml.replace("UTF-8", "windows-1252")),
        utf16(&format!("\u{feff}{}", xml.replace("UTF-8", "UTF-16")), false),
        utf16(&xml, true),
    ];
    for (n, body) in texts.map(String::into_bytes).into_iter().chain(encoded).enumerate() {
        assert_eq!(
            site.post(&Notice { body, ..clean.clone() }).await,
            "200 duplicate",
            "variant {n}"
        );
    }
    let (_, answer) = site
        .answer(&Notice { body: latin1(&xml), ..clean.clone() }, &site.route(clean.protocol))
        .await;
    assert_eq!(answer["reason"], "bad_encoding");
    assert_says(text(&answer["message"]), &["UTF-8", "declare the encoding"]);
    assert_eq!(site.events().await[0]["data"]["order"]["shipping_address"]["city"], "Köln");
}

#[tokio::test]
async fn framing_and_headers_may_be_as_odd_as_http_allows() {
    let site = Site::serving().await;
    for notice in [site.sign(&draft(SALE)), site.sign(&draft("NEW_MESSAGE").with("{\n", "{\r\n"))] {
        assert_eq!(site.post(&notice).await, "200 stored");
        let (name, value) = &notice.headers[1];
        let path = site.route(notice.protocol).replace(&site.url(""), "");
        for content_type in [
            "",
            "CONTENT-TYPE: application/x-www-form-urlencoded\r\n",
            "content-type: ;charset=\r\n",
        ] {
            let head = format!(
                "POST {path} HTTP/1.1\r\n{}: {value}\r\n{content_type}Connection: close\r\nTransfer-Encoding: chunked\r\n\r\n",
                name.to_uppercase()
            );
            let chunks = notice
                .body
                .chunks(7)
                .flat_map(|it| [format!("{:x}\r\n", it.len()).as_bytes(), it, b"\r\n"].concat());
            let request: Vec<_> = head.bytes().chain(chunks).chain(*b"0\r\n\r\n").collect();
            assert_says(&heard(opened(site.port, request).await).await, &["200 OK", "duplicate"]);
        }
    }
}

#[tokio::test]
async fn settings_work_as_people_save_them() {
    let saves: [fn(&str) -> Vec<u8>; 3] = [
        |text| format!("\u{feff}{text}").replace('\n', "\r\n").into(),
        |text| utf16(&format!("\u{feff}{text}").replace('\n', "\r\n"), false),
        |text| text.trim_end().into(),
    ];
    for save in saves {
        let mut site = Site::bare();
        site.write(
            "config.toml",
            save(&format!(
                "# Köln\n[apps.default]\napi_url = '{}'\ncert_id_file = 'cert'\n",
                site.ebay.url
            )),
        );
        site.write("cert", save(&format!("{CERT_ID}\n")));
        site.write(".env", save(&format!(
            "EBAY_CLIENT_ID=\"{APP_ID}\"\nexport EBAY_DEV_ID='{DEV_ID}' # ours\nAPP_NAME=Laravel\nEBAY_API_ENVIRONMENT=Production\n\
             EBAY_MARKETPLACE_DELETION_ENDPOINT=https://example.com/x\nEBAY_MARKETPLACE_DELETION_VERIFICATION_TOKEN={VERIFICATION_TOKEN}\n\
             AMQP_URL=\nEBAY_WEBHOOK_TOKEN = {URL_TOKEN}\n"
        )));
        site.start().await;
        site.notify(SALE).await;
        site.notify(DELETION).await;
        assert_eq!(column(&site.events().await, "/source"), ["/ebay/production/default"; 2]);
    }
}
