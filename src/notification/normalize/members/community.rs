//! Revocations, messages, feedback and reputation.

use crate::{
    event::{Attachment, Feedback, Message, Reputation, Revocation, User},
    notification::normalize::field::{Field, said},
};

pub fn trading_revocation(root: Field) -> Option<Revocation> {
    said(Revocation {
        reason: root.get("TokenStatus/Status").code(),
        revoked_at: root.get("TokenStatus/RevocationTime").time(),
    })
}

pub fn topic_revocation(data: Field) -> Option<Revocation> {
    said(Revocation {
        reason: data.get("revokeReason").code(),
        revoked_at: data.get("revocationDate").time(),
    })
}

/// From a `GetMyMessagesResponse` or a `GetMemberMessagesResponse`.
pub fn trading_message(root: Field) -> Option<Message> {
    let exchange = root.get("MemberMessage/MemberMessageExchange");
    let it = root.get("Messages/Message").or(exchange.get("Question"));
    let created = it.get("ReceiveDate").or(it.get("CreationDate"));
    // A question's `RecipientID` can be an internal number. A question goes to the item's seller.
    let addressee = Some(it.get("RecipientID")).filter(|id| id.integer().is_none());
    let addressee =
        addressee.unwrap_or(exchange.get("Item/Seller/UserID").or(root.get("RecipientUserID")));
    said(Message {
        message_id: it.get("MessageID").text(),
        conversation_id: None,
        item_id: it.get("ItemID").or(exchange.get("Item/ItemID")).text(),
        sender: it.get("Sender").or(it.get("SenderID")).username(),
        recipient: it.get("RecipientUserID").or(addressee).username(),
        subject: it.get("Subject").text(),
        body: it.get("Text").or(it.get("Content")).or(it.get("Body")).text(),
        read: it.get("Read").flag(),
        attachments: attachments(it.get("MessageMedia").or(exchange.get("MessageMedia"))),
        created_at: created.or(exchange.get("CreationDate")).time(),
    })
}

pub fn topic_message(data: Field) -> Option<Message> {
    said(Message {
        message_id: data.get("messageId").text(),
        conversation_id: data.get("conversationId").text(),
        item_id: data.get("listingId").text(),
        sender: data.get("senderUserName").username(),
        recipient: data.get("recipientUserName").username(),
        subject: data.get("subject").text(),
        body: data.get("messageBody").text(),
        read: data.get("readStatus").flag(),
        attachments: attachments(data.get("messageMedia")),
        created_at: data.get("createdDate").time(),
    })
}

/// The protocols differ only in letter case here.
fn attachments(media: Field) -> Vec<Attachment> {
    media.list(|it| Attachment {
        name: it.get("mediaName").text(),
        url: it.get("mediaUrl").text(),
        kind: it.get("mediaType").code(),
    })
}

pub fn trading_feedback(kind: &str, root: Field, notified: Option<&User>) -> Option<Feedback> {
    let it = root.get("FeedbackDetailArray/FeedbackDetail");
    let feedback = said(Feedback {
        feedback_id: it.get("FeedbackID").text(),
        rating: it.get("CommentType").code(),
        author: it.get("CommentingUser").username(),
        recipient: None,
        recipient_role: it.get("Role").code(),
        comment: it.get("CommentText").text(),
        reply: it.get("FeedbackResponse").text(),
        follow_up: it.get("Followup").text(),
        item_id: it.get("ItemID").text(),
        transaction_id: it.get("TransactionID").text(),
        line_item_id: it.get("OrderLineItemID").text(),
        title: it.get("ItemTitle").title(),
        price: it.get("ItemPrice").money(),
        created_at: it.get("CommentTime").time(),
    })?;
    Some(Feedback {
        recipient: notified.filter(|_| kind == "ebay.feedback.received").cloned(),
        ..feedback
    })
}

pub fn topic_feedback(data: Field) -> Option<Feedback> {
    // Real traffic is reported to have inside `feedbackDetail` what the contract has beside it.
    let either = |path| data.get(path).or(data.get("feedbackDetail").get(path));
    let line = either("orderLineItemSummary");
    said(Feedback {
        feedback_id: either("feedbackId").text(),
        rating: either("commentType").code(),
        author: either("providerUserDetail").topic_user(),
        recipient: either("receiverUserDetail").topic_user(),
        recipient_role: either("receiverUserDetail/role").code(),
        comment: either("feedbackComment/commentText").text(),
        reply: either("replyComment/commentText").text(),
        follow_up: either("followupComment/commentText").text(),
        item_id: line.get("listingId").text(),
        transaction_id: None,
        line_item_id: line.get("orderLineItemId").text(),
        title: line.get("listingTitle").title(),
        price: line.get("listingPrice").money(),
        created_at: either("feedbackEnteredDate").time(),
    })
}

pub fn trading_reputation(user: Field) -> Option<Reputation> {
    said(Reputation {
        user: user.trading_user(),
        star: user.get("FeedbackRatingStar").code(),
        score: user.get("FeedbackScore").integer(),
        positive_percent: user.get("PositiveFeedbackPercent").decimal(),
    })
}

pub fn topic_reputation(user: Field) -> Option<Reputation> {
    let star = user.get("feedbackStarRating").code();
    said(Reputation {
        user: user.topic_user(),
        star: star.map(|star| star.trim_end_matches("_star").to_owned()),
        score: None,
        positive_percent: user.get("positiveFeedbackPercent").decimal(),
    })
}
