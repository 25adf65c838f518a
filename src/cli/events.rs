//! `baygate events`.

use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};

use anyhow::{Context, Result};
use serde_json::json;
use uuid::Uuid;

use super::{
    Global,
    paging::pages,
    terminal::{self, clock},
};
use crate::{
    config::Invalid,
    event::Timestamp,
    notification::pattern::Pattern,
    operator::{self, counted},
    store::{EventRow, Filter, Page, State, Store},
    text,
};

/// Find stored events, and send them again
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  baygate events list --subject 30-14567-89012
  baygate events list --search MUG-BLUE
  baygate events list --user a_buyer --since 2h --json
  baygate events tail --type 'ebay.order.#'
  baygate events replay --type 'ebay.order.#' --since 2026-11-17
  baygate events replay --to shop --since 3d")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List events, the newest first
    List {
        #[command(flatten)]
        filter: Filters,
        /// How many at most; 0 for all
        #[arg(long, short = 'n', default_value_t = 50)]
        limit: usize,
    },
    /// Show one event with its delivery history
    Show { id: Uuid },
    /// Show the last events, and then each new one
    Tail {
        #[command(flatten)]
        filter: Filters,
    },
    /// Publish events again, with the same ids and the header x-baygate-replay
    Replay {
        /// Only these events
        ids: Vec<Uuid>,
        #[command(flatten)]
        filter: Filters,
        /// Only to this destination: a webhook's name, or amqp [default: all that want the event]
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
    },
}

#[derive(clap::Args)]
struct Filters {
    /// An AMQP pattern, such as 'ebay.order.#'
    #[arg(long = "type", value_name = "PATTERN", value_delimiter = ',')]
    types: Vec<Pattern>,
    /// waiting, replaying, unrouted, set_aside, delivered or unwanted
    #[arg(long = "state", value_name = "STATE", value_delimiter = ',', value_parser = operator::state)]
    states: Vec<State>,
    /// Received since: a span such as 2h, or a date or time in UTC
    #[arg(long, value_name = "TIME", value_parser = operator::time)]
    since: Option<Timestamp>,
    /// Received before
    #[arg(long, value_name = "TIME", value_parser = operator::time)]
    until: Option<Timestamp>,
    /// The app's name
    #[arg(long)]
    app: Option<String>,
    /// The id of an order, a listing or the like
    #[arg(long, value_name = "ID")]
    subject: Option<String>,
    /// A whole username, user id or EIAS token, in any role
    #[arg(long)]
    user: Option<String>,
    /// Your name for the seller whose events they are
    #[arg(long, value_name = "NAME")]
    seller: Option<String>,
    /// An order's id, an item id, a SKU, a tracking number, a user or an event's id. It finds all events of an order
    #[arg(long, value_name = "TEXT", aliases = ["item", "sku"], conflicts_with = "user")]
    search: Option<String>,
}

impl From<Filters> for Filter {
    fn from(
        Filters { types, states, since, until, app, subject, user, seller, search }: Filters,
    ) -> Self {
        Self { types, states, since, until, app, subject, user, seller, search, ..Self::default() }
    }
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (config, store) = global.store()?;
        match self.action {
            Action::List { filter, limit } => {
                let filter = Filter::from(filter);
                let rows = async |page| store.events(filter.clone(), page).await;
                let head = ["received", "type", "subject", "app", "state", "id"];
                pages(
                    limit,
                    rows,
                    |row| row.seq,
                    |rows| {
                        let mut rows = rows.to_vec();
                        if filter.search.is_some() {
                            EventRow::group_by_subject(&mut rows);
                        }
                        global.list(&rows, "No event matches.", head, cells)
                    },
                )
                .await
            }
            Action::Show { id } => show(global, &store, id).await,
            Action::Tail { filter } => tail(global, &store, filter.into()).await,
            Action::Replay { ids, filter, to, yes } => {
                let to = to.map(|name| operator::destination(&config, &name)).transpose();
                let to = to.map_err(|why| Invalid::because(format_args!("--to {why}")))?;
                replay(global, &store, Filter { ids, ..filter.into() }, to, yes).await
            }
        }
    }
}

