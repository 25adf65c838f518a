use std::{
    fs::File,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::Mutex,
};

/// A program that is killed, with its children, when this is dropped or the tests' process dies.
pub struct Daemon(Child);

impl Daemon {
    /// A shell stands by, and acts when its stdin closes. It also removes `$SCRATCH`, if that is set.
    pub fn command(program: impl AsRef<std::ffi::OsStr>) -> Command {
        let script = r#""$@" & read -r _; kill -9 $!; wait; [ -z "$SCRATCH" ] || rm -rf "$SCRATCH"; kill -9 0"#;
        let mut command = Command::new("sh");
        command.args(["-c", script, "sh"]).arg(program).env_remove("SCRATCH").process_group(0);
        command
    }

    pub fn start(command: &mut Command, log: &Path) -> Self {
        let log = File::options().create(true).append(true).open(log).unwrap();
        Self(
            command
                .stdin(Stdio::piped())
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // This closes its stdin first.
        let _ = self.0.wait();
    }
}

/// Under `scripts/test NAME`, installs this by `scripts/need`. A whole run has installed everything first.
pub fn need(name: &'static str) {
    static INSTALLED: Mutex<Vec<&str>> = Mutex::new(Vec::new());
    let mut installed = INSTALLED.lock().unwrap();
    if std::env::var_os("INSTALL_NEEDS").is_some() && !installed.contains(&name) {
        assert!(
            Command::new(super::repository("scripts/need")).arg(name).status().unwrap().success()
        );
        installed.push(name);
    }
}

/// Runs a tool to its end, and returns what it printed.
pub async fn tool(command: &mut tokio::process::Command) -> String {
    let output = command
        .output()
        .await
        .unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?}: {printed}");
    printed
}
