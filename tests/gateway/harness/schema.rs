use std::sync::LazyLock;

use super::{PAID, Value, repository};

pub static STRICT_SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_slice(&std::fs::read(repository("schemas/event.strict.schema.json")).unwrap())
        .unwrap()
});

static VALIDATOR: LazyLock<jsonschema::Validator> =
    LazyLock::new(|| jsonschema::validator_for(&STRICT_SCHEMA).unwrap());

/// The schema is for apps with whole orders. There a `paid` that was not fetched is a `marked_paid`.
#[track_caller]
pub fn assert_strictly_valid(mut event: Value) {
    if event["type"] == PAID && event["data"]["origin"]["event"] != "getOrder" {
        event["type"] = "ebay.order.marked_paid".into();
    }
    assert!(
        VALIDATOR.is_valid(&event),
        "this does not fit the strict schema: {event:.2000}",
        event = event.to_string()
    );
}
