//! Printing a long list one page at a time.

use anyhow::Result;

use super::terminal;
use crate::store::Page;

/// The rows that are read, and laid out as one table, at a time.
const ROWS: usize = 5000;

/// Prints up to `limit` rows, or with 0 all, without ever holding more than a page.
pub async fn pages<T>(
    limit: usize,
    read: impl AsyncFn(Page) -> Result<Vec<T>, crate::store::Error>,
    position: fn(&T) -> i64,
    print: impl Fn(&[T]) -> Result<()>,
) -> Result<()> {
    let (mut left, mut before) = (if limit == 0 { usize::MAX } else { limit }, i64::MAX);
    loop {
        let limit = left.min(ROWS);
        let rows = read(Page { before, limit: limit + 1 }).await?;
        let (shown, more) = rows.split_at(rows.len().min(limit));
        print(shown)?;
        left -= shown.len();
        match shown.last().filter(|_| !more.is_empty()) {
            Some(last) if left > 0 => before = position(last),
            Some(_) => break terminal::tell("There are older ones; raise --limit."),
            None => break,
        }
    }
    Ok(())
}
