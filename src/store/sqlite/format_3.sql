-- An order's state had hashes of the address, and named no buyer to erase them by. The table is made
-- anew, so that no page keeps them.
ALTER TABLE orders RENAME TO old_orders;
CREATE TABLE orders (hash INTEGER PRIMARY KEY, state TEXT NOT NULL, at INTEGER NOT NULL) STRICT;
INSERT OR FAIL INTO orders
    SELECT hash, json_set(json_remove(state, '$.details.address'), '$.is_format_2', json('true')), at FROM old_orders;
DELETE FROM old_orders;
DROP TABLE old_orders;

-- The body that has the hashes of an order's address. It is indexed by the buyer and the order.
CREATE TABLE order_addresses (seq INTEGER PRIMARY KEY, hash INTEGER NOT NULL UNIQUE, at INTEGER NOT NULL) STRICT;

-- `meta` keeps only numbers and times.
CREATE TABLE meta_texts (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
INSERT INTO meta_texts
    SELECT name, iif(typeof(value) = 'blob', lower(hex(value)), value) FROM meta WHERE typeof(value) != 'integer';
DELETE FROM meta WHERE typeof(value) != 'integer';

-- What is still to be done for a seller: the `task` is 'check' for the token, or 'subscribe'.
CREATE TABLE seller_jobs (
    seller INTEGER,
    task TEXT,
    -- When `due_at` was set.
    set_at INTEGER NOT NULL,
    due_at INTEGER NOT NULL,
    -- It changes when the job is asked for again.
    version INTEGER NOT NULL,
    failures INTEGER NOT NULL DEFAULT 0,
    error TEXT,
    PRIMARY KEY (seller, task)
) STRICT, WITHOUT ROWID;
INSERT INTO seller_jobs
    SELECT seq, 'check', 0, check_at, 0, failed_checks, NULL FROM sellers WHERE check_at NOT NULL
    UNION ALL SELECT seq, 'subscribe', 0, subscribe_at, 0, subscribe_attempts, subscribe_error FROM sellers
    WHERE subscribe_at NOT NULL;
ALTER TABLE sellers DROP COLUMN check_at;
ALTER TABLE sellers DROP COLUMN failed_checks;
ALTER TABLE sellers DROP COLUMN subscribe_at;
ALTER TABLE sellers DROP COLUMN subscribe_attempts;
ALTER TABLE sellers DROP COLUMN subscribe_error;
DROP TRIGGER seller_out;
CREATE TRIGGER seller_out AFTER DELETE ON sellers BEGIN
    DELETE FROM seller_keys WHERE seller = old.seq;
    DELETE FROM seller_jobs WHERE seller = old.seq;
END;
-- `seller_keys` gains a hash of each seller's name, which SQL cannot work out.
INSERT INTO meta SELECT 'unindexed_sellers', 1 FROM sellers LIMIT 1;

ALTER TABLE order_fetches ADD COLUMN tried_at INTEGER;
DROP INDEX order_fetches_due;
CREATE INDEX order_fetches_due ON order_fetches (due_at, seller);
CREATE INDEX order_fetches_of_seller ON order_fetches (seller, attempts > 0, due_at);

ALTER TABLE api_usage ADD COLUMN used_by_others INTEGER NOT NULL DEFAULT 0;

-- The parcels that eBay is to be told of. Each has its body, which is indexed by the order and the buyer.
CREATE TABLE shipments (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    order_id TEXT NOT NULL,
    seller INTEGER NOT NULL,
    state TEXT NOT NULL,
    submitted_at INTEGER NOT NULL,
    -- Its last try, or else its submission.
    tried_at INTEGER NOT NULL,
    -- NULL once it has failed, or eBay shows it.
    due_at INTEGER,
    -- Up to this time, eBay may have the parcel and not show it.
    unsure_until INTEGER,
    attempts INTEGER NOT NULL DEFAULT 0,
    reason TEXT,
    error TEXT
) STRICT;
CREATE INDEX shipments_due ON shipments (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX shipments_of_order ON shipments (order_id);
CREATE INDEX shipments_unsent ON shipments (state, tried_at) WHERE state != 'sent';
