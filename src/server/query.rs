//! The query string of a console page or a call to the API: its filters, and its place in a long list.

use std::borrow::Cow;

use crate::{
    http, operator,
    store::{Filter, Page},
};

const ROWS: usize = 50;
/// The parameters that [`Query::filter`] reads, beside `app`.
pub const FILTERS: [&str; 9] =
    ["type", "state", "since", "until", "subject", "user", "seller", "search", "q"];

/// Those of one page of a list, or of one action.
const TRANSIENT: [&str; 7] = ["before", "accepted", "replayed", "to", "done", "form", "last"];

#[derive(Clone, Copy)]
pub struct Query<'a>(pub &'a str);

impl<'a> Query<'a> {
    pub fn of(text: &'a Option<String>) -> Self {
        Self(text.as_deref().unwrap_or_default())
    }

    /// For the API, where a filter that is ignored would give another seller's data. Every call takes `app`.
    pub fn strict(text: &'a Option<String>, known: &[&str]) -> Result<Self, String> {
        let (query, mut seen) = (Self::of(text), Vec::new());
        for (name, value) in url::form_urlencoded::parse(query.0.as_bytes()) {
            if name != "app" && !known.contains(&&*name) {
                return Err(format!(
                    "There is no parameter `{name}` here, only {}.",
                    [known, &["app"]].concat().join(", ")
                ));
            } else if value.trim().is_empty() || seen.contains(&name) {
                return Err(format!(
                    "The parameter `{name}` needs exactly one value, which is not empty."
                ));
            }
            seen.push(name);
        }
        Ok(query)
    }

    pub fn get(&self, name: &str) -> Option<String> {
        http::parameter(self.0, name).map(|it| it.trim().to_owned()).filter(|it| !it.is_empty())
    }

    pub fn text(&self, name: &str) -> String {
        self.get(name).unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.filters().is_empty()
    }

    pub fn has_only(&self, name: &str) -> bool {
        url::form_urlencoded::parse(self.0.as_bytes())
            .all(|(it, value)| it == name || value.is_empty())
    }

    /// The position of the newest row that an action may touch, since its page showed no newer one.
    pub fn last(&self) -> i64 {
        self.text("last").parse().unwrap_or(i64::MAX)
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.get(name)
            .map(|text| parse(&text).map_err(|why| format!("The filter `{name}` {why}.")))
            .transpose()
    }

    pub fn filter(&self) -> Result<Filter, String> {
        Ok(Filter {
            types: Vec::from_iter(self.parsed("type", str::parse)?),
            states: Vec::from_iter(self.parsed("state", operator::state)?),
            since: self.parsed("since", operator::time)?,
            app: self.get("app"),
            until: self.parsed("until", operator::time)?,
            subject: self.get("subject"),
            user: self.get("user"),
            seller: self.get("seller"),
            search: self.get("q").or(self.get("search")),
            ..Filter::default()
        })
    }

    /// The parameters but for the place in the list, and for what belongs to one action.
    pub fn filter_pairs(&self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> + use<'a> {
        let pairs = url::form_urlencoded::parse(self.0.as_bytes());
        pairs.filter(|(name, value)| !value.is_empty() && !TRANSIENT.contains(&&**name))
    }

    /// Those, as a query.
    pub fn filters(&self) -> String {
        url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(self.filter_pairs())
            .finish()
    }

    /// The same, with another value for one of them.
    pub fn filters_with(&self, name: &str, value: &str) -> String {
        let others = self.filter_pairs().filter(|(it, _)| it != name);
        url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(others)
            .append_pair(name, value)
            .finish()
    }

    /// With one row more than is shown, which tells whether there are older ones.
    pub fn page(&self) -> Page {
        Page { before: self.text("before").parse().unwrap_or(i64::MAX), limit: ROWS + 1 }
    }

    /// Cuts the rows to a page, and returns the query for the next one.
    pub fn older<T>(&self, rows: &mut Vec<T>, position: fn(&T) -> i64) -> Option<String> {
        rows.get(ROWS)?;
        rows.truncate(ROWS);
        Some(
            format!("{}&before={}", self.filters(), position(rows.last()?))
                .trim_start_matches('&')
                .to_owned(),
        )
    }
}
