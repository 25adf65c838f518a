//! An order's refunds. eBay lists each of them twice: on the order with the seller's net amount and
//! a status, and on the lines with what the buyer got back. Either list may lack it, or lack its id.

use chrono::TimeDelta;

use super::amounts::{Currency, LineAmounts};
use crate::{
    event::{Money, Timestamp},
    notification::normalize::{field::Field, money},
};

/// Two entries that share no id are one refund if their dates are this close.
const SAME_TIME: TimeDelta = TimeDelta::minutes(1);

/// All entries about one refund.
#[derive(Clone, Debug, Default)]
pub struct RefundRecord {
    pub id: Option<String>,
    pub reference: Option<String>,
    pub date: Option<Timestamp>,
    pub status: Option<String>,
    /// What the seller gave back, after eBay's fees.
    pub net: Option<Money>,
    /// What the buyer got back, by the position of the line, without what eBay collected.
    pub parts: Vec<(usize, Money)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefundState {
    Made,
    Pending,
    Failed,
}

impl RefundRecord {
    fn read(entry: Field) -> Self {
        Self {
            id: entry.get("refundId").text(),
            reference: entry.get("refundReferenceId").text(),
            date: entry.get("refundDate").time(),
            status: entry.get("refundStatus").code(),
            ..Self::default()
        }
    }

    /// A refund gets its date when it is made.
    pub fn state(&self) -> RefundState {
        match (self.status.as_deref(), self.date) {
            (Some("failed"), _) => RefundState::Failed,
            (Some("pending"), _) | (_, None) => RefundState::Pending,
            _ => RefundState::Made,
        }
    }

    pub fn gross(&self) -> Option<Money> {
        money::sum(self.parts.iter().map(|(_, amount)| amount.clone()))
    }

    /// How far a line's entry is from being this refund, where less is likelier. `None` if it is another.
    fn distance(&self, entry: &Self) -> Option<(bool, TimeDelta)> {
        let ids = [&self.id, &self.reference];
        let shares_id =
            [&entry.id, &entry.reference].iter().any(|id| id.is_some() && ids.contains(id));
        let gap = self.date.zip(entry.date).map(|(ours, theirs)| (ours.0 - theirs.0).abs());
        let is_near = gap
            .map_or(entry.date.is_none() && self.state() != RefundState::Made, |gap| {
                gap <= SAME_TIME
            });
        let is_other = self.id.is_some() && entry.id.is_some() && self.id != entry.id;
        (!is_other && (shares_id || is_near)).then_some((!shares_id, gap.unwrap_or_default()))
    }
}

/// The oldest first.
pub fn read(root: Field, currency: &Currency) -> Vec<RefundRecord> {
    let amount = |entry: Field| currency.read(entry.get("amount")).map(money::positive);
    let of_order = root.get("paymentSummary/refunds").each();
    let mut records = Vec::from_iter(
        of_order.map(|it| RefundRecord { net: amount(it), ..RefundRecord::read(it) }),
    );
    for (position, line) in root.get("lineItems").each().enumerate() {
        for entry in line.get("refunds").each() {
            let parts = Vec::from_iter(amount(entry).map(|amount| (position, amount)));
            let entry = RefundRecord { parts, ..RefundRecord::read(entry) };
            let candidates =
                records.iter_mut().filter_map(|record| Some((record.distance(&entry)?, record)));
            match candidates.min_by_key(|(distance, _)| *distance) {
                Some((_, record)) => {
                    record.id = record.id.take().or(entry.id);
                    record.date = record.date.or(entry.date);
                    record.parts.extend(entry.parts);
                }
                None => records.push(entry),
            }
        }
    }
    records.sort_by(|a, b| (a.date, &a.id, &a.reference).cmp(&(b.date, &b.id, &b.reference)));
    records
}

/// Where one refund gives back all of a line, the buyer also got what eBay collected on it. How eBay
/// splits that tax in any other case is not known.
pub fn add_collected_tax(made: &mut [RefundRecord], lines: &[LineAmounts]) {
    for (position, amount) in made.iter_mut().flat_map(|record| &mut record.parts) {
        if let Some(line) = lines.get(*position)
            && let Some(total) = &line.total
            && money::equal(
                Some(amount),
                money::minus(Some(total.clone()), line.collected()).as_ref(),
            )
            && !money::equal(Some(amount), Some(total))
        {
            *amount = total.clone();
        }
    }
}
