//! What belongs to the whole process: its signals and its log.

use std::io::{self, IsTerminal};

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::{
    Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

use crate::config::Log;

/// Resolves at SIGTERM or Ctrl-C, even at one that comes before it is awaited.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A write past `ulimit -f` then fails, as on a full disk, and does not end the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    const SIGXFSZ: i32 = 25;
    signal(SignalKind::from_raw(SIGXFSZ)).map(drop)
}

/// Only our own lines pass, since a library's may hold a URL with its password.
pub fn log(settings: Log) {
    log_from("baygate", settings);
}

/// Of the log, a command shows only the lines that are meant for whoever runs it, such as an upgrade's progress.
pub fn log_notices() {
    log_from(crate::text::NOTICE, Log { json: false, level: tracing::Level::INFO.into() });
}

fn log_from(target: &'static str, Log { json, level }: Log) {
    let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let lines = match json {
        true => lines.json().flatten_event(true).boxed(),
        false => lines
            .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
            .boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target(target, level))
        .init();
}
