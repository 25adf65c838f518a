-- Generated from the migrations. Times are milliseconds since 1970, and hashes have 8 bytes.

CREATE TABLE api_usage (
    app TEXT,
    api TEXT,
    resets_at INTEGER NOT NULL DEFAULT 0,
    used INTEGER NOT NULL DEFAULT 0,
    background INTEGER NOT NULL DEFAULT 0,
    retries INTEGER NOT NULL DEFAULT 0,
    -- What getRateLimits last said. NULL where the published limit applies.
    daily_limit INTEGER, used_by_others INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (app, api)
) STRICT, WITHOUT ROWID;

CREATE TABLE apps (name TEXT, environment TEXT, exchange TEXT NOT NULL,
    PRIMARY KEY (name, environment)) STRICT, WITHOUT ROWID;

CREATE TABLE bodies (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    padding BLOB NOT NULL,
    users BLOB NOT NULL,
    content BLOB NOT NULL
) STRICT;

CREATE TABLE consents (seq INTEGER PRIMARY KEY, state BLOB NOT NULL UNIQUE, expires_at INTEGER NOT NULL) STRICT;

CREATE TABLE cursors (seller INTEGER, feed TEXT, read_until INTEGER NOT NULL, polled_at INTEGER, error TEXT,
    PRIMARY KEY (seller, feed)) STRICT, WITHOUT ROWID;

CREATE TABLE "dedup_keys" (hash INTEGER PRIMARY KEY, value INTEGER NOT NULL, at INTEGER NOT NULL, missing INTEGER NOT NULL DEFAULT 0) STRICT;

CREATE TABLE destinations (
    name TEXT PRIMARY KEY,
    is_active INTEGER NOT NULL DEFAULT 1,
    types TEXT,
    apps TEXT,
    -- Why it is paused, or NULL.
    paused TEXT,
    is_up INTEGER NOT NULL DEFAULT 0,
    detail TEXT,
    succeeded_at INTEGER,
    inherits_after INTEGER NOT NULL DEFAULT 0, inherits_until INTEGER NOT NULL DEFAULT 0, quiet_until INTEGER) STRICT, WITHOUT ROWID;

CREATE TABLE "erasure_outbox" (id INTEGER PRIMARY KEY, at INTEGER NOT NULL, hashes BLOB NOT NULL, usernames BLOB NOT NULL DEFAULT x'', owner BLOB NOT NULL DEFAULT x'') STRICT;

