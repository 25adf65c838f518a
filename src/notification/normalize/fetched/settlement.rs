//! Whether an order is paid, refunded or void.
//!
//! `orderPaymentStatus` cannot decide that alone. PENDING and FAILED may describe a refund, and an
//! order that is refunded in full can stay PARTIALLY_REFUNDED.

use super::refunds::{RefundRecord, RefundState};
use crate::{
    event::{Money, Timestamp},
    notification::normalize::money,
};

/// One entry of `paymentSummary.payments`.
#[derive(Clone, Debug)]
pub struct PaymentRecord {
    pub status: Option<String>,
    pub date: Option<Timestamp>,
    /// What the seller gets, after eBay's fees.
    pub net: Option<Money>,
}

/// What eBay says about an order's money.
pub struct Ledger<'a> {
    /// `orderPaymentStatus`, in lower case.
    pub status: Option<&'a str>,
    pub payments: &'a [PaymentRecord],
    pub refunds: &'a [RefundRecord],
    /// What the lines' refunds add up to after a refund in full: the total, less what eBay collected.
    pub refundable: Option<Money>,
    pub is_cancelled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Settlement {
    Pending,
    Failed,
    Paid,
    /// It is paid, and a refund of all that is left has been asked for. That refund can still fail.
    Refunding,
    /// All the money has gone back.
    Refunded,
    /// It is cancelled, and has not been refunded in full.
    Cancelled {
        was_paid: bool,
    },
}

impl Settlement {
    pub fn of(ledger: &Ledger) -> Self {
        let is_paid = ledger.is_paid();
        match () {
            () if ledger.status == Some("fully_refunded") => Self::Refunded,
            () if ledger.is_covered_by(|state| state == RefundState::Made) => Self::Refunded,
            () if ledger.is_cancelled => Self::Cancelled { was_paid: is_paid },
            () if is_paid && ledger.is_covered_by(|state| state != RefundState::Failed) => {
                Self::Refunding
            }
            () if is_paid => Self::Paid,
            () if ledger.status == Some("failed") || ledger.have_all_failed() => Self::Failed,
            () => Self::Pending,
        }
    }

    /// Whether nothing may be shipped for it, now or later.
    pub fn is_void(self) -> bool {
        matches!(self, Self::Refunded | Self::Cancelled { .. })
    }

    /// Whether the buyer has paid, whatever happened afterwards.
    pub fn was_paid(self) -> bool {
        !matches!(self, Self::Pending | Self::Failed | Self::Cancelled { was_paid: false })
    }
}

impl Ledger<'_> {
    fn payments_that(&self, status: &str) -> impl Iterator<Item = &PaymentRecord> {
        self.payments.iter().filter(move |payment| payment.status.as_deref() == Some(status))
    }

    fn have_all_failed(&self) -> bool {
        !self.payments.is_empty() && self.payments_that("failed").count() == self.payments.len()
    }

    fn is_paid(&self) -> bool {
        if matches!(self.status, Some("paid" | "partially_refunded")) {
            return !self.have_all_failed();
        }
        let last = |status| self.payments_that(status).map(|payment| payment.date).max();
        // A buyer can pay in two parts. A failure after a success is then the second part's.
        let is_incomplete = last("pending").is_some()
            || (last("failed") >= last("paid") && self.refunds.is_empty());
        last("paid").is_some() && !is_incomplete
    }

    /// Whether these refunds give back everything. eBay keeps a part of its fees, so the net amounts
    /// are only for refunds that no line shows.
    fn is_covered_by(&self, counts: fn(RefundState) -> bool) -> bool {
        let refunds = Vec::from_iter(self.refunds.iter().filter(|refund| counts(refund.state())));
        let gross =
            money::sum(refunds.iter().filter_map(|it| it.gross())).and_then(money::non_zero);
        let comparison = money::compare(gross.as_ref(), self.refundable.as_ref());
        let is_gross_known = comparison.is_some() && refunds.iter().all(|it| !it.parts.is_empty());
        let net_refunded = money::sum(refunds.iter().filter_map(|it| it.net.clone()));
        let net_paid = money::sum(self.payments_that("paid").filter_map(|it| it.net.clone()))
            .and_then(money::non_zero);
        comparison.is_some_and(|it| it.is_ge())
            || (!is_gross_known && money::covers(net_refunded.as_ref(), net_paid.as_ref()))
    }
}

