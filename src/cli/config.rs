//! `baygate config`.

use anyhow::Result;
use serde_json::json;

use super::{Global, terminal::tell};
use crate::config::{dotenv, variables};

/// Print the settings that differ from the defaults as variables, for a host with no files
#[derive(clap::Args)]
#[command(after_help = "\
It joins config.toml, .env, the environment and the files that hold secrets. A shell, `docker --env-file`
and baygate's own .env can all read the lines.

Examples:
  baygate config --env
  baygate config --env --secrets > host.env")]
pub struct Args {
    /// Print one NAME=value a line
    #[arg(long, required = true)]
    env: bool,
    /// Print the secrets too
    #[arg(long)]
    secrets: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let (config, all) = variables::of(global.sources()?)?;
        config.warnings.iter().for_each(|it| tell(format_args!("warning: {it}")));
        let (shown, hidden): (Vec<_>, Vec<_>) =
            all.iter().partition(|it| self.secrets || !it.is_secret);
        for variable in shown {
            let (name, value) = (variable.name(), &variable.value);
            global.print(&json!({"name": name, "value": value}), dotenv::line(&name, value))?;
        }
        if !hidden.is_empty() {
            let names = Vec::from_iter(hidden.iter().map(|it| it.name())).join(", ");
            tell(format_args!("These are secret, and printed only with --secrets: {names}."));
        }
        for name in all.iter().filter(|it| it.is_path).map(|it| it.name()) {
            tell(format_args!("warning: {name} is a path, which must exist on the host too."));
        }
        if config.store.database.is_none() {
            tell(
                "warning: the store is a folder, so the host needs a disk that lasts. Otherwise set `store.url`.",
            );
        }
        Ok(())
    }
}
