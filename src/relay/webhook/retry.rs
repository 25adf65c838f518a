//! Telling an endpoint that is down from an event that it cannot take. No I/O.
//!
//! A failure counts against the event once another event has succeeded since its last try. Until
//! then it counts against the endpoint, and the event's own waits and deadline do not begin.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use super::Reply;
use crate::{
    jobs::Backoff,
    store::{DeliveryOutcome, Selection},
};

const EVENT: Backoff = Backoff { first: Duration::from_secs(4), longest: Duration::from_hours(1) };
const SET_ASIDE_AFTER: TimeDelta = TimeDelta::days(3);
/// With a request's 20 seconds, there is one at least every minute.
const PROBE: Backoff = Backoff { first: Duration::from_secs(2), longest: Duration::from_secs(30) };
const MAX_RETRY_AFTER: Duration = Duration::from_hours(24);
/// After this many different events have failed in a row, only probes are sent.
const THROTTLE_AFTER: u32 = 8;
/// An outage shows in `status` after this long.
const DOWN_AFTER: TimeDelta = TimeDelta::seconds(10);

/// An event's earlier tries at one endpoint.
#[derive(Clone, Copy, Default)]
pub struct Tries {
    pub last_at: Option<DateTime<Utc>>,
    /// How often, and since when, it has failed while other events succeeded.
    pub failures: u32,
    pub failing_since: Option<DateTime<Utc>>,
}

#[derive(Default)]
pub struct Health {
    succeeded_at: Option<DateTime<Utc>>,
    outage: Option<Outage>,
    /// The endpoint has asked for nothing before this time. The store keeps it.
    quiet_until: Option<DateTime<Utc>>,
    last_seen: DateTime<Utc>,
}

/// Nothing has succeeded since `since`.
struct Outage {
    since: DateTime<Utc>,
    last_reply: Reply,
    failed_events: u32,
    probes: u32,
    probe_at: DateTime<Utc>,
}

impl Health {
    pub fn new(succeeded_at: Option<DateTime<Utc>>) -> Self {
        Self { succeeded_at, ..Self::default() }
    }

    /// If the clock has been put back, so are all times here.
    pub fn follow_clock(&mut self, now: DateTime<Utc>) {
        let step = (now - std::mem::replace(&mut self.last_seen, now)).min(TimeDelta::zero());
        let of_outage =
            self.outage.iter_mut().flat_map(|outage| [&mut outage.since, &mut outage.probe_at]);
        of_outage.chain(&mut self.succeeded_at).for_each(|time| *time += step);
    }

    /// If the operator has ended the wait, the endpoint is tried as if nothing had failed.
    pub fn set_quiet_until(&mut self, time: Option<DateTime<Utc>>) {
        if std::mem::replace(&mut self.quiet_until, time).is_some() && time.is_none() {
            self.forget_outage();
        }
    }

    /// Why the endpoint counts as down.
    pub fn problem(&self, now: DateTime<Utc>) -> Option<&Reply> {
        self.outage.as_ref().filter(|it| now - it.since >= DOWN_AFTER).map(|it| &it.last_reply)
    }

    /// Whether a failure has been followed by a probe, and so was more than a hiccup.
    pub fn is_probing(&self) -> bool {
        self.outage.as_ref().is_some_and(|outage| outage.probes > 0)
    }

    /// For when the webhook is paused or is owed nothing, so that no probe can end the outage.
    pub fn forget_outage(&mut self) {
        self.outage = None;
    }

    pub fn wants_new_events(&self, now: DateTime<Utc>) -> bool {
        self.quiet_until.is_none_or(|time| time <= now)
            && self.outage.as_ref().is_none_or(|outage| outage.failed_events < THROTTLE_AFTER)
    }

    /// What may be sent now. `Oldest` and `Next` are for one event.
    pub fn selection(&mut self, now: DateTime<Utc>, is_idle: bool) -> Option<Selection> {
        if self.quiet_until.is_some_and(|time| now < time) {
            return None;
        }
        let Some(outage) = &mut self.outage else { return Some(Selection::Due) };
        if is_idle && outage.probe_at <= now {
            outage.probes += 1;
            outage.probe_at = now + PROBE.wait(outage.probes);
            let may_be_the_event = !matches!(outage.last_reply, Reply::Unreachable(_));
            return Some(if may_be_the_event && outage.probes % 2 == 0 {
                Selection::Next
            } else {
                Selection::Oldest
            });
        }
        self.wants_new_events(now).then_some(Selection::Untried)
    }

