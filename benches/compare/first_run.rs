//! The README's first command, in a clean checkout of the last release and of this version.

use std::time::Instant;

use tokio::process::Command;

use crate::{harness::*, table};

pub async fn compare() {
    table(&["version", "command", "from a clean checkout, s"]);
    for (commit, arguments) in [("a6614e5", "run -- demo"), ("HEAD", "run -- demo")] {
        let dir = tempfile::tempdir_in("/var/tmp").unwrap();
        let unpack = format!("git archive {commit} | tar -x -C \"$0\" && cd \"$0\" && cargo fetch");
        tool(Command::new("sh").args(["-c", &unpack]).arg(dir.path()).current_dir(repository("")))
            .await;
        let (mut cargo, start) = (Command::new("cargo"), Instant::now());
        // cargo has passed this checkout's settings on to the benchmark.
        cargo.env_remove("LIBSQLITE3_FLAGS").args(arguments.split(' ')).current_dir(&dir);
        assert!(cargo.output().await.unwrap().status.success());
        println!("| {commit} | `cargo {arguments}` | {} |", start.elapsed().as_secs());
    }
}
