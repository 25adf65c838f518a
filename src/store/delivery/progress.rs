//! How far an event is at each destination, and what it waits for.

use serde::Serialize;
use uuid::Uuid;

use super::rules::Due;
use crate::{
    event::Timestamp,
    store::{Db, Query, Result, State, Store, params},
};

/// How far one event is at one destination.
#[derive(Clone, Debug, Serialize)]
pub struct Delivery {
    pub destination: String,
    pub state: State,
    pub attempts: u32,
    pub last_attempt_at: Option<Timestamp>,
    pub last_status: Option<String>,
    pub next_attempt_at: Option<Timestamp>,
    /// The id of an earlier event that must go first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waits_for: Option<Uuid>,
    #[serde(skip)]
    pub is_paused: bool,
}

/// An event whose last try has failed.
#[derive(Clone, Debug)]
pub struct FailingEvent {
    pub id: Uuid,
    pub kind: String,
    pub attempts: u32,
    pub last_status: String,
}

impl Store {
    pub async fn deliveries(&self, seq: i64) -> Result<Vec<Delivery>> {
        self.read(move |db| db.deliveries(seq)).await
    }
}

impl Db<'_> {
    pub fn deliveries(&self, seq: i64) -> Result<Vec<Delivery>> {
        let sql = "SELECT destination, state, attempts, tried_at, note, CASE WHEN due_at > $2 THEN due_at END,
                       (SELECT quiet_until FROM destinations WHERE name = destination AND quiet_until > $3), route,
                       EXISTS (SELECT 1 FROM destinations WHERE name = destination AND paused IS NOT NULL)
                   FROM outbox WHERE seq = $1
                   UNION ALL SELECT destination, state, attempts, at, note, NULL, NULL, NULL, FALSE FROM receipts
                       WHERE seq = $1 AND destination NOT IN (SELECT destination FROM outbox WHERE seq = $1)
                   ORDER BY destination";
        self.rows(sql, params![seq, Due::Resumed, self.now], |row| {
            let (destination, state): (String, State) = (row.get(0)?, row.get(1)?);
            let (due_at, quiet_until): (Option<Timestamp>, _) = (row.get(5)?, row.get(6)?);
            let is_queued = matches!(state, State::Waiting | State::Replaying);
            let waits_for = match is_queued {
                true => self.failed_ahead_of(seq, &destination, row.get(7)?)?,
                false => None,
            };
            Ok(Delivery {
                attempts: row.get(2)?,
                last_attempt_at: row.get(3)?,
                last_status: row.get(4)?,
                next_attempt_at: due_at.max(quiet_until).filter(|_| is_queued),
                is_paused: row.get(8)?,
                destination,
                state,
                waits_for,
            })
        })
    }

    /// The oldest event that holds up this one's subject, or else its route.
    fn failed_ahead_of(&self, seq: i64, to: &str, route: Option<String>) -> Result<Option<Uuid>> {
        let sql = format!(
            "SELECT id FROM events WHERE seq < $1 AND seq = coalesce(
                 (SELECT seq FROM {} WHERE destination = $2 AND subject = (SELECT subject FROM events WHERE seq = $1)
                      AND seq < $1 ORDER BY seq LIMIT 1),
                 (SELECT seq FROM {} WHERE destination = $2 AND (state = 'unrouted') = FALSE AND route = $3 ORDER BY seq LIMIT 1))",
            self.outbox_by("outbox_subjects"),
            self.outbox_by("outbox_routes")
        );
        self.value(&sql, params![seq, to, route])
    }

    /// `None` if the event at this position has not been tried there.
    pub(super) fn failing_event(&self, seq: i64, to: &str) -> Result<Option<FailingEvent>> {
        let sql =
            "SELECT id, type, attempts, coalesce(note, '') FROM outbox JOIN events USING (seq)
                   WHERE seq = $1 AND destination = $2 AND attempts > 0";
        self.row(sql, params![seq, to], |row| {
            let (id, kind, attempts, last_status) = row.try_into()?;
            Ok(FailingEvent { id, kind, attempts, last_status })
        })
    }
}
