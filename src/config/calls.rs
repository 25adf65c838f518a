//! The table `[apps.<name>.calls]`, which lets the application write to eBay through the gateway.

use super::reader::{Parsed, Table, flag};

const SCOPE_BASE: &str = "https://api.ebay.com/oauth/api_scope";

#[derive(Clone, Debug)]
pub struct Calls {
    /// As eBay's full URLs. Consent asks for them beside the gateway's own.
    pub scopes: Vec<String>,
    /// For the token with which the application calls as itself.
    pub application_scopes: Vec<String>,
    pub lend_tokens: bool,
    pub rewrite_links: bool,
}

impl Calls {
    pub(super) fn read(table: &Table) -> Option<Self> {
        let scopes =
            table.list("scopes", scope).unwrap_or(vec![format!("{SCOPE_BASE}/sell.fulfillment")]);
        let lend_tokens = table.get("lend_tokens", flag).unwrap_or(false);
        let application_scopes = table.list("application_scopes", scope).unwrap_or_default();
        let rewrite_links = table.get("rewrite_links", flag).unwrap_or(false);
        table.get("enabled", flag).unwrap_or(table.exists()).then_some(Self {
            scopes,
            application_scopes,
            lend_tokens,
            rewrite_links,
        })
    }
}

fn scope(text: &str) -> Parsed<String> {
    let is_name = |name: &str| {
        !name.is_empty()
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-/".contains(&it))
    };
    match text.strip_prefix("https://api.ebay.com/oauth/") {
        Some(rest) if is_name(rest) => Ok(text.to_owned()),
        None if is_name(text) && !text.contains('/') => Ok(format!("{SCOPE_BASE}/{text}")),
        _ => Err(format!(
            "must be scopes such as \"sell.inventory\" or \"{SCOPE_BASE}/sell.inventory\""
        )),
    }
}
