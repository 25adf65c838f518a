//! The values that recur in every family.

use std::fmt;

use chrono::{DateTime, SecondsFormat, Utc};
use serde::{Deserialize, Serialize, Serializer};

/// A time in UTC, always written with milliseconds, so that the texts sort as the times do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(inline))]
pub struct Timestamp(pub DateTime<Utc>);

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_rfc3339_opts(SecondsFormat::Millis, true))
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// An amount of money.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Money {
    /// A decimal number with the digits that eBay sent, such as `19.90`.
    pub value: String,
    /// The ISO 4217 code. Amounts in one event can differ in it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
}

sparse! {
    /// An eBay user, by whichever identifiers eBay gave.
    pub struct User {
        /// The public name, which the user can change. eBay at times puts the immutable id here.
        pub username: Option<String>,
        /// The immutable id. Only JSON topics carry it as such.
        pub user_id: Option<String>,
        /// The immutable id of the Trading API. It is no credential.
        pub eias_token: Option<String>,
    }

    /// A postal address.
    pub struct Address {
        /// The addressee.
        pub name: Option<String>,
        /// The addressee's company.
        pub company: Option<String>,
        /// The first line of the street address.
        pub street1: Option<String>,
        /// The second line of the street address.
        pub street2: Option<String>,
        /// The city or town.
        pub city: Option<String>,
        /// The state, province or county.
        pub region: Option<String>,
        /// The postal code.
        pub postal_code: Option<String>,
        /// The ISO 3166 code of the country.
        pub country: Option<String>,
        /// The addressee's phone number.
        pub phone: Option<String>,
        /// The reference that eBay's international shipping hub needs on the label.
        pub reference: Option<String>,
    }

    /// One property that tells variations apart, such as the size.
    pub struct Specific {
        /// The property's name.
        pub name: Option<String>,
        /// Its value.
        pub value: Option<String>,
    }
}
