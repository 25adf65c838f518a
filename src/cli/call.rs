//! `baygate call`.

use std::io::{self, IsTerminal, Read, Write};

use anyhow::{Context, Result, bail};
use futures_util::TryStreamExt;
use hyper::Method;

use super::{Global, done_if, terminal};
use crate::{calls, config::Invalid, sellers, text};

/// Call eBay with a seller's token, and print the answer
#[derive(clap::Args)]
#[command(after_help = "\
It exits with 1 unless eBay answers 2xx. The Trading API reports its errors inside a 200.

Examples:
  baygate call shop GET '/sell/inventory/v1/offer?sku=MUG-BLUE'
  baygate call shop POST /sell/inventory/v1/bulk_update_price_quantity --data @stock.json -H 'Content-Language: de-DE'
  baygate call - GET /developer/analytics/v1_beta/rate_limit/")]
pub struct Args {
    /// Your name for the seller, or - for the application's token
    seller: String,
    /// GET, POST, PUT or DELETE
    #[arg(value_parser = |text: &str| text.to_uppercase().parse::<Method>())]
    method: Method,
    /// eBay's path, with its query
    path: String,
    /// The body: the text itself, @FILE, or @- for stdin. It is sent as JSON, or to the Trading API as XML
    #[arg(long, short)]
    data: Option<String>,
    /// A header, such as 'X-EBAY-C-MARKETPLACE-ID: EBAY_DE'
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<String>,
    /// The app, if there are several
    #[arg(long)]
    app: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let context = global.context(self.app.as_deref()).await?;
        let ebay = context.select_one(self.app.as_deref())?;
        let seller = match &*self.seller {
            "-" => None,
            name => Some(sellers::find(&context.store, ebay, name).await?),
        };
        let request = self.request()?;
        let path = request.uri().path().to_owned();
        let (head, body) =
            match calls::forward(&context, ebay, seller.as_ref(), (None, &path), request).await {
                Err(error @ (calls::Error::Off(_) | calls::Error::Forbidden(_))) => {
                    bail!(Invalid::because(error))
                }
                other => other?.into_parts(),
            };
        terminal::tell(head.status);
        let mut chunks = body.into_data_stream();
        while let Some(chunk) = chunks.try_next().await? {
            match io::stdout().is_terminal() {
                true => write!(
                    io::stdout(),
                    "{}",
                    text::printable_lines(&String::from_utf8_lossy(&chunk))
                )?,
                false => io::stdout().write_all(&chunk)?,
            }
        }
        io::stdout().flush()?;
        done_if(head.status.is_success())
    }

    fn request(&self) -> Result<crate::http::Request> {
        let mut body = Vec::new();
        match self.data.as_deref().map(|data| (data, data.strip_prefix('@'))) {
            Some((_, Some(name))) => {
                let file = std::fs::File::open(if name == "-" { "/dev/stdin" } else { name });
                file.and_then(|it| it.take(calls::MAX_BODY + 1).read_to_end(&mut body))
                    .with_context(|| format!("cannot read {name}"))?;
            }
            Some((text, None)) => body.extend(text.as_bytes()),
            None => {}
        }
        let mut request = hyper::Request::builder()
            .method(self.method.clone())
            .uri(format!("/{}", self.path.trim_start_matches('/')));
        for header in &self.headers {
            let (name, value) = header
                .split_once(':')
                .context(Invalid::because("a header looks like 'Name: value'"))?;
            request = request.header(name.trim(), value.trim());
        }
        // Of two values, the proxy takes the first.
        if !body.is_empty() {
            request = request.header(
                "content-type",
                if self.path.contains("api.dll") { "text/xml" } else { "application/json" },
            );
        }
        Ok(request.body(body.into()).map_err(|error| {
            Invalid::because(format_args!("the path or a header is not valid: {error}"))
        })?)
    }
}
