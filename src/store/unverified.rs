//! Refusals and held notifications, with all that it takes to verify them later.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Db, Page, Progress, Query, Result, Row, Store, engine::Claim, params, sql::stored_as_word,
    unreadable,
};
use crate::{
    event::{Protocol, Timestamp},
    model::Priority,
    notification::{
        privacy::UserHash,
        refusal::{Reason, Refusal},
    },
    secret::Fingerprint,
};

pub(super) const HELD: &str = "held";
/// How many older refusals a new one pushes out in one transaction.
const EVICTIONS: usize = 4;
/// What an entry of the index by users costs on the disk.
const BYTES_PER_USER: usize = 32;

/// How a notification came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ingress {
    Platform,
    Commerce,
    Mail,
}

stored_as_word!(Ingress);

impl Ingress {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Platform => "platform",
            Self::Commerce => "commerce",
            Self::Mail => "mail",
        }
    }

    pub fn protocol(self) -> Protocol {
        if self == Self::Commerce { Protocol::Commerce } else { Protocol::Platform }
    }
}

/// A notification as it arrived.
#[derive(Clone, Serialize, Deserialize)]
pub struct Received {
    pub way: Ingress,
    pub at: Timestamp,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    pub url_token: Option<Fingerprint>,
    #[serde(skip)]
    pub body: Bytes,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|(key, value)| (key == name).then_some(&**value))
    }

    /// One line of JSON, then the body.
    fn encode(&self) -> Result<Vec<u8>> {
        let line = serde_json::to_vec(self).map_err(unreadable)?;
        Ok([&line[..], b"\n", &self.body].concat())
    }

    fn decode(content: Bytes) -> Result<Self> {
        let line = content.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let head = serde_json::from_slice(line).map_err(unreadable)?;
        Ok(Self { body: content.slice(content.len().min(line.len() + 1)..), ..head })
    }
}

/// A notification that is to be kept unverified.
pub struct Unverified {
    pub app: String,
    pub received: Received,
    pub users: Vec<UserHash>,
    /// Whether an erasure of those who are named takes it.
    pub is_indexed: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Quota {
    pub count: usize,
    pub bytes: usize,
}

#[derive(Clone, Debug, Serialize)]
pub struct RefusalRow {
    pub id: i64,
    pub received_at: Timestamp,
    pub app: String,
    pub way: Ingress,
    pub reason: String,
    pub cause: String,
    pub cure: &'static str,
}

#[derive(Clone, Debug, Default)]
pub struct RefusalFilter {
    pub reason: Option<Reason>,
    pub app: Option<String>,
    pub since: Option<Timestamp>,
}

impl Store {
    /// Keeps a refusal, and drops the oldest of its reason to stay within `quota`. One that names an
    /// erased user is not kept. `replaces` is an earlier entry for the same notification.
    pub async fn refuse(
        &self,
        unverified: Unverified,
        refusal: Refusal,
        quota: Quota,
        replaces: Option<i64>,
    ) -> Result<()> {
        let content = unverified.received.encode()?;
        let (reason, size) = (refusal.reason.code(), size(&unverified, &content));
        // Junk must not push out the content of delivered events.
        if replaces.is_none() && !self.0.engine.take_room(size, Claim::Ordinary) {
            return Err(super::Error::Full);
        }
        // One large refusal can push out hundreds, which is too much for one transaction.
        let make_room = move |db: &Db| -> Result<Progress> {
            for _ in 0..EVICTIONS {
                let oldest =
                    db.value("SELECT min(seq) FROM unverified WHERE reason = $1", params![reason])?;
                match oldest {
                    Some(seq) if !db.has_room(reason, size, quota)? => db.discard(seq)?,
                    _ => return Ok(Progress::Done),
                };
            }
            Ok(Progress::More)
        };
        let shared = Arc::new((unverified, content, refusal));
        self.write_chunks(move |db| {
            let (unverified, content, refusal) = &*shared;
            let is_kept = size <= quota.bytes && db.erased_among(&unverified.users)?.is_empty();
            if is_kept && make_room(db)? == Progress::More {
                return Ok(Progress::More);
            }
            match replaces {
                Some(seq) if !db.discard(seq)? => return Ok(Progress::Done),
                Some(_) => {}
                None => db.count_arrivals(&[("refused", unverified.received.at, None)])?,
            }
            if is_kept {
                db.keep(replaces, unverified, content, (reason, refusal.detail.as_deref()), None)?;
            }
            Ok(Progress::Done)
        })
        .await
    }

    /// Holds a notification until its key comes. False if there is no room, since nothing held is
    /// ever pushed out, or if it names an erased user, since it cannot be redacted unverified.
    pub async fn hold(
        &self,
        unverified: Unverified,
        key_id: String,
        quota: Quota,
        per_key: usize,
    ) -> Result<bool> {
        let content = unverified.received.encode()?;
        if !self.0.engine.take_room(size(&unverified, &content), Claim::Held) {
            return Ok(false);
        }
        self.write_at(Priority::Intake, move |db| {
            let holds = db.has_room(HELD, size(&unverified, &content), quota)?
                && db
                    .value("SELECT count(*) FROM unverified WHERE key_id = $1", params![&key_id])?
                    < Some(per_key)
                && (!unverified.is_indexed || db.erased_among(&unverified.users)?.is_empty());
            if holds {
                db.keep(None, &unverified, &content, (HELD, None), Some(&key_id))?;
            }
            Ok(holds)
        })
        .await
    }

