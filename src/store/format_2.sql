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
-- A check also asks for the token's scopes and the user id, which format 1 did not keep.
UPDATE sellers SET check_at = 0;
ALTER TABLE sellers DROP COLUMN check_due;
-- When each feed last had a whole turn in polling, and why its last poll failed.
ALTER TABLE sellers ADD COLUMN orders_polled_at INTEGER;
ALTER TABLE sellers ADD COLUMN orders_error TEXT;
ALTER TABLE sellers ADD COLUMN listings_polled_at INTEGER;
ALTER TABLE sellers ADD COLUMN listings_error TEXT;
-- The token's scopes, separated by spaces. NULL where eBay has not said.
ALTER TABLE sellers ADD COLUMN scopes TEXT;
ALTER TABLE sellers ADD COLUMN token_expires_at INTEGER;
-- Since when whole orders apply to the seller. NULL where they do not.
ALTER TABLE sellers ADD COLUMN whole_orders_since INTEGER;

-- Each seller by the hashes of its identifiers. In `user_index` they lie among millions of events.
CREATE TABLE seller_keys (hash INTEGER, seller INTEGER, PRIMARY KEY (hash, seller)) STRICT, WITHOUT ROWID;
CREATE INDEX seller_keys_seller ON seller_keys (seller);
INSERT INTO seller_keys SELECT hash, seq FROM user_index WHERE seq IN (SELECT seq FROM sellers);
CREATE TRIGGER seller_out AFTER DELETE ON sellers BEGIN
    DELETE FROM seller_keys WHERE seller = old.seq;
END;

-- The orders that are to be fetched. `version` grows with each notification.
CREATE TABLE order_fetches (
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    order_id TEXT NOT NULL,
    seller INTEGER NOT NULL,
    caused_by BLOB,
    expectation TEXT NOT NULL,
    noted_at INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    version INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    -- Since when eBay has not known the order, or not shown what was expected.
    unknown_since INTEGER,
    is_unpaid INTEGER NOT NULL DEFAULT 0,
    error TEXT,
    UNIQUE (app, environment, order_id, seller)
) STRICT;
CREATE INDEX order_fetches_due ON order_fetches (attempts > 0, due_at);

-- What has been published of each order, by a hash of the app and the order's id.
CREATE TABLE orders (hash INTEGER PRIMARY KEY, state TEXT NOT NULL, at INTEGER NOT NULL) STRICT;

-- The calls to each of eBay's APIs on the day that ends at `resets_at`.
CREATE TABLE api_usage (
    app TEXT,
    api TEXT,
    resets_at INTEGER NOT NULL DEFAULT 0,
    used INTEGER NOT NULL DEFAULT 0,
    background INTEGER NOT NULL DEFAULT 0,
    retries INTEGER NOT NULL DEFAULT 0,
    -- What getRateLimits last said. NULL where the published limit applies.
    daily_limit INTEGER,
    PRIMARY KEY (app, api)
) STRICT, WITHOUT ROWID;

-- The background jobs of the running gateway whose last run failed.
CREATE TABLE failed_jobs (job TEXT PRIMARY KEY, error TEXT NOT NULL) STRICT, WITHOUT ROWID;
