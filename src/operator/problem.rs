//! One thing that needs the operator, for `status`, `doctor` and the console alike.

use std::fmt;

use serde::{Serialize, Serializer};
use uuid::Uuid;

use super::{clock, counted};
use crate::{
    config::{AMQP, Config, STDOUT},
    event::Timestamp,
    model::{ShipmentState, stock::EntryState},
    store::{DestinationState, DestinationStatus, FailingEvent, State},
};

#[derive(Clone)]
pub struct Problem {
    /// The cause, and any cure that is the same wherever it is read.
    pub text: String,
    /// What to do in a shell. The console has a link or a button in its place.
    command: Option<String>,
    pub subject: Subject,
}

/// What a problem is about.
#[derive(Clone)]
pub enum Subject {
    Settings,
    Restore,
    Events(State),
    FailingEvent(Uuid),
    /// A webhook that is paused, or has asked to wait.
    HeldWebhook(String),
    RemovedDestination(String),
    Refusals,
    Fetches,
    Shipments(ShipmentState),
    Stock(EntryState),
    Sellers,
}

impl Subject {
    pub fn problem(self, text: impl Into<String>) -> Problem {
        Problem { text: text.into(), command: None, subject: self }
    }
}

impl Problem {
    pub fn in_shell(self, command: impl Into<String>) -> Self {
        Self { command: Some(command.into()), ..self }
    }

    pub fn of_restore(time: Timestamp) -> Self {
        let time = time.0.format("%Y-%m-%dT%H:%M");
        Subject::Restore
            .problem(format!(
                "This store was restored, and knows nothing after {time} UTC. Run `baygate erase --import` with your newest export, \
                 and then `baygate reconcile --since {time}`. Connect the newer sellers again. Let your application import its \
                 listings, and send its stock and its newer shipments again. docs/restoring.md explains each step."
            ))
            .in_shell("When you are done, or if you only moved the store, run `baygate store recovered`.")
    }

    /// What needs attention at one destination. A broker that is down has its own line.
    pub fn of_destination(destination: &DestinationStatus) -> Vec<Self> {
        let set_aside = (destination.set_aside > 0).then(|| {
            let events = counted(destination.set_aside, "event");
            Subject::Events(State::SetAside)
                .problem(format!("{} cannot accept {events}.", title(&destination.name)))
                .in_shell(
                    "`baygate events show ID` gives the reason. Fix that, then replay the event.",
                )
        });
        let failing = Self::of_failing_event(destination, |attempts| attempts > 1);
        [Self::of_state(destination), failing, set_aside].into_iter().flatten().collect()
    }

    /// For a destination that is up, if its failing event has had so many tries.
    pub fn of_failing_event(
        destination: &DestinationStatus,
        has_had: fn(u32) -> bool,
    ) -> Option<Self> {
        let FailingEvent { id, kind, attempts, last_status } = destination.failing.as_ref()?;
        (destination.state == DestinationState::Up && has_had(*attempts)).then(|| {
            let (who, attempts) = (title(&destination.name), counted(*attempts, "attempt"));
            Subject::FailingEvent(*id)
                .problem(format!(
                    "{who} has not taken an event of the type {kind} after {attempts}: {last_status}. The gateway keeps trying."
                ))
                .in_shell(format!("See `baygate events show {id}`."))
        })
    }

    fn of_state(destination: &DestinationStatus) -> Option<Self> {
        let DestinationStatus { name, state, waits_until, .. } = destination;
        let (who, detail) = (title(name), destination.detail.as_deref().unwrap_or_default());
        let held = Subject::HeldWebhook(name.clone());
        Some(match (state, waits_until) {
            (DestinationState::Down, Some(time)) => held
                .problem(format!("{who} has asked, with Retry-After, for no request until {} UTC. Its events wait until then.", clock(time)))
                .in_shell(format!("`baygate webhooks resume {name}` ends the wait.")),
            (DestinationState::Down, None) if is_webhook(name) => Subject::Events(State::Waiting)
                .problem(format!("{who} fails: {detail}. Its events wait, and follow as soon as it answers.")),
            (DestinationState::Paused, _) => held
                .problem(format!("{who} is paused, because {detail}."))
                .in_shell(format!("Its events wait for `baygate webhooks resume {name}`.")),
            (DestinationState::Removed, _) => Subject::RemovedDestination(name.clone())
                .problem(format!("The settings no longer have `{name}`, which is owed {}.", counted(destination.owed(), "event")))
                .in_shell(format!("Put it back, or run `baygate webhooks discard {name}`.")),
            _ => return None,
        })
    }
}

/// Whether neither a running gateway nor these settings have it, so that what it is owed may be given up.
pub fn is_removed(destination: &DestinationStatus, config: &Config) -> bool {
    destination.state == DestinationState::Removed
        && config.destinations().iter().all(|it| it.name != destination.name)
}

fn is_webhook(name: &str) -> bool {
    !matches!(name, AMQP | STDOUT)
}

fn title(name: &str) -> String {
    if is_webhook(name) { format!("The webhook `{name}`") } else { "The broker".to_owned() }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)?;
        self.command.iter().try_for_each(|command| write!(f, " {command}"))
    }
}

impl Serialize for Problem {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
