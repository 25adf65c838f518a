use std::{
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use tokio::sync::OnceCell;

use super::{Daemon, Value, free_port, make_certificates, tool, until};

/// The folder of all nodes, and their own port mapper.
struct Home {
    dir: PathBuf,
    epmd_port: u16,
    _epmd: Daemon,
}

static HOME: LazyLock<Home> = LazyLock::new(|| {
    super::need("broker");
    let (dir, epmd_port) =
        (tempfile::Builder::new().prefix("baygate-rabbit-").tempdir().unwrap().keep(), free_port());
    make_certificates(&dir);
    let mut epmd = Daemon::command("epmd");
    epmd.args(["-address", "127.0.0.1", "-port", &epmd_port.to_string()]).env("SCRATCH", &dir);
    Home { _epmd: Daemon::start(&mut epmd, &dir.join("epmd.log")), dir, epmd_port }
});

/// A private RabbitMQ node.
pub struct Rabbit {
    pub name: String,
    pub port: u16,
    pub tls_port: u16,
    pub management_port: u16,
    dist_port: u16,
    dir: PathBuf,
    daemon: Option<Daemon>,
}

/// Debian's wrappers in /usr/sbin would switch to the system's user and folders. `RABBITMQ_BIN` names
/// the folder of another installation's programs.
fn program(name: &str) -> PathBuf {
    let folder = std::env::var("RABBITMQ_BIN").unwrap_or("/usr/lib/rabbitmq/bin".to_owned());
    Some(Path::new(&folder).join(name)).filter(|it| it.exists()).unwrap_or(name.into())
}

impl Rabbit {
    /// One node for all tests that do it no harm. It has TLS and the management API, and takes
    /// messages of up to 256 KiB.
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<Rabbit> = OnceCell::const_new();
        let start =
            async || {
                let mut it = Self::stopped();
                let (home, tls, management) = (HOME.dir.display(), it.tls_port, it.management_port);
                it.configure("[rabbitmq_management].", &format!(
                "listeners.ssl.1 = 127.0.0.1:{tls}\nssl_options.certfile = {home}/chain.pem\n\
                 ssl_options.keyfile = {home}/key.pem\nmax_message_size = 262144\n\
                 management.tcp.ip = 127.0.0.1\nmanagement.tcp.port = {management}\n"
            ));
                it.start().await;
                until("the management API", async || super::listens(management).await).await;
                it
            };
        SHARED.get_or_init(start).await
    }

    pub fn stopped() -> Self {
        let [port, tls_port, management_port, dist_port] = [(); 4].map(|()| free_port());
        let (name, dir) = (format!("n{port}@localhost"), HOME.dir.join(port.to_string()));
        fs::create_dir(&dir).unwrap();
        let it = Self { name, port, tls_port, management_port, dist_port, dir, daemon: None };
        it.configure("[].", "");
        it
    }

    pub fn configure(&self, plugins: &str, more: &str) {
        let port = self.port;
        let settings = format!(
            "listeners.tcp.1 = 127.0.0.1:{port}\ndistribution.listener.interface = 127.0.0.1\n{more}"
        );
        fs::write(self.dir.join("rabbitmq.conf"), settings).unwrap();
        fs::write(self.dir.join("plugins"), plugins).unwrap();
    }

    fn environment(&self) -> Vec<(&'static str, String)> {
        let inside = |name: &str| self.dir.join(name).display().to_string();
        // Without busy waiting, since several nodes share a small machine.
        let erlang = "-setcookie test -kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdcpu none +sbwtdio none";
        vec![
            ("HOME", inside("")),
            ("ERL_EPMD_PORT", HOME.epmd_port.to_string()),
            ("ERL_EPMD_ADDRESS", "127.0.0.1".to_owned()),
            ("RABBITMQ_NODENAME", self.name.clone()),
            ("RABBITMQ_DIST_PORT", self.dist_port.to_string()),
            ("RABBITMQ_CONF_ENV_FILE", inside("none")),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", inside("none.config")),
            ("RABBITMQ_CONFIG_FILE", inside("rabbitmq.conf")),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", inside("plugins")),
            ("RABBITMQ_MNESIA_BASE", inside("data")),
            ("RABBITMQ_LOG_BASE", inside("log")),
            // The start script then becomes the node, so a kill reaches it.
            ("RABBITMQ_ALLOW_INPUT", "1".to_owned()),
            ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", format!("-noinput {erlang}")),
            ("RABBITMQ_CTL_ERL_ARGS", erlang.to_owned()),
        ]
    }

    pub async fn start(&mut self) {
        let (mut command, log) =
            (Daemon::command(program("rabbitmq-server")), self.dir.join("out.log"));
        self.daemon =
            Some(Daemon::start(command.envs(self.environment()).current_dir(&self.dir), &log));
        until("RabbitMQ", async || {
            let said = fs::read_to_string(&log).unwrap();
            assert!(
                !said.contains("BOOT FAILED") && !said.contains("not found"),
                "{said}; run scripts/test"
            );
            super::listens(self.port).await
        })
        .await;
    }

    /// As by `kill -9`.
    pub fn kill(&mut self) {
        self.daemon = None;
    }

    pub fn url(&self) -> String {
        format!("amqp://guest:guest@127.0.0.1:{}/%2f", self.port)
    }

    pub fn authority(&self) -> PathBuf {
        HOME.dir.join("root.pem")
    }

    pub async fn ctl(&self, arguments: &str) -> String {
        let mut command = tokio::process::Command::new(program("rabbitmqctl"));
        tool(
            command
                .envs(self.environment())
                .args(["-q", "--erlang-cookie", "test"])
                .args(arguments.split(' ')),
        )
        .await
    }

    pub async fn put(&self, path: &str, body: Value) {
        let request =
            super::client().put(format!("http://127.0.0.1:{}/api/{path}", self.management_port));
        request
            .basic_auth("guest", Some("guest"))
            .json(&body)
            .send()
            .await
            .unwrap()
            .error_for_status()
            .unwrap();
    }
}
