//! Random users, events and deletions against a model. `SEED` repeats a run.

use crate::harness::*;

const USERS: usize = 16;

struct User {
    name: String,
    /// Whether another user has had the same name. eBay's ids then tell the two apart.
    shares_name: bool,
    /// The user's events, as they were stored.
    events: Vec<(String, Value)>,
}

/// A text that is only in this user's events.
fn mark(n: usize) -> String {
    format!("mark{n}x")
}

fn of_user(draft: Draft, n: usize, name: &str) -> Draft {
    let texts = ["Beispielweg", "Ring twice"]
        .into_iter()
        .fold(draft, |draft, text| draft.with(text, mark(n)));
    texts
        .with("a_buyer", name)
        .with("b4Kd9vTn1cE", format!("id{n}x"))
        .with("YnV5ZXItZWlhcw==", format!("eias{n}x"))
}

async fn content(site: &Site, id: &str) -> Value {
    site.rows(&format!("events show {id}")).await[0]["event"].take()
}

#[tokio::test]
async fn a_deletion_takes_all_of_its_user_and_nothing_of_another() {
    let (mut random, mut site) = (seeded(), Site::new());
    // Some types are delivered. The rest waits, and so is redacted and not erased.
    let queue = site.queue(["ebay.order.#", "ebay.message.#"][random.usize(..2)]).await;
    queue.bind("ebay.account.#").await;
    site.start().await;
    let mut users = Vec::new();
    for n in 0..USERS {
        let shares_name = n < 6;
        let name = if shares_name { format!("shared{}x", n / 2) } else { format!("name{n}x") };
        let tracking = draft("ITEM_MARKED_SHIPPED").text;
        let number = serde_json::from_str::<Value>(&tracking).unwrap()["notification"]["data"]["trackingNumber"].take();
        // The sale ties the name to the token and to the order. The shipment names nobody.
        let mut drafts = vec![draft(CHECKOUT).with("30-14567-@ID@", order_id(n as u64))];
        drafts.extend(random.bool().then(|| {
            draft("ITEM_MARKED_SHIPPED")
                .with(text(&number), mark(n))
                .with("30-14567-@ID@", order_id(n as u64))
        }));
        drafts.extend(random.bool().then(|| {
            draft("ORDER_CANCELLATION_ACTIVITY").with("30-14567-@ID@", order_id(n as u64))
        }));
        drafts.extend((!shares_name && random.bool()).then(|| draft("AskSellerQuestion")));
        drafts.extend((!shares_name && random.bool()).then(|| draft("NEW_MESSAGE")));
        random.shuffle(&mut drafts);
        let mut events = Vec::new();
        for draft in drafts {
            let id = site.send(&of_user(draft, n, &name)).await;
            events.push((id.clone(), content(&site, &id).await));
        }
        users.push(User { name, shares_name, events });
    }

    let mut order = Vec::from_iter(0..USERS);
    random.shuffle(&mut order);
    for deleted in 1..=USERS / 2 {
        let n = order[deleted - 1];
        let User { name, shares_name, events } = &users[n];
        // A name that two users have had needs both ids beside it. Otherwise the name or the token is enough.
        let [has_name, has_id, has_token] = match random.u8(..3) {
            _ if *shares_name => [random.bool(), true, true],
            0 => [true, random.bool(), false],
            1 => [false, random.bool(), true],
            _ => [true; 3],
        };
        let known = |has: bool, text: String| if has { text } else { String::new() };
        let asked = (draft(DELETION).with("former_@ID@", known(has_name, name.clone())))
            .with("f0Zp@ID@", known(has_id, format!("id{n}x")))
            .with("Zm9ybWVy+@ID@==", known(has_token, format!("eias{n}x")));
        site.send(&asked).await;
        let traces = [mark(n), format!("id{n}x"), format!("eias{n}x")]
            .into_iter()
            .chain((!shares_name).then(|| name.clone()));
        for trace in traces {
            until(&format!("{trace} to go"), async || !site.store_has(&trace).await).await;
        }
        for (id, _) in events {
            let event = content(&site, id).await;
            assert!(event.is_null() || event["data"]["redacted"] == true, "{event}");
        }
        for (id, stored) in order[deleted..].iter().flat_map(|&other| &users[other].events) {
            assert_eq!(content(&site, id).await, *stored, "after the deletion of user {n}");
        }
    }
}
