//! What the relay takes out, and what it reports back. Both go through the writer, so that neither
//! can overtake an erasure.

use std::collections::HashSet;

use rusqlite::params;
use uuid::Uuid;

use super::{Cause, Db, Progress, Result, Sql, State, Store};
use crate::{
    event::{Environment, Timestamp},
    notification::{catalogue::ACCOUNT_DELETED, privacy::UserHash},
};

/// A batch ends once it has this many bytes.
const BATCH_BYTES: usize = 2 << 20;

/// Events on one route are all taken by the same queues, or all by none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    app: String,
    environment: Environment,
    pub kind: String,
}

#[derive(Debug)]
pub struct Outgoing {
    pub seq: i64,
    pub id: Uuid,
    pub route: Route,
    pub exchange: String,
    pub received_at: Timestamp,
    pub replays: u32,
    pub json: Vec<u8>,
    state: State,
    offered: bool,
    users: Vec<UserHash>,
}

/// What came of sending an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeliveryOutcome {
    Delivered,
    /// No queue took it. The note says why, if it was not simply for want of a binding.
    Unrouted(Option<String>),
    Unwanted,
    SetAside(String),
    /// The broker cannot take it now.
    Rejected,
}

impl Outgoing {
    /// Whether a bound has ended this batch, so that more may wait.
    pub fn fill_a_batch(batch: &[Self], limit: usize) -> bool {
        batch.len() == limit || batch.iter().map(|it| it.json.len()).sum::<usize>() >= BATCH_BYTES
    }
}

impl DeliveryOutcome {
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Unrouted(_) => "unrouted",
            Self::Unwanted => "unwanted",
            Self::SetAside(_) => "set_aside",
            Self::Rejected => "rejected",
        }
    }
}

impl Store {
    /// Up to `limit` waiting events in the order of arrival, then replays.
    pub async fn waiting(&self, limit: usize) -> Result<Vec<Outgoing>> {
        self.batch(move |db| {
            let sql = "SELECT seq FROM events WHERE state = ? ORDER BY seq LIMIT ?";
            let mut seqs = db.column(sql, params![State::Waiting, limit])?;
            seqs.extend(db.column::<i64>(sql, params![State::Replaying, limit - seqs.len()])?);
            Ok(seqs)
        })
        .await
    }

    /// The oldest unrouted events on these routes that came before `before`.
    pub async fn unrouted(
        &self,
        routes: Vec<Route>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<Outgoing>> {
        self.batch(move |db| {
            let sql = "SELECT seq FROM events INDEXED BY events_unrouted
                       WHERE state = 'unrouted' AND app = ? AND environment = ? AND type = ? AND seq < ?
                       ORDER BY seq LIMIT ?";
            let mut seqs: Vec<i64> = Vec::new();
            for route in &routes {
                let before = seqs.get(limit - 1).copied().unwrap_or(before);
                seqs.extend(db.column::<i64>(sql, params![route.app, route.environment, route.kind, before, limit])?);
                seqs.sort_unstable();
                seqs.truncate(limit);
            }
            Ok(seqs)
        })
        .await
    }

    /// Each route that has unrouted events, with its oldest, oldest first.
    pub async fn unrouted_routes(&self) -> Result<Vec<(i64, Route)>> {
        self.write(|db| db.unrouted_routes()).await
    }

    async fn batch(
        &self,
        choose: impl Fn(&Db) -> Sql<Vec<i64>> + Clone + Send + 'static,
    ) -> Result<Vec<Outgoing>> {
        loop {
            let choose = choose.clone();
            let batch = self.write(move |db| {
                (db.sweep()? == Progress::Done).then(|| db.load(choose(db)?)).transpose()
            });
            if let Some(batch) = batch.await? {
                return Ok(batch);
            }
        }
    }

    /// Records the outcomes. A deletion that was offered for the first time takes effect here.
    pub async fn settle(
        &self,
        offered: std::sync::Arc<Vec<(Outgoing, DeliveryOutcome)>>,
    ) -> Result<()> {
        self.write(move |db| {
            offered.iter().try_for_each(|(event, outcome)| db.settle(event, outcome))
        })
        .await
    }
}

impl Db<'_> {
    /// This hops through the index, so its cost does not grow with the number of events.
    pub(super) fn unrouted_routes(&self) -> Sql<Vec<(i64, Route)>> {
        let sql = "SELECT seq, type FROM events INDEXED BY events_unrouted
                   WHERE state = 'unrouted' AND app = ? AND environment = ? AND type > ?
                   ORDER BY type, seq LIMIT 1";
        let mut heads = Vec::new();
        let apps = self.rows("SELECT name, environment FROM apps", [], |row| row.try_into())?;
        for (app, environment) in apps {
            let mut route = Route { app, environment, kind: String::new() };
            while let Some((seq, kind)) =
                self.row(sql, params![route.app, environment, route.kind], |row| row.try_into())?
            {
                route.kind = kind;
                heads.push((seq, route.clone()));
            }
        }
        heads.sort_by_key(|(seq, _)| *seq);
        Ok(heads)
    }

