//! `baygate reconcile`.

use anyhow::{Result, ensure};

use super::{Global, done_if};
use crate::{
    config::Invalid,
    event::Timestamp,
    operator,
    reconcile::{self, HORIZON},
};

/// Poll eBay once for orders and listings for which no notification arrived
#[derive(clap::Args)]
#[command(after_help = "\
Set `reconcile.every` to have `baygate serve` do this on a schedule.

Examples:
  baygate reconcile
  baygate reconcile --seller a_seller --since 3d")]
pub struct Args {
    /// Only this app
    #[arg(long)]
    app: Option<String>,
    /// Only this seller
    #[arg(long)]
    seller: Option<String>,
    /// Go back to this time, if that is before the last poll: a span such as 3d, or a date
    #[arg(long, value_name = "TIME", value_parser = operator::time)]
    since: Option<Timestamp>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let is_recent = self
            .since
            .is_none_or(|it| (chrono::Utc::now() - it.0).num_minutes() <= HORIZON.num_minutes());
        ensure!(
            is_recent,
            Invalid::because(
                "--since may go back 30 days; the store does not remember what was published before that"
            )
        );
        let context = global.context(self.app.as_deref()).await?;
        let mut report = Vec::new();
        for ebay in context.select(self.app.as_deref())? {
            report
                .extend(reconcile::once(&context, ebay, self.seller.as_deref(), self.since).await?);
        }
        ensure!(
            !report.is_empty(),
            Invalid::because(
                "there is no such seller to poll; see `baygate sellers list` and `add`"
            )
        );
        global.list(&report, "", ["app", "seller", "published", "errors"], |row| {
            [row.app.clone(), row.seller.clone(), row.published.to_string(), row.errors.join("; ")]
        })?;
        done_if(report.iter().all(|it| it.errors.is_empty()))
    }
}
