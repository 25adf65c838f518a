//! `baygate token`.

use anyhow::Result;

use super::{Global, settings_files, terminal};
use crate::{
    config::{Sources, new_webhook_secret, variable_of},
    secret::Secret,
};

pub const VERIFICATION_TOKEN: &str = "apps.default.commerce.verification_token";

/// Print a new verification token, or a secret for a webhook
#[derive(clap::Args)]
#[command(after_help = "Example:\n  baygate token --write")]
pub struct Args {
    /// Also write it to .env, replacing the token there
    #[arg(long)]
    write: bool,
    /// Print a secret for a webhook instead
    #[arg(long, conflicts_with = "write")]
    webhook: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<()> {
        let token = if self.webhook { new_webhook_secret() } else { Secret::random() };
        let name = variable_of(VERIFICATION_TOKEN);
        if self.write {
            let sources = Sources::gather(global.config.as_deref());
            settings_files::require_default_app(&sources)?;
            settings_files::write_dotenv(
                &sources.dotenv,
                &[(name.clone(), token.expose().to_owned())],
            )?;
            terminal::tell(format_args!(
                "Stored in {} as {name}. Restart the gateway, then enter it in eBay's portal.",
                sources.dotenv.display()
            ));
        }
        Ok(terminal::say(token.expose())?)
    }
}
