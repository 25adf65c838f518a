//! eBay's codes for carriers, found by the names that people and label services use.

use std::{collections::HashMap, sync::LazyLock};

/// eBay's code for a carrier that it does not list.
pub const OTHER: &str = "Other";

static CODES: LazyLock<HashMap<String, &str>> =
    LazyLock::new(|| names().map(|(name, code)| (words(name).concat(), code)).collect());

/// Each name with its code.
fn names() -> impl Iterator<Item = (&'static str, &'static str)> {
    let rows = include_str!("carriers.tsv").lines().filter(|row| !row.starts_with('#'));
    rows.flat_map(|row| {
        row.split('\t').map(move |name| (name, row.split('\t').next().unwrap_or(name)))
    })
}

fn words(name: &str) -> Vec<String> {
    name.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
        .collect()
}

/// Case, spacing and punctuation do not count. A service may follow the name, as in "USPS Ground Advantage".
pub fn code(name: &str) -> Option<&'static str> {
    let words = words(name);
    (1..=words.len()).rev().find_map(|count| CODES.get(&words[..count].concat()).copied())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_ebays_code_with_or_without_a_service() {
        for (name, expected) in [
            ("Evri", Some("Hermes")),
            ("DHL eCommerce", Some("DHLGlobalMail")),
            ("USPS Ground Advantage", Some("USPS")),
            ("stamps_com", Some("USPS")),
            ("Canada Post", Some("CPC")),
            ("UK Mail", Some("UKMail")),
            ("TNT Express", Some("TNTEXPRESS")),
            ("DHL Express Worldwide", Some("DHLEXPRESS")),
            ("royal-mail Tracked 48®", Some("RoyalMail")),
            ("UPS® Ground", Some("UPS")),
            ("ÖSTERREICHISCHE POST", Some("OsterreichischePostAG")),
            ("Upstate Couriers", None),
            ("InPost", None),
            (" - ", None),
        ] {
            assert_eq!(code(name), expected, "{name}");
        }
    }

    #[test]
    fn no_name_stands_for_two_carriers() {
        names().for_each(|(name, expected)| assert_eq!(code(name), Some(expected)));
    }
}
