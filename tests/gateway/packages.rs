//! The container image and the Debian package, which `scripts/packages` builds.

use std::{fs, path::PathBuf};

use tokio::process::Command;

use crate::harness::*;

fn packages() -> PathBuf {
    std::env::var_os("PACKAGES").expect("run scripts/packages").into()
}

async fn with_queue() -> (Site, Queue) {
    let mut site = Site::new();
    site.set("admin.api_token", API_TOKEN).set("app.orders.enabled", true);
    let queue = site.queue(PAID).await;
    (site, queue)
}

async fn a_sale_is_published(site: &Site, queue: &mut Queue) {
    until("the gateway", async || listens(site.admin_port).await).await;
    assert!(site.put_seller("shop", "a_seller").await.0 < 300);
    let order = site.sell(|_, _| ()).await;
    // After a kill, an earlier event may come again.
    while queue.event().await["subject"] != order_id(order) {}
}

#[tokio::test]
#[ignore = "needs the image"]
async fn the_image_publishes_a_sale_as_its_own_user() {
    let (mut site, mut queue) = with_queue().await;
    let storage = packages().join("storage.conf").display().to_string();
    site.environment.insert("CONTAINERS_STORAGE_CONF".into(), storage);
    let run = "exec podman --runtime runc --cgroup-manager cgroupfs run --pull never --rm \
               --ulimit nofile=4096,nproc=4096 \
               --network host --read-only --cap-drop all --pidfile pid --env 'BAYGATE_*' \
               -v $PWD/config.toml:/etc/baygate/config.toml:ro localhost/baygate";
    site.start_in(&["sh", "-c", run]).await;
    a_sale_is_published(&site, &mut queue).await;
    let status = fs::read_to_string(format!("/proc/{}/status", site.read("pid"))).unwrap();
    assert!(status.contains("Uid:\t10001\t10001"), "{status}");
    site.stop().await;
}

#[tokio::test]
#[ignore = "needs the package"]
async fn the_unit_publishes_a_sale_under_systemd_and_comes_back_after_a_kill() {
    let (site, mut queue) = with_queue().await;
    let mut nspawn = Command::new("systemd-nspawn");
    nspawn.args(["--ephemeral", "--register=no", "--keep-unit", "--console=pipe", "--bind-ro"]);
    nspawn
        .arg(format!("{}:/mnt", site.path("").display()))
        .arg("-D")
        .arg(packages().join("machine"));
    // apt's timers are not to run.
    nspawn.args(["--boot", "systemd.mask=timers.target"]).stdin(std::process::Stdio::null());
    let mut machine = nspawn.kill_on_drop(true).spawn().unwrap();
    let children = format!("/proc/{0}/task/{0}/children", machine.id().unwrap());
    let systemd = || {
        let pids = fs::read_to_string(&children).unwrap();
        let is_up = |pid: &&str| {
            fs::exists(format!("/proc/{pid}/root/run/systemd/private")).unwrap_or(false)
        };
        pids.split_whitespace().find(is_up).map(str::to_owned)
    };
    until("systemd", async || systemd().is_some()).await;
    let systemd = systemd().unwrap();
    let inside = async |script: &str| {
        tool(Command::new("nsenter").args(["-a", "-t", &systemd, "sh", "-ec", script]))
            .await
            .trim()
            .to_owned()
    };

    site.write(
        ".env",
        site.environment
            .iter()
            .map(|(name, value)| format!("{name}={value}\n"))
            .collect::<String>(),
    );
    inside(
        "dpkg -i /root/baygate.deb; cd /etc/baygate; cat /mnt/config.toml >>config.toml
         install -o baygate -m 600 /mnt/.env .; systemctl enable --now baygate",
    )
    .await;
    a_sale_is_published(&site, &mut queue).await;
    let owners =
        "stat -c %U /proc/$(systemctl show -P MainPID baygate) /var/lib/baygate/baygate.db";
    assert_eq!(inside(owners).await, "baygate\nbaygate");

    inside("systemctl kill -s KILL baygate").await;
    until("a restart", async || inside("systemctl show -P NRestarts baygate").await == "1").await;
    a_sale_is_published(&site, &mut queue).await;
    let removal = "dpkg -r baygate >/dev/null 2>&1; test -f /var/lib/baygate/baygate.db";
    inside(removal).await;
    assert!(!listens(site.port).await);
    signal("TERM", &machine.id().unwrap().to_string()).await;
    assert!(machine.wait().await.unwrap().success());
}
