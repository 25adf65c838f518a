//! Finding an erased user in what is stored, and erasing or redacting it.

use rusqlite::params;
use serde_json::Value;

use crate::{
    event::Environment,
    notification::{
        document::json,
        privacy::{self, ErasedUser, Match, Mentions, UserHash},
        references,
    },
    store::{
        CHUNK, Db, Progress, Sql,
        erasure::tombstones::{columns, read_user},
        unreadable,
    },
};

/// The column of the audit record in which an erased body counts.
type Counter = &'static str;

impl Db<'_> {
    /// What comes from now on meets the tombstones, so no flood can keep a sweep from ending.
    pub fn start_sweep(&self, erasure: Option<i64>, user: &ErasedUser) -> Sql<()> {
        // Most deletions are of users that this application has never seen.
        if let Some((seq, _)) = self.last_naming(user, i64::MAX)? {
            let [hashes, usernames, owner] = columns(user);
            self.run(
                "INSERT INTO pending_sweeps VALUES (?, ?, ?, ?, ?)",
                params![erasure, seq, hashes, usernames, owner],
            )?;
        }
        Ok(())
    }

    fn last_naming(&self, user: &ErasedUser, last_seq: i64) -> Sql<Option<(i64, UserHash)>> {
        let hashes = user.tombstones().map(|(hash, _)| hash).chain([UserHash::ANYONE]);
        let mut last = None;
        for hash in hashes {
            last = last.max(self.naming(hash, last_seq)?.map(|seq| (seq, hash)));
        }
        Ok(last)
    }

    /// Does one chunk of the unfinished erasures.
    pub fn sweep(&self) -> Sql<Progress> {
        for _ in 0..CHUNK / 4 {
            let next = self.row(
                "SELECT rowid, * FROM pending_sweeps ORDER BY rowid LIMIT 1",
                [],
                |row| {
                    Ok((
                        row.get::<_, i64>(0)?,
                        row.get("erasure")?,
                        row.get("last_seq")?,
                        read_user(row)?,
                    ))
                },
            )?;
            let Some((id, erasure, last_seq, user)) = next else { return Ok(Progress::Done) };
            let Some((seq, hash)) = self.last_naming(&user, last_seq)? else {
                self.run("DELETE FROM pending_sweeps WHERE rowid = ?", [id])?;
                continue;
            };
            self.run("UPDATE pending_sweeps SET last_seq = ? WHERE rowid = ?", [seq - 1, id])?;
            // `follow_ties` adds entries that the body does not list, and so would not take with it.
            if !self.users_in(seq)?.contains(&hash) {
                self.unindex(seq, hash)?;
            }
            if let Some(counter) = self.erase_body(seq, &user, erasure)? {
                self.run(
                    &format!("UPDATE erasures SET {counter} = {counter} + 1 WHERE id = ?"),
                    [erasure],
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
    ) -> Sql<()> {
        let mut tied = ErasedUser { owner: found.tied.owner, ..ErasedUser::default() };
        for (hash, owner) in found.tied.tombstones() {
            let new = ErasedUser::from_tombstone(hash, owner);
            if !self.erased_among(&[hash])?.iter().any(|it| *it == new || it.usernames.is_empty()) {
                tied.identifiers.extend(new.identifiers);
                tied.usernames.extend(new.usernames);
            }
        }
        self.share(&tied)?;
        for (order_id, hash) in &found.orders {
            if self.erased_among(&[*hash])?.is_empty() {
                tied.identifiers.push(*hash);
                let sql = "INSERT OR IGNORE INTO user_index SELECT 0, ?, seq FROM events INDEXED BY events_by_subject
                           WHERE subject = ? AND environment = ? AND gone IS NULL";
                self.run(sql, params![hash, order_id, environment])?;
            }
        }
        self.exclude(&tied, self.now, erasure)
    }

    fn erase_body(
        &self,
        seq: i64,
        user: &ErasedUser,
        erasure: Option<i64>,
    ) -> Sql<Option<Counter>> {
        if self.drop_address(seq)? {
            return self.want_scrub().map(|()| None);
        }
        let Some(content) = self.body(seq)? else { return Ok(None) };
        let sql = "SELECT environment, subject FROM events WHERE seq = ?";
        let Some((environment, subject)) =
            self.row(sql, [seq], |row| <(_, Option<String>)>::try_from(row))?
        else {
            return self.erase_other(seq, &content, user);
        };
        let event = json::parse_own(&content).map_err(unreadable)?;
        let Some(found) = user.find_in(&Mentions::in_event(environment, &event)) else {
            return Ok(None);
        };
        let is_owed = "SELECT 1 FROM outbox WHERE seq = ? AND state != 'replaying'";
        let counter = match self.value::<bool>(is_owed, [seq])? {
            Some(_) => {
                self.redact_event(seq, &content, environment, &found.hashes)?.then_some("redacted")
            }
            None => self.erase_event(seq, subject.as_deref()).map(|()| Some("erased"))?,
        };
        self.follow_ties(&found, environment, erasure).map(|()| counter)
    }

    /// False if there was nothing left to redact.
    fn redact_event(
        &self,
        seq: i64,
        content: &[u8],
        environment: Environment,
        erased: &[UserHash],
    ) -> Sql<bool> {
        let (json, users) = privacy::redact(content, environment, erased).map_err(unreadable)?;
        if json == content {
            return Ok(false);
        }
        let terms = serde_json::from_slice(&json).map(|event| references::search_terms(&event));
        self.replace_body(seq, &json, &[users, terms.unwrap_or_default()].concat())?;
        self.run("UPDATE events SET redacted = redacted + 1 WHERE seq = ?", [seq]).map(|_| true)
    }

    /// This also ends its replays.
    fn erase_event(&self, seq: i64, subject: Option<&str>) -> Sql<()> {
        for to in
            self.column::<String>("DELETE FROM outbox WHERE seq = ? RETURNING destination", [seq])?
        {
            self.unpark(&to, subject)?;
        }
        let sql = "UPDATE events SET gone = 'erased', subject = NULL, settled_at = coalesce(settled_at, ?),
                       state = iif(state = 'replaying', 'delivered', state)
                   WHERE seq = ?";
        self.run(sql, params![self.now, seq])?;
        self.drop_body(seq)
    }

    /// A seller, a refusal or a held notification. Anyone can write the last two, so they tie nothing.
    fn erase_other(&self, seq: i64, content: &[u8], user: &ErasedUser) -> Sql<Option<Counter>> {
        let hashes = self.users_in(seq)?;
        // A notification follows a line of its own. Only the environment of its hashes finds a user in it.
        let body = content.splitn(2, |&byte| byte == b'\n').last().unwrap_or_default();
        let document: Value = serde_json::from_slice(body).unwrap_or_default();
        let is_named = |environment| {
            user.find_in(&Mentions::in_json(environment, &document, hashes.clone())).is_some()
        };
        if !hashes.contains(&UserHash::ANYONE)
            && ![Environment::Production, Environment::Sandbox].into_iter().all(is_named)
        {
            return Ok(None);
        }
        self.drop_body(seq)?;
        if self.run("DELETE FROM sellers WHERE seq = ?", [seq])? == 1 {
            return Ok(Some("sellers"));
        }
        self.run("DELETE FROM unverified WHERE seq = ?", [seq]).map(|_| Some("unverified"))
    }
}
