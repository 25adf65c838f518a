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
        super::need("browser");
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
        self.type_into(json!({"using": "css selector", "value": selector}), keys).await;
    }

    /// Presses Enter on the first link or button whose text begins with `label`, and waits for the next page.
    pub async fn press(&self, label: &str) {
        let path = format!(
            "//main//*[self::a or self::button][starts-with(normalize-space(), '{label}')]"
        );
        self.leave(self.type_into(json!({"using": "xpath", "value": path}), ENTER)).await;
    }

    /// Types into a field, presses Enter, and waits for the next page.
    pub async fn submit(&self, selector: &str, text: &str) {
        self.eval(&format!("document.querySelector('{selector}').value = ''")).await;
        self.leave(self.keys(selector, format!("{text}{ENTER}"))).await;
    }

    async fn leave(&self, action: impl Future<Output = ()>) {
        self.eval("document.isOld = true").await;
        action.await;
        until("the next page", async || {
            self.eval("!document.isOld && document.readyState == 'complete'").await == true
        })
        .await;
    }

    /// What the first such element shows, with single spaces. Nothing if there is none.
    pub async fn text_of(&self, selector: &str) -> String {
        let shown =
            self.eval(&format!("document.querySelector('{selector}')?.innerText ?? ''")).await;
        Vec::from_iter(text(&shown).split_whitespace()).join(" ")
    }

    pub async fn reload_until(&self, url: &str, part: &str) {
        until(part, async || {
            self.open(url).await;
            self.text_of("body").await.contains(part)
        })
        .await;
    }

    async fn type_into(&self, locator: Value, keys: impl ToString) {
        let found = self.call("/element", locator).await;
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

    async fn emulate(&self, width: u32, scheme: &str) {
        let screen =
            json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        )
        .await;
    }

    /// The open page must fit a desktop and a phone, and follow the colour scheme. On the phone, no cell of a
    /// table but the first two and a state may lose its heading. With `SCREENSHOTS=<folder>` this saves what it sees.
    pub async fn check_looks(&self, name: &str) {
        let mut colours = Vec::new();
        for (width, scheme) in [(375, "dark"), (375, "light"), (1200, "dark"), (1200, "light")] {
            self.emulate(width, scheme).await;
            assert_eq!(self.eval("document.documentElement.scrollWidth").await, width, "{name}");
            colours.push(self.eval("getComputedStyle(document.body).color").await);
            let bare = "[...document.querySelectorAll('td')].filter(it => it.cellIndex > 1 && it.innerText && !it.querySelector('.tag, form')
                && !getComputedStyle(it, '::before').content.includes(it.closest('table').rows[0].cells[it.cellIndex].textContent)).map(it => it.innerText)";
            assert!(
                width > 375 || self.eval(bare).await == json!([]),
                "{name}: {}",
                self.eval(bare).await
            );
            if let Ok(dir) = std::env::var("SCREENSHOTS") {
                let height = self.eval("document.documentElement.scrollHeight").await;
                let clip = json!({"x": 0, "y": 0, "width": width, "height": height, "scale": 1});
                let shot = self
                    .devtools(
                        "Page.captureScreenshot",
                        json!({"clip": clip, "captureBeyondViewport": true}),
                    )
                    .await;
                let png = base64::prelude::BASE64_STANDARD.decode(text(&shot["data"])).unwrap();
                std::fs::write(format!("{dir}/{name}-{width}-{scheme}.png"), png).unwrap();
            }
        }
        assert_ne!(colours[0], colours[1], "{name}");
    }
}
