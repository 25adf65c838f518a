//! Random events, failures, replays, erasures, restarts and steps of the clock, against a plain model of
//! what two webhooks are owed. `SEED` repeats a run.

use std::collections::BTreeMap;

use super::*;

const SALE: &str = "ebay.order.created";
const DELETION: &str = "ebay.account.deleted";
const DESTINATIONS: [(&str, Option<&str>); 2] = [("all", None), ("sales", Some(SALE))];

struct Modelled {
    kind: &'static str,
    order: Option<u8>,
    buyer: u8,
    has_content: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Owed {
    state: State,
    /// When it last failed, and when it is due again.
    retry: Option<(DateTime<Utc>, DateTime<Utc>)>,
}

#[derive(Default)]
struct Model {
    events: Vec<Modelled>,
    owed: BTreeMap<(usize, &'static str), Owed>,
    erased: Vec<u8>,
}

impl Model {
    fn owe(&mut self, number: usize, state: impl Fn(Option<State>) -> Option<State>) {
        for (to, _) in DESTINATIONS
            .into_iter()
            .filter(|(_, kind)| kind.is_none_or(|it| it == self.events[number].kind))
        {
            if let Some(state) = state(self.owed.get(&(number, to)).map(|it| it.state)) {
                self.owed.insert((number, to), Owed { state, retry: None });
            }
        }
    }

    async fn add(&mut self, store: &Store, kind: &'static str, buyer: u8, order: Option<u8>) {
        let (number, user) = (self.events.len(), json!({"username": format!("buyer-{buyer}!")}));
        let data = if kind == SALE {
            json!({"order": {"buyer": user}, "payload": {"buyer": user}})
        } else {
            json!({"account": user})
        };
        let new = || {
            record(
                store,
                number as u128,
                kind,
                order.map(|it| format!("{buyer}-{it}")),
                data.clone(),
            )
        };
        assert!(matches!(store.insert(new()).await.unwrap(), Stored::New(_)));
        assert!(matches!(store.insert(new()).await.unwrap(), Stored::Duplicate(_)));
        self.events.push(Modelled { kind, order, buyer, has_content: true });
        self.owe(number, |_| Some(State::Waiting));
    }

    /// What is only replayed goes with its buyer. What is owed stays, redacted.
    fn erase(&mut self, buyer: u8) {
        self.erased.push(buyer);
        for (number, event) in self
            .events
            .iter_mut()
            .enumerate()
            .filter(|(_, it)| it.kind == SALE && it.buyer == buyer)
        {
            if !self.owed.iter().any(|((of, _), it)| *of == number && it.state != State::Replaying)
            {
                event.has_content = false;
                self.owed.retain(|(of, _), _| *of != number);
            }
        }
    }

    fn of_subject(&self, number: usize, to: &str) -> impl Iterator<Item = (usize, Owed)> {
        let subject = |n: usize| self.events[n].order.map(|order| (self.events[n].buyer, order));
        let same = self.owed.iter().filter(move |((n, of), it)| {
            *of == to
                && it.state != State::SetAside
                && (*n == number || (subject(*n).is_some() && subject(*n) == subject(number)))
        });
        same.map(|((n, _), it)| (*n, *it))
    }

    /// Takes what is due, checks it, and answers each event.
    async fn deliver(
        &mut self,
        store: &Store,
        to: &'static str,
        mut answer: impl FnMut() -> DeliveryOutcome,
    ) -> usize {
        let (batch, now) = (store.take(to, Vec::new()).await, store.now());
        let numbers = Vec::from_iter(batch.iter().map(|event| event.id.as_u128() as usize));
        let is_due = |it: &Owed| it.retry.is_none_or(|(_, due)| due <= now);
        for (&number, event) in numbers.iter().zip(&batch) {
            let (owed, modelled) = (self.owed[&(number, to)], &self.events[number]);
            assert!(owed.state != State::SetAside && is_due(&owed), "{number} is early");
            let is_named = String::from_utf8_lossy(&event.json)
                .contains(&format!("buyer-{}!", modelled.buyer));
            assert_eq!(
                is_named,
                modelled.kind == DELETION || !self.erased.contains(&modelled.buyer),
                "{number}"
            );
            // A replay, or an event that was set aside, has given up its place.
            let overtaken = self
                .of_subject(number, to)
                .find(|(n, it)| *n < number && it.state == State::Waiting && it.retry.is_some());
            assert_eq!(overtaken, None, "{number} overtakes");
            assert_eq!(
                self.of_subject(number, to).filter(|(n, _)| numbers.contains(n)).count(),
                1,
                "{number} is not alone"
            );
        }
        for &(number, _) in self.owed.keys().filter(|(_, of)| *of == to) {
            let subject = Vec::from_iter(self.of_subject(number, to));
            let is_ready = !subject.is_empty() && subject.iter().all(|(_, it)| is_due(it));
            assert!(
                !is_ready || subject.iter().any(|(n, _)| numbers.contains(n)),
                "{number} is held up"
            );
        }
        let outcomes = Vec::from_iter(batch.into_iter().map(|event| (event, answer())));
        for (&number, (_, outcome)) in numbers.iter().zip(&outcomes) {
            let owed = self.owed.get_mut(&(number, to)).unwrap();
            match outcome {
                DeliveryOutcome::Failed { wait, .. } => owed.retry = Some((now, now + *wait)),
                DeliveryOutcome::SetAside(_) => owed.state = State::SetAside,
                _ => {
                    self.owed.remove(&(number, to));
                    self.events[number].has_content &= self.events[number].kind != DELETION;
                }
            }
        }
        let request =
            BatchRequest { selection: Selection::Due, limit: 0, in_flight: Arc::default() };
        store.settle_and_take(to.into(), outcomes.into(), request).await.unwrap();
        numbers.len()
    }

