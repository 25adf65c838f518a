//! A refusal as it may be shown: with no signature and no secret.

use serde::Serialize;

use crate::{
    config::Config,
    notification::{commerce::Signature, document::xml},
    store::{self, RefusalRow, Store},
    text,
};

/// The characters of a body that are shown.
const SHOWN: usize = 200_000;

#[derive(Serialize)]
pub struct RefusalDetail {
    #[serde(flatten)]
    pub row: RefusalRow,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl RefusalDetail {
    pub async fn of(store: &Store, config: &Config, id: i64) -> Result<Option<Self>, store::Error> {
        let Some((row, received)) = store.unverified(id).await? else { return Ok(None) };
        let secrets = || config.apps.iter().flat_map(|app| app.secrets()).map(|it| it.expose());
        let headers = received.headers.iter().map(|(name, value)| {
            let value = match (&**name, Signature::parse(Some(value))) {
                (_, Ok(signature)) => format!("*** (key {})", signature.key_id.as_str()),
                (name, _) if name.contains("signature") || name.contains("token") => {
                    "***".to_owned()
                }
                _ => text::masked(value, secrets()),
            };
            (name.clone(), value)
        });
        let body = xml::decode(&received.body, received.header("content-type"))
            .unwrap_or_else(|_| String::from_utf8_lossy(&received.body).replace('\0', "").into());
        let body = without(&without(&body, "NotificationSignature"), "eBayAuthToken");
        let mut body = text::masked(&body, secrets());
        if let Some((end, _)) = body.char_indices().nth(SHOWN) {
            body.replace_range(end.., "\n[the rest is not shown]");
        }
        Ok(Some(Self { row, headers: headers.collect(), body }))
    }
}

/// Puts stars for the content of each element of this name, also in what does not parse.
fn without(mut rest: &str, name: &str) -> String {
    let mut shown = String::new();
    while let Some((before, after)) = rest.split_once(name) {
        shown.extend([before, name]);
        rest = after;
        if !before.rsplit('<').next().is_some_and(|tag| tag.starts_with('/')) {
            shown.push_str(">***");
            rest = after.find("</").map_or("", |end| &after[end..]);
        }
    }
    shown + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_is_masked_however_it_is_written() {
        let cases = [
            ("<e:Sig x='1'> abc== </e:Sig><b>t</b>", "<e:Sig>***</e:Sig><b>t</b>"),
            ("<Sig><![CDATA[abc]]></Sig><Sig>d</Sig>", "<Sig>***</Sig><Sig>***</Sig>"),
            ("<a><Sig>ab", "<a><Sig>***"),
            ("&lt;Sig&gt;abc&lt;/Sig&gt;", "&lt;Sig>***"),
        ];
        for (body, shown) in cases {
            assert_eq!(without(body, "Sig"), shown);
        }
    }
}
