//! The prices, taxes and fees of an order, in the currency of the sale.

use crate::{
    event::{LineItem, Money, Order, TaxReference},
    notification::normalize::{
        field::{Field, distinct, non_empty},
        money,
    },
};

/// The currency in which the buyer paid.
pub struct Currency(Option<String>);

impl Currency {
    pub fn of(root: Field) -> Self {
        let total = root.get("pricingSummary/total");
        Self(total.get("convertedFromCurrency").or(total.get("currency")).text())
    }

    /// An amount that eBay gives only in another currency stays in that one, unless it is zero.
    pub fn read(&self, amount: Field) -> Option<Money> {
        let original = amount.get("convertedFromValue").decimal();
        let original = original
            .map(|value| Money { value, currency: amount.get("convertedFromCurrency").text() });
        match (amount.money(), original) {
            (Some(shown), _) if shown.currency == self.0 => Some(shown),
            (_, Some(original)) if original.currency == self.0 => Some(original),
            (shown, _) => {
                let shown = shown?;
                money::non_zero(shown.clone()).or(Some(Money { currency: self.0.clone(), ..shown }))
            }
        }
    }

    fn sum<'a>(&self, amounts: impl IntoIterator<Item = Field<'a>>) -> Option<Money> {
        money::sum(amounts.into_iter().filter_map(|amount| self.read(amount)))
    }
}

/// One line's amounts.
pub struct LineAmounts {
    pub subtotal: Option<Money>,
    pub discount: Option<Money>,
    pub shipping_cost: Option<Money>,
    pub total: Option<Money>,
    pub taxes: Levies,
    fees: Levies,
    import_charges: Option<Money>,
}

/// A line's taxes, or its fees.
pub struct Levies {
    pub all: Option<Money>,
    /// The part that eBay collects.
    collected: Option<Money>,
    /// The part of that which is not among the line's `taxes`, and so may be missing from totals.
    unlisted: Option<Money>,
}

impl Levies {
    /// What eBay collects is in both lists, or only in the second. So each type counts once.
    fn read(line: Field, currency: &Currency, is_wanted: fn(&str) -> bool) -> Self {
        let entries = |list| -> Vec<(Option<String>, Money)> {
            let entries = line.get(list).each();
            entries
                .filter_map(|it| Some((it.get("taxType").code(), currency.read(it.get("amount"))?)))
                .collect()
        };
        let (mut listed, collected) = (entries("taxes"), entries("ebayCollectAndRemitTaxes"));
        for (kind, amount) in listed.iter_mut().filter(|(kind, _)| kind.is_none()) {
            let twin = collected.iter().find(|(_, other)| money::equal(Some(amount), Some(other)));
            *kind = twin.or(collected.first()).and_then(|(kind, _)| kind.clone());
        }
        let kinds = distinct(listed.iter().chain(&collected).map(|(kind, _)| kind));
        let kinds = kinds.into_iter().filter(|kind| is_wanted(kind.as_deref().unwrap_or_default()));
        let by_kind = Vec::from_iter(kinds.map(|kind| {
            [&listed, &collected].map(|entries| {
                money::sum(
                    entries.iter().filter(|entry| entry.0 == *kind).map(|entry| entry.1.clone()),
                )
            })
        }));
        let sum = |part: fn([Option<Money>; 2]) -> Option<Money>| {
            money::sum(by_kind.iter().cloned().filter_map(part))
        };
        Self {
            all: sum(|[listed, collected]| money::larger(listed, collected)),
            collected: sum(|[_, collected]| collected),
            unlisted: sum(|[listed, collected]| {
                collected.filter(|_| listed.and_then(money::non_zero).is_none())
            }),
        }
    }
}

/// eBay lists recycling and disposal fees among the taxes.
fn is_fee(tax_type: &str) -> bool {
    tax_type.ends_with("_fee") || tax_type.contains("disposa")
}

impl LineAmounts {
    pub fn read(line: Field, currency: &Currency) -> Self {
        let (subtotal, delivery) =
            (currency.read(line.get("lineItemCost")), line.get("deliveryCost"));
        let shipping = ["shippingCost", "handlingCost", "shippingIntermediationFee"]
            .map(|it| delivery.get(it));
        // A promotion's own amount may be for shipping, so only the two prices show the discount.
        let discounted = currency.read(line.get("discountedLineItemCost"));
        let discount =
            money::sum(subtotal.iter().cloned().chain(discounted.clone().map(money::negative)));
        Self {
            discount: discounted.and(discount).and_then(money::non_zero),
            subtotal,
            shipping_cost: money::minus(
                currency.sum(shipping),
                currency.read(delivery.get("discountAmount")),
            ),
            total: currency.read(line.get("total")),
            taxes: Levies::read(line, currency, |kind| !is_fee(kind)),
            fees: Levies::read(line, currency, is_fee),
            import_charges: currency.read(delivery.get("importCharges")),
        }
    }

