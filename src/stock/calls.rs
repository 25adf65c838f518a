//! Making the writes of one seller, in few calls and with the decreases first.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout};

use super::write::{Model, Way, Write};
use crate::{
    ebay::{
        self, Client, Grant, StockAnswer,
        graphql::stock::{UPDATES_AT_ONCE, Update},
        scopes,
    },
    model::{Seller, quota::Purpose},
};

const CALLS_AT_ONCE: usize = 10;
/// No write begins later than this after the first. The rest waits for a new read, which keeps short the time in
/// which a sale is not allowed for, and lets an urgent entry in.
const WRITING_TIME: Duration = Duration::from_millis(1200);
/// For one write with its look-ups. The seller's next entries wait for it, so an increase gets less.
const INCREASE_TIMEOUT: Duration = Duration::from_secs(6);
const TIMEOUT: Duration = Duration::from_secs(25);

pub struct Sent {
    /// An error says nothing about this write, and eBay may have applied it.
    pub answer: Result<StockAnswer, ebay::Error>,
    /// Whether the listing has an offer, where that was looked up.
    pub is_inventory: Option<bool>,
}

impl Sent {
    /// False if a budget has stopped it.
    pub fn may_have_arrived(&self) -> bool {
        self.answer.is_ok() || self.is_failure()
    }

    /// Whether the next call would probably fail too. A used-up budget costs no call, and may stop only one API.
    pub fn is_failure(&self) -> bool {
        match &self.answer {
            Ok(answer) => matches!(answer, StockAnswer::Fault(_)),
            Err(error) => error.status() == Some(429) || !error.is_over_quota(),
        }
    }
}

/// The result of each write, in their order. It is `None` for one that has not been made.
///
/// The decreases go before the increases. Each of the two stops when calls fail and none has worked. With
/// `is_retry`, one call has to work before the others begin, so an outage costs few calls.
pub async fn send(
    ebay: &Client,
    seller: &Seller,
    writes: &[&Write],
    is_retry: bool,
) -> Vec<Option<Sent>> {
    let deadline = Instant::now() + WRITING_TIME;
    let mut results = Vec::from_iter(writes.iter().map(|_| None));
    for are_increases in [false, true] {
        let mut calls = calls(writes, are_increases, is_retry).into_iter();
        let (mut running, mut has_worked, mut has_failed) = (FuturesUnordered::new(), false, false);
        loop {
            let room = if is_retry && !has_worked { 1 } else { CALLS_AT_ONCE } - running.len();
            if (has_worked || !has_failed) && Instant::now() < deadline {
                running.extend(calls.by_ref().take(room).map(|positions| async move {
                    let writes = Vec::from_iter(positions.iter().map(|&position| writes[position]));
                    (call(ebay, seller, &writes).await, positions)
                }));
            }
            let Some((sent, positions)) = running.next().await else { break };
            let is_failure = sent.iter().all(Sent::is_failure);
            (has_worked, has_failed) = (has_worked || !is_failure, has_failed || is_failure);
            positions
                .into_iter()
                .zip(sent)
                .for_each(|(position, sent)| results[position] = Some(sent));
        }
    }
    results
}

/// The positions of the writes that each call makes. Zeros come first. A retry takes them in any order, so that
/// one write that always fails does not hold up the rest.
fn calls(writes: &[&Write], are_increases: bool, is_retry: bool) -> Vec<Vec<usize>> {
    let mut positions =
        Vec::from_iter((0..writes.len()).filter(|&it| writes[it].is_increase == are_increases));
    positions.sort_by_key(|&position| writes[position].logged.quantity > 0);
    let (shared, alone): (Vec<_>, Vec<_>) = positions.into_iter().partition(|&position| {
        let write = writes[position];
        write.way == Way::GraphQl && write.model == Model::Usual
    });
    let mut calls =
        Vec::from_iter(shared.chunks(UPDATES_AT_ONCE).chain(alone.chunks(1)).map(<[_]>::to_vec));
    calls.sort_by_key(|call| writes[call[0]].logged.quantity > 0);
    if is_retry {
        fastrand::shuffle(&mut calls);
    }
    calls
}

