//! The commands, one to a file.

mod backup;
mod call;
mod config;
mod console;
mod demo;
mod dev;
mod doctor;
mod erase;
mod events;
mod init;
mod listings;
mod mail;
mod orders;
mod paging;
mod process;
mod reconcile;
mod refused;
mod sellers;
mod settings_files;
mod simulate;
mod status;
mod stock;
mod store;
mod subscriptions;
mod terminal;
mod token;
mod usage;
mod webhooks;

use std::{
    io,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    config::{Config, Invalid, Sources},
    context::Context,
    gateway::Gateway,
    store::{Access, Store},
    text,
};

/// Verifies eBay's notifications, stores them, and delivers them to RabbitMQ or your URL as typed events.
#[derive(Parser)]
#[command(
    name = "baygate",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  baygate demo                            see it work, with no settings
  baygate dev --webhook URL               develop against a simulated eBay
  baygate init --url https://example.com  write the settings for a keyset
  baygate serve                           run the gateway
  baygate events list --subject 30-14567-89012

Exit status: 0 done, 1 failed, 2 wrong use or wrong settings."
)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
struct Global {
    /// The settings [default: ./config.toml, if there is one]
    #[arg(long, global = true, value_name = "FILE", env = "BAYGATE_CONFIG", display_order = 100)]
    config: Option<PathBuf>,
    /// Work on the gateway of `baygate dev`, even where there are real settings
    #[arg(long, global = true, display_order = 100)]
    dev: bool,
    /// Print one JSON object a line
    #[arg(long, global = true, display_order = 101)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway until SIGTERM or Ctrl-C
    Serve {
        /// The public listener's port, in place of that in `server.listen`
        #[arg(long)]
        port: Option<u16>,
    },
    Demo(demo::Args),
    Dev(dev::Args),
    Simulate(simulate::Args),
    Init(init::Args),
    Token(token::Args),
    Config(config::Args),
    Doctor(doctor::Args),
    Sellers(sellers::Args),
    Subscriptions(subscriptions::Args),
    Usage(usage::Args),
    Reconcile(reconcile::Args),
    Orders(orders::Args),
    Listings(listings::Args),
    Stock(stock::Args),
    Call(call::Args),
    Mail(mail::Args),
    /// Say whether all is well, and exit 1 if it is not
    Status,
    Console(console::Args),
    Events(events::Args),
    Webhooks(webhooks::Args),
    Refused(refused::Args),
    Erase(erase::Args),
    Backup(backup::Args),
    Store(store::Args),
    /// Print the completions for a shell
    #[command(after_help = "Example:\n  baygate completions bash > /etc/bash_completion.d/baygate")]
    Completions {
        shell: clap_complete::Shell,
    },
}

/// Ends a command that has already said what is wrong.
#[derive(Debug, thiserror::Error)]
#[error("exit status {0}")]
struct Exit(u8);

fn done_if(all_is_well: bool) -> Result<()> {
    if all_is_well { Ok(()) } else { Err(Exit(1).into()) }
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let ended = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let ended = runtime.block_on(command.run(&global));
        // A write to a stdout that nobody reads would never return.
        runtime.shutdown_timeout(Duration::from_secs(2));
        ended
    });
    let Err(error) = ended else { return ExitCode::SUCCESS };
    if error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe) {
        ExitCode::SUCCESS
    } else if let Some(Exit(status)) = error.downcast_ref() {
        ExitCode::from(*status)
    } else if let Some(Invalid(problems)) = error.downcast_ref() {
        problems.iter().for_each(|problem| terminal::tell(format_args!("error: {problem}")));
        ExitCode::from(2)
    } else {
        terminal::tell(format_args!("error: {}", text::causes(&*error)));
        ExitCode::from(if matches!(error.downcast_ref(), Some(crate::sellers::Error::NoRuName)) {
            2
        } else {
            1
        })
    }
}

impl Command {
    async fn run(self, global: &Global) -> Result<()> {
        process::survive_file_size_limit()?;
        if !matches!(self, Self::Serve { .. }) {
            process::log_notices();
        }
        match self {
            Self::Serve { .. } | Self::Init(_) | Self::Token(_) | Self::Store(_) if global.dev => {
                Err(Invalid::because("this command is for real settings, so it takes no --dev")
                    .into())
            }
            Self::Serve { port } => {
                let mut config = Config::load(global.config.as_deref())?;
                config.listen.set_port(port.unwrap_or(config.listen.port()));
                let stop = process::stop_signal()?;
                process::log(config.log);
                config.warnings.iter().for_each(|it| tracing::warn!("{}", text::printable(it)));
                Gateway::start(config).await?.run_until(stop).await
            }
            Self::Demo(args) => args.run().await,
            Self::Dev(args) => args.run(global).await,
            Self::Simulate(args) => args.run(global).await,
            Self::Init(args) => args.run(global),
            Self::Token(args) => args.run(global),
            Self::Config(args) => args.run(global),
            Self::Console(args) => args.run(global).await,
            Self::Doctor(args) => args.run(global).await,
            Self::Sellers(args) => args.run(global).await,
            Self::Subscriptions(args) => args.run(global).await,
            Self::Usage(args) => args.run(global).await,
            Self::Reconcile(args) => args.run(global).await,
            Self::Orders(args) => args.run(global).await,
            Self::Listings(args) => args.run(global).await,
            Self::Stock(args) => args.run(global).await,
            Self::Call(args) => args.run(global).await,
            Self::Mail(args) => args.run(global).await,
            Self::Status => status::run(global).await,
            Self::Events(args) => args.run(global).await,
            Self::Webhooks(args) => args.run(global).await,
            Self::Refused(args) => args.run(global).await,
            Self::Erase(args) => args.run(global).await,
            Self::Backup(args) => args.run(global).await,
            Self::Store(args) => args.run(global).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "baygate", &mut script);
                Ok(io::Write::write_all(&mut io::stdout(), &script)?)
            }
        }
    }
}

impl Global {
    /// Real settings win over those of `baygate dev`. A file with no app and no store, like the reference, has none.
    fn sources(&self) -> Result<Sources, Invalid> {
        let (sources, dev) = (Sources::gather(self.config.as_deref()), Path::new(dev::SETTINGS));
        let are_real = self.config.is_some()
            || !sources.problems.is_empty()
            || sources
                .settings
                .keys()
                .any(|key| key.starts_with("apps.") || key.starts_with("store."));
        match (self.dev, dev.exists()) {
            (true, false) => Err(Invalid::because("`baygate dev` has not been run in this folder")),
            (is_asked, true) if is_asked || !are_real => Ok(Sources::of_file(dev)),
            _ => Ok(sources),
        }
    }

    fn config(&self) -> Result<Config, Invalid> {
        let config = Config::read(self.sources()?)?;
        config.warnings.iter().for_each(|it| terminal::tell(format_args!("warning: {it}")));
        Ok(config)
    }

    /// For a command that only works on what is stored.
    fn store(&self) -> Result<(Config, Store)> {
        let config = self.config()?;
        let store = Store::open(&config.store, Access::Existing)?;
        Ok((config, store))
    }

    /// For a command that calls eBay. `app` is checked before a store is created.
    async fn context(&self, app: Option<&str>) -> Result<Arc<Context>> {
        let config = self.config()?;
        config.select(app)?;
        let store = Store::open(&config.store, Access::Create)?;
        Context::new(config, store).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }
}
