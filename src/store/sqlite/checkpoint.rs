//! Moving the write-ahead log into the database. The bulk is copied beside the writer, which then
//! stops only for what has come meanwhile. SQLite's own checkpoint, in the writer, is the last resort.

use std::time::Duration;

use crate::store::{
    Progress, Result, Store,
    sqlite::{bodies::PAGE_SIZE, file},
};

/// How long emptying the log waits for readers, while it holds up intake.
const READER_TIMEOUT: Duration = Duration::from_millis(5);

impl Store {
    /// Lets the log start again from its beginning, if it has grown long.
    pub async fn checkpoint(&self) -> Result<()> {
        let sql = "PRAGMA wal_checkpoint(NOOP)";
        let pending = self
            .read(|db| db.row(sql, [], |row| Ok(row.get::<_, i64>(1)? - row.get::<_, i64>(2)?)));
        // A longer log makes for fewer writes, since a page that is in it twice is copied once.
        if pending.await? >= Some(self.0.space.max_log() / 2 / PAGE_SIZE as i64) {
            self.fold("PRAGMA wal_checkpoint(PASSIVE)").await?;
        }
        Ok(())
    }

    /// There is more to do while a reader keeps old pages alive.
    pub async fn empty_log(&self) -> Result<Progress> {
        self.fold("PRAGMA wal_checkpoint(TRUNCATE)").await
    }

    async fn fold(&self, last_step: &'static str) -> Result<Progress> {
        let _alone = self.0.checkpointing.lock().await;
        // The second pass takes what came during the first, and so leaves the writer far less.
        for _ in 0..2 {
            self.read(|db| db.value::<bool>("PRAGMA wal_checkpoint(PASSIVE)", [])).await?;
        }
        let finish = self.0.writer.between(move |connection| {
            connection.busy_timeout(READER_TIMEOUT)?;
            let is_busy = connection.query_row(last_step, [], |row| row.get::<_, bool>(0));
            connection.busy_handler(Some(file::wait_for_other_process))?;
            Ok(Progress::more_if(is_busy?))
        });
        finish.await
    }
}
