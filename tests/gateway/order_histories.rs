//! Random order histories against a model. `SEED` repeats a run.

use std::collections::HashSet;

use crate::harness::*;

const ORDERS: usize = 60;

/// What has happened to an order, in order.
#[derive(Debug, Default)]
struct History {
    order: u64,
    steps: Vec<&'static str>,
    /// The gateway cannot have seen it paid and not cancelled.
    is_cancelled_at_once: bool,
}

impl History {
    fn has(&self, step: &str) -> bool {
        self.steps.contains(&step)
    }

    /// Changes the order at eBay, and names the notification that eBay sends for it.
    fn advance(&mut self, site: &Site, random: &mut fastrand::Rng) -> Option<&'static str> {
        let choices: &[_] = match () {
            () if self.has("cancelled") => return None,
            () if !self.has("paid") => &["paid", "paid", "paid", "cancelled"],
            () if self.has("fulfilled") => &["refunded"],
            () => &["fulfilled", "fulfilled", "refunded", "cancelled"],
        };
        let step = *random.choice(choices)?;
        self.steps.push(step);
        site.ebay.change_order(self.order, |it, now| match step {
            "paid" => it.paid_at = Some(now),
            "fulfilled" => _ = it.ship(now),
            "refunded" => _ = it.refund(now, 100),
            _ => it.cancel(now),
        });
        Some(match step {
            "paid" => [CHECKOUT, CONFIRMATION][random.usize(..2)],
            "fulfilled" => ["ItemMarkedShipped", "ITEM_MARKED_SHIPPED"][random.usize(..2)],
            "refunded" => "ORDER_RETURN_ACTIVITY",
            _ => "ORDER_CANCELLATION_ACTIVITY",
        })
    }

    fn check(&self, site: &Site) {
        let events = site.steps(self.order);
        let of = |step: &str| {
            Vec::from_iter(events.iter().filter(|it| it["type"] == format!("ebay.order.{step}")))
        };
        let ids = |step| of(step).iter().map(|it| text(&it["id"])).collect::<HashSet<_>>().len();
        let paid = match () {
            () if !self.has("paid") || self.is_cancelled_at_once => 0..=0,
            () if self.has("cancelled") => 0..=1,
            () => 1..=1,
        };
        assert!(paid.contains(&ids("paid")), "{self:?}");
        for step in ["fulfilled", "cancelled"] {
            assert_eq!(ids(step), usize::from(self.has(step)), "{step} of {self:?}");
        }
        let refunds = self.steps.iter().filter(|it| **it == "refunded").count()
            + usize::from(self.has("paid") && self.has("cancelled"));
        let published = of("refunded")
            .into_iter()
            .map(|it| it["data"]["order"]["refunds"].as_array().unwrap().len());
        assert_eq!(published.max().unwrap_or(0), refunds, "{self:?}");
    }
}

#[tokio::test]
async fn no_step_is_missed_and_no_order_is_paid_twice() {
    let mut random = seeded();
    let mut site = Site::with_orders().await;
    let (mut histories, mut in_the_post) = (Vec::<History>::new(), Vec::new());
    for turn in 0..ORDERS * 4 {
        let notification = if turn % 4 == 0 {
            let mut history = History {
                order: site.ebay.place_order("a_seller", "a_buyer"),
                ..History::default()
            };
            let (is_paid, is_cancelled) = (random.bool(), random.u8(..6) == 0);
            site.ebay.change_order(history.order, |it, now| {
                it.paid_at = is_paid.then_some(now);
                if is_cancelled {
                    it.cancel(now);
                }
            });
            history.steps.extend(
                [is_paid.then_some("paid"), is_cancelled.then_some("cancelled")]
                    .into_iter()
                    .flatten(),
            );
            history.is_cancelled_at_once = is_cancelled;
            histories.push(history);
            histories.last().map(|it| (it.order, SALE))
        } else {
            let history = random.choice(&mut histories).unwrap();
            history.advance(&site, &mut random).map(|name| (history.order, name))
        };
        // Each is lost, sent once or sent twice, and overtakes others.
        if let Some((order, name)) = notification {
            let notice = site.sign(&site.ebay.about_order(order, name).unwrap());
            in_the_post.extend(std::iter::repeat_n(notice, random.usize(..3)));
        }
        while in_the_post.len() > 5 {
            let notice = in_the_post.swap_remove(random.usize(..in_the_post.len()));
            assert!(site.post(&notice).await.starts_with("200"));
        }
        match random.u8(..40) {
            0 => {
                site.kill().await;
                site.start().await;
            }
            1 => drop(site.run("reconcile").await),
            2..6 => {
                site.ebay.world().failures.push(("sell/fulfillment", [500, 503][random.usize(..2)]))
            }
            _ => {}
        }
    }
    site.ebay.world().failures.clear();
    site.poll("").await;
    site.until_status("backlog", 0).await;
    histories.iter().for_each(|history| history.check(&site));
}
