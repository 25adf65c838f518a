//! The routes under `/simulator`, by which `baygate simulate` acts on a simulator in another process.

use std::time::Duration;

use hyper::http::request::Parts;
use serde_json::{Value, json};

use super::{Draft, Ebay, oauth::SHOP_SCOPES};
use crate::http::{self, Response};

const MAX_OUTAGE_MILLIS: u64 = 7 * 86_400_000;

pub(super) async fn put(ebay: &Ebay, head: &Parts, path: &[&str], body: &[u8]) -> Response {
    answer(ebay, head, path, serde_json::from_slice(body).unwrap_or_default())
        .await
        .map_or_else(|why| http::plain(409, &why), |value| http::json(200, &value))
}

async fn answer(ebay: &Ebay, head: &Parts, path: &[&str], body: Value) -> Result<Value, String> {
    match *path {
        ["actions"] => {
            return Ok(json!(
                ebay.follow(serde_json::from_value(body).map_err(|it| it.to_string())?).await?
            ));
        }
        ["listings"] => {
            return Ok(json!(
                ebay.act_on_listing(serde_json::from_value(body).map_err(|it| it.to_string())?)
                    .await?
            ));
        }
        ["outage"] => {
            let mut world = ebay.world();
            world.down_until = Some(
                world.now()
                    + Duration::from_millis(body.as_u64().unwrap_or(0).min(MAX_OUTAGE_MILLIS)),
            );
        }
        ["assumptions"] => {
            ebay.world().listings.assume =
                serde_json::from_value(body).map_err(|it| it.to_string())?
        }
        ["keys", id] => _ = ebay.world().keys.insert(id.to_owned(), body),
        ["orders", id] if let Ok(id) = id.parse() => {
            ebay.place_named_order(id, head.uri.query().unwrap_or_default())
        }
        ["sellers", name] => return Ok(json!(ebay.world().oauth.grant(name, &SHOP_SCOPES))),
        ["sellers", name, "revocation"] => {
            ebay.world().oauth.revoke(name);
            let draft = Draft::named("AUTHORIZATION_REVOCATION", None)?.with_user("a_seller", name);
            ebay.deliver(&draft, body.as_str().unwrap_or_default()).await;
        }
        _ => return Err("the simulator has no such call".to_owned()),
    }
    Ok(Value::Null)
}
