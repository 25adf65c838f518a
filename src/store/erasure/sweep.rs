//! Finding an erased user in what is stored, and erasing or redacting it.

use super::rules::{self, Verdict};
use crate::{
    event::Environment,
    notification::privacy::{ErasedUser, Match, UserHash},
    store::{CHUNK, Db, Progress, Query, Result, erasure::tombstones::read_user, params},
};

/// The column of the audit record in which an erased body counts.
type Counter = &'static str;

impl Db<'_> {
    pub fn last_naming(&self, user: &ErasedUser, last_seq: i64) -> Result<Option<(i64, UserHash)>> {
        self.together(|| {
            let mut last = None;
            for hash in user.tombstones().map(|(hash, _)| hash).chain([UserHash::ANYONE]) {
                last = last.max(self.naming(hash, last_seq)?.map(|seq| (seq, hash)));
            }
            Ok(last)
        })
    }

    /// Does one chunk of the unfinished erasures.
    pub fn sweep(&self) -> Result<Progress> {
        for _ in 0..CHUNK / 4 {
            let next = self.row(
                "SELECT rowid, * FROM pending_sweeps ORDER BY rowid LIMIT 1",
                params![],
                |row| {
                    Ok((
                        row.get::<i64>(0)?,
                        row.named("erasure")?,
                        row.named("last_seq")?,
                        read_user(row)?,
                    ))
                },
            )?;
            let Some((id, erasure, last_seq, user)) = next else { return Ok(Progress::Done) };
            let Some((seq, hash)) = self.last_naming(&user, last_seq)? else {
                self.execute("DELETE FROM pending_sweeps WHERE rowid = ?", params![id])?;
                continue;
            };
            self.execute(
                "UPDATE pending_sweeps SET last_seq = ? WHERE rowid = ?",
                params![seq - 1, id],
            )?;
            // `follow_ties` adds entries that the body does not list, and so would not take with it.
            if !self.users_in(seq)?.contains(&hash) {
                self.unindex(seq, hash)?;
            }
            if let Some(counter) = self.erase_body(seq, &user, erasure)? {
                self.execute(
                    &format!("UPDATE erasures SET {counter} = {counter} + 1 WHERE id = ?"),
                    params![erasure],
                )?;
                self.want_scrub()?;
            }
            if self.has_dropped_enough() {
                break;
            }
        }
        Ok(Progress::More)
    }

    /// Extends an erasure to the identifiers and the orders that a document ties to its user.
    pub fn follow_ties(
        &self,
        found: &Match,
        environment: Environment,
        erasure: Option<i64>,
    ) -> Result<()> {
        let mut tied = rules::new_ties(&found.tied, &self.erased_among(&found.tied.hashes())?);
        self.share(&tied)?;
        for (order_id, hash) in &found.orders {
            if self.erased_among(&[*hash])?.is_empty() {
                tied.identifiers.push(*hash);
                let sql = "SELECT seq FROM events INDEXED BY events_by_subject WHERE subject = ? AND environment = ? AND gone IS NULL";
                self.column(sql, params![order_id, environment])?
                    .into_iter()
                    .try_for_each(|seq| self.index(seq, &[*hash]))?;
            }
        }
        self.exclude(&tied, self.now, erasure)
    }

    fn erase_body(
        &self,
        seq: i64,
        user: &ErasedUser,
        erasure: Option<i64>,
    ) -> Result<Option<Counter>> {
        if self.drop_address(seq)? {
            return self.want_scrub().map(|()| None);
        } else if self.erase_shipment(seq)? {
            return Ok(None);
        }
        let Some(content) = self.body(seq)? else { return Ok(None) };
        let sql = "SELECT environment, subject FROM events WHERE seq = ?";
        let Some((environment, subject)) =
            self.row(sql, params![seq], |row| <(_, Option<String>)>::try_from(row))?
        else {
            return self.erase_other(seq, &content, user);
        };
        let is_owed = self
            .exists("SELECT 1 FROM outbox WHERE seq = ? AND state != 'replaying'", params![seq])?;
        let Some((verdict, found)) = rules::judge_event(user, environment, &content, is_owed)?
        else {
            return Ok(None);
        };
        let counter = match verdict {
            Verdict::Erase => self.erase_event(seq, subject.as_deref()).map(|()| Some("erased"))?,
            Verdict::Redact(json, hashes) => {
                self.redact_event(seq, &json, &hashes).map(|()| Some("redacted"))?
            }
            Verdict::AlreadyRedacted => None,
        };
        self.follow_ties(&found, environment, erasure).map(|()| counter)
    }

    fn redact_event(&self, seq: i64, json: &[u8], hashes: &[UserHash]) -> Result<()> {
        self.unindex_body(seq)?;
        self.replace_body(seq, json, hashes)?;
        self.index(seq, hashes)?;
        self.execute("UPDATE events SET redacted = redacted + 1 WHERE seq = ?", params![seq])
    }

    /// This also ends its replays.
    fn erase_event(&self, seq: i64, subject: Option<&str>) -> Result<()> {
        for to in self.column::<String>(
            "DELETE FROM outbox WHERE seq = ? RETURNING destination",
            params![seq],
        )? {
            self.unpark(&to, subject.as_slice())?;
        }
        let sql = "UPDATE events SET gone = 'erased', subject = NULL, settled_at = coalesce(settled_at, ?),
                       state = CASE state WHEN 'replaying' THEN 'delivered' ELSE state END
                   WHERE seq = ?";
        self.execute(sql, params![self.now, seq])?;
        self.drop_body(seq)
    }

    /// A seller, a refusal or a held notification. Anyone can write the last two, so they tie nothing.
    fn erase_other(&self, seq: i64, content: &[u8], user: &ErasedUser) -> Result<Option<Counter>> {
        if !rules::takes_other(user, content, &self.users_in(seq)?) {
            return Ok(None);
        }
        self.drop_body(seq)?;
        if self.run("DELETE FROM sellers WHERE seq = ?", params![seq])? == 1 {
            return Ok(Some("sellers"));
        }
        self.run("DELETE FROM unverified WHERE seq = ?", params![seq]).map(|_| Some("unverified"))
    }
}
