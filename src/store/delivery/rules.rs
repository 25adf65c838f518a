//! The states of a delivery, and what moves it from one to the next. No I/O.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    config::Destination,
    event::Timestamp,
    store::sql::{ToValue, Value, stored_as_word},
};

/// Where an event is on its way to a destination. The least finished comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Waiting,
    /// Delivered before, and waiting again behind whatever is new.
    Replaying,
    /// No queue took it. It is sent again until one does.
    Unrouted,
    /// The broker can never take it, or a webhook has refused it for days.
    SetAside,
    Delivered,
    /// No destination wants it.
    Unwanted,
}

impl State {
    pub const ALL: [Self; 6] = [
        Self::Waiting,
        Self::Replaying,
        Self::Unrouted,
        Self::SetAside,
        Self::Delivered,
        Self::Unwanted,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Replaying => "replaying",
            Self::Unrouted => "unrouted",
            Self::SetAside => "set_aside",
            Self::Delivered => "delivered",
            Self::Unwanted => "unwanted",
        }
    }

    pub fn is_settled(self) -> bool {
        matches!(self, Self::Delivered | Self::Unwanted)
    }
}

stored_as_word!(State);

/// An app and a type. Events on one route are all taken by the same queues, or all by none.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route(pub(super) String);

/// One event on its way to one destination.
#[derive(Clone, Debug)]
pub struct Outgoing {
    pub seq: i64,
    pub id: Uuid,
    pub kind: String,
    pub subject: Option<String>,
    pub route: Route,
    pub exchange: String,
    pub received_at: Timestamp,
    pub replays: u32,
    pub attempts: u32,
    pub tried_at: Option<Timestamp>,
    /// How often, and since when, it has failed while other events succeeded.
    pub failures: u32,
    pub failing_since: Option<Timestamp>,
    pub json: bytes::Bytes,
    pub(super) state: State,
    /// How often it had been redacted when it was read.
    pub(super) redactions: u32,
}

/// What came of sending an event.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeliveryOutcome {
    /// With the webhook's status.
    Delivered(Option<String>),
    /// No queue took it. The note says why, if it was not simply for want of a binding.
    Unrouted(Option<String>),
    Unwanted,
    SetAside(String),
    /// The broker cannot take it now. It holds up its route and its subject for this long.
    Rejected(Duration),
    /// A webhook has not taken it. `is_alone` says that other events succeed meanwhile.
    Failed {
        note: String,
        wait: Duration,
        is_alone: bool,
        /// For how long the webhook has asked for no request at all.
        quiet: Option<Duration>,
    },
}

impl DeliveryOutcome {
    pub fn quiet(&self) -> Option<Duration> {
        if let Self::Failed { quiet, .. } = self { *quiet } else { None }
    }

    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Delivered(_) => "delivered",
            Self::Unrouted(_) => "unrouted",
            Self::Unwanted => "unwanted",
            Self::SetAside(_) => "set_aside",
            Self::Rejected(_) => "rejected",
            Self::Failed { .. } => "failed",
        }
    }
}

/// When an event that is owed may be sent. It is the column `outbox.due_at`, whose index gives the
/// turns in the order of this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Due {
    /// It waits for an earlier event, for a queue or for the operator.
    Parked,
    /// It has never been tried.
    First,
    /// What it waited for has passed.
    Resumed,
    Retry(Timestamp),
}

impl ToValue for Due {
    fn to_value(&self) -> Value<'_> {
        match self {
            Self::Parked => Value::Null,
            Self::First => Value::Integer(0),
            Self::Resumed => Value::Integer(1),
            Self::Retry(time) => time.to_value(),
        }
    }
}

/// During a deploy, gateways may differ in what a destination wants. It gets what any of them says.
pub fn merged(destinations: impl IntoIterator<Item = Destination>) -> Vec<Destination> {
    let union = |one: Option<Vec<String>>, other: Option<Vec<String>>| {
        Some(Vec::from_iter(BTreeSet::from_iter([one?, other?].concat())))
    };
    let mut merged: Vec<Destination> = Vec::new();
    for new in destinations {
        match merged.iter_mut().find(|it| it.name == new.name) {
            Some(old) => {
                (old.types, old.apps) =
                    (union(old.types.take(), new.types), union(old.apps.take(), new.apps))
            }
            None => merged.push(new),
        }
    }
    merged
}

/// What an attempt makes of a delivery.
#[derive(Debug, PartialEq, Eq)]
pub enum Transition<'a> {
    Unchanged,
    Ended(State, Option<&'a str>),
    StillOwed {
        state: State,
        note: Option<&'a str>,
        due: Due,
        /// Whether the later events of its route, and of its subject, wait for it.
        holds_route: bool,
        holds_subject: bool,
    },
}

pub fn transition<'a>(from: State, outcome: &'a DeliveryOutcome, now: Timestamp) -> Transition<'a> {
    let owed = |state, note, due, [holds_route, holds_subject]: [bool; 2]| Transition::StillOwed {
        state,
        note,
        due,
        holds_route,
        holds_subject,
    };
    let after = |wait: &Duration| Due::Retry(Timestamp(now.0 + *wait));
    match outcome {
        DeliveryOutcome::Delivered(note) => Transition::Ended(State::Delivered, note.as_deref()),
        DeliveryOutcome::Unwanted => Transition::Ended(State::Unwanted, None),
        // Asking again and again whether a queue is there must not wear the disk.
        DeliveryOutcome::Unrouted(_) if from == State::Unrouted => Transition::Unchanged,
        DeliveryOutcome::Unrouted(note) => {
            owed(State::Unrouted, note.as_deref(), Due::Parked, [true, false])
        }
        DeliveryOutcome::SetAside(note) => {
            owed(State::SetAside, Some(note), Due::Parked, [false, false])
        }
        DeliveryOutcome::Rejected(wait) => {
            let state = if from == State::Unrouted { State::Waiting } else { from };
            owed(
                state,
                Some("the broker rejected it, as it does when a queue is full"),
                after(wait),
                [true, true],
            )
        }
        DeliveryOutcome::Failed { note, wait, .. } => {
            owed(from, Some(note), after(wait), [false, true])
        }
    }
}

/// An event's state is that of its least finished delivery.
pub fn summary(owed: &[State], is_any_delivered: bool) -> State {
    owed.iter().copied().min().unwrap_or(if is_any_delivered {
        State::Delivered
    } else {
        State::Unwanted
    })
}

/// The state that a replay gives a delivery. What is on its way needs no replay. One that was set aside
/// is still owed, so an erasure must redact it and not drop it.
pub fn replayed(owed: Option<State>) -> Option<State> {
    match owed {
        None => Some(State::Replaying),
        Some(State::SetAside) => Some(State::Waiting),
        Some(_) => None,
    }
}

/// The state in which a new destination is owed an event that has not settled. It takes over a replay
/// only from stdout, which stood in for it.
pub fn inherited(event: State, has_had_it: bool, is_owed_to_stdout: bool) -> Option<State> {
    match event {
        State::Replaying => is_owed_to_stdout.then_some(State::Replaying),
        _ => (!has_had_it).then_some(State::Waiting),
    }
}