fn cells(row: &EventRow) -> [String; 6] {
    let state = match &*row.content {
        "whole" => row.state.as_str().to_owned(),
        content => format!("{}, {content}", row.state.as_str()),
    };
    let subject = row.subject.clone().unwrap_or("-".to_owned());
    [clock(row.received_at), row.kind.clone(), subject, row.app.clone(), state, row.id.clone()]
}

async fn show(global: &Global, store: &Store, id: Uuid) -> Result<()> {
    let detail =
        store.event(id).await?.context("no event has this id; ids are remembered for 30 days")?;
    if global.json {
        return terminal::say_json(&detail);
    }
    terminal::say(format_args!("{} {id}", detail.row.kind))?;
    let steps = detail.history.into_iter().map(|it| {
        [
            clock(it.at),
            it.state.as_str().to_owned(),
            it.destination.unwrap_or_default(),
            it.note.unwrap_or_default(),
        ]
    });
    terminal::table(None, steps)?;
    if !detail.deliveries.is_empty() {
        let time = |time: Option<_>| time.map_or("-".to_owned(), clock);
        let deliveries = detail.deliveries.into_iter().map(|it| {
            let (state, status) =
                (it.state.as_str().to_owned(), it.last_status.unwrap_or("-".to_owned()));
            [
                it.destination,
                state,
                it.attempts.to_string(),
                time(it.last_attempt_at),
                status,
                it.waits_for.map_or(time(it.next_attempt_at), |id| format!("after the event {id}")),
            ]
        });
        terminal::say("")?;
        terminal::table(
            Some(["destination", "state", "attempts", "last try", "last status", "next try"]),
            deliveries,
        )?;
    }
    if !detail.fetches.is_empty() {
        terminal::say("\nIts order waits to be fetched:")?;
        super::orders::print_fetches(global, &detail.fetches)?;
    }
    Ok(match detail.event {
        Some(event) => terminal::say(text::printable_json(&format!("\n{event:#}"))),
        None => terminal::say(format_args!("\nThe content is {}.", detail.row.content)),
    }?)
}

async fn tail(global: &Global, store: &Store, filter: Filter) -> Result<()> {
    let (_, mut position) = store.events_after(Filter::default(), i64::MAX).await?;
    let mut rows = store.events(filter.clone(), Page { before: position + 1, limit: 10 }).await?;
    rows.reverse();
    loop {
        rows.iter().try_for_each(|row| global.print(row, cells(row).join("  ")))?;
        let after = position;
        (rows, position) = store.events_after(filter.clone(), after).await?;
        if position == after {
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}

async fn replay(
    global: &Global,
    store: &Store,
    filter: Filter,
    to: Option<String>,
    yes: bool,
) -> Result<()> {
    let seqs = store.replayable(filter, to.clone()).await?;
    if seqs.is_empty() {
        let words = "Nothing to replay. An event is not replayed if it waits for its first try, is erased or has expired, or to a destination that does not want it.";
        return global.print(&json!({"replayed": 0}), words);
    }
    terminal::confirm(format_args!("Replay {}?", counted(seqs.len(), "event")), yes)?;
    let (end, every) = if io::stderr().is_terminal() { ('\r', 1) } else { ('\n', 10_000) };
    let mut shown = 0;
    let progress = |queued: usize| {
        if queued >= shown + every {
            shown = queued;
            let _ = write!(io::stderr(), "{queued} of {}{end}", seqs.len());
        }
    };
    let queued = store.replay(&seqs, to, progress).await?;
    let when =
        if store.is_served().await? { "" } else { " They go out when `baygate serve` runs." };
    global.print(
        &json!({"replayed": queued}),
        format_args!("Queued {} again.{when}", counted(queued, "event")),
    )
}
