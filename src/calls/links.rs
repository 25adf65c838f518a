//! Making eBay's links lead back through the proxy. No I/O.

use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use url::{Position, Url};

use crate::{config::App, ebay::routes};

/// A longer answer passes unchanged.
pub const MAX_REWRITTEN: usize = 8 << 20;

pub struct Links<'a> {
    pub app: &'a App,
    /// The proxy's address as the client has used it, up to where eBay's path begins.
    pub base: &'a str,
}

#[derive(Deserialize)]
struct Page<'a> {
    #[serde(borrow)]
    href: Option<&'a RawValue>,
    #[serde(borrow)]
    next: Option<&'a RawValue>,
    #[serde(borrow)]
    prev: Option<&'a RawValue>,
}

impl Links<'_> {
    /// `None` unless it is a link to one of eBay's APIs.
    pub fn rewrite(&self, link: &str) -> Option<String> {
        let url =
            if link.starts_with('/') { self.app.api_url.join(link) } else { Url::parse(link) }
                .ok()?;
        Some(format!(
            "{}{}{}",
            self.base,
            routes::path_at_ebay(self.app, &url)?,
            &url[Position::AfterPath..]
        ))
    }

    /// With its top-level `href`, `next` and `prev` rewritten, and every other byte as it was.
    pub fn rewrite_page(&self, json: &[u8]) -> Option<Vec<u8>> {
        json.trim_ascii_start().strip_prefix(b"{")?;
        let Page { href, next, prev } = serde_json::from_slice(json).ok()?;
        let links = [href, next, prev].into_iter().flatten().filter_map(|old| {
            let start = old.get().as_ptr().addr() - json.as_ptr().addr();
            let new = self.rewrite(&serde_json::from_str::<String>(old.get()).ok()?)?;
            Some((start, start + old.get().len(), Value::from(new).to_string()))
        });
        let (mut links, mut page) = (Vec::from_iter(links), json.to_vec());
        links.sort_unstable();
        for (start, end, new) in links.into_iter().rev() {
            page.splice(start..end, new.into_bytes());
        }
        Some(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn only_top_level_links_to_ebays_apis_change() {
        let config = Config::from_toml(
            "[apps.a]\nenvironment = 'production'\napp_id = 'a'\ndev_id = 'd'\ncert_id = 'c'",
        )
        .unwrap();
        let links = Links { app: &config.apps[0], base: "http://gateway/ebay" };
        let rewritten = |json: &str| {
            links.rewrite_page(json.as_bytes()).map(|it| String::from_utf8(it).unwrap())
        };
        assert_eq!(
            rewritten(r#" {"next" : "https:\/\/apiz.ebay.com/sell/finances/v1/payout?a=%5B1%5D", "n": 1.10, "prev": null,
                "in": {"href": "https://api.ebay.com/sell/a"}, "href": "/sell/a"}"#).unwrap(),
            r#" {"next" : "http://gateway/ebay/sell/finances/v1/payout?a=%5B1%5D", "n": 1.10, "prev": null,
                "in": {"href": "https://api.ebay.com/sell/a"}, "href": "http://gateway/ebay/sell/a"}"#
        );
        for link in [
            "https://www.ebay.com/sell/a",
            "https://api.ebay.com.example/sell/a",
            "//example.com/sell/a",
            "https://api.ebay.com/itm/1",
            "2",
        ] {
            assert_eq!(links.rewrite(link), None, "{link}");
        }
        assert_eq!([rewritten(r#"["/sell/a", 1, 2]"#), rewritten("{")], [None, None]);
    }
}
