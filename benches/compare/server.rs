//! A server under test, and the count of the events that have come out of it.

use std::{
    fs::{self, File},
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use lapin::options::QueueDeclareOptions;
use tokio::{
    io::AsyncReadExt,
    process::{Child, Command},
};

use crate::{
    harness::{Queue, Site, listens},
    traffic,
};

pub struct Server {
    child: Child,
    port: u16,
    lines: Arc<AtomicUsize>,
}

impl Server {
    pub async fn baygate(site: &Site) -> Self {
        Self::start(site, site.command(&[], "serve")).await
    }

    pub async fn start(site: &Site, mut command: Command) -> Self {
        command
            .stdout(Stdio::piped())
            .stderr(File::create(site.path("log")).unwrap())
            .kill_on_drop(true);
        let (mut child, lines) = (command.spawn().unwrap(), Arc::<AtomicUsize>::default());
        let (mut stdout, counted) = (child.stdout.take().unwrap(), lines.clone());
        tokio::spawn(async move {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = stdout.read(&mut buffer).await {
                // Summed in bytes, which the compiler does many at a time.
                let in_chunk = |chunk: &[u8]| {
                    chunk.iter().map(|&byte| u8::from(byte == b'\n')).fold(0, u8::wrapping_add)
                };
                counted.fetch_add(
                    buffer[..length].chunks(224).map(|it| usize::from(in_chunk(it))).sum(),
                    Relaxed,
                );
            }
        });
        while !listens(site.port).await {
            assert!(child.try_wait().unwrap().is_none(), "the server has ended");
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Self { child, port: site.port, lines }
    }

    pub async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }

    /// On the queue, or without one on stdout.
    pub async fn arrived(&self, queue: Option<&Queue>) -> usize {
        let Some(queue) = queue else { return self.lines.load(Relaxed) };
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        queue
            .channel
            .queue_declare((&*queue.name).into(), passive, Default::default())
            .await
            .unwrap()
            .message_count() as usize
    }

    pub async fn until_arrived(&self, queue: Option<&Queue>, count: usize) {
        let deadline = Instant::now() + Duration::from_mins(20);
        while self.arrived(queue).await < count {
            assert!(Instant::now() < deadline, "events are missing");
            tokio::time::sleep(Duration::from_millis(if queue.is_some() { 20 } else { 1 })).await;
        }
    }

    /// Events a second, from the first request to the arrival of the last event.
    pub async fn rate(&self, requests: &[Vec<u8>], queue: Option<&Queue>) -> f64 {
        let (before, start) = (self.arrived(queue).await, Instant::now());
        traffic::send(self.port, requests, None).await;
        self.until_arrived(queue, before + requests.len()).await;
        requests.len() as f64 / start.elapsed().as_secs_f64()
    }

    /// The number after `name` in one of the process's files under /proc.
    pub fn figure(&self, file: &str, name: &str) -> f64 {
        let text =
            fs::read_to_string(format!("/proc/{}/{file}", self.child.id().unwrap())).unwrap();
        text.split(name).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn peak_megabytes(&self) -> f64 {
        self.figure("status", "VmHWM:") * 1024.0 / 1e6
    }

    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id().unwrap())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
    }
}
