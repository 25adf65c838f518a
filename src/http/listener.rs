//! Accepting connections and running HTTP/1.1 on them, with a bound on their number and age.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{body::Body, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{Acceptor, Request, Response, with_header};
use crate::config::Limits;

/// A connection is then closed between two requests. This also ends one that never reads.
const MAX_AGE: Duration = Duration::from_mins(10);
/// A call that is passed on to eBay can take this long.
const LONGEST_REQUEST: Duration = Duration::from_mins(5);
/// How long a request that has arrived may still take when its connection is to close.
const GRACE: Duration = Duration::from_secs(5);
/// How long a peer that is still sending gets to read its answer.
const LINGER: Duration = Duration::from_secs(2);
/// Connections past the limit that are told so at one time. Further ones are just closed.
const TURNED_AWAY: usize = 256;
const OVERLOADED: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\
    content-type: application/json\r\ncontent-length: 23\r\n\r\n{\"reason\":\"overloaded\"}";

pub struct Listener {
    tcp: TcpListener,
    pub address: SocketAddr,
    pub tls: Option<Acceptor>,
    /// Called for each connection past the limit.
    pub on_overload: Box<dyn Fn() + Send + Sync>,
}

impl Listener {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let tcp = socket.listen(4096)?;
        Ok(Self { address: tcp.local_addr()?, tcp, tls: None, on_overload: Box::new(|| ()) })
    }

    /// Serves until `stop`, and then finishes the requests that are under way.
    pub async fn serve<H, F>(self, limits: Limits, stop: CancellationToken, handle: H)
    where
        H: Fn(Request) -> F + Clone + Send + Sync + 'static,
        F: Future<Output = Response> + Send,
    {
        let [slots, spare] = [limits.connections, TURNED_AWAY].map(|n| Arc::new(Semaphore::new(n)));
        let connections = TaskTracker::new();
        while let Some(accepted) = stop.run_until_cancelled(self.tcp.accept()).await {
            let Ok((mut tcp, _)) = accepted else {
                // Out of descriptors, most likely. Some will be free soon.
                sleep(Duration::from_millis(20)).await;
                continue;
            };
            let Ok(slot) = slots.clone().try_acquire_owned() else {
                (self.on_overload)();
                if let (Ok(slot), None) = (spare.clone().try_acquire_owned(), &self.tls) {
                    tokio::spawn(async move {
                        let _ = timeout(LINGER, tcp.write_all(OVERLOADED.as_bytes())).await;
                        linger(tcp).await;
                        drop(slot);
                    });
                }
                continue;
            };
            let _ = tcp.set_nodelay(true);
            let (tls, stop, handle) = (self.tls.clone(), stop.child_token(), handle.clone());
            connections.spawn(async move {
                match tls {
                    None => converse(tcp, limits, stop, handle).await,
                    Some(tls) => {
                        let handshake = Box::pin(timeout(limits.request_time, tls.accept(tcp)));
                        if let Some(Ok(Some(stream))) = stop.run_until_cancelled(handshake).await {
                            Box::pin(converse(stream, limits, stop, handle)).await;
                        }
                    }
                }
                drop(slot);
            });
        }
        drop(self.tcp);
        connections.close();
        connections.wait().await;
    }
}

async fn converse<F: Future<Output = Response>>(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    limits: Limits,
    stop: CancellationToken,
    handle: impl Fn(Request) -> F,
) {
    let service = service_fn(|request: hyper::Request<hyper::body::Incoming>| {
        let (has_body, response) =
            (!request.body().is_end_stream(), handle(request.map(axum::body::Body::new)));
        async move {
            let response = response.await;
            // A refusal may leave the body unread, which ends the connection. A sender that is not
            // told so would lose its next notification there.
            Ok::<_, Infallible>(match has_body && response.status().as_u16() >= 400 {
                true => with_header(response, "connection", "close"),
                false => response,
            })
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.request_time)
        .max_header_size(limits.headers)
        .max_buf_size(limits.headers.max(64 << 10))
        .half_close(true)
        .serve_connection(TokioIo::new(&mut stream), service);
    {
        let mut connection = pin!(connection);
        tokio::select! {
            biased;
            _ = connection.as_mut() => {}
            _ = timeout(MAX_AGE, stop.cancelled()) => {
                connection.as_mut().graceful_shutdown();
                let deadline = async {
                    let _ = timeout(LONGEST_REQUEST, stop.cancelled()).await;
                    sleep(limits.request_time + GRACE).await;
                };
                tokio::select! {
                    _ = connection => {}
                    () = deadline => {}
                }
            }
        }
    }
    stop.run_until_cancelled(linger(stream)).await;
}

/// Closing with unread bytes resets the connection, and the peer may then never see its 413.
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = timeout(LINGER, async {
        stream.shutdown().await?;
        let mut unread = vec![0; 8 << 10];
        while stream.read(&mut unread).await? > 0 {}
        io::Result::Ok(())
    })
    .await;
}
