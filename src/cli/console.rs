//! `baygate console`.

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::{Context as _, Result};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{Global, process};
use crate::{
    context::Context,
    http::Listener,
    intake::Intake,
    server::{self, Side},
};

/// Serve only the console, on loopback, from any machine that reaches the store
#[derive(clap::Args)]
#[command(after_help = "\
It needs the gateways' settings. It receives and delivers nothing: the gateways do what you ask for there.

Example:
  baygate console --port 9000")]
pub struct Args {
    /// [default: that of `admin.listen`, or a free one if that is taken]
    #[arg(long)]
    port: Option<u16>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (signal, (config, store)) = (process::stop_signal()?, global.store()?);
        let bind = |port| Listener::bind((Ipv4Addr::LOCALHOST, port).into());
        let listener = match self.port {
            Some(port) => bind(port)
                .with_context(|| format!("cannot listen on port {port}; choose another"))?,
            None => bind(config.admin.listen.port()).or_else(|_| bind(0))?,
        };
        let intake = Arc::new(Intake::new(Context::new(config, store).await?));
        let url = format!("http://{}/", listener.address);
        global
            .print(&json!({"url": url}), format_args!("The console is at {url} until Ctrl-C."))?;
        let stop = CancellationToken::new();
        tokio::join!(server::serve(listener, Side::Console, intake, stop.clone()), async {
            signal.await;
            stop.cancel();
        });
        Ok(())
    }
}
