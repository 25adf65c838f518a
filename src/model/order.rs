//! The states of an order. Its public fields hold their words, so that a new one breaks no consumer.

use crate::event::{LineItem, Order};

macro_rules! states {
    ($($name:ident { $($variant:ident = $word:literal),+ })+) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($variant),+
        }

        impl $name {
            pub fn of(word: &Option<String>) -> Option<Self> {
                match word.as_deref()? {
                    $($word => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }

        impl From<$name> for String {
            fn from(state: $name) -> Self {
                match state {
                    $($name::$variant => $word.to_owned()),+
                }
            }
        }
    )+};
}

states! {
    CancelState { Requested = "requested", Declined = "declined", Completed = "completed" }
    FulfillmentState { NotStarted = "not_started", InProgress = "in_progress", Fulfilled = "fulfilled" }
    PaymentState { Unpaid = "unpaid", Pending = "pending", Failed = "failed", Paid = "paid", Refunded = "refunded" }
}

impl Order {
    fn payment_state(&self) -> Option<PaymentState> {
        PaymentState::of(&self.payment.as_ref()?.state)
    }

    pub(crate) fn cancellation(&self) -> Option<CancelState> {
        CancelState::of(&self.cancel_state)
    }

    pub(crate) fn is_paid(&self) -> bool {
        self.payment_state() == Some(PaymentState::Paid)
    }

    pub(crate) fn is_fulfilled(&self) -> bool {
        FulfillmentState::of(&self.fulfillment_state) == Some(FulfillmentState::Fulfilled)
    }

    /// Whether all of it is shipped, but for lines that are refunded in full.
    pub(crate) fn has_left(&self) -> bool {
        let is_shipped = |line: &LineItem| line.is(FulfillmentState::Fulfilled);
        let mut kept = self.line_items.iter().filter(|line| !line.refunded_in_full).peekable();
        self.is_fulfilled() || (!self.is_void() && kept.peek().is_some() && kept.all(is_shipped))
    }

    /// Whether any of it has been shipped.
    pub(crate) fn is_under_way(&self) -> bool {
        FulfillmentState::of(&self.fulfillment_state)
            .is_some_and(|it| it != FulfillmentState::NotStarted)
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancellation() == Some(CancelState::Completed)
    }

    /// Whether it is cancelled or refunded in full, and so must not be shipped.
    pub(crate) fn is_void(&self) -> bool {
        self.is_cancelled() || self.payment_state() == Some(PaymentState::Refunded)
    }

    pub(crate) fn has_address(&self) -> bool {
        self.shipping_address.as_ref().is_some_and(|address| address.street1.is_some())
    }
}

impl LineItem {
    pub(crate) fn is(&self, state: FulfillmentState) -> bool {
        FulfillmentState::of(&self.fulfillment_state) == Some(state)
    }
}
