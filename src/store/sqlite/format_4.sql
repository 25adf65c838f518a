DROP TRIGGER seller_out;

-- One queue for fetches, shipments and the jobs of sellers.
CREATE TABLE tasks (
    id INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    seller INTEGER NOT NULL,
    key TEXT NOT NULL,
    subject TEXT,
    -- From 1, the highest, to 4.
    priority INTEGER NOT NULL,
    -- It changes when the task is merged or replaced.
    version INTEGER NOT NULL,
    caused_by BLOB,
    data TEXT,
    -- The `seq` of its personal part.
    body INTEGER,
    -- 'pending', 'done' or 'failed'.
    state TEXT NOT NULL DEFAULT 'pending',
    added_at INTEGER NOT NULL,
    tried_at INTEGER,
    -- NULL once it has ended.
    due_at INTEGER,
    attempts INTEGER NOT NULL DEFAULT 0,
    -- Up to this time, eBay may have taken a write and not show it.
    unsure_until INTEGER,
    reason TEXT,
    reason_since INTEGER,
    error TEXT,
    -- These two are about its last try.
    has_failed INTEGER NOT NULL DEFAULT 0,
    is_over_limit INTEGER NOT NULL DEFAULT 0,
    UNIQUE (seller, kind, key)
) STRICT;
INSERT INTO tasks (kind, app, environment, seller, key, subject, priority, version, caused_by, data, added_at, tried_at,
        due_at, attempts, reason, reason_since, error, has_failed)
    SELECT 'fetch', app, environment, seller, order_id, order_id, CASE WHEN is_unpaid THEN 4 ELSE 2 END,
        version, caused_by, nullif(expectation, 'nothing'), noted_at, tried_at, due_at, attempts,
        CASE WHEN unknown_since IS NOT NULL THEN 'unknown' WHEN is_unpaid THEN 'unpaid' END, unknown_since, error, error IS NOT NULL
    FROM order_fetches ORDER BY rowid;
INSERT INTO tasks (kind, app, environment, seller, key, subject, priority, version, body, state, added_at, tried_at, due_at,
        attempts, unsure_until, reason, error, has_failed)
    SELECT 'shipment', app, environment, seller, lower(hex(id)), order_id, 3, 0, seq, CASE state WHEN 'sent' THEN 'done' ELSE state END,
        submitted_at, tried_at, CASE state WHEN 'pending' THEN due_at END, attempts, unsure_until, reason, error, state = 'pending' AND error IS NOT NULL
    FROM shipments ORDER BY seq;
-- A fetch publishes each parcel that eBay has taken and does not show yet.
INSERT INTO tasks (kind, app, environment, seller, key, subject, priority, version, data, added_at, due_at)
    SELECT 'fetch', app, environment, seller, order_id, order_id, 2, 0, 'shipped', due_at, due_at FROM shipments
    WHERE state = 'sent' AND due_at IS NOT NULL AND seller IN (SELECT seq FROM sellers WHERE whole_orders_since IS NOT NULL)
    ON CONFLICT DO NOTHING;
INSERT INTO tasks (kind, app, environment, seller, key, priority, version, added_at, due_at, attempts, error)
    SELECT task, app, environment, seller, '', 4, version, CASE set_at WHEN 0 THEN added_at ELSE set_at END, due_at, failures, error
    FROM seller_jobs JOIN sellers ON seq = seller;
