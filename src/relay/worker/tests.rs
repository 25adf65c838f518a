//! The worker, on paused time with a fake sink.

use std::{cell::RefCell, collections::VecDeque, rc::Rc};

use anyhow::Context;
use serde_json::json;

use super::*;
use crate::store::tests::record;

#[derive(Default)]
struct Script {
    /// The outcome of each batch, or `None` for a lost connection. Later batches are delivered.
    outcomes: VecDeque<Option<DeliveryOutcome>>,
    /// When each batch came, and the numbers of its events.
    batches: Vec<(Instant, Vec<u128>)>,
}

struct FakeSink(Rc<RefCell<Script>>);

impl Sink for FakeSink {
    type Target = Rc<RefCell<Script>>;

    async fn connect(script: &mut Self::Target) -> Result<Self> {
        Ok(Self(script.clone()))
    }

    fn name(&self) -> &str {
        "fake"
    }

    async fn send(
        &mut self,
        batch: &[Outgoing],
        _: &mut StatusReporter,
    ) -> Result<Vec<DeliveryOutcome>> {
        sleep(Duration::from_secs(1)).await;
        let mut script = self.0.borrow_mut();
        script
            .batches
            .push((Instant::now(), batch.iter().map(|event| event.id.as_u128()).collect()));
        let outcome = script.outcomes.pop_front().unwrap_or(Some(DeliveryOutcome::Delivered(None)));
        Ok(vec![outcome.context("lost")?; batch.len()])
    }
}

/// Each batch that it takes to deliver `count` events, with the seconds of pause before it.
async fn batches(count: u128, outcomes: &[Option<DeliveryOutcome>]) -> Vec<(f64, Vec<u128>)> {
    let (_dir, store) = Store::temporary();
    store.deliver_to(&[("stdout", None)]).await;
    store
        .insert_polled(
            (1..=count).map(|n| record(&store, n, "ebay.unknown", None, json!({}))).collect(),
        )
        .await
        .unwrap();
    let script =
        Rc::new(RefCell::new(Script { outcomes: outcomes.to_vec().into(), ..Script::default() }));
    let (stop, mut last) = (CancellationToken::new(), Instant::now());
    let watch = async {
        while store.status().await.unwrap().backlog > 0 {
            // A task that is always ready keeps paused time from jumping, so this waits on a thread.
            let (done, waited) = tokio::sync::oneshot::channel();
            std::thread::spawn(move || {
                (std::thread::sleep(Duration::from_millis(5)), done.send(()))
            });
            waited.await.unwrap();
        }
        stop.cancel();
    };
    tokio::join!(
        Worker::new(
            "stdout",
            store.clone(),
            Arc::default(),
            JobStatus::new("deliver", &store),
            stop.clone()
        )
        .run::<FakeSink>(script.clone()),
        watch
    );
    let pause_before = |time| (time - std::mem::replace(&mut last, time)).as_secs_f64() - 1.0;
    let (times, events): (Vec<_>, Vec<_>) = script.take().batches.into_iter().unzip();
    times.into_iter().map(pause_before).zip(events).collect()
}

#[tokio::test(start_paused = true)]
async fn a_backlog_goes_in_full_batches_without_a_pause() {
    let batches = batches(2100, &[]).await;
    assert_eq!(
        Vec::from_iter(batches.iter().map(|(pause, it)| (*pause, it.len()))),
        [(0.0, 512), (0.0, 512), (0.0, 512), (0.0, 512), (0.0, 52)]
    );
}

#[tokio::test(start_paused = true)]
async fn after_a_lost_connection_the_same_events_go_again_with_a_growing_wait() {
    let batches = batches(2, &vec![None; 8]).await;
    assert!(batches.iter().all(|(_, events)| *events == [1, 2]));
    for ((pause, _), most) in batches[1..].iter().zip([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5.0, 5.0]) {
        assert!((most / 2.0..=most + 0.002).contains(pause), "{batches:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_rejection_events_go_one_by_one_until_the_sink_has_cooled_down() {
    let batches = batches(20, &vec![Some(DeliveryOutcome::Rejected(Duration::ZERO)); 3]).await;
    let events: Vec<_> = batches.iter().map(|(_, events)| events.clone()).collect();
    let one_by_one = [1, 1].into_iter().chain(1..=11).map(|number| vec![number]);
    let expected: Vec<Vec<_>> =
        [(1..=20).collect()].into_iter().chain(one_by_one).chain([(12..=20).collect()]).collect();
    assert_eq!(events, expected);
}