    fn load(&self, seqs: Vec<i64>) -> Sql<Vec<Outgoing>> {
        let sql = "SELECT id, app, environment, type, received_at, replays, state, offered,
                       (SELECT exchange FROM apps WHERE name = app AND environment = events.environment),
                       content, users
                   FROM events JOIN bodies USING (seq) WHERE seq = ?";
        let mut batch = Vec::with_capacity(seqs.len());
        let mut deleted = HashSet::new();
        let mut bytes = 0;
        for seq in seqs {
            let event = self.row(sql, [seq], |row| {
                Ok(Outgoing {
                    seq,
                    id: Uuid::from_bytes(row.get(0)?),
                    route: Route { app: row.get(1)?, environment: row.get(2)?, kind: row.get(3)? },
                    received_at: row.get(4)?,
                    replays: row.get(5)?,
                    state: row.get(6)?,
                    offered: row.get(7)?,
                    exchange: row.get(8)?,
                    json: row.get(9)?,
                    users: UserHash::unpack(row.get_ref(10)?.as_blob()?),
                })
            })?;
            let Some(event) = event else { continue };
            if event.route.kind == ACCOUNT_DELETED {
                deleted.extend(event.users.iter().copied());
            } else if event.users.iter().any(|it| deleted.contains(it)) {
                // It must not follow the deletion until that has redacted it.
                break;
            }
            bytes += event.json.len();
            batch.push(event);
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(batch)
    }

    fn settle(&self, event: &Outgoing, outcome: &DeliveryOutcome) -> Sql<()> {
        let (state, note) = match outcome {
            DeliveryOutcome::Delivered => (State::Delivered, None),
            DeliveryOutcome::Unwanted => (State::Unwanted, None),
            DeliveryOutcome::Unrouted(note) => (State::Unrouted, note.as_deref()),
            DeliveryOutcome::SetAside(note) => (State::SetAside, Some(&**note)),
            DeliveryOutcome::Rejected => {
                (event.state, Some("the broker rejected it, as it does when a queue is full"))
            }
        };
        // Asking again and again whether a queue is there must not wear the disk.
        if state == event.state && event.offered {
            return Ok(());
        }
        let is_deletion = event.route.kind == ACCOUNT_DELETED;
        let gone = (is_deletion && state.is_settled()).then_some("erased");
        // An erasure may have ended a replay meanwhile.
        let changed = self.run(
            "UPDATE events SET state = ?, settled_at = ?, gone = ?, offered = 1
             WHERE seq = ? AND settled_at IS NULL",
            params![state, state.is_settled().then_some(self.now), gone, event.seq],
        )?;
        if changed == 1 && !state.is_settled() {
            self.add_history(event.seq, self.now, state, note)?;
        }
        if is_deletion && !event.offered {
            self.erase(&event.users, Cause::Deletion, Some(event.id))?;
        }
        if gone.is_some() {
            self.drop_unindexed(event.seq)?;
            self.want_scrub()?;
        }
        Ok(())
    }

    pub(super) fn add_history(
        &self,
        seq: i64,
        at: Timestamp,
        state: State,
        note: Option<&str>,
    ) -> Sql<()> {
        self.run("INSERT INTO history VALUES (?, ?, ?, ?)", params![seq, at, state, note]).map(drop)
    }
}
