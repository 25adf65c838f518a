use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{Ran, Site, client, until};

impl Site {
    /// A running gateway with these sellers, whose polls reach up to the present.
    pub async fn with_sellers(names: &[&str]) -> Self {
        let mut site = Self::new();
        // Enough for a poll every second.
        site.ebay.world().limits.changed.insert("GetOrders", 10_000_000);
        site.set("reconcile.lag", "0s").start().await;
        for name in names {
            site.add_seller(name).await;
        }
        site
    }

    /// Plays the seller in a browser. `paste` is what then goes back to the command.
    pub async fn consent(&self, name: &str, paste: fn(&str) -> String) -> Ran {
        let mut child = self.command(&[], &format!("sellers add {name}")).spawn().unwrap();
        let mut url = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut url).await.unwrap();
        let answer = client().get(format!("{}&seller={name}", url.trim())).send().await.unwrap();
        let pasted = paste(answer.headers()["location"].to_str().unwrap());
        child.stdin.take().unwrap().write_all(format!("{pasted}\r\n").as_bytes()).await.unwrap();
        Ran::of(child).await
    }

    /// The name is also the username at eBay.
    pub async fn add_seller(&self, name: &str) {
        self.consent(name, str::to_owned).await.ends(0, &["Added"]);
    }

    /// Until the gateway has stored eBay's answer about the daily limits. It then does not ask for five minutes.
    pub async fn until_limits_are_read(&self) {
        let sql = "SELECT count(*) FROM meta WHERE name = 'limits default'";
        until("the limits", async || self.value(sql).await == "1").await;
    }

    /// Replaces the app's `subscriptions` table.
    pub fn subscribe_to(&self, lines: &str) {
        let settings = self.read("config.toml");
        let app = settings.split("[apps.default.subscriptions]").next().unwrap();
        let url = self.url("/ebay/notify");
        self.write("config.toml", format!("{app}[apps.default.subscriptions]\nalert_email = 'ops@example.com'\napplication_url = '{url}'\n{lines}"));
    }

    /// Runs `reconcile`, and returns how many events it published.
    pub async fn poll(&self, flags: &str) -> u64 {
        let rows = self.rows(&format!("reconcile {flags}")).await;
        rows.iter().map(|row| row["published"].as_u64().unwrap()).sum()
    }
}
