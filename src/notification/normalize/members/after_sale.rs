//! Returns, inquiries, cancellations, cases and disputes.

use crate::{
    event::{Cancellation, Case, Dispute, Inquiry, LineReference, Return, User},
    notification::payload::field::{Field, non_empty},
};

pub fn trading_return(root: Field, recipient: Option<&User>) -> Option<Return> {
    let (buyer, seller) = parties(root, recipient);
    non_empty(Return {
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
    non_empty(Case {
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
    root.get("TransactionIdentity").or(root).list(|line| LineReference {
        order_id: root.get("OrderId").text(),
        item_id: line.get("ItemId").text(),
        transaction_id: line.get("TransactionId").text(),
        line_item_id: None,
    })
}

pub fn trading_dispute(dispute: Field) -> Option<Dispute> {
    non_empty(Dispute {
        dispute_id: dispute.get("DisputeID").text(),
        reason: dispute.get("DisputeReason").code(),
        status: dispute.get("DisputeStatus").code(),
        buyer: dispute.get("BuyerUserID").username(),
        seller: dispute.get("SellerUserID").username(),
        line_items: dispute.list(|line| LineReference {
            order_id: None,
            item_id: line.get("Item/ItemID").text(),
            transaction_id: line.get("TransactionID").text(),
            line_item_id: line.get("OrderLineItemID").text(),
        }),
        created_at: dispute.get("DisputeCreatedTime").time(),
    })
}

pub fn topic_return(data: Field) -> Option<Return> {
    let request = data.get("orderReturn");
    non_empty(Return {
        return_id: request.get("returnId").text(),
        status: request.get("returnStatus").code(),
        requested_by: request.get("requester").code(),
        seller: request.get("seller").topic_user(),
        line_items: request.get("returnLineItems").list(topic_line),
        fulfillment_status: request.get("returnFulfillment/status").code(),
        refund_status: request.get("returnRefund/status").code(),
        actions: actions(request),
        response_due_at: response_due(request).time(),
        created_at: request.get("requestedDate").time(),
        closed_at: request.get("closedDate").time(),
        ..Return::default()
    })
}

pub fn topic_inquiry(data: Field) -> Option<Inquiry> {
    let inquiry = data.get("orderInquiry");
    non_empty(Inquiry {
        inquiry_id: inquiry.get("inquiryId").text(),
        kind: inquiry.get("type").code(),
        status: inquiry.get("inquiryStatus").code(),
        requested_by: inquiry.get("initiator").code(),
        seller: inquiry.get("seller").topic_user(),
        line_items: inquiry.get("inquiryLineItems").list(topic_line),
        case_status: inquiry.get("inquiryCase/status").code(),
        refund_status: inquiry.get("inquiryRefund/status").code(),
        actions: actions(inquiry),
        response_due_at: response_due(inquiry).time(),
        created_at: inquiry.get("openedDate").time(),
        closed_at: inquiry.get("closedDate").time(),
    })
}

pub fn topic_cancellation(data: Field) -> Option<Cancellation> {
    let request = data.get("orderCancellation");
    non_empty(Cancellation {
        cancellation_id: request.get("cancellationId").text(),
        status: request.get("cancellationStatus").code(),
        requested_by: request.get("requester").code(),
        seller: request.get("seller").topic_user(),
        line_items: request.get("cancellationLineItems").list(topic_line),
        actions: actions(request),
        response_due_at: response_due(request).time(),
        created_at: request.get("requestedDate").time(),
        closed_at: request.get("closedDate").time(),
    })
}

fn topic_line(line: Field) -> LineReference {
    LineReference {
        order_id: line.get("orderId").text(),
        line_item_id: line.get("orderLineItemId").text(),
        ..LineReference::default()
    }
}

fn actions(request: Field) -> Vec<String> {
    let available = request.get("sellerAvailableActions");
    ["respondByAction/respondAction", "primaryActions", "secondaryActions"]
        .into_iter()
        .flat_map(|path| available.get(path).each())
        .filter_map(Field::code)
        .collect()
}

fn response_due(request: Field) -> Field {
    let available = request.get("sellerAvailableActions");
    let respond_by = available.get("respondByAction").or(available);
    respond_by.get("responseDueDate")
}
