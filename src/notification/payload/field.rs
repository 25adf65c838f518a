//! A forgiving view into a payload. It hides the oddities that both protocols share: names whose
//! letter case varies, ids sent as numbers, single values sent twice, and placeholders.

use either::Either;
use serde_json::Value;

use super::{Node, Object, best_match};
use crate::{
    event::{Money, Timestamp, User, is_empty},
    notification::document,
};

/// What eBay writes where it has nothing to say, or may not say it.
const PLACEHOLDERS: [&str; 4] = ["", "Invalid Request", "NULL", "null"];
/// Likewise in an enumeration.
const CODE_PLACEHOLDERS: [&str; 3] = ["CustomCode", "None", "NotApplicable"];

/// A longer text is no word of an enumeration.
const MAX_WORDS: usize = 8;

/// A place in a payload, which may be empty.
#[derive(Clone, Copy)]
pub struct Field<'a>(Place<'a>);

#[derive(Clone, Copy)]
enum Place<'a> {
    Absent,
    Json(&'a Value),
    Xml(Node<'a>),
    /// The object's members with this name, and the first of them.
    Members(Object<'a>, &'a str, Node<'a>),
}

impl<'a> Field<'a> {
    pub const ABSENT: Self = Self(Place::Absent);

    pub fn of(value: &'a Value) -> Self {
        if value.is_null() { Self::ABSENT } else { Self(Place::Json(value)) }
    }

    pub fn of_xml(node: Node<'a>) -> Self {
        Self(Place::Xml(node))
    }

    /// The place at a path of names, such as `Item/Seller`. An array stands for its first element.
    pub fn get(&self, path: &str) -> Self {
        let split = || {
            let slash = path.bytes().position(|byte| byte == b'/');
            slash.and_then(|at| Some((path.get(..at)?, path.get(at + 1..)))).unwrap_or((path, None))
        };
        let descend = |child: Self, rest: Option<&str>| rest.map_or(child, |it| child.get(it));
        match self.first() {
            Place::Json(Value::Object(map)) => {
                let (name, rest) = split();
                best_match(map.iter().map(|(key, value)| (&**key, value)), name)
                    .map_or(Self::ABSENT, |value| descend(Self::of(value), rest))
            }
            Place::Xml(Node::Object(object)) => {
                let (name, rest) = split();
                object.member(name).map_or(Self::ABSENT, |first| {
                    descend(Self(Place::Members(object, first.name, first.node())), rest)
                })
            }
            _ => Self::ABSENT,
        }
    }

    #[inline]
    fn first(&self) -> Place<'a> {
        match self.0 {
            Place::Json(Value::Array(values)) => values.first().map_or(Self::ABSENT, Self::of).0,
            Place::Members(.., first) => Place::Xml(first),
            single => single,
        }
    }

    pub fn exists(self) -> bool {
        !matches!(self.first(), Place::Absent)
    }

    /// An array's elements, or the single value.
    pub fn each(self) -> impl DoubleEndedIterator<Item = Self> {
        match self.0 {
            Place::Members(object, name, _) => Either::Left(
                object
                    .members()
                    .filter(move |it| it.name == name)
                    .map(|it| Self::of_xml(it.node())),
            ),
            Place::Json(Value::Array(values)) => {
                Either::Right(Either::Left(values.iter().map(Self::of)))
            }
            Place::Absent => Either::Right(Either::Right(None.into_iter())),
            _ => Either::Right(Either::Right(Some(self).into_iter())),
        }
    }

    /// What `read` makes of each element, without those of which it makes nothing.
    pub fn list<T: Default + PartialEq>(self, read: impl FnMut(Self) -> T) -> Vec<T> {
        self.each().map(read).filter_map(non_empty).collect()
    }

    /// This place, or if there is nothing in it, the other.
    pub fn or(self, other: Self) -> Self {
        let is_empty = match self.first() {
            Place::Absent => true,
            Place::Json(Value::String(_)) | Place::Xml(Node::Text(_)) => self.str().is_none(),
            Place::Json(Value::Object(map)) => map.is_empty(),
            Place::Xml(Node::Object(object)) => object.members().next().is_none(),
            _ => false,
        };
        if is_empty { other } else { self }
    }

    fn str(self) -> Option<&'a str> {
        let text = match self.first() {
            Place::Json(Value::String(text)) => text,
            Place::Json(Value::Number(number)) => number.as_str(),
            Place::Json(Value::Object(map)) => map.get("value")?.as_str()?,
            Place::Xml(Node::Text(text) | Node::Count(text)) => text,
            Place::Xml(Node::Object(object)) => object.text("value")?,
            _ => return None,
        };
        Some(text.trim()).filter(|text| !PLACEHOLDERS.contains(text))
    }

    pub fn is(self, word: &str) -> bool {
        self.str().is_some_and(|it| it.eq_ignore_ascii_case(word))
    }

    pub fn text(self) -> Option<String> {
        self.str().map(str::to_owned)
    }

    /// eBay puts asterisks for the title of a listing that is on hold.
    pub fn title(self) -> Option<String> {
        self.text().filter(|title| !title.trim_matches(['*', ' ']).is_empty())
    }

    /// A word of an enumeration in snake case, whether eBay writes `RevokedByUser` or
    /// `REVOKED_BY_USER`.
    pub fn code(self) -> Option<String> {
        let word = self.str().filter(|it| !CODE_PLACEHOLDERS.contains(it))?;
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if !word.bytes().all(plain) {
            return None;
        }
        let mut code = String::new();
        let mut after_lower = false;
        for c in word.replace("eBay", "Ebay").chars() {
            if after_lower && c.is_ascii_uppercase() {
                code.push('_');
            }
            after_lower = c.is_ascii_lowercase();
            code.push(c.to_ascii_lowercase());
        }
        Some(code)
    }

    /// Like [`code`](Self::code), where eBay's word may also be a few words with spaces.
    pub fn words(self) -> Option<String> {
        self.code().or_else(|| {
            let text = self.str().filter(|it| !CODE_PLACEHOLDERS.contains(it))?.to_lowercase();
            let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
            Some(words.take(MAX_WORDS).collect::<Vec<_>>().join("_"))
        })
    }

    pub fn count(self) -> Option<u64> {
        self.integer()?.try_into().ok()
    }

    pub fn integer(self) -> Option<i64> {
        let text = self.str()?;
        text.strip_suffix(".0").unwrap_or(text).parse().ok()
    }

    pub fn flag(self) -> Option<bool> {
        match self.first() {
            Place::Json(&Value::Bool(flag)) | Place::Xml(Node::Boolean(flag)) => Some(flag),
            _ => self.str()?.parse().ok(),
        }
    }

    pub fn time(self) -> Option<Timestamp> {
        document::parse_time(self.str()?).map(Timestamp)
    }

    /// A number with its digits as they came.
    pub fn decimal(self) -> Option<String> {
        let text = self.str()?;
        // Java writes a double of ten million or more as 1.25E7.
        if let Some((mantissa, exponent)) = text.split_once(['E', 'e']) {
            let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
            let shift = usize::from(exponent.parse::<u8>().ok()?);
            let fraction = format!("{fraction:0<width$}", width = shift + 1);
            let (moved, rest) = fraction.split_at_checked(shift)?;
            return Some(format!("{whole}{moved}.{rest}")).filter(|it| is_decimal(it));
        }
        is_decimal(text).then(|| text.to_owned())
    }

    pub fn money(self) -> Option<Money> {
        Some(Money {
            value: self.get("value").or(self).decimal()?,
            currency: self.get("currencyID").or(self.get("currency")).text(),
        })
    }

    /// A user of whom eBay gives only the name.
    pub fn username(self) -> Option<User> {
        non_empty(User { username: self.text(), ..User::default() })
    }

    /// The Trading API's `UserType`, whose `UserID` is the name.
    pub fn trading_user(self) -> Option<User> {
        self.get("UserID").username_with(self.get("EIASToken"))
    }

    pub fn username_with(self, eias_token: Self) -> Option<User> {
        non_empty(User { username: self.text(), user_id: None, eias_token: eias_token.text() })
    }

    /// A user as the JSON topics write one.
    pub fn topic_user(self) -> Option<User> {
        non_empty(User {
            username: self.get("username").text(),
            user_id: self.get("userId").or(self.get("publicUserId")).text(),
            eias_token: self.get("eiasToken").text(),
        })
    }
}

