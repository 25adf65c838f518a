//! A store that runs out of space: under `store.max_size`, and on a small file system of its own.

use std::{fs, io::Write, path::PathBuf};

use tokio::process::Command;

use crate::harness::*;

const SIZE: u64 = 16 << 20;

/// A tmpfs, mostly in the place of the site's `data` folder.
struct Volume(PathBuf);

impl Volume {
    async fn mount(site: &Site) -> Self {
        Self::at(site.path("data")).await
    }

    async fn at(path: PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        let options = format!("size={SIZE},mode=700");
        tool(Command::new("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(&path)).await;
        Self(path)
    }

    /// Takes every free byte, as another program would.
    fn fill(&self) {
        let mut file =
            fs::File::options().create(true).append(true).open(self.0.join("other")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").arg("-l").arg(&self.0).status();
    }
}

fn large_sale() -> Draft {
    draft(CHECKOUT).with("Enamel mug", "x".repeat(30_000))
}

/// Sends sales until one is refused or `most` are stored, and returns the ids of the 200s.
async fn send_sales(site: &Site, most: usize) -> Vec<String> {
    let (draft, mut ids) = (large_sale(), Vec::new());
    while ids.len() < most {
        match site.answer(&site.sign(&draft), &site.route(draft.protocol)).await {
            (200, body) => ids.push(text(&body["id"]).to_owned()),
            (status, body) => {
                assert_eq!((status, text(&body["reason"])), (503, "store_unavailable"));
                break;
            }
        }
    }
    ids
}

async fn readiness(site: &Site) -> (u16, String) {
    let answer = client().get(site.admin("/readyz")).send().await.unwrap();
    (answer.status().as_u16(), answer.text().await.unwrap())
}

async fn restart_if(is_killed: bool, site: &mut Site) {
    if is_killed {
        site.kill().await;
        site.start().await;
    }
}

/// Every 200 arrives, intake resumes, and an erasure completes.
async fn recovers(site: &Site, receiver: &Receiver, acknowledged: &[String]) {
    receiver.until_taken(acknowledged).await;
    until("intake to resume", async || readiness(site).await.0 == 200).await;
    let later = send_sales(site, 20).await;
    assert_eq!(later.len(), 20);
    receiver.until_taken(&later).await;
    site.send(&deletion("a_buyer")).await;
    until("the erasure", async || !site.store_has("Beispielweg").await).await;
}

async fn filled_by_a_backlog(site: &mut Site, is_killed: bool) {
    let mut receiver = Receiver::stopped();
    site.add_webhook("shop", receiver.port).start().await;
    assert_eq!(site.metric("baygate_store_low").await, 0.0);
    let mut ids = Vec::new();
    while readiness(site).await.1 == "ready\n" {
        ids.extend(send_sales(site, 1).await);
    }
    assert_eq!(readiness(site).await, (200, "ready, but the store is low on space\n".into()));
    assert_eq!(site.metric("baygate_store_low").await, 1.0);
    ids.extend(send_sales(site, 1000).await);
    // Each has its long title twice. Intake gets three quarters of the space.
    assert!((170..210).contains(&ids.len()), "{}", ids.len());
    site.run("status").await.ends(1, &["low on space"]);
    restart_if(is_killed, site).await;
    assert!(send_sales(site, 5).await.len() < 5);
    receiver.start().await;
    recovers(site, &receiver, &ids).await;
}

async fn filled_by_history(site: &mut Site, is_killed: bool) {
    let receiver = site.webhook("shop").await;
    site.start().await;
    let mut ids = Vec::new();
    for _ in 0..2 {
        ids.extend(send_sales(site, 250).await);
        restart_if(is_killed, site).await;
    }
    assert_eq!(ids.len(), 500);
    site.run("status").await.ends(1, &["was given up"]);
    let contents = site.rows("events list -n 0").await;
    assert_eq!(
        (&contents[0]["content"], &contents[499]["content"]),
        (&json!("whole"), &json!("expired"))
    );
    let files =
        fs::read_dir(site.path("data")).unwrap().map(|it| it.unwrap().metadata().unwrap().len());
    assert!(files.sum::<u64>() <= SIZE);
    recovers(site, &receiver, &ids).await;
}

#[tokio::test]
async fn max_size_is_kept_and_the_gateway_recovers() {
    for is_killed in [false, true] {
        filled_by_a_backlog(Site::new().set("store.max_size", SIZE), is_killed).await;
        filled_by_history(Site::new().set("store.max_size", SIZE), is_killed).await;
    }
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn a_volume_that_the_store_fills_recovers() {
    for is_killed in [false, true] {
        let (mut first, mut second) = (Site::new(), Site::new());
        let _volumes = (Volume::mount(&first).await, Volume::mount(&second).await);
        filled_by_a_backlog(&mut first, is_killed).await;
        filled_by_history(&mut second, is_killed).await;
    }
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn a_volume_that_another_file_fills_recovers() {
    for is_killed in [false, true] {
        let (mut site, mut receiver) = (Site::new(), Receiver::stopped());
        let volume = Volume::mount(&site).await;
        site.add_webhook("shop", receiver.port).start().await;
        let mut ids = send_sales(&site, 60).await;
        if is_killed {
            site.kill().await;
            volume.fill();
            site.start().await;
        } else {
            volume.fill();
        }
        ids.extend(send_sales(&site, 1000).await);
        assert!(ids.len() < 80);
        receiver.start().await;
        recovers(&site, &receiver, &ids).await;
        fs::remove_file(site.path("data/other")).unwrap();
        until("the reserve", async || {
            site.path("data/reserve").metadata().unwrap().len() == SIZE / 8
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn a_migration_without_room_changes_nothing() {
    let (site, sample) = (Site::new(), fs::read(repository("fixtures/store/format_1.db")).unwrap());
    let volume = Volume::mount(&site).await;
    site.write("data/baygate.db", &sample);
    site.write("data/little", [0; 200_000]);
    volume.fill();
    fs::remove_file(site.path("data/little")).unwrap();
    site.run("serve").await.ends(1, &["needs 9", "KiB of free space"]);
    assert!(fs::read(site.path("data/baygate.db")).unwrap() == sample);
    fs::remove_file(site.path("data/other")).unwrap();
    assert_eq!(site.rows("events list").await.len(), 3);
}

#[tokio::test]
#[ignore = "needs the right to mount"]
async fn while_postgresqls_disk_is_full_nothing_calls_ebay_and_status_names_the_database() {
    let postgres = Postgres::running(&[]).await;
    let volume = Volume::at(postgres.dir.path().join("volume")).await;
    tool(Command::new("chown").arg("--reference").arg(postgres.dir.path()).arg(&volume.0)).await;
    postgres
        .sql(&format!("CREATE TABLESPACE small OWNER baygate LOCATION '{}'", volume.0.display()))
        .await;
    postgres.sql("ALTER ROLE baygate SET default_tablespace = small").await;
    let mut site = Site::new().allow_calls();
    let shop = site.store_in(postgres.url()).set("reconcile.every", "10s").webhook("shop").await;
    let site = site.serving_orders().await;
    site.ebay.world().hanging.push("/order/".to_owned());
    let orders = site.ship_many(300).await;

    volume.fill();
    let acknowledged = send_sales(&site, 1000).await;
    site.ebay.world().hanging.clear();
    // The tries that were under way end, and then all is quiet.
    let (before, mut last) = (site.fulfillment_calls(), 0);
    until("the calls to stop", async || {
        tokio::time::sleep(std::time::Duration::from_secs(12)).await;
        std::mem::replace(&mut last, site.fulfillment_calls()) == last
    })
    .await;
    assert!(last - before <= 3 * 32, "{}", last - before);
    let status = site.status().await;
    assert_says(
        &status["attention"].to_string(),
        &["The store cannot be written", "PostgreSQL", "make room on the server's disk"],
    );
    assert_eq!(status["destinations"][0]["state"], "up", "{status}");

    fs::remove_file(volume.0.join("other")).unwrap();
    site.until_status("shipments_pending", 0).await;
    assert!(orders.iter().all(|&order| site.parcels(order).len() == 1));
    shop.until_taken(&acknowledged).await;
    site.until_status("failed_jobs", json!({})).await;
}

#[tokio::test]
async fn files_that_are_removed_under_a_gateway_give_503() {
    for name in ["baygate.db-wal", "baygate.db-shm", "baygate.db"] {
        let mut site = Site::serving().await;
        let before = site.notify(SALE).await;
        fs::remove_file(site.path("data").join(name)).unwrap();
        assert_eq!(site.post(&site.sign(&draft(SALE))).await, "503 store_unavailable");
        assert_eq!(readiness(&site).await.0, 503);
        site.until_logged("removed or replaced").await;
        site.kill().await;
        if name != "baygate.db" {
            assert_eq!(column(&site.rows("events list").await, "/id"), [before]);
        }
    }
}

#[tokio::test]
async fn nothing_unverified_costs_a_verified_event() {
    let mut site = Site::new();
    site.set("store.max_size", SIZE).start().await;
    site.ebay.world().down = true;
    assert_eq!(send_sales(&site, 60).await.len(), 60);
    let (forger, padding) = (site.ebay.signer.forger(), "x".repeat(200_000));
    let junk = [
        draft("ITEM_AVAILABILITY").with("110588541086", &padding),
        draft(SALE).with("Enamel mug", &padding),
    ];
    let mut answers = Vec::new();
    for draft in junk.iter().cycle().take(120) {
        answers.push(site.post(&forger.sign(draft)).await);
    }
    assert!(
        ["202 held", "503 key_unavailable", "403 soap_signature_wrong"]
            .iter()
            .all(|it| answers.contains(&(*it).to_owned()))
    );
    site.until_status("backlog", 0).await;
    // As many as fit into an empty store.
    assert_eq!(send_sales(&site, 110).await.len(), 110);
    assert_eq!(column(&site.rows("events list -n 0").await, "/content"), ["whole"; 170]);

    site.ebay.world().down = false;
    site.until_status("held", 0).await;
    assert_eq!(site.status().await["expired_early"], 0);
}
