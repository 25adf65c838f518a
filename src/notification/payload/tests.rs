use std::collections::HashMap;

use proptest::{prelude::*, test_runner::RngSeed};
use quick_xml::escape::escape;
use serde_json::{Value, json};

use super::tree;
use crate::notification::document::{Bounds, xml};

fn payload(content: &str) -> Value {
    let document = format!("<GetItemResponse>{content}</GetItemResponse>");
    super::Node::of_root(&xml::parse(&document, Bounds::default()).unwrap()).to_value()
}

#[test]
fn the_schema_decides_what_is_an_array_a_boolean_or_a_count() {
    let item = r#"<Item>
        <ItemID>007</ItemID><Quantity> 3 </Quantity><AutoPay>false</AutoPay>
        <PaymentMethods>PayPal</PaymentMethods><ConditionID>1000</ConditionID>
        <StartPrice currencyID="EUR">19.90</StartPrice><ReservePrice>1.0</ReservePrice>
        <Seller/><Title/>
    </Item>"#;
    let expected = json!({"Item": {
        "ItemID": "007", "Quantity": 3, "AutoPay": false,
        "PaymentMethods": ["PayPal"], "ConditionID": "1000",
        "StartPrice": {"value": "19.90", "currencyID": "EUR"}, "ReservePrice": {"value": "1.0"},
        "Seller": {}, "Title": "",
    }});
    assert_eq!(payload(item), expected);
}

#[test]
fn what_does_not_fit_the_schema_is_kept() {
    let item = "<Item>
        <Quantity>many</Quantity><HitCount>9007199254740993</HitCount><AutoPay>maybe</AutoPay>
        <Title>a</Title><Title>b</Title><New><Quantity>1</Quantity></New><Seller>text</Seller>
    </Item>";
    let expected = json!({"Item": {
        "Quantity": "many", "HitCount": "9007199254740993", "AutoPay": "maybe",
        "Title": ["a", "b"], "New": {"Quantity": "1"}, "Seller": "text",
    }});
    assert_eq!(payload(item), expected);
}

#[test]
fn a_name_that_comes_again_joins_its_first_in_an_object_of_any_size() {
    for others in [1, 100] {
        let between: String = (0..others).map(|n| format!("<N{n}/>")).collect();
        let payload = payload(&format!("<A>1</A>{between}<A>2</A>"));
        assert_eq!(payload["A"], json!(["1", "2"]));
        assert_eq!(payload.as_object().unwrap().len(), others + 1);
    }
}

#[derive(Clone, Debug)]
struct Node {
    name: &'static str,
    attributes: Vec<(&'static str, String)>,
    text: String,
    children: Vec<Node>,
}

/// Names of every shape, and names that collide with attributes and with `value`.
const NAMES: &[&str] = &[
    "Item",
    "Seller",
    "Quantity",
    "AutoPay",
    "StartPrice",
    "PaymentMethods",
    "Variations",
    "Variation",
    "Title",
    "Other",
    "value",
    "currencyID",
];

fn node() -> impl Strategy<Value = Node> {
    let text = || "|true|false|-?[2-9][0-9]{0,18}|[-+]{0,2}0?[2-9]|-0|[a-zä<&'\"😀][a-z <>&\\\\\x01\x1f\x7f]{0,5}[a-z]";
    let name = || proptest::sample::select(NAMES);
    let leaf = (name(), proptest::collection::btree_map(name(), text(), 0..3), text()).prop_map(
        |(name, attributes, text)| Node {
            name,
            attributes: attributes.into_iter().collect(),
            text,
            children: Vec::new(),
        },
    );
    leaf.clone().prop_recursive(4, 48, 5, move |inner| {
        (leaf.clone(), proptest::collection::vec(inner, 0..5))
            .prop_map(|(node, children)| Node { children, ..node })
    })
}

fn write(node: &Node) -> String {
    let attributes = node.attributes.iter();
    let attributes: String =
        attributes.map(|(name, text)| format!(" {name}=\"{}\"", escape(text))).collect();
    let children: String = node.children.iter().map(write).collect();
    let (name, text) = (node.name, escape(&node.text));
    format!("<{name}{attributes}>{text}{children}</{name}>")
}

/// Whether `value` has the node's text, then each attribute and child in order, and nothing else.
fn tells(value: &Value, node: &Node) -> bool {
    let map = match value {
        Value::Object(map) => map,
        leaf => {
            let text = leaf.as_str().map_or(leaf.to_string(), str::to_owned);
            return text == node.text && node.attributes.is_empty() && node.children.is_empty();
        }
    };
    let mut left: HashMap<&str, std::collections::VecDeque<&Value>> = HashMap::default();
    for (key, value) in map {
        let values = value.as_array().map_or(vec![value], |it| it.iter().collect());
        left.insert(key, values.into());
    }
    let named = node.attributes.len() + node.children.len();
    let has_text = left.values().map(|it| it.len()).sum::<usize>() > named;
    let mut next = |key: &str| left.get_mut(key).and_then(|it| it.pop_front());
    (if has_text { next("value") == Some(&json!(node.text)) } else { node.text.is_empty() })
        && (node.attributes.iter()).all(|(name, text)| next(name) == Some(&json!(text)))
        && (node.children.iter()).all(|child| next(child.name).is_some_and(|it| tells(it, child)))
        && left.values().all(|it| it.is_empty())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_bytes_are_those_of_the_tree_and_nothing_is_lost(root in node()) {
        let root = Node { name: "GetItemResponse", ..root };
        let document = write(&root);
        let element = xml::parse(&document, Bounds::default()).unwrap();
        let (node, payload) = (super::Node::of_root(&element), tree::of_root(&element));
        prop_assert_eq!(String::from_utf8(node.to_json()).unwrap(), payload.to_string());
        prop_assert!(tells(&payload, &root), "{document} became {payload}");
    }
}