    pub fn outcome(&mut self, tries: Tries, reply: Reply, now: DateTime<Utc>) -> DeliveryOutcome {
        let note = reply.to_string();
        if reply.is_success() {
            (self.succeeded_at, self.outage) = (Some(now), None);
            return DeliveryOutcome::Delivered(Some(note));
        }
        let (mut asked, mut quiet) = (Duration::ZERO, None);
        if let Reply::Status { code, retry_after: Some(wait) } = reply {
            asked = wait.min(MAX_RETRY_AFTER);
            quiet = matches!(code, 429 | 503).then_some(asked);
        }
        let others_succeed = tries.last_at.is_some() && self.succeeded_at > tries.last_at;
        let is_endpoints_fault =
            matches!(reply, Reply::Unreachable(_) | Reply::Status { code: 410 | 429, .. });
        if !is_endpoints_fault && (others_succeed || tries.failures > 0) {
            if others_succeed
                && tries.failing_since.is_some_and(|since| now - since >= SET_ASIDE_AFTER)
            {
                return DeliveryOutcome::SetAside(format!("{note}, for three days"));
            }
            return DeliveryOutcome::Failed {
                note,
                wait: EVENT.wait(tries.failures + 1).max(asked),
                is_alone: true,
                quiet,
            };
        }
        let outage = self.outage.get_or_insert_with(|| Outage {
            since: now,
            last_reply: reply.clone(),
            failed_events: 0,
            probes: 0,
            probe_at: now + PROBE.wait(0),
        });
        outage.last_reply = reply;
        outage.failed_events += u32::from(tries.last_at.is_none());
        let wait = if outage.probes == 0 { EVENT.wait(0) } else { PROBE.wait(outage.probes) };
        DeliveryOutcome::Failed { note, wait: wait.max(asked), is_alone: false, quiet }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn status(code: u16) -> Reply {
        Reply::Status { code, retry_after: None }
    }

    /// Tries one event for `days`, and returns the waits and how it ended.
    fn waits(days: i64, others_succeed: bool) -> (Vec<Duration>, DeliveryOutcome) {
        let (start, mut health, mut tries, mut waits) =
            (Utc::now(), Health::default(), Tries::default(), Vec::new());
        let mut now = start;
        loop {
            health.selection(now, true);
            let outcome = health.outcome(tries, status(500), now);
            let DeliveryOutcome::Failed { wait, is_alone, .. } = outcome else {
                return (waits, outcome);
            };
            if now - start > TimeDelta::days(days) {
                return (waits, outcome);
            }
            let failing_since = tries.failing_since.or(is_alone.then_some(now));
            tries = Tries {
                last_at: Some(now),
                failures: tries.failures + u32::from(is_alone),
                failing_since,
            };
            waits.push(wait);
            now += wait;
            if others_succeed {
                health.outcome(Tries::default(), status(204), now);
            }
        }
    }

    #[test]
    fn an_event_that_fails_alone_waits_up_to_an_hour_and_is_set_aside_after_three_days() {
        let (waits, end) = waits(4, true);
        assert!(matches!(end, DeliveryOutcome::SetAside(_)));
        assert!(waits[0].as_secs() < 5 && waits.iter().all(|wait| wait.as_secs() <= 3600));
        assert!(
            (72..=73).contains(&(waits.iter().sum::<Duration>().as_secs() / 3600))
                && waits.len() < 160
        );
    }

    #[test]
    fn nothing_expires_while_the_endpoint_fails_altogether() {
        let (waits, end) = waits(4, false);
        assert!(matches!(end, DeliveryOutcome::Failed { is_alone: false, .. }));
        assert!(waits.iter().all(|wait| wait.as_secs() <= 30));
    }

    #[test]
    fn many_failures_leave_only_probes_and_retry_after_stops_those_too() {
        let (now, mut health) = (Utc::now(), Health::default());
        for _ in 0..THROTTLE_AFTER {
            assert!(health.selection(now, true).is_some());
            health.outcome(Tries::default(), status(500), now);
        }
        let minute = |n| now + TimeDelta::minutes(n);
        let selections = [0, 1, 1, 2].map(|n| health.selection(minute(n), true));
        assert_eq!(selections, [None, Some(Selection::Oldest), None, Some(Selection::Next)]);
        let busy = Reply::Status { code: 429, retry_after: Some(Duration::from_mins(10)) };
        let quiet = health.outcome(Tries::default(), busy, minute(2)).quiet();
        health.set_quiet_until(quiet.map(|wait| minute(2) + wait));
        assert_eq!(
            [11, 12].map(|n| health.selection(minute(n), true)),
            [None, Some(Selection::Oldest)]
        );
        health.set_quiet_until(None);
        assert_eq!(health.selection(minute(12), true), Some(Selection::Due));
    }
}
