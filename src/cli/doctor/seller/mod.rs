//! `doctor --seller`: each kind of read that baygate depends on, made with a seller's real token.
//!
//! A user is to be able to pass the report on. So it holds only our own words, counts, error numbers and
//! eBay's constants, and never an id, a name, an amount or a message of eBay's.

mod account;
mod listings;
mod orders;
mod report;

use anyhow::Result;

use self::report::{Report, Verdict};
use crate::{
    cli::{Global, done_if, terminal},
    config::Config,
    ebay::{Budget, Client, Grant, scopes},
    model::{Seller, quota::Purpose},
    sellers,
};

/// Whose data is read, and with what.
struct Probe<'a> {
    config: &'a Config,
    ebay: &'a Client,
    seller: &'a Seller,
    grant: Grant,
}

pub async fn run(global: &Global, app: Option<&str>, name: &str) -> Result<()> {
    let (config, store) = global.store()?;
    let budget = Budget { store: store.clone(), share: config.reconcile.quota_share };
    let ebay = Client::new(config.select_one(app)?.clone(), Some(budget))?;
    let mut seller = sellers::find(&store, &ebay, name).await?;
    ebay.sync_clock().await;

    let mut report = Report::default();
    let has_token = account::token(&ebay, &mut seller, &mut report).await;
    let grant = ebay.grant(&seller, Purpose::Request);
    let probe = Probe { config: &config, ebay: &ebay, seller: &seller, grant };
    if has_token {
        probe.identity(&mut report).await;
        probe.orders(&mut report).await;
        probe.listings(&mut report).await;
        probe.polling(&mut report).await;
        probe.subscriptions(&mut report).await;
    }
    probe.limits(&mut report).await;

    if !global.json {
        let version = env!("CARGO_PKG_VERSION");
        terminal::say(format_args!("baygate {version}, with a {} keyset\n", ebay.app.environment))?;
    }
    report.rows.iter().try_for_each(|row| global.print(row, row))?;
    let [held, broken, untried] =
        [Verdict::Held, Verdict::Broken, Verdict::NotTried].map(|it| report.count(it));
    terminal::tell(format_args!(
        "\n{held} held, {broken} broken, {untried} not tried. This report has no personal data or secret, so you can pass it on."
    ));
    done_if(has_token && broken == 0)
}

impl Probe<'_> {
    /// Why a read that needs this scope is not tried.
    fn lack_of(&self, scope: &str) -> Option<String> {
        let lacks = scopes::lacks(&self.seller.token, scope);
        lacks.then(|| format!("the token lacks {}", scopes::short(scope)))
    }
}
