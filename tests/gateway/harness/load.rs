use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use baygate::event::Protocol;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{DELETION, Queue, SALE, Site, Value, client, draft, text, until};

/// Steady traffic of both protocols, and a record of its answers that no fault can touch.
pub struct Load {
    ledger: Arc<Mutex<Ledger>>,
    stop: CancellationToken,
    senders: JoinSet<()>,
}

#[derive(Default)]
pub struct Ledger {
    /// The id of every 200, in the order of the answers.
    pub acknowledged: Vec<String>,
    /// Every other status, with 0 for no answer within eBay's 3 seconds.
    pub others: Vec<u16>,
    /// The longest time that any answer took.
    pub slowest: Duration,
}

impl Load {
    /// Each sender repeats a notification until it gets a 200, as eBay does with deletions.
    pub fn start(site: &Site, senders: usize) -> Self {
        Self::of(SALE, std::slice::from_ref(site), senders)
    }

    /// Each try goes to one of these gateways, as through a load balancer that checks nothing.
    pub fn across(sites: &[Site], senders: usize) -> Self {
        Self::of("ItemRevised", sites, senders)
    }

    fn of(soap_event: &str, sites: &[Site], senders: usize) -> Self {
        let site = &sites[0];
        let mut it = Self {
            ledger: Arc::default(),
            stop: CancellationToken::new(),
            senders: JoinSet::new(),
        };
        for _ in 0..senders {
            let (ebay, ledger, stop, client) =
                (site.ebay.clone(), it.ledger.clone(), it.stop.clone(), client());
            let routes = [(soap_event, Protocol::Platform), (DELETION, Protocol::Commerce)];
            let routes = routes.map(|(name, protocol)| {
                (draft(name), Vec::from_iter(sites.iter().map(|it| it.route(protocol))))
            });
            it.senders.spawn(async move {
                for (draft, urls) in routes.iter().cycle() {
                    let notice = ebay.signer.sign(draft);
                    loop {
                        tokio::time::sleep(Duration::from_millis(10)).await;
                        if stop.is_cancelled() {
                            return;
                        }
                        let sent_at = Instant::now();
                        let answer = notice
                            .post(&client, &urls[fastrand::usize(..urls.len())])
                            .await
                            .unwrap_or_default();
                        let slowest = ledger.lock().unwrap().slowest.max(sent_at.elapsed());
                        ledger.lock().unwrap().slowest = slowest;
                        match answer {
                            (200, body) => {
                                let id = text(&serde_json::from_str::<Value>(&body).unwrap()["id"])
                                    .to_owned();
                                break ledger.lock().unwrap().acknowledged.push(id);
                            }
                            (status, _) => ledger.lock().unwrap().others.push(status),
                        }
                    }
                }
            });
        }
        it
    }

    /// Waits for so many more 200s.
    pub async fn advance(&self, more: usize) {
        let count = || self.ledger.lock().unwrap().acknowledged.len();
        let goal = count() + more;
        until("more 200s", async || count() >= goal).await;
    }

    pub fn has_seen(&self, status: u16) -> bool {
        self.ledger.lock().unwrap().others.contains(&status)
    }

    pub async fn finish(self) -> Ledger {
        self.stop.cancel();
        self.senders.join_all().await;
        std::mem::take(&mut self.ledger.lock().unwrap())
    }
}

impl Ledger {
    /// Every answer was a 200, and came sooner than any wait for a broker ends.
    #[track_caller]
    pub fn assert_all_in_time(&self) {
        assert_eq!(self.others, [0; 0]);
        assert!(self.slowest < Duration::from_millis(2500), "{:?}", self.slowest);
    }

    /// Reads until every 200 has come, and returns their ids in the order of their first arrival.
    /// One notification must never come under two ids.
    pub async fn find_on(&self, queue: &mut Queue) -> Vec<String> {
        assert!(!self.acknowledged.is_empty());
        let mut missing: HashSet<_> = self.acknowledged.iter().collect();
        let (mut ids, mut order) = (HashMap::new(), Vec::new());
        while !missing.is_empty() {
            let event = queue.event().await;
            let (id, origin) = (text(&event["id"]).to_owned(), &event["data"]["origin"]);
            let notification =
                text(origin.get("notification_id").unwrap_or(&origin["correlation_id"]));
            assert_eq!(*ids.entry(notification.to_owned()).or_insert(id.clone()), id);
            if missing.remove(&id) {
                order.push(id);
            }
        }
        order
    }
}
