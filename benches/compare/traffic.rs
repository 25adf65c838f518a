//! The sender. It shares the machine with the server, so it signs beforehand and speaks bare HTTP.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    Runs,
    harness::{DELETION, Draft, Site, Value, draft},
};

const CONNECTIONS: usize = 64;

/// A sale of about 10 KB, to a new buyer each time.
pub fn sale() -> Draft {
    Draft::from_text(include_str!("../sale.xml"))
}

/// Without white space, because eBay's SDK verifies what it has parsed and written again.
pub fn deletion() -> Draft {
    Draft::from_text(serde_json::from_str::<Value>(&draft(DELETION).text).unwrap().to_string())
}

/// Distinct, signed requests from these drafts in turn.
pub fn requests(site: &Site, drafts: &[Draft], count: usize) -> Vec<Vec<u8>> {
    let request = |draft: &Draft| {
        let (notice, path) =
            (site.sign(draft), site.route(draft.protocol).replace(&site.url(""), ""));
        let headers: String =
            notice.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!(
            "POST {path} HTTP/1.1\r\nhost: localhost\r\n{headers}content-length: {}\r\n\r\n",
            notice.body.len()
        );
        [head.into_bytes(), notice.body].concat()
    };
    drafts.iter().cycle().take(count).map(request).collect()
}

/// Sends all, and returns each one's time in milliseconds. With a `pace`, that counts from when the
/// request was due, so a stall is charged to all that it delays.
pub async fn send(port: u16, requests: &[Vec<u8>], pace: Option<Duration>) -> Runs {
    let (next, start) = (RefCell::new(requests.iter().zip(0..)), Instant::now());
    let take = || next.borrow_mut().next();
    let connection = async |_| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (mut times, mut answer) = (Vec::new(), Vec::with_capacity(1024));
        while let Some((request, n)) = take() {
            let due = pace.map_or_else(Instant::now, |pace| start + pace * n);
            if pace.is_some() {
                tokio::time::sleep_until(due.into()).await;
            }
            stream.write_all(request).await.unwrap();
            answer.clear();
            // baygate's answers end in a JSON object, and the peer's have no body.
            while !(answer.ends_with(b"}") || answer.ends_with(b"Length: 0\r\n\r\n")) {
                assert!(
                    stream.read_buf(&mut answer).await.unwrap() > 0,
                    "{}",
                    answer.escape_ascii()
                );
            }
            assert!(answer.starts_with(b"HTTP/1.1 200"), "{}", answer.escape_ascii());
            times.push(due.elapsed().as_secs_f64() * 1000.0);
        }
        times
    };
    Runs(join_all((0..CONNECTIONS.min(requests.len())).map(connection)).await.concat())
}