    /// The taxes and fees that eBay collects. It gives them back too, but leaves them out of a refund's amount.
    pub fn collected(&self) -> Option<Money> {
        money::sum([&self.taxes, &self.fees].into_iter().filter_map(|it| it.collected.clone()))
    }

    fn unlisted(&self) -> Option<Money> {
        money::sum([&self.taxes, &self.fees].into_iter().filter_map(|it| it.unlisted.clone()))
    }
}

/// An order that has only its amounts. The totals of `lines` get the tax that eBay left out.
pub fn order(root: Field, currency: &Currency, lines: &mut [LineAmounts]) -> Order {
    let price = |name| currency.read(root.get("pricingSummary").get(name));
    let sum = |part: fn(&LineAmounts) -> Option<Money>| money::sum(lines.iter().filter_map(part));
    let (line_taxes, line_fees) = (sum(|it| it.taxes.all.clone()), sum(|it| it.fees.all.clone()));
    let (import_charges, unlisted) =
        (sum(|it| it.import_charges.clone()), sum(LineAmounts::unlisted));
    let shipping = money::minus(price("deliveryCost"), price("deliveryDiscount"));
    let mut order = Order {
        subtotal: price("priceSubtotal"),
        discount: price("priceDiscount").map(money::positive),
        tax: money::larger(without(price("tax"), &line_taxes, &line_fees), line_taxes.clone()),
        tax_collected_by_ebay: sum(|it| it.taxes.collected.clone()),
        tax_references: tax_references(root),
        fees: money::larger(price("fee"), line_fees),
        adjustment: price("adjustment"),
        total: price("total"),
        ..Order::default()
    };
    order.shipment.get_or_insert_default().cost =
        without(shipping, &sum(|it| it.shipping_cost.clone()), &import_charges);
    order.import_charges = import_charges;

    // An answer without the tax breakdown leaves what eBay collects out of its totals.
    let has_breakdown =
        price("tax").is_some() || root.get("lineItems").each().any(|it| it.get("taxes").exists());
    let full_total = money::plus(order.total.clone(), unlisted);
    if !adds_up(&order)
        && (!has_breakdown || money::equal(sum_of_parts(&order).as_ref(), full_total.as_ref()))
    {
        order.total = full_total;
        for line in lines {
            line.total = money::plus(line.total.take(), line.unlisted());
        }
    }
    order
}

/// eBay does not say whether a sum of the order has a part that is also given alone. The lines show it.
fn without(sum: Option<Money>, of_lines: &Option<Money>, part: &Option<Money>) -> Option<Money> {
    let both = money::sum(of_lines.iter().chain(part).cloned());
    if money::equal(sum.as_ref(), both.as_ref()) { money::minus(sum, part.clone()) } else { sum }
}

fn tax_references(root: Field) -> Vec<TaxReference> {
    let taxes =
        root.get("lineItems").each().flat_map(|line| line.get("ebayCollectAndRemitTaxes").each());
    distinct(taxes.map(|tax| tax.get("ebayReference")).filter_map(|reference| {
        non_empty(TaxReference {
            name: reference.get("name").text(),
            value: reference.get("value").text(),
        })
    }))
}

fn sum_of_parts(order: &Order) -> Option<Money> {
    let shipping = order.shipment.as_ref().and_then(|it| it.cost.clone());
    let discount = order.discount.clone().map(money::negative);
    let parts = [
        &order.subtotal,
        &discount,
        &shipping,
        &order.tax,
        &order.fees,
        &order.import_charges,
        &order.adjustment,
    ];
    money::sum(parts.into_iter().flatten().cloned())
}

/// Whether the parts give the total, in one currency.
pub fn adds_up(order: &Order) -> bool {
    money::equal(sum_of_parts(order).as_ref(), order.total.as_ref())
}

/// Whether the refunds of a line cover its items. One that equals the shipping is taken to be for the shipping.
pub fn is_refunded_in_full(line: &LineItem) -> bool {
    let refunded = line.refunded.clone().and_then(money::non_zero);
    let items = money::minus(line.subtotal.clone(), line.discount.clone());
    money::covers(refunded.as_ref(), line.total.as_ref())
        || (money::covers(refunded.as_ref(), items.as_ref())
            && !money::equal(refunded.as_ref(), line.shipping_cost.as_ref()))
}
