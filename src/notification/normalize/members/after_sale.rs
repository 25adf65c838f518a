//! Returns, inquiries, cancellations, cases and disputes.

use crate::{
    event::{Cancellation, Case, Dispute, Inquiry, LineReference, Return, User},
    notification::normalize::field::{Field, said},
};

pub fn trading_return(root: Field, recipient: Option<&User>) -> Option<Return> {
    let (buyer, seller) = parties(root, recipient);
    said(Return {
        return_id: root.get("ReturnId").text(),
        // eBay's own sample has a date in a first `ReturnStatus`, and the status in a second.
        status: root.get("ReturnStatus").each().find_map(Field::code),
        buyer,
        seller,
        line_items: unsigned_lines(root),
        tracking_number: root.get("ReturnTrackingId").text(),
        url: root.get("ReturnLink").text(),
        response_due_at: root.get("RespondByDate").time(),
        created_at: root.get("CreationDate").time(),
        ..Return::default()
    })
}

pub fn trading_case(root: Field, recipient: Option<&User>) -> Option<Case> {
    let (buyer, seller) = parties(root, recipient);
    said(Case {
        case_id: root.get("CaseId").text(),
        kind: root.get("CaseType").code(),
        status: root.get("CaseStatus").code(),
        buyer,
        seller,
        line_items: unsigned_lines(root),
        created_at: root.get("CreationDate").time(),
    })
}

/// The buyer and the seller. An unsigned event names its recipient and "the other party".
fn parties(root: Field, recipient: Option<&User>) -> (Option<User>, Option<User>) {
    let other = root.get("OtherPartyId").username();
    match root.get("OtherPartyRole").code().as_deref() {
        Some("buyer") => (other, recipient.cloned()),
        Some("seller") => (recipient.cloned(), other),
        _ => (None, None),
    }
}

fn unsigned_lines(root: Field) -> Vec<LineReference> {
    root.get("TransactionIdentity").or(root).list(|it| LineReference {
        order_id: root.get("OrderId").text(),
        item_id: it.get("ItemId").text(),
        transaction_id: it.get("TransactionId").text(),
        line_item_id: None,
    })
}

pub fn trading_dispute(it: Field) -> Option<Dispute> {
    said(Dispute {
        dispute_id: it.get("DisputeID").text(),
        reason: it.get("DisputeReason").code(),
        status: it.get("DisputeStatus").code(),
        buyer: it.get("BuyerUserID").username(),
        seller: it.get("SellerUserID").username(),
        line_items: it.list(|it| LineReference {
            order_id: None,
            item_id: it.get("Item/ItemID").text(),
            transaction_id: it.get("TransactionID").text(),
            line_item_id: it.get("OrderLineItemID").text(),
        }),
        created_at: it.get("DisputeCreatedTime").time(),
    })
}

pub fn topic_return(data: Field) -> Option<Return> {
    let it = data.get("orderReturn");
    said(Return {
        return_id: it.get("returnId").text(),
        status: it.get("returnStatus").code(),
        requested_by: it.get("requester").code(),
        seller: it.get("seller").topic_user(),
        line_items: it.get("returnLineItems").list(topic_line),
        fulfillment_status: it.get("returnFulfillment/status").code(),
        refund_status: it.get("returnRefund/status").code(),
        actions: actions(it),
        response_due_at: response_due(it).time(),
        created_at: it.get("requestedDate").time(),
        closed_at: it.get("closedDate").time(),
        ..Return::default()
    })
}

pub fn topic_inquiry(data: Field) -> Option<Inquiry> {
    let it = data.get("orderInquiry");
    said(Inquiry {
        inquiry_id: it.get("inquiryId").text(),
        kind: it.get("type").code(),
        status: it.get("inquiryStatus").code(),
        requested_by: it.get("initiator").code(),
        seller: it.get("seller").topic_user(),
        line_items: it.get("inquiryLineItems").list(topic_line),
        case_status: it.get("inquiryCase/status").code(),
        refund_status: it.get("inquiryRefund/status").code(),
        actions: actions(it),
        response_due_at: response_due(it).time(),
        created_at: it.get("openedDate").time(),
        closed_at: it.get("closedDate").time(),
    })
}

pub fn topic_cancellation(data: Field) -> Option<Cancellation> {
    let it = data.get("orderCancellation");
    said(Cancellation {
        cancellation_id: it.get("cancellationId").text(),
        status: it.get("cancellationStatus").code(),
        requested_by: it.get("requester").code(),
        seller: it.get("seller").topic_user(),
        line_items: it.get("cancellationLineItems").list(topic_line),
        actions: actions(it),
        response_due_at: response_due(it).time(),
        created_at: it.get("requestedDate").time(),
        closed_at: it.get("closedDate").time(),
    })
}

fn topic_line(line: Field) -> LineReference {
    LineReference {
        order_id: line.get("orderId").text(),
        line_item_id: line.get("orderLineItemId").text(),
        ..LineReference::default()
    }
}

fn actions(it: Field) -> Vec<String> {
    let available = it.get("sellerAvailableActions");
    ["respondByAction/respondAction", "primaryActions", "secondaryActions"]
        .into_iter()
        .flat_map(|path| available.get(path).each())
        .filter_map(Field::code)
        .collect()
}

fn response_due(it: Field) -> Field {
    let available = it.get("sellerAvailableActions");
    let respond_by = available.get("respondByAction").or(available);
    respond_by.get("responseDueDate")
}
