//! `baygate backup`.

use std::path::PathBuf;

use anyhow::Result;
use bytesize::ByteSize;
use serde_json::json;

use super::Global;

/// Write a consistent copy of the store, also while the gateway runs
#[derive(clap::Args)]
#[command(after_help = "\
To restore, stop the gateway and make the copy its `store.dir`. `baygate status` then lists the next
steps. Later erasures do not change a copy.

Example:
  baygate backup /var/backups/baygate/2026-11-17")]
pub struct Args {
    /// A folder that does not have a store yet
    dir: PathBuf,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (_, store) = global.store()?;
        let bytes = store.backup(&self.dir).await?;
        // An erasure may have waited for the copy.
        store.scrub().await?;
        let dir = self.dir.display().to_string();
        global.print(
            &json!({"dir": dir, "bytes": bytes}),
            format_args!("Wrote {} to {dir}.", ByteSize(bytes)),
        )
    }
}
