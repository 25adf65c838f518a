//! The assumptions that were checked, and how each came out.

use std::{collections::BTreeSet, fmt};

use futures_util::future::try_join_all;
use serde::Serialize;
use serde_json::Value;

use crate::{ebay::Error, operator::counted};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Held,
    Broken,
    NotTried,
}

#[derive(Clone, Copy, Serialize)]
pub struct Assumption {
    /// Its name, such as `orders.amounts`.
    pub check: &'static str,
    #[serde(rename = "assumption")]
    pub text: &'static str,
    /// What follows if it is broken, and what to do then.
    #[serde(skip)]
    pub otherwise: &'static str,
}

#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    assumption: Assumption,
    result: Verdict,
    detail: String,
    cure: Option<&'static str>,
}

#[derive(Default)]
pub struct Report {
    pub rows: Vec<Row>,
}

impl Report {
    pub fn count(&self, verdict: Verdict) -> usize {
        self.rows.iter().filter(|row| row.result == verdict).count()
    }

    pub fn add(&mut self, assumption: Assumption, result: Verdict, detail: impl ToString) {
        let cure = (result == Verdict::Broken).then_some(assumption.otherwise);
        self.rows.push(Row { assumption, result, detail: detail.to_string(), cure });
    }

    pub fn skip(&mut self, assumptions: &[Assumption], why: &str) {
        assumptions.iter().for_each(|it| self.add(*it, Verdict::NotTried, why));
    }

    /// The assumption is that the call works. One that fails for a passing reason shows nothing.
    pub fn call<T>(&mut self, assumption: Assumption, answer: Result<T, Error>) -> Option<T> {
        let answer = self.answer(assumption, answer)?;
        self.add(assumption, Verdict::Held, "");
        Some(answer)
    }

    /// Like [`call`](Self::call), but it leaves the verdict on an answer to the caller.
    pub fn answer<T>(&mut self, assumption: Assumption, answer: Result<T, Error>) -> Option<T> {
        let error = match answer {
            Ok(answer) => return Some(answer),
            Err(error) => error,
        };
        let verdict = if error.is_temporary() { Verdict::NotTried } else { Verdict::Broken };
        self.add(assumption, verdict, without_quotes(&error));
        None
    }

    /// `faults` has, for each thing that was looked at, what is wrong with it.
    pub fn judge(
        &mut self,
        assumption: Assumption,
        noun: &str,
        faults: impl IntoIterator<Item = Vec<String>>,
    ) {
        let faults = Vec::from_iter(faults);
        let (all, wrong) = (faults.len(), faults.iter().filter(|it| !it.is_empty()).count());
        let kinds =
            Vec::from_iter(BTreeSet::from_iter(faults.into_iter().flatten()).into_iter().take(10));
        match (all, wrong) {
            (0, _) => self.add(assumption, Verdict::NotTried, format!("no {noun} shows it")),
            (_, 0) => self.add(assumption, Verdict::Held, counted(all, noun)),
            _ => {
                let detail = format!("{wrong} of {}: {}", counted(all, noun), kinds.join("; "));
                self.add(assumption, Verdict::Broken, detail)
            }
        }
    }

    /// Like [`judge`](Self::judge), where each thing takes a call.
    pub async fn judge_reads<F: Future<Output = Result<Vec<String>, Error>>>(
        &mut self,
        assumption: Assumption,
        noun: &str,
        reads: impl IntoIterator<Item = F>,
    ) {
        if let Some(faults) = self.answer(assumption, try_join_all(reads).await) {
            self.judge(assumption, noun, faults);
        }
    }

    /// For an assumption about one thing.
    pub fn expect(&mut self, assumption: Assumption, faults: Vec<String>) {
        let verdict = if faults.is_empty() { Verdict::Held } else { Verdict::Broken };
        self.add(assumption, verdict, faults.join("; "));
    }
}

/// The texts of the conditions that do not hold.
pub fn unless<const N: usize>(conditions: [(bool, &str); N]) -> Vec<String> {
    conditions.into_iter().filter(|(holds, _)| !holds).map(|(_, text)| text.to_owned()).collect()
}

/// Each value, at any depth, of one of these fields that is not among the field's known words.
pub fn unknown_words(value: &Value, known: &[(&str, &[&str])]) -> Vec<String> {
    let mut found = Vec::new();
    for (name, value) in value.as_object().into_iter().flatten() {
        if let Some((field, words)) = known.iter().find(|(field, _)| field == name)
            && !value.is_null()
            && !words.iter().any(|word| value == word)
        {
            let is_constant = |word: &&str| {
                word.len() <= 40 && word.bytes().all(|it| it.is_ascii_uppercase() || it == b'_')
            };
            let word = value.as_str().filter(is_constant).unwrap_or("no constant");
            found.push(format!("{field} is {word}"));
        }
        found.extend(unknown_words(value, known));
    }
    found.extend(value.as_array().into_iter().flatten().flat_map(|it| unknown_words(it, known)));
    found
}

/// eBay's messages can quote the request, and so an id or a name.
fn without_quotes(error: &Error) -> String {
    match error {
        Error::Api { status, id: Some(id), .. } => format!("eBay answers {status} with error {id}"),
        Error::Api { status, .. } => format!("eBay answers {status} with an error"),
        Error::Unreachable { .. } => "eBay cannot be reached".to_owned(),
        Error::Unsigned(cause) => without_quotes(cause),
        _ => error.to_string().split(". ").next().unwrap_or_default().to_owned(),
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let result = match self.result {
            Verdict::Held => "held",
            Verdict::Broken => "BROKEN",
            Verdict::NotTried => "not tried",
        };
        write!(f, "{result:10} {:21} {}", self.assumption.check, self.assumption.text)?;
        if !self.detail.is_empty() {
            write!(f, " ({})", self.detail)?;
        }
        self.cure.map_or(Ok(()), |cure| write!(f, "\n{:33}{cure}", ""))
    }
}
