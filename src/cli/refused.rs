//! `baygate refused`.

use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;

use super::{
    Global, done_if,
    paging::pages,
    terminal::{self, clock},
};
use crate::{
    context::Context,
    event::Timestamp,
    intake::{Intake, Retried, RetryError, Trust},
    notification::refusal::Reason,
    operator::{self, RefusalDetail, counted},
    store::{RefusalFilter, RefusalRow, Store},
};

/// Look at refused notifications, and retry, release or discard them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate refused list --since 12h
  baygate refused retry --all                 after you fix a key
  baygate refused retry --all --max-skew 3h   after you fix the clock
  baygate refused release 17")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List refusals with the likely fix, the newest first
    List {
        #[command(flatten)]
        filter: Filters,
        /// How many at most; 0 for all
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
    },
    /// Show one with its headers and body. Signatures are hidden
    Show { id: i64 },
    /// Verify again with the current settings, as at the time of arrival
    Retry {
        #[command(flatten)]
        choice: Choice,
        /// Allow for a clock that was wrong by up to this much, such as 3h
        #[arg(long, value_name = "SPAN", value_parser = humantime::parse_duration)]
        max_skew: Option<Duration>,
    },
    /// Publish one without verifying it. Its `verified_by` is `operator`
    Release {
        id: i64,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
    /// Delete refusals permanently
    Discard {
        #[command(flatten)]
        choice: Choice,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
struct Filters {
    /// A reason code
    #[arg(long, value_parser = operator::reason)]
    reason: Option<Reason>,
    /// The app's name
    #[arg(long)]
    app: Option<String>,
    /// Received since: a span such as 2h, or a date or time in UTC
    #[arg(long, value_name = "TIME", value_parser = operator::time)]
    since: Option<Timestamp>,
}

#[derive(clap::Args)]
struct Choice {
    /// The refusals' ids
    #[arg(required_unless_present = "all", conflicts_with_all = ["all", "reason", "app", "since"])]
    ids: Vec<i64>,
    /// All that pass the filters
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    filter: Filters,
}

impl From<Filters> for RefusalFilter {
    fn from(Filters { reason, app, since }: Filters) -> Self {
        Self { reason, app, since }
    }
}

impl Choice {
    async fn ids(self, store: &Store) -> Result<Vec<i64>> {
        Ok(if self.all { store.refusal_ids(self.filter.into()).await? } else { self.ids })
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (config, store) = global.store()?;
        match self.action {
            Action::List { filter, limit } => {
                let filter = RefusalFilter::from(filter);
                let rows = async |page| store.refusals(filter.clone(), page).await;
                let head = ["id", "received", "app", "reason", "cure"];
                let cells = |row: &RefusalRow| {
                    [
                        row.id.to_string(),
                        clock(row.received_at),
                        row.app.clone(),
                        row.reason.clone(),
                        row.cure.to_owned(),
                    ]
                };
                pages(
                    limit,
                    rows,
                    |row| row.id,
                    |rows| global.list(rows, "Nothing is refused.", head, cells),
                )
                .await
            }
            Action::Show { id } => {
                let detail =
                    RefusalDetail::of(&store, &config, id).await?.ok_or(RetryError::Missing(id))?;
                let RefusalRow { received_at, app, reason, cause, cure, .. } = &detail.row;
                let headers: String = detail
                    .headers
                    .iter()
                    .map(|(name, value)| format!("{name}: {value}\n"))
                    .collect();
                let head =
                    format!("{reason}, for the app {app}, at {received_at}\n{cause}\nFix: {cure}");
                global.print(&detail, format_args!("{head}\n\n{headers}\n{}", detail.body))
            }
            Action::Retry { choice, max_skew } => {
                let (all, ids) = (choice.all, choice.ids(&store).await?);
                let intake = Intake::new(Context::new(config, store).await?);
                let refused = retry(global, &intake, &ids, Trust::Proof { max_skew }).await?;
                terminal::tell(format_args!(
                    "{} accepted, {refused} still refused.",
                    ids.len() - refused
                ));
                // Among all there are always forgeries, and to refuse those again is no failure.
                done_if(all || refused == 0)
            }
            Action::Release { id, yes } => {
                terminal::confirm(
                    format_args!("Publish refusal {id}, though it may be forged?"),
                    yes || terminal::is_script(),
                )?;
                let intake = Intake::new(Context::new(config, store).await?);
                done_if(retry(global, &intake, &[id], Trust::Operator).await? == 0)
            }
            Action::Discard { choice, yes } => {
                let ids = choice.ids(&store).await?;
                for &id in &ids {
                    // What is held has had its 202, and is no refusal.
                    if store
                        .unverified(id)
                        .await?
                        .is_none_or(|(row, _)| Reason::from_code(&row.reason).is_none())
                    {
                        bail!(RetryError::Missing(id));
                    }
                }
                let count = counted(ids.len(), "refusal");
                terminal::confirm(
                    format_args!("Delete {count} permanently?"),
                    yes || ids.is_empty(),
                )?;
                store.discard_all(&ids).await?;
                global.print(&json!({"discarded": ids.len()}), format_args!("Discarded {count}."))
            }
        }
    }
}

/// Returns how many are still refused.
async fn retry(global: &Global, intake: &Intake, ids: &[i64], trust: Trust) -> Result<usize> {
    let mut refused = 0;
    for &id in ids {
        let retried = match intake.retry(id, trust).await {
            // A deletion that was retried a moment ago can have erased it.
            Err(error @ RetryError::Missing(_)) => {
                Retried::Refused { reason: "missing", cause: error.to_string() }
            }
            other => other?,
        };
        let words = match &retried {
            Retried::Published { event_id } => format!("published as {event_id}"),
            Retried::Duplicate { event_id } => format!("a duplicate of {event_id}"),
            Retried::Refused { reason, cause } => {
                refused += 1;
                format!("still refused, {reason}: {cause}")
            }
        };
        let mut row = json!(retried);
        row["id"] = id.into();
        // A closed stdout is no reason to stop half-way.
        let _ = global.print(&row, format_args!("{id}: {words}"));
    }
    Ok(refused)
}