    async fn replay(&mut self, store: &Store, number: usize) {
        let filter = Filter { ids: vec![Uuid::from_u128(number as u128)], ..Filter::default() };
        store.replay(&store.replayable(filter, None).await.unwrap(), None, drop).await.unwrap();
        if self.events[number].has_content {
            let own = self.owed.iter_mut().filter(|((of, _), _)| *of == number);
            for (_, due_at) in own.filter_map(|(_, it)| it.retry.as_mut()) {
                *due_at = store.now().min(*due_at);
            }
            self.owe(number, |owed| match owed {
                None => Some(State::Replaying),
                Some(state) => (state == State::SetAside).then_some(State::Waiting),
            });
        }
    }

    async fn check(&self, store: &Store) {
        for row in store.events(Filter::default(), Page::first(1000)).await.unwrap() {
            let number = row.id.parse::<Uuid>().unwrap().as_u128() as usize;
            let owed =
                self.owed.iter().filter(|((of, _), _)| *of == number).map(|(_, it)| it.state);
            let expected =
                (owed.min().unwrap_or(State::Delivered), self.events[number].has_content);
            assert_eq!((row.state, row.content != "erased"), expected, "{number}");
        }
    }
}

async fn run(random: &mut fastrand::Rng) {
    let (home, mut model) = (Home::new(), Model::default());
    let mut store = home.open();
    store.deliver_to(&DESTINATIONS).await;
    for _ in 0..250 {
        let buyer = random.u8(..12);
        match random.u8(..20) {
            0..6 => {
                model.add(&store, SALE, buyer, (random.u8(..5) > 0).then(|| random.u8(..2))).await
            }
            6 if !model.erased.contains(&buyer) && random.bool() => {
                model.add(&store, DELETION, buyer, None).await;
                store.scrub().await.unwrap();
                model.erase(buyer);
            }
            7 | 8 if !model.events.is_empty() => {
                model.replay(&store, random.usize(..model.events.len())).await
            }
            9 => {
                drop(store);
                store = home.open();
                store.deliver_to(&DESTINATIONS).await;
            }
            10 | 11 => home.advance(random.i64(0..100)),
            12 if random.bool() => {
                home.advance(-3600);
                store.follow_clock().await.unwrap();
                let retries = model.owed.values_mut().filter_map(|it| it.retry.as_mut());
                retries
                    .filter(|(failed_at, _)| *failed_at > store.now())
                    .for_each(|it| *it = (store.now(), store.now()));
            }
            _ => {
                let to = DESTINATIONS[random.usize(..2)].0;
                let answer = || match random.u8(..10) {
                    0 => DeliveryOutcome::SetAside(String::new()),
                    1..5 => DeliveryOutcome::Failed {
                        note: String::new(),
                        wait: Duration::from_secs(random.u64(1..200)),
                        is_alone: true,
                        quiet: None,
                    },
                    _ => DeliveryOutcome::Delivered(None),
                };
                model.deliver(&store, to, answer).await;
            }
        }
        model.check(&store).await;
    }
    home.advance(200);
    for (to, _) in DESTINATIONS {
        while model.deliver(&store, to, || DeliveryOutcome::Delivered(None)).await > 0 {}
    }
    assert!(model.owed.values().all(|it| it.state == State::SetAside));
    model.check(&store).await;
}

#[tokio::test]
async fn each_destination_gets_what_the_model_says() {
    let first: u64 =
        std::env::var("SEED").map_or_else(|_| fastrand::u32(..).into(), |it| it.parse().unwrap());
    for seed in first..first + 8 {
        #[allow(clippy::print_stderr)]
        {
            eprintln!("SEED={seed}");
        }
        run(&mut fastrand::Rng::with_seed(seed)).await;
    }
}
