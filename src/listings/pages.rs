//! Going through a search page by page.
//!
//! eBay's pages may go by position. A listing that ends then moves all later ones forward, and one of them
//! slips onto a page that has been read. And one search has at most 200 pages.

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{Error, Listings, Reading, Result};
use crate::{
    ebay::graphql::listings::{Filter, ListingPage, MAX_PAGES, Search, Status},
    event::Timestamp,
    notification::normalize::FetchedListing,
};

/// Later than any scheduled listing starts.
const LATEST_START: TimeDelta = TimeDelta::days(60);

/// Where a page begins.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    pub status: Status,
    /// Where an earlier search has run out of pages, the start of its last listing.
    started_from: Option<Timestamp>,
    /// Within this search, from 0.
    index: u32,
    cursor: Option<String>,
    before: Option<PageBefore>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct PageBefore {
    cursor: Option<String>,
    last_id: String,
    /// How many listings the search had then.
    total: u64,
}

impl Position {
    pub fn first(status: Status) -> Self {
        Self { status, ..Self::default() }
    }

    /// The same as `first`, with a filter that all listings pass. eBay warns that a search without one may time out.
    pub fn first_with_filter(status: Status) -> Self {
        Self { started_from: Some(Timestamp(chrono::DateTime::UNIX_EPOCH)), ..Self::first(status) }
    }

    /// How many listings the search had when the page before this one was read.
    pub fn total(&self) -> Option<u64> {
        self.before.as_ref().map(|before| before.total)
    }

    pub fn is_first(&self) -> bool {
        self.index == 0 && self.started_from.is_none()
    }

    fn after(&self, page: &ListingPage) -> Result<Option<Self>> {
        let Some(cursor) = page.next_cursor.clone() else { return Ok(None) };
        if self.index.saturating_add(1) < MAX_PAGES {
            let before = page.listings.last().zip(page.total).map(|(last, total)| PageBefore {
                cursor: self.cursor.clone(),
                last_id: last.item_id.clone(),
                total,
            });
            return Ok(Some(Self {
                index: self.index + 1,
                cursor: Some(cursor),
                before,
                ..self.clone()
            }));
        }
        let started_from = page.listings.iter().rev().find_map(|it| it.listing.starts_at);
        if started_from <= self.started_from {
            return Err(Error::TooMany);
        }
        Ok(Some(Self { started_from, ..Self::first(self.status) }))
    }
}

impl Listings<'_> {
    /// One page at each of these positions, which differ in their status. Also returns where each search that
    /// has more goes on. It is one call, unless listings have left a search since its last page.
    pub(super) async fn pages(
        &self,
        filter: &Filter,
        positions: &[Position],
        size: usize,
    ) -> Result<(Vec<Reading>, Vec<Position>)> {
        let read_at = Timestamp(self.context.now());
        let searches = Vec::from_iter(positions.iter().map(|position| {
            Search {
                status: position.status,
                filter: Filter {
                    started: position
                        .started_from
                        .map(|from| [from, Timestamp(self.ebay.now() + LATEST_START)]),
                    ..filter.clone()
                },
                page_size: size,
                cursor: position.cursor.clone(),
            }
        }));
        let pages = self.ebay.search_listings(&self.grant, &searches).await?;
        let (mut fetched, mut next) = (Vec::new(), Vec::new());
        for ((position, search), page) in positions.iter().zip(searches).zip(pages) {
            next.extend(position.after(&page)?);
            if let Some(before) = &position.before {
                // A page with no listings has no total, and all that it would have had has moved forward.
                let at_most = u64::from(position.index) * size as u64;
                let total = page.total.or(page.listings.is_empty().then_some(at_most));
                fetched.extend(self.slipped(search, before, total).await?);
            }
            fetched.extend(page.listings);
        }
        Ok((self.publish(fetched, read_at).await?, next))
    }

    /// The listings that have moved onto the page before, now that the search has this `total`.
    async fn slipped(
        &self,
        search: Search,
        before: &PageBefore,
        total: Option<u64>,
    ) -> Result<Vec<FetchedListing>> {
        let gone = total.map_or(0, |total| before.total.saturating_sub(total)) as usize;
        if gone == 0 {
            return Ok(Vec::new());
        }
        let (size, search) = (search.page_size, Search { cursor: before.cursor.clone(), ..search });
        let pages = self.ebay.search_listings(&self.grant, &[search]).await?;
        let mut listings = Vec::from_iter(pages.into_iter().flat_map(|page| page.listings));
        let first = match listings.iter().position(|it| it.item_id == before.last_id) {
            Some(last_read) => last_read + 1,
            None if gone <= size || before.cursor.is_none() => 0,
            None => return Err(Error::Shifted),
        };
        Ok(listings.split_off(first))
    }
}
