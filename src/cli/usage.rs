//! `baygate usage`.

use anyhow::{Context, Result};
use serde_json::json;

use super::{Global, terminal};
use crate::{config::Invalid, event::Timestamp, operator, sellers::subscriptions::Planner};

/// Show eBay's own count of SOAP deliveries, and when it marked the application down
#[derive(clap::Args)]
#[command(after_help = "Example:\n  baygate usage --since 3d")]
pub struct Args {
    /// Only this app
    #[arg(long)]
    app: Option<String>,
    /// A span or a date. eBay looks back 72 hours at most
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = operator::time)]
    since: Timestamp,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let context = global.context(self.app.as_deref()).await?;
        for ebay in context.select(self.app.as_deref())? {
            let (planner, app) = (Planner::of(&context.store, ebay).await?, &ebay.app.name);
            let usage = planner.as_any_seller(|seller| ebay.usage(seller, self.since)).await;
            let problem = format!(
                "eBay answers this call only with a seller's token; run `baygate sellers add NAME --app {app}`"
            );
            let (_, usage) = usage.context(Invalid::because(problem))??;
            if global.json {
                let mut row = json!(usage);
                row["app"] = json!(app);
                terminal::say_json(&row)?;
                continue;
            }
            let [a, b, c, d, e] = [
                usage.delivered,
                usage.queued_new,
                usage.queued_pending,
                usage.expired,
                usage.errors,
            ]
            .map(|it| it.to_string());
            let head = ["app", "delivered", "queued new", "queued pending", "expired", "errors"];
            terminal::table(Some(head), [[app.clone(), a, b, c, d, e]].into_iter())?;
            global.list(
                &usage.marks,
                "eBay has not marked it down in this time.",
                ["time", "marked", "reason"],
                |mark| {
                    [
                        mark.time.map(terminal::clock).unwrap_or_default(),
                        if mark.down { "down" } else { "up" }.to_owned(),
                        mark.reason.clone().unwrap_or_default(),
                    ]
                },
            )?;
        }
        Ok(())
    }
}