DROP TABLE order_fetches;
DROP TABLE shipments;
DROP TABLE seller_jobs;
CREATE INDEX tasks_due ON tasks (kind, due_at, seller, has_failed) WHERE due_at IS NOT NULL;
CREATE INDEX tasks_of_seller ON tasks (kind, seller, has_failed, priority, attempts, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX tasks_by_subject ON tasks (subject, kind, seller) WHERE subject IS NOT NULL;
CREATE INDEX tasks_by_body ON tasks (body) WHERE body IS NOT NULL;
CREATE INDEX stock_entries ON tasks (seller, id) WHERE kind = 'stock';
CREATE INDEX tasks_ended ON tasks (state, tried_at) WHERE due_at IS NULL;

-- How far each feed of a seller has been polled.
CREATE TABLE cursors (seller INTEGER, feed TEXT, read_until INTEGER NOT NULL, polled_at INTEGER, error TEXT,
    PRIMARY KEY (seller, feed)) STRICT, WITHOUT ROWID;
INSERT INTO cursors (seller, feed, read_until, polled_at, error)
    SELECT seq, 'orders', orders_until, orders_polled_at, orders_error FROM sellers
    UNION ALL SELECT seq, 'listings', listings_until, listings_polled_at, listings_error FROM sellers;
ALTER TABLE sellers DROP COLUMN orders_until;
ALTER TABLE sellers DROP COLUMN orders_polled_at;
ALTER TABLE sellers DROP COLUMN orders_error;
ALTER TABLE sellers DROP COLUMN listings_until;
ALTER TABLE sellers DROP COLUMN listings_polled_at;
ALTER TABLE sellers DROP COLUMN listings_error;
ALTER TABLE sellers ADD COLUMN token_version INTEGER NOT NULL DEFAULT 0;

-- How many bodies a sweep has dealt with.
ALTER TABLE pending_sweeps ADD COLUMN swept INTEGER NOT NULL DEFAULT 0;
-- The range of `seq` in which a new destination has yet to get the events that wait.
ALTER TABLE destinations ADD COLUMN inherits_after INTEGER NOT NULL DEFAULT 0;
ALTER TABLE destinations ADD COLUMN inherits_until INTEGER NOT NULL DEFAULT 0;
-- A webhook has asked, with Retry-After, for no request before this time.
ALTER TABLE destinations ADD COLUMN quiet_until INTEGER;

ALTER TABLE sellers ADD COLUMN whole_listings_since INTEGER;
-- When the last sweep of the listings began that has ended.
ALTER TABLE sellers ADD COLUMN swept_at INTEGER;
-- What was last read of each listing. `seen_at` is when that changed, or a sweep found it.
CREATE TABLE listings (seller INTEGER, item_id TEXT, state TEXT NOT NULL, has_ended INTEGER NOT NULL, seen_at INTEGER NOT NULL,
    PRIMARY KEY (seller, item_id)) STRICT, WITHOUT ROWID;
CREATE INDEX listings_ended ON listings (seen_at) WHERE has_ended;
-- The listings that have a SKU, and its units that have been reported sold. `sku` is a hash.
CREATE TABLE listing_skus (seller INTEGER, sku INTEGER, item_id TEXT, PRIMARY KEY (seller, sku, item_id)) STRICT, WITHOUT ROWID;
CREATE TABLE sold_totals (seller INTEGER, sku INTEGER, sold_total INTEGER NOT NULL, PRIMARY KEY (seller, sku)) STRICT, WITHOUT ROWID;
-- The stock that has lately been written to each listing.
CREATE TABLE stock_writes (seller INTEGER, item_id TEXT, log TEXT NOT NULL, at INTEGER NOT NULL, PRIMARY KEY (seller, item_id)) STRICT, WITHOUT ROWID;
CREATE INDEX stock_writes_by_time ON stock_writes (at);
-- Their listings have yet to be deleted.
CREATE TABLE removed_sellers (seller INTEGER PRIMARY KEY) STRICT;

CREATE TRIGGER seller_out AFTER DELETE ON sellers BEGIN
    DELETE FROM seller_keys WHERE seller = old.seq;
    DELETE FROM cursors WHERE seller = old.seq;
    DELETE FROM tasks WHERE seller = old.seq AND kind IN ('check', 'subscribe', 'sweep');
    INSERT INTO removed_sellers (seller) VALUES (old.seq);
END;
