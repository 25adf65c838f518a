use std::fs::File;

use tokio::process::{Child, Command};

use super::{
    API_TOKEN, Receiver, Site, Value, WEBHOOK_SECRETS, free_port, json, json_lines, until,
};

impl Site {
    /// Runs `baygate dev` with ports of its own, since the usual ones would be the same for all tests.
    pub async fn start_dev(&mut self, flags: &str) -> Value {
        std::fs::create_dir(self.path(".baygate-dev")).unwrap();
        let ports = [self.port, self.admin_port, free_port()];
        let state = json!({"ports": ports, "secret": "s".repeat(40), "api_token": API_TOKEN, "webhook_secret": WEBHOOK_SECRETS[0]});
        self.write(".baygate-dev/state.json", state.to_string());
        self.start_dev_as_is(flags).await
    }

    /// Runs `baygate dev` with no variables, and returns what it prints first.
    pub async fn start_dev_as_is(&mut self, flags: &str) -> Value {
        self.environment.clear();
        let [out, err] = ["feed", "log"].map(|name| File::create(self.path(name)).unwrap());
        let mut command = self.command(&[], &format!("dev --json {flags}"));
        self.gateway = Some(command.stdout(out).stderr(err).spawn().unwrap());
        until("the secrets", async || self.read("feed").contains('\n')).await;
        json_lines(&self.read("feed")).remove(0)
    }

    pub async fn dev_with_receiver() -> (Self, Receiver) {
        let (mut site, mut shop) = (Self::bare(), Receiver::stopped());
        shop.start().await;
        site.start_dev(&format!("--webhook http://127.0.0.1:{}/", shop.port)).await;
        (site, shop)
    }

    /// Runs a program of the user's beside `dev`. What it prints goes to the file `handled`.
    pub fn spawn_receiver(&self, command: &mut Command) -> Child {
        let out = File::create(self.path("handled")).unwrap();
        command
            .stdout(out.try_clone().unwrap())
            .stderr(File::create(self.path("log")).unwrap())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    }

    /// The event that `simulate order` gives with these arguments.
    pub async fn simulate_order(&self, arguments: &str) -> Value {
        self.rows(&format!("simulate order {arguments} --wait")).await.remove(0)["event"].take()
    }

    /// The order in that event, whose type must end in `step`.
    pub async fn act(&self, arguments: &str, step: &str) -> Value {
        let mut event = self.simulate_order(arguments).await;
        assert_eq!(event["type"], format!("ebay.order.{step}"), "{arguments}");
        event["data"]["order"].take()
    }
}
