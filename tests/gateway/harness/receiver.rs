use std::{
    collections::HashSet,
    convert::Infallible,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::{
    HeaderMap, Request, Response, body::Incoming, server::conn::http1, service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinSet};

use super::{Site, Value, free_port, until};

/// The bytes 0 to 31, and 32 to 63.
pub const WEBHOOK_SECRETS: [&str; 2] = [
    "whsec_AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=",
    "whsec_ICEiIyQlJicoKSorLC0uLzAxMjM0NTY3ODk6Ozw9Pj8=",
];

/// A webhook's endpoint, which refuses connections until it is started.
pub struct Receiver {
    pub port: u16,
    state: Arc<Mutex<ReceiverState>>,
    serving: JoinSet<()>,
}

type Rule = Box<dyn FnMut(&Post) -> (u16, Duration) + Send>;

pub struct ReceiverState {
    /// In the order of their answers.
    pub posts: Vec<Post>,
    /// A header for every answer.
    pub header: Option<(&'static str, String)>,
    rule: Rule,
}

#[derive(Clone, Debug)]
pub struct Post {
    pub headers: HeaderMap,
    pub body: Bytes,
    pub arrived_at: Instant,
    pub status: u16,
}

impl Post {
    pub fn id(&self) -> &str {
        self.headers["webhook-id"].to_str().unwrap()
    }

    pub fn event(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

impl Site {
    /// Adds a webhook to the settings. Its URL has a secret in it.
    pub fn add_webhook(&mut self, name: &str, port: u16) -> &mut Self {
        let index = self
            .environment
            .keys()
            .filter(|it| it.contains("WEBHOOKS") && it.ends_with("__NAME"))
            .count();
        self.set(&format!("webhooks.{index}.name"), name)
            .set(&format!("webhooks.{index}.url"), format!("http://127.0.0.1:{port}/hook-5ecret"))
            .set(&format!("webhooks.{index}.secret"), WEBHOOK_SECRETS[0])
    }

    pub async fn webhook(&mut self, name: &str) -> Receiver {
        let mut receiver = Receiver::stopped();
        self.add_webhook(name, receiver.port);
        receiver.start().await;
        receiver
    }
}

impl Receiver {
    pub fn stopped() -> Self {
        let state = ReceiverState {
            posts: Vec::new(),
            header: None,
            rule: Box::new(|_| (204, Duration::ZERO)),
        };
        Self { port: free_port(), state: Arc::new(state.into()), serving: JoinSet::new() }
    }

    pub async fn start(&mut self) {
        let (listener, state) =
            (TcpListener::bind(("127.0.0.1", self.port)).await.unwrap(), self.state.clone());
        self.serving.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let state = state.clone();
                let service = service_fn(move |request| answer(state.clone(), request));
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
    }

    pub fn state(&self) -> MutexGuard<'_, ReceiverState> {
        self.state.lock().unwrap()
    }

    pub fn answer_with(&self, mut status: impl FnMut(&Post) -> u16 + Send + 'static) {
        self.answer_slowly(move |post| (status(post), Duration::ZERO));
    }

    /// `rule` gives the status, and the wait before it.
    pub fn answer_slowly(&self, rule: impl FnMut(&Post) -> (u16, Duration) + Send + 'static) {
        self.state().rule = Box::new(rule);
    }

    /// The requests that got a 2xx.
    pub fn taken(&self) -> Vec<Post> {
        self.state().posts.iter().filter(|post| post.status < 300).cloned().collect()
    }

    pub fn ids(&self) -> Vec<String> {
        self.taken().iter().map(|post| post.id().to_owned()).collect()
    }

    /// The wait is bounded for each event, since a backlog takes as long as the machine needs.
    pub async fn until_taken(&self, ids: &[impl AsRef<str>]) {
        let mut missing: HashSet<_> = ids.iter().map(AsRef::as_ref).collect();
        let mut seen = 0;
        while let left @ 1.. = missing.len() {
            until(&format!("the webhook to take {left} more events"), async || {
                let posts = &self.state().posts;
                for post in posts[seen..].iter().filter(|post| post.status < 300) {
                    missing.remove(post.id());
                }
                seen = posts.len();
                missing.len() < left
            })
            .await;
        }
    }
}

async fn answer(
    state: Arc<Mutex<ReceiverState>>,
    request: Request<Incoming>,
) -> Result<Response<Empty<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let Ok(body) = body.collect().await else { return Ok(Response::default()) };
    let post = Post {
        headers: head.headers,
        body: body.to_bytes(),
        arrived_at: Instant::now(),
        status: 0,
    };
    let (status, wait) = (state.lock().unwrap().rule)(&post);
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    let mut state = state.lock().unwrap();
    state.posts.push(Post { status, ..post });
    let response = state
        .header
        .iter()
        .fold(Response::builder().status(status), |it, (name, value)| it.header(*name, value));
    Ok(response.body(Empty::new()).unwrap())
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if !std::thread::panicking() && cfg!(debug_assertions) {
            self.state().posts.iter().map(Post::event).for_each(super::assert_strictly_valid);
        }
    }
}
