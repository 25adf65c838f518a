//! `baygate store`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::{Global, terminal};
use crate::{
    config::{Invalid, StoreSettings},
    store::{Access, Store},
};

/// Move the store into PostgreSQL, or end a restore
#[derive(clap::Args)]
#[command(after_help = "\
For `copy`, stop the gateway, and set `store.url` and `store.key`. If the copy is interrupted, run it again.
Afterwards the old store no longer opens. Delete it: later erasures do not reach it.

Examples:
  baygate store copy
  baygate store recovered")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Copy the store in `store.dir`, whole, to the empty database of `store.url`
    Copy {
        /// The folder of the old store [default: `store.dir`]
        #[arg(long, value_name = "DIR")]
        from: Option<PathBuf>,
    },
    /// Say that you have taken the steps after a restore, so that `status` stops listing them
    Recovered,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        match self.action {
            Action::Copy { from } => copy(global, from).await,
            Action::Recovered => {
                let was_restored = global.store()?.1.end_restore().await?;
                let words = match was_restored {
                    true => "`baygate status` no longer lists the restore.",
                    false => "This store is not marked as restored.",
                };
                global.print(&json!({"was_restored": was_restored}), words)
            }
        }
    }
}

async fn copy(global: &Global, from: Option<PathBuf>) -> Result<()> {
    let config = global.config()?;
    let database = config.store.database.clone();
    let database = database.ok_or_else(|| {
        Invalid::because("set `store.url` to the PostgreSQL that is to get the store")
    })?;
    let old = StoreSettings {
        dir: from.unwrap_or(config.store.dir.clone()),
        database: None,
        ..config.store
    };
    let store = Store::open(&old, Access::Move)?;
    for app in &config.apps {
        let is_locked = store
            .sellers(&app.name, app.environment)
            .await?
            .iter()
            .any(|it| it.token.credential.is_locked());
        ensure!(
            !is_locked,
            "`store.key` cannot decrypt the sellers' tokens; set it to the old store's key. Nothing was copied"
        );
    }
    let (place, dir) = (database.place(), old.dir.display());
    let progress = |done: u64, total: u64| {
        if done.is_multiple_of((total / 20).max(10_000)) {
            terminal::tell(format_args!("{done} of {total} rows"));
        }
    };
    let rows = store.move_to(database, progress).await?;
    let what = rows.map_or("The store has already been copied".to_owned(), |rows| {
        format!("Copied {rows} rows")
    });
    global.print(
            &json!({"rows": rows, "to": place}),
            format_args!("{what} to {place}. Start the gateways, and then delete {dir}, which later erasures do not reach."),
        )
}
