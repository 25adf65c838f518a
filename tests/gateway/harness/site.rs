use std::{
    collections::BTreeMap,
    fs::{self, File},
    path::PathBuf,
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use baygate::{
    event::Protocol,
    simulator::{Keyset, Signer, Simulator},
};
use tokio::{
    io::AsyncWriteExt,
    process::{Child, Command},
};

use super::{
    Draft, Notice, Queue, Rabbit, Value, draft, free_port, json_lines, text, tool, until,
    until_equal,
};

pub const APP_ID: &str = "Shop-SBX-app";
pub const DEV_ID: &str = "dev-5ecret";
pub const CERT_ID: &str = "SBX-cert-5ecret";
pub const URL_TOKEN: &str = "url-5ecret-0123456789";
pub const VERIFICATION_TOKEN: &str = "verification-5ecret-0123456789abcdef";
/// All the secrets above have this in them.
pub const SECRET: &str = "5ecret";

/// One installation in a folder of its own, with the eBay that it talks to.
pub struct Site {
    pub dir: tempfile::TempDir,
    pub ebay: Arc<Simulator>,
    pub port: u16,
    pub admin_port: u16,
    pub exchange: String,
    pub environment: BTreeMap<String, String>,
    pub gateway: Option<Child>,
    /// A benchmark may put a release in its place.
    pub binary: String,
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// It gives up when eBay would.
pub fn client() -> reqwest::Client {
    let builder = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .redirect(reqwest::redirect::Policy::none());
    builder.timeout(Duration::from_secs(3)).build().unwrap()
}

pub fn simulator() -> Simulator {
    let keyset = Keyset { app_id: APP_ID.into(), dev_id: DEV_ID.into(), cert_id: CERT_ID.into() };
    let ebay = Simulator::start(([127, 0, 0, 1], free_port()).into(), Signer::new(keyset)).unwrap();
    ebay.world().has_stubs = true;
    ebay
}

impl Site {
    /// With its ports set, and nothing else.
    pub fn bare() -> Self {
        super::failure::remember_panics();
        let (dir, port, admin_port) = (tempfile::tempdir().unwrap(), free_port(), free_port());
        let (ebay, exchange) = (simulator().into(), format!("ebay.{port}"));
        let mut it = Self {
            dir,
            ebay,
            port,
            admin_port,
            exchange,
            environment: BTreeMap::new(),
            gateway: None,
            binary: env!("CARGO_BIN_EXE_baygate").to_owned(),
        };
        it.set("server.listen", format!("127.0.0.1:{port}"))
            .set("admin.listen", format!("127.0.0.1:{admin_port}"));
        // `scripts/test` runs some tests a second time, with this set.
        if let Ok(url) = std::env::var("TEST_STORE_URL") {
            it.store_in(url).set("store.schema", format!("site_{}", fastrand::u64(..)));
        }
        it
    }

    /// With one app for both protocols, which publishes to stdout.
    pub fn new() -> Self {
        let it = Self::bare();
        let (api_url, exchange, base) = (&it.ebay.url, &it.exchange, it.url(""));
        it.write(
            "config.toml",
            format!(
                r#"[apps.default]
environment = "sandbox"
app_id = "{APP_ID}"
dev_id = "{DEV_ID}"
cert_id = "{CERT_ID}"
redirect_uri = "Shop-RuName"
api_url = "{api_url}"
exchange = "{exchange}"
platform.url_token = "{URL_TOKEN}"
commerce.endpoint = "{base}/ebay/marketplace/deletion"
commerce.verification_token = "{VERIFICATION_TOKEN}"
"#
            ),
        );
        it
    }

    pub async fn serving() -> Self {
        let mut it = Self::new();
        it.start().await;
        it
    }

    /// Names the shared broker, and binds a queue there.
    pub async fn queue(&mut self, pattern: &str) -> Queue {
        let rabbit = Rabbit::shared().await;
        Queue::bound(rabbit, &self.publish_to(rabbit.url()).exchange, pattern).await
    }

    pub fn publish_to(&mut self, urls: String) -> &mut Self {
        let erasures = format!("erasures.{}", self.exchange);
        self.set("amqp.urls", urls).set("amqp.erasure_exchange", erasures)
    }

    /// Overrides a setting. `app.` is short for `apps.default.`.
    pub fn set(&mut self, key: &str, value: impl ToString) -> &mut Self {
        let key =
            key.strip_prefix("app.").map_or(key.to_owned(), |rest| format!("apps.default.{rest}"));
        self.environment.insert(
            format!("BAYGATE_{}", key.to_uppercase().replace('.', "__")),
            value.to_string(),
        );
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// `wrapper` goes before the binary, and the arguments after it are split at spaces.
    pub fn command(&self, wrapper: &[&str], arguments: &str) -> Command {
        let mut words =
            wrapper.iter().copied().chain([&*self.binary]).chain(arguments.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(&self.dir)
            .env_clear()
            .envs(&self.environment)
            .kill_on_drop(true);
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub async fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Ran {
        let mut child = self.command(&[], arguments).spawn().unwrap();
        // A command may end without reading it.
        let _ = child.stdin.take().unwrap().write_all(input.as_ref()).await;
        Ran::of(child).await
    }

    pub async fn run(&self, arguments: &str) -> Ran {
        self.feed(arguments, "").await
    }

    /// What a command prints with `--json`. It must succeed.
    pub async fn rows(&self, arguments: &str) -> Vec<Value> {
        json_lines(&self.run(&format!("{arguments} --json")).await.ok())
    }

    pub async fn status(&self) -> Value {
        json_lines(&self.run("status --json").await.out).remove(0)
    }

    pub async fn until_status(&self, field: &str, value: impl Into<Value>) {
        let value = value.into();
        until_equal(field, &value, async || self.status().await[field].take()).await;
    }

    pub async fn until_logged(&self, part: &str) {
        until(part, async || self.read("log").contains(part)).await;
    }

    pub async fn start(&mut self) {
        self.start_in(&[]).await;
    }

    /// With a clock that is off by the offset in the file `clock`, such as `+30s`.
    pub async fn start_with_clock(&mut self, offset: &str) {
        self.write("clock", offset);
        let variables = self.clock_variables().map(|(name, value)| format!("{name}={value}"));
        self.start_in(&[&["env"], &variables.each_ref().map(String::as_str)[..]].concat()).await;
    }

    fn clock_variables(&self) -> [(String, String); 4] {
        super::need("faketime");
        let library =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        let file = self.path("clock").display().to_string();
        [
            ("LD_PRELOAD", &*library),
            ("FAKETIME_TIMESTAMP_FILE", &file),
            ("FAKETIME_NO_CACHE", "1"),
            ("DONT_FAKE_MONOTONIC", "1"),
        ]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
    }

    /// Lets a test use [`skip`](Self::skip).
    pub fn with_movable_clock(mut self) -> Self {
        if !self.is_on_postgres() {
            self.write("clock", "+0s");
            self.environment.extend(self.clock_variables());
        }
        self
    }

    /// Puts the clocks of eBay and of the store forward.
    pub async fn skip(&self, seconds: i64) {
        self.ebay.world().clock += chrono::TimeDelta::seconds(seconds);
        let offset = self.ebay.world().clock.num_seconds();
        if self.is_on_postgres() {
            let now = format!(
                "SELECT floor((extract(epoch FROM clock_timestamp()) + {offset}) * 1000)::BIGINT"
            );
            self.sql(&format!(
                "CREATE OR REPLACE FUNCTION now_ms() RETURNS BIGINT LANGUAGE sql AS '{now}'"
            ))
            .await;
        } else {
            self.write("clock.new", format!("+{offset}s"));
            fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
        }
    }

    pub async fn start_in(&mut self, wrapper: &[&str]) {
        let file = |name| File::options().create(true).append(true).open(self.path(name)).unwrap();
        let starts = self.read("log").matches("listening").count();
        let mut child = self
            .command(wrapper, "serve")
            .stdout(file("events"))
            .stderr(file("log"))
            .spawn()
            .unwrap();
        until("the gateway", async || {
            assert!(child.try_wait().unwrap().is_none(), "it has ended");
            self.read("log").matches("listening").count() > starts
        })
        .await;
        self.gateway = Some(child);
    }

    pub fn pid(&self) -> String {
        self.gateway.as_ref().unwrap().id().unwrap().to_string()
    }

    pub async fn signal(&self, name: &str) {
        signal(name, &self.pid()).await;
    }

    /// By SIGTERM, on which it must exit with 0.
    pub async fn stop(&mut self) {
        self.signal("TERM").await;
        assert_eq!(self.gateway.take().unwrap().wait().await.unwrap().code(), Some(0));
    }

    pub async fn kill(&mut self) {
        self.gateway.take().unwrap().kill().await.unwrap();
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.start().await;
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn admin(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.admin_port)
    }

    pub fn route(&self, protocol: Protocol) -> String {
        match protocol {
            Protocol::Commerce => self.url("/ebay/marketplace/deletion"),
            _ => self.url(&format!("/ebay/notify/{URL_TOKEN}")),
        }
    }

    pub fn sign(&self, draft: &Draft) -> Notice {
        self.ebay.signer.sign(draft)
    }

    pub async fn answer(&self, notice: &Notice, url: &str) -> (u16, Value) {
        let (status, body) = notice.post(&self.ebay.client, url).await.unwrap();
        (status, serde_json::from_str(&body).unwrap())
    }

    /// The status with the reason, or with what became of it: `403 url_token_wrong`, `200 stored`.
    pub async fn post_to(&self, notice: &Notice, url: &str) -> String {
        let (status, body) = self.answer(notice, url).await;
        format!("{status} {}", text(body.get("reason").unwrap_or(&body["status"])))
    }

    pub async fn post(&self, notice: &Notice) -> String {
        self.post_to(notice, &self.route(notice.protocol)).await
    }

    /// The id of the event. It must be stored.
    pub async fn send(&self, draft: &Draft) -> String {
        let (status, body) = self.answer(&self.sign(draft), &self.route(draft.protocol)).await;
        assert_eq!((status, &body["status"]), (200, &"stored".into()), "{body}");
        text(&body["id"]).to_owned()
    }

    pub async fn notify(&self, name: &str) -> String {
        self.send(&draft(name)).await
    }

    /// All that has come out on stdout, once nothing waits any more.
    pub async fn events(&self) -> Vec<Value> {
        self.until_status("backlog", 0).await;
        json_lines(&self.read("events"))
    }

    pub async fn metric(&self, series: &str) -> f64 {
        let all = client().get(self.admin("/metrics")).send().await.unwrap().text().await.unwrap();
        let value = all.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in {all}")).parse().unwrap()
    }

    /// Whether any file of the store has this text, in any letter case. Another process reads them,
    /// since closing a file would drop this one's SQLite locks.
    pub async fn store_has(&self, text: &str) -> bool {
        if let Some(dump) = self.dump().await {
            return dump.contains(&text.to_lowercase());
        }
        let status = Command::new("grep")
            .args(["-rqaiF", "--exclude=reserve", text, "data"])
            .current_dir(&self.dir)
            .status()
            .await;
        match status.unwrap().code() {
            Some(code @ (0 | 1)) => code == 0,
            other => panic!("grep ended with {other:?}"),
        }
    }

    pub fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("data/baygate.db")).unwrap()
    }
}

pub async fn signal(name: &str, pid: &str) {
    tool(Command::new("sh").args(["-c", &format!("kill -{name} {pid}")])).await;
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            super::failure::show_log("The gateway", &self.read("log"));
        } else if cfg!(debug_assertions) {
            // A kill can cut a line short.
            self.read("events")
                .lines()
                .flat_map(serde_json::from_str)
                .for_each(super::assert_strictly_valid);
        }
    }
}

impl Ran {
    pub async fn of(child: Child) -> Self {
        let ended = tokio::time::timeout(Duration::from_secs(300), child.wait_with_output());
        let output = ended.await.expect("the command does not end").unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Self { code: output.status.code().unwrap(), out, err }
    }

    /// Stdout. It must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    /// It must have ended so, said all this, and shown no secret.
    #[track_caller]
    pub fn ends(&self, code: i32, parts: &[&str]) {
        let said = format!("{}{}", self.out, self.err);
        assert_eq!(self.code, code, "{said}");
        assert!(!said.contains(SECRET), "{said}");
        super::assert_says(&said, parts);
    }
}