fn is_decimal(text: &str) -> bool {
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    unsigned.splitn(2, '.').all(digits)
}

/// Each value once, in the order of their first appearance.
pub fn distinct<T: PartialEq>(values: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for value in values {
        if !kept.contains(&value) {
            kept.push(value);
        }
    }
    kept
}

/// `None` for a value of which eBay said nothing.
pub fn non_empty<T: Default + PartialEq>(value: T) -> Option<T> {
    (!is_empty(&value)).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read<T>(json: &str, reader: impl Fn(Field) -> Option<T>) -> Option<T> {
        reader(Field::of(&serde_json::from_str(json).unwrap()))
    }

    #[test]
    fn money_keeps_its_digits() {
        let cases = [
            (r#"{"value": 19.90}"#, Some("19.90")),
            (r#"{"value": "-0.50"}"#, Some("-0.50")),
            (r#"{"value": "1.25E7"}"#, Some("12500000.0")),
            (r#"{"value": "1.234567891E7"}"#, Some("12345678.91")),
            (r#"{"value": "19,90"}"#, None),
            (r#"{"value": "NaN"}"#, None),
        ];
        for (json, expected) in cases {
            let value = read(json, |it| it.money()).map(|money| money.value);
            assert_eq!(value.as_deref(), expected, "{json}");
        }
    }

    #[test]
    fn both_spellings_of_a_code_become_one() {
        for json in [r#""RevokedByeBay""#, r#""REVOKED_BY_EBAY""#] {
            assert_eq!(read(json, |it| it.code()).unwrap(), "revoked_by_ebay");
        }
        assert_eq!(read(r#""CustomCode""#, |it| it.code()), None);
    }

    #[test]
    fn times_become_utc() {
        let same = [
            "2026-11-17T02:15:33.4-07:00",
            "2026-11-17T10:15:33.400+0100",
            "2026-11-17T09:15:33.400",
        ];
        for text in same {
            let time = read(&format!("{text:?}"), |it| it.time()).unwrap();
            assert_eq!(time.to_string(), "2026-11-17T09:15:33.400Z");
        }
        assert_eq!(read(r#""yesterday""#, |it| it.time()), None);
    }
}
