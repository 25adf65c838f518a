//! Looking through a request for what must not reach eBay.

use std::sync::{Arc, OnceLock};

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use hyper::HeaderMap;
use memchr::memmem;
use url::Url;

use crate::{
    ebay::routes::{self, Forbidden, NOTIFICATION_CALLS, Style},
    secret::Secret,
};

#[derive(Clone)]
pub struct Screen {
    token: Option<Secret>,
    /// Each in UTF-8 and in UTF-16.
    needles: Vec<(Vec<u8>, Forbidden)>,
    /// What has stopped a streamed body.
    found: Arc<OnceLock<Forbidden>>,
}

impl Screen {
    pub fn new(api_token: Option<&Secret>, style: Style) -> Self {
        let token = api_token.map(|it| (it.expose().to_owned(), Forbidden::ApiToken));
        let calls = NOTIFICATION_CALLS.iter().filter(|_| style == Style::Trading);
        let texts = token
            .into_iter()
            .chain(calls.map(|name| (format!("{name}Request"), Forbidden::Notifications)));
        let needles = texts.flat_map(|(text, why)| {
            // Without its last zero, this is found in either byte order.
            let mut wide = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
            wide.pop();
            [(text.into_bytes(), why), (wide, why)]
        });
        Self { token: api_token.cloned(), needles: needles.collect(), found: Arc::default() }
    }

    pub fn check_head(&self, url: &Url, headers: &HeaderMap) -> Result<(), Forbidden> {
        let Some(token) = self.token.as_ref().map(|it| routes::decoded(it.expose())) else {
            return Ok(());
        };
        let values = headers
            .iter()
            .map(|(name, value)| format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())));
        let mut texts = values.chain([url[url::Position::BeforePath..].to_owned()]);
        if texts.any(|text| routes::decoded(&text).contains(&token)) {
            Err(Forbidden::ApiToken)
        } else {
            Ok(())
        }
    }

    pub fn check(&self, bytes: &[u8]) -> Result<(), Forbidden> {
        self.needles
            .iter()
            .find(|(needle, _)| memmem::find(bytes, needle).is_some())
            .map_or(Ok(()), |(_, why)| Err(*why))
    }

    /// The body, until something is found in it. The end of each chunk is held back until the next has
    /// been seen, so no part of what is found gets out.
    pub fn stream(&self, body: Body) -> impl Stream<Item = Result<Bytes, axum::Error>> + use<> {
        let (screen, mut held) = (self.clone(), BytesMut::new());
        let longest = self.needles.iter().map(|(needle, _)| needle.len()).max().unwrap_or(0);
        body.into_data_stream().map(Some).chain(stream::iter([None])).map(move |chunk| {
            let Some(chunk) = chunk else { return Ok(held.split().freeze()) };
            held.extend_from_slice(&chunk?);
            screen
                .check(&held)
                .map_err(|why| axum::Error::new(*screen.found.get_or_init(|| why)))?;
            Ok(held.split_to(held.len().saturating_sub(longest)).freeze())
        })
    }

    pub fn verdict(&self) -> Result<(), Forbidden> {
        self.found.get().map_or(Ok(()), |why| Err(*why))
    }
}
