use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::Notify,
};

use super::free_port;

/// A connection on which these bytes have been sent.
pub async fn opened(port: u16, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    stream.write_all(bytes.as_ref()).await.unwrap();
    stream
}

/// All that the peer says until it closes.
pub async fn heard(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    // A reset ends it as well.
    let _ =
        tokio::time::timeout(std::time::Duration::from_secs(60), stream.read_to_end(&mut bytes))
            .await
            .unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A server that gives every request this head and body, as a badly set proxy might.
pub async fn canned(head: &str, body: &str) -> u16 {
    let answer = format!(
        "HTTP/1.1 {head}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
        body.len()
    );
    let (port, listener) = listener().await;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let _ = stream.read(&mut [0; 8192]).await;
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    });
    port
}

async fn listener() -> (u16, TcpListener) {
    let port = free_port();
    (port, TcpListener::bind(("127.0.0.1", port)).await.unwrap())
}

/// Passes connections on to a port, and can let them go silent without closing them.
pub struct Cable {
    pub port: u16,
    cuts: Arc<AtomicUsize>,
    is_down: Arc<AtomicBool>,
    unplugged: Arc<Notify>,
}

impl Cable {
    pub async fn to(target: u16) -> Self {
        let ((port, listener), cuts) = (listener().await, Arc::<AtomicUsize>::default());
        let it = Self { port, cuts, is_down: Arc::default(), unplugged: Arc::default() };
        let (cuts, is_down, unplugged) =
            (it.cuts.clone(), it.is_down.clone(), it.unplugged.clone());
        tokio::spawn(async move {
            let mut silent = Vec::new();
            while let Ok((near, _)) = listener.accept().await {
                if is_down.load(Relaxed) {
                    silent.push(near);
                    continue;
                }
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)).await else { continue };
                [&near, &far].iter().for_each(|it| it.set_nodelay(true).unwrap());
                let (near, far) = (near.into_split(), far.into_split());
                let ways = [pass(near.0, far.1, cuts.clone()), pass(far.0, near.1, cuts.clone())];
                let unplugged = unplugged.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        _ = futures_util::future::join_all(ways) => {}
                        () = unplugged.notified() => {}
                    }
                });
            }
        });
        it
    }

    /// Closes the connections that are open. New ones work.
    pub fn unplug(&self) {
        self.unplugged.notify_waiters();
    }

    /// From now on, the connections that are open swallow all. New ones work.
    pub fn silence(&self) {
        self.cuts.fetch_add(1, Relaxed);
    }

    /// As `silence`, but connections that are made while `outage` runs swallow all too.
    pub async fn down_during<T>(&self, outage: impl Future<Output = T>) -> T {
        self.is_down.store(true, Relaxed);
        self.silence();
        let value = outage.await;
        self.is_down.store(false, Relaxed);
        value
    }
}

async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, cuts: Arc<AtomicUsize>) {
    let (born, mut buffer) = (cuts.load(Relaxed), vec![0; 65_536]);
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        if cuts.load(Relaxed) == born && to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
    if cuts.load(Relaxed) != born {
        std::future::pending::<()>().await;
    }
}
