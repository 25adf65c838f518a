//! `baygate mail`.

use std::io::{self, Read};

use anyhow::{Context, Result, bail};
use chrono::Utc;
use mail_parser::{
    Encoding, Message, MessageParser, MimeHeaders,
    decoders::{base64::base64_decode, quoted_printable::quoted_printable_decode},
};

use super::{Exit, Global, terminal};
use crate::{
    config::{Config, Invalid},
    context,
    event::Timestamp,
    intake::{Intake, Outcome},
    notification::{document::xml, refusal::Reason},
    store::{Access, Ingress, Received, Store, Stored},
    text,
};

/// The status on which a mail server tries again later.
const EX_TEMPFAIL: u8 = 75;
/// How deep forwarded messages are looked into.
const NESTING: usize = 4;

/// Read a mail from stdin, and store the SOAP notification in it
#[derive(clap::Args)]
#[command(after_help = "\
Exit status: 0 stored, 1 refused and kept, 2 wrong settings, 75 try again later.

Example, in /etc/aliases:
  ebay-k3x9q7w2: \"|cd /etc/baygate && baygate mail\"")]
pub struct Args {
    /// The app, if there are several
    #[arg(long)]
    app: Option<String>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let config = global.config()?;
        let app = config.select_one(self.app.as_deref())?.clone();
        app.platform.as_ref().context(Invalid::because(
            "the app does not receive SOAP notifications; set `dev_id`",
        ))?;
        let (problem, status) = match receive(config, &app.name).await {
            Ok(Outcome::Stored(Stored::New(id))) => {
                return Ok(terminal::say(format_args!("stored {id}"))?);
            }
            Ok(Outcome::Stored(Stored::Duplicate(id))) => {
                return Ok(terminal::say(format_args!("duplicate of {id}"))?);
            }
            Ok(Outcome::Held) => return Ok(()),
            Ok(Outcome::Refused(refusal)) => {
                let status = if refusal.reason.status() == 503 { EX_TEMPFAIL } else { 1 };
                (
                    format!(
                        "refused, {}: {refusal} {}",
                        refusal.reason.code(),
                        refusal.reason.cure()
                    ),
                    status,
                )
            }
            Err(error) => (text::causes(&*error), EX_TEMPFAIL),
        };
        terminal::tell(format_args!("error: {problem}"));
        bail!(Exit(status))
    }
}

async fn receive(config: Config, app: &str) -> Result<Outcome> {
    let (most, mut mail) = (config.limits.soap_body, Vec::new());
    // Quoted-printable can triple the size.
    let room = 4 * most as u64;
    let is_whole = io::stdin().take(room).read_to_end(&mut mail)? < 4 * most;
    let store = Store::open(&config.store, Access::Create)?;
    let intake = Intake::new(context::Context::new(config, store).await?);
    let client = intake.context.app(app).context("the app is gone")?;
    let message = MessageParser::default().parse(&mail).unwrap_or_default();
    let received = |body: String| Received {
        way: Ingress::Mail,
        at: Timestamp(Utc::now()),
        headers: Vec::new(),
        url_token: None,
        body: body.into(),
    };
    // The last resort is an envelope that a mailer has turned into HTML.
    let words = || message.body_text(0).unwrap_or_default();
    let (refusal, kept) = match find(&message, NESTING).or_else(|| envelope(&words())) {
        Some(body) if body.len() <= most => {
            return Ok(intake.receive(client, received(body)).await);
        }
        None if is_whole => {
            (Reason::NotANotification.because("the mail holds no envelope"), words().into())
        }
        _ => (Reason::TooLarge.into(), String::new()),
    };
    Ok(intake.refuse(client, received(kept), refusal).await)
}

/// The parts are decoded from their raw bytes, since an XML declaration outranks the mail's charset.
fn find(message: &Message, nesting: usize) -> Option<String> {
    message.parts.iter().filter(|part| !part.is_multipart()).find_map(|part| {
        if let Some(inner) = part.message() {
            return find(inner, nesting.checked_sub(1)?);
        }
        let raw = message.raw_message.get(part.offset_body as usize..part.offset_end as usize)?;
        let bytes = match part.encoding {
            Encoding::Base64 => base64_decode(raw)?,
            Encoding::QuotedPrintable => quoted_printable_decode(raw)?,
            Encoding::None => raw.to_vec(),
        };
        let charset = part.content_type().and_then(|it| it.attribute("charset"));
        let content_type = charset.map(|charset| format!("text/xml; charset={charset}"));
        envelope(&xml::decode(&bytes, content_type.as_deref()).ok()?)
    })
}

/// From the start tag of an `Envelope` to its end tag, without the words around them.
fn envelope(text: &str) -> Option<String> {
    let (start, name) = text.match_indices('<').find_map(|(start, _)| {
        let name = text[start + 1..].split([' ', '\t', '\r', '\n', '<', '>']).next()?;
        (name.rsplit(':').next() == Some("Envelope")).then_some((start, name))
    })?;
    let rest = &text[start..];
    let end =
        rest.rfind(&format!("</{name}")).and_then(|tag| Some(tag + rest[tag..].find('>')? + 1));
    Some(rest[..end.unwrap_or(rest.len())].to_owned())
}
