//! `baygate erase`.

use anyhow::{Context, Result, bail};

use super::{
    Global,
    events::pages,
    terminal::{self, clock},
};
use crate::{
    config::Invalid,
    event::Environment,
    notification::privacy::UserHash,
    store::{Cause, Erasure, Page, Progress},
};

/// Erase one user by hand, or list the audit record of erasures
#[derive(clap::Args)]
#[command(after_help = "\
Give every identifier that you know. SOAP events name a user by username, and some JSON events only by id.

Examples:
  baygate erase a_buyer b4Kd9vTn1cE
  baygate erase --list")]
pub struct Args {
    /// The user's username, user id and EIAS token
    #[arg(value_name = "IDENTIFIER", required_unless_present = "list")]
    identifiers: Vec<String>,
    /// Any app in the user's environment. Needed if you have both production and sandbox apps
    #[arg(long)]
    app: Option<String>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// List the erasures, the newest first
    #[arg(long, conflicts_with = "identifiers")]
    list: bool,
    /// How many to list; 0 for all
    #[arg(long, short = 'n', default_value_t = 50)]
    limit: usize,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (config, store) = global.store()?;
        let print = |rows: &[Erasure]| {
            let head =
                ["id", "at", "cause", "erased", "redacted", "refusals", "sellers", "deletion"];
            global.list(rows, "Nobody has been erased.", head, |erasure| {
                [
                    erasure.id.to_string(),
                    clock(erasure.at),
                    erasure.cause.as_str().to_owned(),
                    erasure.events_erased.to_string(),
                    erasure.events_redacted.to_string(),
                    erasure.unverified_erased.to_string(),
                    erasure.sellers_erased.to_string(),
                    erasure.event_id.clone().unwrap_or("-".to_owned()),
                ]
            })
        };
        if self.list {
            return pages(self.limit, async |page| store.erasures(page).await, |row| row.id, print)
                .await;
        }
        let mut environments: Vec<Environment> =
            config.select(self.app.as_deref())?.iter().map(|it| it.environment).collect();
        environments.dedup();
        let [environment] = environments[..] else {
            bail!(Invalid::because(
                "production and the sandbox have different users; choose with --app"
            ));
        };
        let user: Option<_> =
            self.identifiers.iter().map(|it| UserHash::of(environment, it)).collect();
        let user = user.context(Invalid::because("an identifier is empty or too long"))?;
        terminal::confirm(
            format_args!("Erase this {environment} user permanently, on every gateway?"),
            self.yes,
        )?;
        let id = store.erase(vec![user], Cause::Operator).await?;
        if store.scrub().await? == Progress::More {
            terminal::tell(
                "Another process is reading the store. The last bytes are erased when it has finished.",
            );
        }
        print(&store.erasures(Page { before: id + 1, limit: 1 }).await?)
    }
}
