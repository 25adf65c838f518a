ALTER TABLE facts RENAME TO dedup_keys;
ALTER TABLE unlearned RENAME TO pending_dedup_keys;
ALTER TABLE mentions RENAME TO user_index;
ALTER TABLE bodies RENAME COLUMN mentions TO users;
ALTER TABLE unmarked RENAME TO pending_tombstones;
ALTER TABLE unswept RENAME TO pending_sweeps;
ALTER TABLE unshared RENAME TO erasure_outbox;
ALTER TABLE bins RENAME TO unverified_totals;
ALTER TABLE tallies RENAME TO hourly_counts;

-- What a published confirmation lacked: 1 for the payment, 2 for the address. Format 1 did not
-- record that, so its lines count as complete.
ALTER TABLE dedup_keys ADD COLUMN missing INTEGER NOT NULL DEFAULT 0;
ALTER TABLE pending_dedup_keys ADD COLUMN missing INTEGER NOT NULL DEFAULT 0;

-- When eBay first rejected the token. NULL for an active seller.
ALTER TABLE sellers ADD COLUMN suspended_at INTEGER;
-- When the token is next checked with eBay, and how many checks in a row have failed.
ALTER TABLE sellers ADD COLUMN check_at INTEGER;
ALTER TABLE sellers ADD COLUMN failed_checks INTEGER NOT NULL DEFAULT 0;
UPDATE sellers SET check_at = 0 WHERE check_due;
ALTER TABLE sellers DROP COLUMN check_due;
-- When the seller last had a whole turn in a round of polling, and why the last poll failed.
ALTER TABLE sellers ADD COLUMN polled_at INTEGER;
ALTER TABLE sellers ADD COLUMN poll_error TEXT;

-- The background jobs of the running gateway whose last run failed.
CREATE TABLE failed_jobs (job TEXT PRIMARY KEY, error TEXT NOT NULL) STRICT, WITHOUT ROWID;
