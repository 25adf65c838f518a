use std::time::Duration;

use base64::Engine;

use super::{Daemon, Value, client, free_port, json, listens, text, until};

/// WebDriver's code for the Enter key.
pub const ENTER: char = '\u{e007}';

/// Headless Chromium, through WebDriver. It can resolve no name.
pub struct Browser {
    session: String,
    _driver: Daemon,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let (port, profile) = (free_port(), tempfile::tempdir().unwrap());
        let mut command = Daemon::command("chromedriver");
        let driver = Daemon::start(
            command.arg(format!("--port={port}")).env("TMPDIR", profile.path()),
            &profile.path().join("log"),
        );
        until("chromedriver; run scripts/test", async || listens(port).await).await;
        let mut it = Self {
            session: format!("http://127.0.0.1:{port}/session"),
            _driver: driver,
            _profile: profile,
        };
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--hide-scrollbars",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let session = it
            .call(
                "",
                json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}}),
            )
            .await;
        it.session = format!("{}/{}", it.session, text(&session["sessionId"]));
        it
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        let request =
            client().post(format!("{}{path}", self.session)).timeout(Duration::from_secs(90));
        let answer = request.json(&body).send().await.unwrap();
        let (status, mut body) = (answer.status(), answer.json::<Value>().await.unwrap());
        assert!(status.is_success(), "{path}: {body}");
        body["value"].take()
    }

    pub async fn open(&self, url: &str) {
        self.call("/url", json!({"url": url})).await;
    }

    /// Types into an element. Enter follows a link or presses a button.
    pub async fn keys(&self, selector: &str, keys: impl ToString) {
        let found =
            self.call("/element", json!({"using": "css selector", "value": selector})).await;
        let id = found.as_object().unwrap().values().next().unwrap();
        self.call(&format!("/element/{}/value", text(id)), json!({"text": keys.to_string()})).await;
    }

    pub async fn eval(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
            .await
    }

    pub async fn until_shown(&self, part: &str) {
        until(part, async || {
            text(&self.eval("document.body?.innerText ?? ''").await).contains(part)
        })
        .await;
    }

    async fn devtools(&self, command: &str, params: Value) -> Value {
        self.call("/goog/cdp/execute", json!({"cmd": command, "params": params})).await
    }

    pub async fn emulate(&self, width: u32, scheme: &str) {
        let screen =
            json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        )
        .await;
    }

    pub async fn screenshot(&self) -> Vec<u8> {
        let shot = self.devtools("Page.captureScreenshot", json!({})).await;
        base64::prelude::BASE64_STANDARD.decode(text(&shot["data"])).unwrap()
    }
}
