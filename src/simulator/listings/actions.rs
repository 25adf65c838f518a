//! What a seller does to a listing at the simulated eBay. Each action sends the topic LISTING.

use chrono::{DateTime, Utc};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::{Ebay, Listing};
use crate::simulator::purchase::{LineSpec, cents, line_from};

#[derive(Clone, clap::Subcommand, Serialize, Deserialize)]
pub enum ListingAction {
    /// The seller lists something at a fixed price
    New {
        #[command(flatten)]
        terms: Terms,
        /// Through which of eBay's APIs it is made. That decides how its stock can be set
        #[arg(long, default_value = "trading")]
        model: Model,
    },
    /// The seller changes a listing at eBay, and not through baygate
    Revise(Terms),
    /// The seller ends a listing
    End,
    /// The seller lists an ended one again, under a new id
    Relist(Terms),
}

#[derive(Clone, Default, clap::Args, Serialize, Deserialize)]
pub struct Terms {
    #[arg(long)]
    title: Option<String>,
    /// The price of one unit, such as 19.90
    #[arg(long, value_parser = cents)]
    price: Option<i64>,
    /// How many are available [default for a new listing: 10]
    #[arg(long, conflicts_with = "variations", value_parser = clap::value_parser!(u32).range(..=10_000))]
    quantity: Option<u32>,
    /// A variation to add or to change, such as MUG-BLUE:5:19.90
    #[arg(long = "variation", value_name = "SKU[:QUANTITY[:PRICE]]", value_parser = |text: &str| line_from(text, 0))]
    variations: Vec<LineSpec>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Model {
    Trading,
    Inventory,
}

/// An action, and where it takes place.
#[derive(Serialize, Deserialize)]
pub struct ListingInstruction {
    pub action: ListingAction,
    /// Without these, the seller's newest listing. A new listing gets the SKU.
    pub item_id: Option<u64>,
    pub sku: Option<String>,
    pub seller: String,
    /// Where the application takes JSON notifications.
    pub endpoint: Option<String>,
}

impl Terms {
    fn apply(self, listing: &mut Listing) -> Result<(), &'static str> {
        if listing.has_variations() && self.quantity.is_some() {
            return Err(
                "the listing has variations; give a quantity with --variation SKU:QUANTITY",
            );
        } else if !listing.has_variations()
            && !listing.items.is_empty()
            && !self.variations.is_empty()
        {
            return Err("the listing has no variations; give its quantity with --quantity");
        }
        listing.title = self.title.unwrap_or(std::mem::take(&mut listing.title));
        for item in &mut listing.items {
            (item.price, item.available) =
                (self.price.unwrap_or(item.price), self.quantity.unwrap_or(item.available));
        }
        for (sku, quantity, price) in self.variations {
            match listing.position_of(&sku).map(|position| &mut listing.items[position]) {
                Some(item) => {
                    (item.available, item.price) = (quantity, price.unwrap_or(item.price))
                }
                None => listing.add_variation(&sku, quantity, price.or(self.price).unwrap_or(1990)),
            }
        }
        if listing
            .items
            .iter()
            .filter_map(|item| item.sku.as_ref())
            .chain(&listing.sku)
            .any(|sku| sku.chars().count() > 50)
        {
            return Err("eBay allows a SKU at most 50 characters");
        }
        Ok(())
    }
}

impl ListingAction {
    /// What becomes of `old`, or the new listing, and the notification's reason.
    fn apply(
        self,
        old: Option<Listing>,
        sku: Option<String>,
        now: DateTime<Utc>,
    ) -> Result<(Listing, &'static str), &'static str> {
        let missing = "the simulator has no such listing; it forgets its listings when it stops. Run `baygate simulate listing new`";
        let (mut listing, terms, reason) = match (self, old.ok_or(missing)) {
            (Self::New { terms, model }, _) => {
                let listing = match terms.variations.is_empty() {
                    true => Listing::single(sku.as_deref(), 10, now),
                    false => Listing { sku: sku.clone(), ..Listing::with_variations(&[], now) },
                };
                let title = sku.map_or(listing.title.clone(), |sku| format!("Item {sku}"));
                (
                    Listing { title, is_inventory: model == Model::Inventory, ..listing },
                    terms,
                    "CREATED",
                )
            }
            (_, Err(missing)) => return Err(missing),
            (Self::Relist(terms), Ok(old)) if old.ended_at.is_some() => {
                (old.relisted(now), terms, "CREATED")
            }
            (Self::Relist(_), Ok(_)) => {
                return Err("the listing has not ended; run `baygate simulate listing end`");
            }
            (_, Ok(old)) if old.ended_at.is_some() => {
                return Err("the listing has ended; run `baygate simulate listing relist`");
            }
            (Self::Revise(terms), Ok(old)) => (old, terms, "UPDATED"),
            (Self::End, Ok(mut old)) => {
                old.end(now);
                (old, Terms::default(), "ENDED")
            }
        };
        terms.apply(&mut listing)?;
        Ok((Listing { modified_at: now, ..listing }, reason))
    }
}

impl Ebay {
    /// Returns the listing's id, and whether anything has changed.
    pub(in crate::simulator) async fn act_on_listing(
        &self,
        instruction: ListingInstruction,
    ) -> Result<(u64, bool), String> {
        let ListingInstruction { action, item_id, sku, seller, endpoint } = instruction;
        let (id, reason, has_changed) = {
            let mut world = self.world();
            let (now, state) = (world.now(), &mut world.listings);
            let is_meant = |listing: &&Listing| {
                item_id.is_none_or(|id| listing.id == id)
                    && sku.as_deref().is_none_or(|sku| {
                        listing.sku.as_deref() == Some(sku) || listing.position_of(sku).is_some()
                    })
            };
            let old =
                state.by_seller.get(&seller).and_then(|all| all.values().rfind(is_meant)).cloned();
            let (mut listing, reason) = action.apply(old.clone(), sku, now)?;
            if reason != "ENDED"
                && listing.items.iter().all(|item| item.available == 0)
                && !(reason == "UPDATED" && state.assume.out_of_stock_control)
            {
                return Err(
                    "eBay takes no listing that has nothing to sell; give a quantity".to_owned()
                );
            } else if reason == "CREATED" {
                listing.id = self.signer.next_id();
            }
            let has_changed = reason != "UPDATED"
                || old
                    .is_none_or(|old| (&old.title, &old.items) != (&listing.title, &listing.items));
            let id = listing.id;
            state.put(&seller, listing, now);
            (id, reason, has_changed)
        };
        self.notify_of_listing(id, reason, endpoint.as_deref()).await.map(|()| (id, has_changed))
    }

    pub(in crate::simulator) async fn notify_of_listing(
        &self,
        id: u64,
        reason: &str,
        endpoint: Option<&str>,
    ) -> Result<(), String> {
        match endpoint {
            Some(url) if !self.deliver(&self.about_listing(id, reason)?, url).await => {
                Err(format!(
                    "eBay has changed the listing {id}, but no gateway has taken its notification"
                ))
            }
            _ => Ok(()),
        }
    }
}
