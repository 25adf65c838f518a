//! What the commands and the console share: how a filter is read, what needs attention, and what
//! may be shown of a refusal.

mod erasures;
mod health;
mod problem;
mod refusal;
mod sellers;

use chrono::{NaiveDate, NaiveTime, TimeDelta, Utc};

pub use self::{
    erasures::ErasureCheck,
    health::Health,
    problem::{Problem, Subject, is_removed},
    refusal::RefusalDetail,
    sellers::{SellerHealth, SellerRow, listed},
};
use crate::{
    config::Config,
    event::Timestamp,
    notification::{document, refusal::Reason},
    store::State,
    text,
};

/// `2h` for two hours ago, or a date or time, which is in UTC unless it has an offset.
pub fn time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    let span = humantime::parse_duration(&text.to_ascii_lowercase()).ok();
    let ago = span.and_then(|span| Utc::now().checked_sub_signed(TimeDelta::from_std(span).ok()?));
    let day = || text.parse::<NaiveDate>().ok().map(|day| day.and_time(NaiveTime::MIN).and_utc());
    let clock = text.replacen(' ', "T", 1);
    let exact =
        || document::parse_time(&clock).or_else(|| document::parse_time(&format!("{clock}:00")));
    let time = ago.or_else(day).or_else(exact).map(Timestamp);
    time.ok_or_else(|| {
        "must be a span such as 2h, or a date such as 2026-11-17 or 2026-11-17T09:15".to_owned()
    })
}

pub fn state(text: &str) -> Result<State, String> {
    let found =
        State::ALL.into_iter().find(|it| it.as_str().eq_ignore_ascii_case(&text.replace('-', "_")));
    found.ok_or_else(|| format!("must be one of {}", State::ALL.map(State::as_str).join(", ")))
}

pub fn reason(text: &str) -> Result<Reason, String> {
    Reason::from_code(text).ok_or_else(|| {
        let nearest = text::nearest(text, Reason::ALL.iter().map(|it| it.code()));
        format!("is not a reason code; the nearest is `{}`", nearest.unwrap_or_default())
    })
}

/// The name of a destination in the settings.
pub fn destination(config: &Config, text: &str) -> Result<String, String> {
    let names = Vec::from_iter(config.destinations().into_iter().map(|it| it.name));
    let found = names.iter().find(|name| *name == text).cloned();
    found.ok_or_else(|| format!("must be one of {}", names.join(", ")))
}

/// To the second, in UTC.
pub fn clock(time: &Timestamp) -> String {
    time.0.format("%Y-%m-%d %H:%M:%S").to_string()
}

/// `3 min ago`.
pub fn ago(time: Timestamp) -> String {
    match (Utc::now() - time.0).num_seconds().max(0) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}

/// `1 event`, `2 events`.
pub fn counted<N: std::fmt::Display + PartialEq + From<u8>>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1.into() { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_a_span_a_date_or_a_moment() {
        for text in ["2026-11-17", "2026-11-17 00:00", "2026-11-17T01:00:00+01:00"] {
            assert_eq!(time(text).unwrap().to_string(), "2026-11-17T00:00:00.000Z");
        }
        assert_eq!(ago(time("2h").unwrap()), "2 h ago");
        assert!(time("11/17/2026").is_err() && time("999999999y").is_err());
    }
}
