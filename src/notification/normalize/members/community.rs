//! Revocations, messages, feedback and reputation.

use crate::{
    event::{Attachment, Feedback, Message, Reputation, Revocation, User},
    notification::payload::field::{Field, non_empty},
};

pub fn trading_revocation(root: Field) -> Option<Revocation> {
    non_empty(Revocation {
        reason: root.get("TokenStatus/Status").code(),
        revoked_at: root.get("TokenStatus/RevocationTime").time(),
    })
}

pub fn topic_revocation(data: Field) -> Option<Revocation> {
    non_empty(Revocation {
        reason: data.get("revokeReason").code(),
        revoked_at: data.get("revocationDate").time(),
    })
}

/// From a `GetMyMessagesResponse` or a `GetMemberMessagesResponse`.
pub fn trading_message(root: Field) -> Option<Message> {
    let exchange = root.get("MemberMessage/MemberMessageExchange");
    let message = root.get("Messages/Message").or(exchange.get("Question"));
    let created = message.get("ReceiveDate").or(message.get("CreationDate"));
    // A question's `RecipientID` can be an internal number. A question goes to the item's seller.
    let addressee = Some(message.get("RecipientID")).filter(|id| id.integer().is_none());
    let addressee =
        addressee.unwrap_or(exchange.get("Item/Seller/UserID").or(root.get("RecipientUserID")));
    non_empty(Message {
        message_id: message.get("MessageID").text(),
        conversation_id: None,
        item_id: message.get("ItemID").or(exchange.get("Item/ItemID")).text(),
        sender: message.get("Sender").or(message.get("SenderID")).username(),
        recipient: message.get("RecipientUserID").or(addressee).username(),
        subject: message.get("Subject").text(),
        body: message.get("Text").or(message.get("Content")).or(message.get("Body")).text(),
        read: message.get("Read").flag(),
        attachments: attachments(message.get("MessageMedia").or(exchange.get("MessageMedia"))),
        created_at: created.or(exchange.get("CreationDate")).time(),
    })
}

pub fn topic_message(data: Field) -> Option<Message> {
    non_empty(Message {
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
    media.list(|file| Attachment {
        name: file.get("mediaName").text(),
        url: file.get("mediaUrl").text(),
        kind: file.get("mediaType").code(),
    })
}

pub fn trading_feedback(kind: &str, root: Field, notified: Option<&User>) -> Option<Feedback> {
    let detail = root.get("FeedbackDetailArray/FeedbackDetail");
    let feedback = non_empty(Feedback {
        feedback_id: detail.get("FeedbackID").text(),
        rating: detail.get("CommentType").code(),
        author: detail.get("CommentingUser").username(),
        recipient: None,
        recipient_role: detail.get("Role").code(),
        comment: detail.get("CommentText").text(),
        reply: detail.get("FeedbackResponse").text(),
        follow_up: detail.get("Followup").text(),
        item_id: detail.get("ItemID").text(),
        transaction_id: detail.get("TransactionID").text(),
        line_item_id: detail.get("OrderLineItemID").text(),
        title: detail.get("ItemTitle").title(),
        price: detail.get("ItemPrice").money(),
        created_at: detail.get("CommentTime").time(),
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
    non_empty(Feedback {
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
    non_empty(Reputation {
        user: user.trading_user(),
        star: user.get("FeedbackRatingStar").code(),
        score: user.get("FeedbackScore").integer(),
        positive_percent: user.get("PositiveFeedbackPercent").decimal(),
    })
}

pub fn topic_reputation(user: Field) -> Option<Reputation> {
    let star = user.get("feedbackStarRating").code();
    non_empty(Reputation {
        user: user.topic_user(),
        star: star.map(|star| star.trim_end_matches("_star").to_owned()),
        score: None,
        positive_percent: user.get("positiveFeedbackPercent").decimal(),
    })
}
