use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use super::{Site, free_port};

/// A port that leads to another, with each answer late. It uses threads, since tokio's timer would add a millisecond.
pub struct Distance {
    pub port: u16,
    /// From the server, and to it.
    bytes: [Arc<AtomicUsize>; 2],
}

impl Distance {
    pub fn to(target: u16, millis: u64) -> Self {
        let (port, bytes) = (free_port(), <[Arc<AtomicUsize>; 2]>::default());
        let (listener, counts) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), bytes.clone());
        thread::spawn(move || {
            for mut near in listener.incoming().flatten() {
                let Ok(mut far) = TcpStream::connect(("127.0.0.1", target)) else { return };
                [&near, &far].iter().for_each(|it| it.set_nodelay(true).unwrap());
                let (from, to) = (far.try_clone().unwrap(), near.try_clone().unwrap());
                let [received, sent] = counts.clone();
                thread::spawn(move || {
                    pass_late(from, to, Duration::from_millis(millis), &received)
                });
                thread::spawn(move || {
                    read_all(&mut near, &sent, |chunk| _ = far.write_all(chunk));
                    far.shutdown(Shutdown::Both)
                });
            }
        });
        Self { port, bytes }
    }

    /// The bytes that the server has sent, and those that it has got.
    pub fn traffic(&self) -> [usize; 2] {
        self.bytes.each_ref().map(|it| it.load(Relaxed))
    }
}

/// `bytes` counts 74 more for each packet: the headers of IP, TCP and TLS.
fn read_all(from: &mut TcpStream, bytes: &AtomicUsize, mut take: impl FnMut(&[u8])) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        bytes.fetch_add(length + 74 * length.div_ceil(1400), Relaxed);
        take(&buffer[..length]);
    }
}

fn pass_late(mut from: TcpStream, mut to: TcpStream, delay: Duration, bytes: &AtomicUsize) {
    let (chunks, queue) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    thread::spawn(move || {
        for (due, chunk) in queue {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&chunk);
        }
        to.shutdown(Shutdown::Both)
    });
    read_all(&mut from, bytes, |chunk| _ = chunks.send((Instant::now() + delay, chunk.to_vec())));
}

impl Site {
    /// Adds this time to each round trip, if the store is in PostgreSQL.
    pub fn with_distant_store(mut self, millis: u64) -> Self {
        if let Some(url) = self.environment.get("BAYGATE_STORE__URL") {
            let mut url: url::Url = url.parse().unwrap();
            url.set_port(Some(Distance::to(url.port().unwrap(), millis).port)).unwrap();
            self.store_in(url);
        }
        self
    }
}
