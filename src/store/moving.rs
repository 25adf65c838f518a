//! Moving a store from its folder into PostgreSQL.

use super::{
    Access, Db, Error, Result, Store,
    engine::Engine,
    postgres::{self, Postgres},
};
use crate::config::Database;

/// In `meta_texts`. In the old store it says where that has gone, and nothing opens it any more.
pub(super) const MOVED: &str = "moved to";
/// In the new store, the id of the old one.
const COPIED: &str = "copied from";

impl Store {
    /// Copies all in one transaction, and returns the number of rows. `None` if that was done before.
    ///
    /// The old store is marked just before the new one commits. So at no time can both be served, and
    /// whenever this is interrupted, it can be run again.
    pub async fn move_to(
        &self,
        database: Database,
        progress: impl Fn(u64, u64) + Send + 'static,
    ) -> Result<Option<u64>> {
        self.encrypt_tokens().await?;
        let (id, context) = (self.gateway_id().await?, self.0.context.clone());
        self.with_engine(move |source| {
            let mut rows = None;
            Postgres::open(&database, Access::Create)?.write(&mut |new| {
                let new = Db::new(new, &context);
                let is_copied = new.meta_text(COPIED)?.as_ref() == Some(&id);
                let copied = source.write(&mut |old| {
                    let old = Db::new(old, &context);
                    let place = database.place();
                    match old.meta_text(MOVED)? {
                        Some(_) if is_copied => return Ok(()),
                        Some(other) if other != place => return Err(Error::Moved(other)),
                        _ => {}
                    }
                    rows = Some(postgres::copy::fill(&*new, &*old, &progress)?);
                    old.set_meta_text(MOVED, &place)
                });
                copied.and_then(|_| new.set_meta_text(COPIED, &id))
            })?;
            Ok(rows)
        })
        .await
    }
}