CREATE TABLE erasures (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at INTEGER NOT NULL,
    cause TEXT NOT NULL,
    event_id BLOB,
    erased INTEGER NOT NULL DEFAULT 0,
    redacted INTEGER NOT NULL DEFAULT 0,
    unverified INTEGER NOT NULL DEFAULT 0,
    sellers INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE event_ids (old INTEGER, id BLOB, seq INTEGER NOT NULL, PRIMARY KEY (old, id)) STRICT, WITHOUT ROWID;

CREATE TABLE events (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    type TEXT NOT NULL,
    protocol TEXT NOT NULL,
    subject TEXT,
    received_at INTEGER NOT NULL,
    state TEXT NOT NULL,
    -- When its last delivery ended. NULL for as long as it is owed.
    settled_at INTEGER,
    replays INTEGER NOT NULL DEFAULT 0,
    redacted INTEGER NOT NULL DEFAULT 0,
    -- Why it has no body any more: 'erased' or 'expired'.
    gone TEXT
) STRICT;
CREATE INDEX events_by_state ON events (state);
CREATE INDEX events_by_subject ON events (subject) WHERE subject NOT NULL;
CREATE INDEX events_by_type ON events (type);
CREATE INDEX events_with_body ON events (settled_at) WHERE settled_at NOT NULL AND gone IS NULL;
CREATE INDEX events_without_body ON events (settled_at) WHERE gone NOT NULL;

CREATE TABLE extents (seq INTEGER PRIMARY KEY, segment INTEGER NOT NULL, start INTEGER NOT NULL,
    length INTEGER NOT NULL) STRICT;

CREATE TABLE failed_jobs (job TEXT PRIMARY KEY, error TEXT NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE history (seq INTEGER NOT NULL, at INTEGER NOT NULL, state TEXT NOT NULL, note TEXT, destination TEXT) STRICT;
CREATE INDEX history_seq ON history (seq);

CREATE TABLE "hourly_counts" (what TEXT, hour INTEGER, count INTEGER NOT NULL, last_at INTEGER NOT NULL,
    first_seq INTEGER,
    PRIMARY KEY (what, hour)) STRICT, WITHOUT ROWID;

CREATE TABLE keys (api_url TEXT, id TEXT, document TEXT NOT NULL, fetched_at INTEGER NOT NULL,
    PRIMARY KEY (api_url, id)) STRICT, WITHOUT ROWID;

CREATE TABLE listing_skus (seller INTEGER, sku INTEGER, item_id TEXT, PRIMARY KEY (seller, sku, item_id)) STRICT, WITHOUT ROWID;

CREATE TABLE listings (seller INTEGER, item_id TEXT, state TEXT NOT NULL, has_ended INTEGER NOT NULL, seen_at INTEGER NOT NULL,
    PRIMARY KEY (seller, item_id)) STRICT, WITHOUT ROWID;
CREATE INDEX listings_ended ON listings (seen_at) WHERE has_ended;

CREATE TABLE meta (name TEXT PRIMARY KEY, value ANY NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE meta_texts (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE order_addresses (seq INTEGER PRIMARY KEY, hash INTEGER NOT NULL UNIQUE, at INTEGER NOT NULL) STRICT;

CREATE TABLE orders (hash INTEGER PRIMARY KEY, state TEXT NOT NULL, at INTEGER NOT NULL) STRICT;

CREATE TABLE outbox (
    seq INTEGER,
    destination TEXT,
    state TEXT NOT NULL,
    -- 0 before the first try. NULL behind an earlier event, until that has had its turn.
    due_at INTEGER DEFAULT 0,
    -- Set while the event holds up later ones with this subject.
    subject TEXT,
    -- Set while it waits with the others of its app and type: unrouted, or behind a rejection.
    route TEXT,
    replays INTEGER NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0,
    tried_at INTEGER,
    note TEXT,
    -- How often, and since when, it has failed while other events succeeded.
    failures INTEGER NOT NULL DEFAULT 0,
    failing_since INTEGER,
    PRIMARY KEY (seq, destination)
) STRICT, WITHOUT ROWID;
CREATE INDEX outbox_due ON outbox (destination, state, due_at) WHERE route IS NULL;
CREATE INDEX outbox_routes ON outbox (destination, state = 'unrouted', route) WHERE route NOT NULL;
CREATE INDEX outbox_subjects ON outbox (destination, subject) WHERE subject NOT NULL;

CREATE TABLE "pending_dedup_keys" (id INTEGER PRIMARY KEY, hash INTEGER NOT NULL, value INTEGER NOT NULL, at INTEGER NOT NULL, missing INTEGER NOT NULL DEFAULT 0) STRICT;

CREATE TABLE pending_sweeps (erasure INTEGER, last_seq INTEGER NOT NULL,
    hashes BLOB NOT NULL, usernames BLOB NOT NULL, owner BLOB NOT NULL, swept INTEGER NOT NULL DEFAULT 0) STRICT;

CREATE TABLE "pending_tombstones" (at INTEGER NOT NULL, hashes BLOB NOT NULL, usernames BLOB NOT NULL DEFAULT x'', owner BLOB NOT NULL DEFAULT x'') STRICT;

CREATE TABLE receipts (
    seq INTEGER,
    destination TEXT,
    state TEXT NOT NULL,
    at INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    note TEXT,
    PRIMARY KEY (seq, destination)
) STRICT, WITHOUT ROWID;

CREATE TABLE removed_sellers (seller INTEGER PRIMARY KEY) STRICT;

CREATE TABLE segment_bytes (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;

CREATE TABLE segments (id INTEGER PRIMARY KEY, open_for TEXT, room INTEGER NOT NULL, used INTEGER NOT NULL,
    bodies INTEGER NOT NULL) STRICT;
CREATE INDEX segments_open ON segments (open_for) WHERE open_for NOT NULL;

CREATE TABLE seller_keys (hash INTEGER, seller INTEGER, PRIMARY KEY (hash, seller)) STRICT, WITHOUT ROWID;
CREATE INDEX seller_keys_seller ON seller_keys (seller);

CREATE TABLE sellers (
    seq INTEGER PRIMARY KEY,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    added_at INTEGER NOT NULL,
    -- Up to when each has been polled.
    suspended_at INTEGER, scopes TEXT, token_expires_at INTEGER, whole_orders_since INTEGER, last_event_at INTEGER, token_version INTEGER NOT NULL DEFAULT 0, whole_listings_since INTEGER, swept_at INTEGER) STRICT;
CREATE TRIGGER seller_out AFTER DELETE ON sellers BEGIN
    DELETE FROM seller_keys WHERE seller = old.seq;
    DELETE FROM cursors WHERE seller = old.seq;
    DELETE FROM tasks WHERE seller = old.seq AND kind IN ('check', 'subscribe', 'sweep');
    INSERT INTO removed_sellers (seller) VALUES (old.seq);
END;

CREATE TABLE sold_totals (seller INTEGER, sku INTEGER, sold_total INTEGER NOT NULL, PRIMARY KEY (seller, sku)) STRICT, WITHOUT ROWID;

CREATE TABLE stock_writes (seller INTEGER, item_id TEXT, log TEXT NOT NULL, at INTEGER NOT NULL, PRIMARY KEY (seller, item_id)) STRICT, WITHOUT ROWID;
CREATE INDEX stock_writes_by_time ON stock_writes (at);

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
CREATE INDEX stock_entries ON tasks (seller, id) WHERE kind = 'stock';
CREATE INDEX tasks_by_body ON tasks (body) WHERE body IS NOT NULL;
CREATE INDEX tasks_by_subject ON tasks (subject, kind, seller) WHERE subject IS NOT NULL;
CREATE INDEX tasks_due ON tasks (kind, due_at, seller, has_failed) WHERE due_at IS NOT NULL;
CREATE INDEX tasks_ended ON tasks (state, tried_at) WHERE due_at IS NULL;
CREATE INDEX tasks_of_seller ON tasks (kind, seller, has_failed, priority, attempts, due_at) WHERE due_at IS NOT NULL;

CREATE TABLE tombstones (hash INTEGER, owner BLOB, at INTEGER NOT NULL, PRIMARY KEY (hash, owner)) STRICT, WITHOUT ROWID;

CREATE TABLE unverified (
    seq INTEGER PRIMARY KEY,
    reason TEXT NOT NULL,
    detail TEXT,
    app TEXT NOT NULL,
    way TEXT NOT NULL,
    key_id TEXT,
    received_at INTEGER NOT NULL,
    bytes INTEGER NOT NULL
) STRICT;
CREATE TRIGGER bin_in AFTER INSERT ON unverified BEGIN
    INSERT INTO "unverified_totals" VALUES (new.reason, 1, new.bytes)
    ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER bin_out AFTER DELETE ON unverified BEGIN
    UPDATE "unverified_totals" SET count = count - 1, bytes = bytes - old.bytes WHERE reason = old.reason;
END;
CREATE INDEX unverified_key ON unverified (key_id, app) WHERE key_id IS NOT NULL;
CREATE INDEX unverified_reason ON unverified (reason);

CREATE TABLE "unverified_totals" (reason TEXT PRIMARY KEY, count INTEGER NOT NULL, bytes INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE "user_index" (old INTEGER, hash INTEGER, seq INTEGER, PRIMARY KEY (old, hash, seq)) STRICT, WITHOUT ROWID;