    /// The keys that notifications wait for, with their app: the most wanted first, then the oldest.
    pub async fn wanted_keys(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT key_id, app FROM unverified WHERE key_id IS NOT NULL
                   GROUP BY key_id, app ORDER BY count(*) DESC, min(seq)";
        self.read(|db| db.rows(sql, params![], |row| row.try_into())).await
    }

    /// What waits for a key, oldest first.
    pub async fn held_for(&self, key_id: String, app: String) -> Result<Vec<i64>> {
        let sql = "SELECT seq FROM unverified WHERE key_id = $1 AND app = $2 ORDER BY seq";
        self.read(move |db| db.column(sql, params![key_id, app])).await
    }

    /// A refusal or a held notification.
    pub async fn unverified(&self, id: i64) -> Result<Option<(RefusalRow, Received)>> {
        self.read(move |db| {
            let row = db.row(&format!("{ROWS} WHERE seq = $1"), params![id], refusal_row)?;
            let found = row.zip(db.body(id)?);
            found.map(|(row, content)| Ok((row, Received::decode(content.into())?))).transpose()
        })
        .await
    }

    /// The newest first.
    pub async fn refusals(&self, filter: RefusalFilter, page: Page) -> Result<Vec<RefusalRow>> {
        self.read(move |db| {
            let reason =
                if filter.reason.is_some() { "reason = $1" } else { "CAST($1 AS TEXT) IS NULL" };
            let sql = format!(
                "{ROWS} WHERE {reason} AND key_id IS NULL AND app = coalesce($2, app)
                     AND received_at >= coalesce($3, received_at) AND seq < $4
                 ORDER BY seq DESC LIMIT $5"
            );
            let RefusalFilter { reason, app, since } = &filter;
            db.rows(
                &sql,
                params![reason.map(Reason::code), app, since, page.before, page.limit],
                refusal_row,
            )
        })
        .await
    }

    /// The refusals that pass the filter, the oldest first, which is the order to retry them in.
    pub async fn refusal_ids(&self, filter: RefusalFilter) -> Result<Vec<i64>> {
        let (mut ids, mut page) = (Vec::new(), Page::first(1000));
        loop {
            let rows = self.refusals(filter.clone(), page).await?;
            ids.extend(rows.iter().map(|row| row.id));
            match rows.last() {
                Some(last) => page.before = last.id,
                None => return Ok(ids.into_iter().rev().collect()),
            }
        }
    }

    pub async fn discard_all(&self, ids: &[i64]) -> Result<()> {
        for chunk in ids.chunks(100) {
            futures_util::future::try_join_all(chunk.iter().map(|&id| self.discard(id))).await?;
        }
        Ok(())
    }

    pub async fn discard(&self, id: i64) -> Result<()> {
        self.write(move |db| db.discard(id).map(drop)).await
    }
}

const ROWS: &str = "SELECT seq, received_at, app, way, reason, detail FROM unverified";

fn refusal_row(row: &Row) -> Result<RefusalRow> {
    let (code, detail): (String, _) = (row.get(4)?, row.get(5)?);
    let reason = Reason::from_code(&code).unwrap_or(Reason::KeyUnavailable);
    Ok(RefusalRow {
        id: row.get(0)?,
        received_at: row.get(1)?,
        app: row.get(2)?,
        way: row.get(3)?,
        reason: code,
        cause: Refusal { reason, detail }.to_string(),
        cure: reason.cure(),
    })
}

fn size(unverified: &Unverified, content: &[u8]) -> usize {
    content.len() + unverified.users.len() * BYTES_PER_USER
}

impl Db<'_> {
    fn has_room(&self, reason: &str, more: usize, quota: Quota) -> Result<bool> {
        let sql = "SELECT count, bytes FROM unverified_totals WHERE reason = $1";
        let (count, bytes): (usize, usize) =
            self.row(sql, params![reason], |row| row.try_into())?.unwrap_or_default();
        Ok(count < quota.count && bytes + more <= quota.bytes)
    }

    fn keep(
        &self,
        seq: Option<i64>,
        unverified: &Unverified,
        content: &[u8],
        (reason, detail): (&str, Option<&str>),
        key_id: Option<&str>,
    ) -> Result<()> {
        let seq = self.put_body(seq, content, &unverified.users)?;
        if unverified.is_indexed {
            self.index_body(seq, &unverified.users)?;
        }
        let Received { way, at, .. } = unverified.received;
        let row = params![
            seq,
            reason,
            detail,
            unverified.app,
            way,
            key_id,
            at,
            size(unverified, content)
        ];
        self.execute("INSERT INTO unverified (seq, reason, detail, app, way, key_id, received_at, bytes) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", row)
    }

    /// Whether it was still there.
    pub(super) fn discard(&self, seq: i64) -> Result<bool> {
        let was_there = self.run("DELETE FROM unverified WHERE seq = $1", params![seq])? == 1;
        if was_there {
            self.drop_bodies(&[seq])?;
            // It may have been a deletion, which no erasure looks for.
            self.want_scrub()?;
        }
        Ok(was_there)
    }
}
