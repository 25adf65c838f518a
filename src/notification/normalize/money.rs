//! Exact arithmetic on amounts of money. An amount that needs none keeps eBay's digits.

use std::cmp::Ordering;

use rust_decimal::Decimal;

use crate::event::Money;

pub fn value(money: &Money) -> Option<Decimal> {
    Decimal::from_str_exact(&money.value).ok()
}

fn with_value(money: &Money, value: Decimal) -> Money {
    Money { value: value.to_string(), currency: money.currency.clone() }
}

/// `None` for no amounts, and for amounts in different currencies.
pub fn sum(amounts: impl IntoIterator<Item = Money>) -> Option<Money> {
    let mut amounts = amounts.into_iter();
    let first = amounts.next()?;
    amounts.try_fold(first, |sum, next| {
        let total = value(&sum)?.checked_add(value(&next)?)?;
        (sum.currency == next.currency).then(|| with_value(&sum, total))
    })
}

/// `amount` as it is, if there is nothing to add or `more` is in another currency.
pub fn plus(amount: Option<Money>, more: Option<Money>) -> Option<Money> {
    let more = more.and_then(non_zero);
    amount.map(|amount| sum([amount.clone()].into_iter().chain(more)).unwrap_or(amount))
}

pub fn minus(amount: Option<Money>, less: Option<Money>) -> Option<Money> {
    plus(amount, less.map(negative))
}

pub fn non_zero(money: Money) -> Option<Money> {
    (value(&money) != Some(Decimal::ZERO)).then_some(money)
}

/// `None` unless both are there, in one currency.
pub fn compare(first: Option<&Money>, second: Option<&Money>) -> Option<Ordering> {
    let (first, second) = first.zip(second).filter(|(a, b)| a.currency == b.currency)?;
    Some(value(first)?.cmp(&value(second)?))
}

pub fn equal(first: Option<&Money>, second: Option<&Money>) -> bool {
    compare(first, second).is_some_and(Ordering::is_eq)
}

pub fn covers(amount: Option<&Money>, price: Option<&Money>) -> bool {
    compare(amount, price).is_some_and(Ordering::is_ge)
}

/// eBay writes discounts and refunds with either sign.
pub fn positive(money: Money) -> Money {
    Money { value: money.value.trim_start_matches('-').to_owned(), ..money }
}

pub fn negative(money: Money) -> Money {
    Money { value: format!("-{}", money.value.trim_start_matches('-')), ..money }
}

/// The larger of two amounts, or the only one.
pub fn larger(first: Option<Money>, second: Option<Money>) -> Option<Money> {
    [second, first].into_iter().flatten().max_by_key(value)
}

pub fn times(money: &Money, count: u64) -> Option<Money> {
    Some(with_value(money, value(money)?.checked_mul(count.into())?))
}

/// The share of one, unless that would be a fraction of a cent.
pub fn divided(money: &Money, count: u64) -> Option<Money> {
    let whole = value(money)?;
    let mut share = whole.checked_div(count.into())?.round_dp(whole.scale().max(2)).normalize();
    share.rescale(share.scale().max(whole.scale()));
    (share.checked_mul(count.into())? == whole).then(|| with_value(money, share))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn euros(value: &str) -> Money {
        Money { value: value.to_owned(), currency: Some("EUR".to_owned()) }
    }

    #[test]
    fn a_unit_price_is_there_only_where_it_divides_exactly() {
        let cases = [
            ("25.0", 2, Some("12.5")),
            ("0.3", 3, Some("0.1")),
            ("9.9", 4, None),
            ("10.0", 3, None),
            ("0.5", 2, Some("0.25")),
            ("5", 0, None),
        ];
        for (subtotal, quantity, expected) in cases {
            assert_eq!(divided(&euros(subtotal), quantity), expected.map(euros), "{subtotal}");
        }
    }

    #[test]
    fn sums_are_exact_and_never_mix_currencies() {
        assert_eq!(sum([euros("0.1"), euros("0.2")]), Some(euros("0.3")));
        assert_eq!(sum([euros("1.0"), Money { currency: None, ..euros("1.0") }]), None);
    }
}