async fn call(ebay: &Client, seller: &Seller, writes: &[&Write]) -> Vec<Sent> {
    let are_increases = writes.iter().all(|write| write.is_increase);
    let (purpose, longest) = if are_increases {
        (Purpose::Request, INCREASE_TIMEOUT)
    } else {
        (Purpose::Stock, TIMEOUT)
    };
    let (grant, mut is_inventory) = (ebay.grant(seller, purpose), None);
    let may_ask_inventory = !scopes::lacks(&seller.token, scopes::INVENTORY);
    let answers = timeout(longest, async {
        if let [write] = writes
            && may_ask_inventory
            && let Some(answer) = through_offer(ebay, &grant, write, &mut is_inventory).await?
        {
            return Ok(vec![answer]);
        }
        without_offers(ebay, &grant, writes).await
    });
    let late = |_| ebay::Error::Unreachable {
        host: ebay.app.api_url.authority().to_owned(),
        cause: "it has not answered in time".to_owned(),
        was_sent: true,
    };
    let answers = match answers.await.map_err(late).flatten() {
        Ok(answers) => answers.into_iter().map(Ok).collect(),
        Err(error) => vec![StockAnswer::of_error(error); writes.len()],
    };
    let sent = answers.into_iter().map(|answer| match answer {
        Ok(StockAnswer::OtherModel(words)) if !may_ask_inventory => {
            Ok(StockAnswer::MissingScope(words))
        }
        answer => answer,
    });
    sent.map(|answer| Sent { answer, is_inventory }).collect()
}

/// `None` if the write has to go another way.
async fn through_offer(
    ebay: &Client,
    grant: &Grant,
    write: &Write,
    is_inventory: &mut Option<bool>,
) -> Result<Option<StockAnswer>, ebay::Error> {
    let Some(sku) =
        write.sku.as_deref().filter(|_| write.model != Model::Usual && write.way != Way::End)
    else {
        return Ok(None);
    };
    // A look-up that fails is no refusal of the quantity.
    let failed = |error| match StockAnswer::of_error(error)? {
        StockAnswer::Refused(words) => Ok(Some(StockAnswer::Invalid(words))),
        answer => Ok(Some(answer)),
    };
    let offers = match ebay.offers(grant, sku).await {
        Ok(offers) => offers,
        Err(_) if write.model == Model::Doubted => return Ok(None),
        Err(error) => return failed(error),
    };
    let own = offers.iter().find(|offer| offer.is_published && offer.item_id == write.item_id);
    *is_inventory = Some(own.is_some());
    let Some(offer) = own else { return Ok(None) };
    match ebay.warehouse_count(grant, sku).await {
        Ok(0 | 1) => {}
        Ok(_) => return Ok(Some(StockAnswer::SeveralWarehouses)),
        Err(error) => return failed(error),
    }
    let means_all = offers.iter().all(|it| !it.is_published || write.meant.contains(&it.item_id));
    ebay.set_offer_quantity(grant, offer, write.logged.quantity, means_all)
        .await
        .map(|()| Some(StockAnswer::Accepted))
}

async fn without_offers(
    ebay: &Client,
    grant: &Grant,
    writes: &[&Write],
) -> Result<Vec<StockAnswer>, ebay::Error> {
    match writes {
        [Write { way: Way::End, item_id, .. }] => Ok(vec![ebay.end_listing(grant, item_id).await?]),
        [Write { way: Way::Trading, item_id, sku: Some(sku), logged, .. }] => ebay
            .revise_inventory_status(grant, item_id, sku, logged.quantity)
            .await
            .map(|()| vec![StockAnswer::Accepted]),
        _ => {
            let updates = Vec::from_iter(writes.iter().map(|write| Update {
                item_id: &write.item_id,
                variation: write.logged.variation.as_deref(),
                quantity: write.logged.quantity,
            }));
            ebay.update_inventory(grant, &updates).await
        }
    }
}
