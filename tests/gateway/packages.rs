//! The packages that `scripts/packages` builds.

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

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Runs `install` in a container that has Python and Node, and no compiler. That must give the command `baygate`.
async fn takes_a_sale_to_a_webhook(install: &str) {
    let (site, mut shop) = (Site::bare(), Receiver::stopped());
    shop.start().await;
    let script = format!(
        r#"for compiler in cc gcc clang cargo rustc; do if command -v $compiler; then exit 9; fi; done
        cd /tmp; start=$(date +%s%N)
        {install}
        echo "It is installed after $((($(date +%s%N) - start) / 1000000)) ms."
        test "$(baygate --version)" = 'baygate {VERSION}'
        baygate no-such-command 2>/dev/null || test $? = 2
        baygate dev --webhook http://127.0.0.1:{}/ >/dev/null & dev=$!
        baygate dev --env >/dev/null
        baygate simulate order new --wait
        kill -TERM $dev; wait $dev
        baygate status >status || grep 'gateway *stopped' status"#,
        shop.port
    );
    let mut podman = Command::new("podman");
    podman.env("CONTAINERS_STORAGE_CONF", packages().join("storage.conf")).current_dir(&site.dir);
    podman.args("--runtime runc --cgroup-manager cgroupfs run --pull never --rm --ulimit nofile=4096,nproc=4096 --network host --timeout 120".split(' '));
    podman.args([
        "-v",
        &format!("{}:/packages:ro", packages().display()),
        "localhost/scripting",
        "sh",
        "-ec",
        &script,
    ]);
    let said = tool(&mut podman).await;
    eprintln!("{install}\n{said}");
    assert_says(&said, &["stopped"]);
    assert!(shop.taken().iter().any(|post| post.event()["type"] == PAID));
}

#[tokio::test]
#[ignore = "needs the wheel"]
async fn the_wheel_needs_no_compiler() {
    takes_a_sale_to_a_webhook("python3 -m venv venv; . venv/bin/activate; pip install -q --no-index /packages/baygate-*.whl").await;
}

#[tokio::test]
#[ignore = "needs the npm packages"]
async fn the_npm_packages_need_no_compiler_and_pass_on_signals_and_the_exit_status() {
    let install = "npm install --offline --no-audit /packages/baygate-*.tgz; PATH=$PWD/node_modules/.bin:$PATH";
    takes_a_sale_to_a_webhook(install).await;
}

#[tokio::test]
#[ignore = "needs the tarball"]
async fn the_tarball_needs_nothing() {
    takes_a_sale_to_a_webhook(
        "tar -xzf /packages/baygate-*.tar.gz --strip-components 1; PATH=$PWD:$PATH",
    )
    .await;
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
