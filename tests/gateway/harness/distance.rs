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
    received: Arc<[AtomicUsize; 2]>,
}

impl Distance {
    pub fn to(target: u16, millis: u64) -> Self {
        let (port, received) = (free_port(), Arc::<[AtomicUsize; 2]>::default());
        let (listener, counts) =
            (TcpListener::bind(("127.0.0.1", port)).unwrap(), received.clone());
        thread::spawn(move || {
            for mut near in listener.incoming().flatten() {
                let Ok(mut far) = TcpStream::connect(("127.0.0.1", target)) else { return };
                [&near, &far].iter().for_each(|it| it.set_nodelay(true).unwrap());
                let (from, to, counts) =
                    (far.try_clone().unwrap(), near.try_clone().unwrap(), counts.clone());
                thread::spawn(move || pass_late(from, to, Duration::from_millis(millis), &counts));
                thread::spawn(move || {
                    let _ = std::io::copy(&mut near, &mut far);
                    far.shutdown(Shutdown::Both)
                });
            }
        });
        Self { port, received }
    }

    /// The bytes that the server has sent, with 74 for each packet: the headers of IP, TCP and TLS.
    pub fn traffic(&self) -> usize {
        let [bytes, packets] = self.received.each_ref().map(|it| it.load(Relaxed));
        bytes + 74 * packets
    }
}

fn pass_late(
    mut from: TcpStream,
    mut to: TcpStream,
    delay: Duration,
    [bytes, packets]: &[AtomicUsize; 2],
) {
    let (chunks, queue) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    thread::spawn(move || {
        for (due, chunk) in queue {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&chunk);
        }
        to.shutdown(Shutdown::Both)
    });
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        bytes.fetch_add(length, Relaxed);
        packets.fetch_add(length.div_ceil(1400), Relaxed);
        let _ = chunks.send((Instant::now() + delay, buffer[..length].to_vec()));
    }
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
