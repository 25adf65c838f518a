//! The index of the events by their ids. Ids are hashes, so it has two generations for the same
//! reason as `user_index`.

use uuid::Uuid;

use super::{
    statements::Session,
    user_index::{SLICES, TURN},
};
use crate::store::{
    Query, Result,
    engine::EventIds,
    params,
    sql::{Pending, Statements},
};

impl EventIds for Session<'_> {
    fn seqs_of(&self, ids: &[Uuid]) -> Result<Pending<(Uuid, i64)>> {
        let sql = "SELECT seq FROM event_ids WHERE old = 0 AND id = $1
                   UNION ALL SELECT seq FROM event_ids WHERE old = 1 AND id = $1";
        let mut known = Vec::new();
        for &id in ids {
            known.extend(self.value::<i64>(sql, params![id])?.map(|seq| (id, seq)));
        }
        Ok(known.into())
    }

    fn index_id(&self, seq: i64, id: Uuid) -> Result<()> {
        self.run("INSERT INTO event_ids (old, id, seq) VALUES (0, $1, $2)", params![id, seq])?;
        if seq % TURN == 0 {
            let width = u128::MAX / SLICES as u128;
            let first = (seq / TURN % SLICES) as u128 * (width + 1);
            let sql = "UPDATE OR FAIL event_ids SET old = 1 WHERE old = 0 AND id BETWEEN $1 AND $2";
            self.run(sql, params![Uuid::from_u128(first), Uuid::from_u128(first + width)])?;
        }
        Ok(())
    }

    fn unindex_id(&self, seq: i64) -> Result<()> {
        let sql = "DELETE FROM event_ids WHERE old IN (0, 1) AND id = (SELECT id FROM events WHERE seq = $1)";
        self.run(sql, params![seq]).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sqlite::Sqlite;

    #[test]
    fn ids_grow_old_and_are_found_at_any_age() {
        let (_dir, test) = Sqlite::try_out(|db| {
            let mut random = fastrand::Rng::with_seed(7);
            let ids =
                Vec::from_iter((1..=49_152).map(|seq| (seq, Uuid::from_u128(random.u128(..)))));
            ids.iter().try_for_each(|&(seq, id)| db.index_id(seq, id))?;
            for (seq, id) in ids {
                assert_eq!(db.wait(db.seqs_of(&[id])?)?, [(id, seq)]);
            }
            db.value("SELECT count(*) FROM event_ids WHERE old = 0", params![])
        });
        // A slice had its turn half a round ago, on average.
        assert!(matches!(test, Some(16_000..17_000_u32)));
    }
}
