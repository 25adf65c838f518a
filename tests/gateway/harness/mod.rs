//! What the tests stand on. Everything listens on loopback and ends with the test that started it.

mod api;
mod browser;
mod calls;
mod certificates;
mod daemon;
mod dev;
mod distance;
mod failure;
mod listings;
mod load;
mod orders;
mod postgres;
mod queue;
mod rabbit;
mod receiver;
mod samples;
mod schema;
mod sellers;
mod site;
mod stock;
mod wire;

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

pub use baygate::simulator::{Draft, Notice};
pub use serde_json::{Value, json};

pub use self::{
    api::*, browser::*, calls::*, certificates::*, daemon::*, distance::*, listings::*, load::*,
    orders::*, postgres::*, queue::*, rabbit::*, receiver::*, schema::*, site::*, stock::*,
    wire::*,
};

pub const SALE: &str = "FixedPriceTransaction";
pub const CHECKOUT: &str = "AuctionCheckoutComplete";
pub const CONFIRMATION: &str = "ORDER_CONFIRMATION";
pub const DELETION: &str = "MARKETPLACE_ACCOUNT_DELETION";

pub async fn until(what: &str, holds: impl AsyncFnMut() -> bool) {
    until_equal(what, &true, holds).await;
}

/// Waits for a value. The bound only keeps a failing test from hanging.
pub async fn until_equal<T: PartialEq + Display>(
    what: &str,
    wanted: &T,
    mut read: impl AsyncFnMut() -> T,
) {
    let deadline = tokio::time::Instant::now() + Duration::from_secs(90);
    while let found = read().await
        && found != *wanted
    {
        let is_in_time = tokio::time::Instant::now() < deadline;
        assert!(is_in_time, "gave up waiting for {what}: it is {found}, not {wanted}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Below the range from which the system gives ports to clients, and never the same one twice.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let ports = std::iter::repeat_with(|| {
        10_000 + (std::process::id() * 997 + NEXT.fetch_add(1, Relaxed)) % 15_000
    });
    ports.map(|port| port as u16).find(|&port| is_free(port)).unwrap()
}

/// The socket must not listen. A process that another test starts at this moment has a copy of it for a
/// while, and a copy that listens would keep the port from its user.
fn is_free(port: u16) -> bool {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).is_ok()
}

/// `SEED` repeats a run.
pub fn seeded() -> fastrand::Rng {
    let seed = std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |it| it.parse().unwrap());
    eprintln!("SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

pub async fn listens(port: u16) -> bool {
    tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
}

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn draft(name: &str) -> Draft {
    Draft::named(name, None).unwrap()
}

/// A deletion of the user with this name.
pub fn deletion(username: &str) -> Draft {
    draft(DELETION).deleting(username)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// One field of each.
pub fn column<'a>(rows: &'a [Value], pointer: &str) -> Vec<&'a str> {
    rows.iter().map(|row| row.pointer(pointer).and_then(Value::as_str).unwrap_or("")).collect()
}

/// The whole lines, each of which must be JSON.
pub fn json_lines(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole
        .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("no JSON: {line}")))
        .collect()
}

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}
