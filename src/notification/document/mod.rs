//! Bounded readers for the XML and JSON that come from outside.

pub mod json;
pub mod xml;

/// How much structure a document may have.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub depth: usize,
    /// Elements and attributes in XML, values in JSON.
    pub elements: usize,
}

impl Default for Bounds {
    fn default() -> Self {
        Self { depth: 64, elements: 200_000 }
    }
}

/// Reads a time as eBay writes it: RFC 3339, at times with a bare offset or none, which means UTC.
pub fn parse_time(text: &str) -> Option<chrono::DateTime<chrono::Utc>> {
    use chrono::{DateTime, Datelike, FixedOffset, NaiveDateTime};

    let text = text.trim();
    let time = match text.parse::<DateTime<FixedOffset>>() {
        Ok(time) => time.to_utc(),
        Err(_) => text.parse::<NaiveDateTime>().ok()?.and_utc(),
    };
    // RFC 3339 has no way to write any other year.
    (0..=9999).contains(&time.year()).then_some(time)
}