#[cfg(test)]
mod tests {
    use chrono::DateTime;

    use super::{Settlement::*, *};

    /// The order costs 100, of which the seller gets 87. A refund is its status and `gross/net`, where
    /// `-` is an amount that eBay leaves out, and the status `undated` has no date.
    fn settle(status: &str, payments: &str, refunds: &str, is_cancelled: bool) -> Settlement {
        let euros = |value: &str| {
            (value != "-").then(|| Money { value: value.into(), currency: Some("EUR".into()) })
        };
        let date = |n| DateTime::from_timestamp(n, 0).map(Timestamp);
        let payments = payments.split_whitespace().zip(1..).map(|(status, n)| PaymentRecord {
            status: Some(status.into()),
            date: date(n),
            net: euros("87"),
        });
        let refunds = refunds.split(',').filter_map(|refund| {
            let (status, amounts) = refund.trim().split_once(' ')?;
            let (gross, net) = amounts.split_once('/')?;
            Some(RefundRecord {
                status: Some(status.into()),
                date: date(9).filter(|_| status != "undated"),
                net: euros(net),
                parts: Vec::from_iter(euros(gross).map(|amount| (0, amount))),
                ..RefundRecord::default()
            })
        });
        Settlement::of(&Ledger {
            status: Some(status),
            payments: &Vec::from_iter(payments),
            refunds: &Vec::from_iter(refunds),
            refundable: euros("100"),
            is_cancelled,
        })
    }

    #[test]
    fn payments_and_refunds_decide_together() {
        let cases = [
            ("paid", "paid", "", Paid),
            ("paid", "", "", Paid),
            ("paid", "failed paid", "", Paid),
            ("paid", "failed", "", Failed),
            ("pending", "", "", Pending),
            ("pending", "pending", "", Pending),
            ("pending", "paid pending", "", Pending),
            ("failed", "failed", "", Failed),
            ("failed", "paid failed", "", Failed),
            ("a_new_word", "", "", Pending),
            ("a_new_word", "paid", "", Paid),
            // The status describes a refund.
            ("pending", "paid", "", Paid),
            ("pending", "paid", "pending 10/9", Paid),
            ("failed", "paid", "", Paid),
            ("failed", "failed paid", "", Paid),
            ("failed", "paid", "failed 100/87", Paid),
            ("pending", "paid", "pending 100/87", Refunding),
            ("pending", "paid", "pending -/87", Refunding),
            ("paid", "paid", "undated 100/-", Refunding),
            ("pending", "paid", "refunded 60/52, pending 40/35", Refunding),
            ("partially_refunded", "paid", "refunded 10/9", Paid),
            ("partially_refunded", "paid", "refunded -/9", Paid),
            ("partially_refunded", "paid", "refunded 99.9/87.2", Paid),
            ("partially_refunded", "paid", "refunded 60/52, failed 40/35", Paid),
            ("partially_refunded", "paid", "refunded 100/86", Refunded),
            ("partially_refunded", "paid", "refunded -/87", Refunded),
            ("partially_refunded", "paid", "refunded 99.9/-, refunded 0.1/-", Refunded),
            ("partially_refunded", "paid", "refunded 60/52, refunded -/35", Refunded),
            ("failed", "paid", "refunded 100/87, failed 5/4", Refunded),
            ("fully_refunded", "paid", "", Refunded),
        ];
        for (status, payments, refunds, expected) in cases {
            assert_eq!(
                settle(status, payments, refunds, false),
                expected,
                "{status}; {payments}; {refunds}"
            );
        }
    }

    #[test]
    fn a_cancelled_order_is_void_whatever_was_paid() {
        let cases = [
            ("pending", "pending", "", Cancelled { was_paid: false }),
            ("paid", "paid", "", Cancelled { was_paid: true }),
            ("pending", "paid", "pending 100/87", Cancelled { was_paid: true }),
            ("fully_refunded", "paid", "refunded 100/87", Refunded),
        ];
        for (status, payments, refunds, expected) in cases {
            let settlement = settle(status, payments, refunds, true);
            assert_eq!((settlement, settlement.is_void()), (expected, true), "{status}; {refunds}");
        }
    }
}
