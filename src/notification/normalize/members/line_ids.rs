//! The three ids of an order's line. eBay gives only some of them, and spells `orderLineItemId`
//! either `<item>-<transaction>` or as the bare transaction id. An event has the same three from
//! every source, as far as they can be derived.

use crate::event::Typed;

pub fn complete(typed: &mut Typed) {
    let orders = [typed.order.as_mut(), typed.auction.as_mut().and_then(|it| it.order.as_mut())];
    for line in orders.into_iter().flatten().flat_map(|order| &mut order.line_items) {
        fill(&mut line.item_id, &mut line.transaction_id, &mut line.line_item_id);
    }
    let references = [
        typed.cancellation.as_mut().map(|it| &mut it.line_items),
        typed.case.as_mut().map(|it| &mut it.line_items),
        typed.dispute.as_mut().map(|it| &mut it.line_items),
        typed.inquiry.as_mut().map(|it| &mut it.line_items),
        typed.r#return.as_mut().map(|it| &mut it.line_items),
    ];
    for line in references.into_iter().flatten().flatten() {
        fill(&mut line.item_id, &mut line.transaction_id, &mut line.line_item_id);
    }
    if let Some(feedback) = &mut typed.feedback {
        fill(&mut feedback.item_id, &mut feedback.transaction_id, &mut feedback.line_item_id);
    }
}

fn fill(item: &mut Option<String>, transaction: &mut Option<String>, line: &mut Option<String>) {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if let Some(id) = line.as_deref() {
        match id.split_once('-') {
            Some((first, second)) if is_number(first) && is_number(second) => {
                item.get_or_insert(first.to_owned());
                transaction.get_or_insert(second.to_owned());
                return;
            }
            None if is_number(id) => transaction.get_or_insert(id.to_owned()),
            _ => return,
        };
    }
    if let (Some(item), Some(transaction)) = (item, transaction) {
        *line = Some(format!("{item}-{transaction}"));
    }
}
