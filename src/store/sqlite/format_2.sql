-- To keep the memory bounded, an index is made before its rows are, and a table is emptied before it
-- is dropped. Otherwise SQLite would sort in memory, and keep a copy of each dropped page there.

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

-- When the gateway next tries to subscribe a seller who was connected through it, and why it has to.
ALTER TABLE sellers ADD COLUMN subscribe_at INTEGER;
ALTER TABLE sellers ADD COLUMN subscribe_attempts INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sellers ADD COLUMN subscribe_error TEXT;
-- To the minute.
ALTER TABLE sellers ADD COLUMN last_event_at INTEGER;

-- The links to eBay's consent page that are still good, by the SHA-256 of their `state`.
CREATE TABLE consents (seq INTEGER PRIMARY KEY, state BLOB NOT NULL UNIQUE, expires_at INTEGER NOT NULL) STRICT;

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

-- Where events go. The last `serve` has written those of its settings, and they are active.
-- `types` and `apps` are words between spaces, or NULL for all.
CREATE TABLE destinations (
    name TEXT PRIMARY KEY,
    is_active INTEGER NOT NULL DEFAULT 1,
    types TEXT,
    apps TEXT,
    -- Why it is paused, or NULL.
    paused TEXT,
    is_up INTEGER NOT NULL DEFAULT 0,
    detail TEXT,
    succeeded_at INTEGER
) STRICT, WITHOUT ROWID;
INSERT INTO destinations (detail, name) SELECT 'format 1', iif(EXISTS (
    SELECT 1 FROM meta WHERE name = 'broker' AND value != 'connecting' AND value NOT LIKE '%stdout%'
), 'amqp', 'stdout');
DELETE FROM meta WHERE name IN ('broker', 'broker_up');

-- What each destination is still owed. `events.state` is the least finished of an event's rows.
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

-- How each delivery ended. Format 1 kept only `events.settled_at`.
CREATE TABLE receipts (
    seq INTEGER,
    destination TEXT,
    state TEXT NOT NULL,
    at INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    note TEXT,
    PRIMARY KEY (seq, destination)
) STRICT, WITHOUT ROWID;
ALTER TABLE history ADD COLUMN destination TEXT;

-- Format 1 began an erasure only when it first offered the deletion to the broker.
CREATE TABLE due_erasures (erasure INTEGER PRIMARY KEY, id BLOB, users BLOB);
INSERT OR FAIL INTO due_erasures
    SELECT (SELECT coalesce(max(id), 0) FROM erasures) + row_number() OVER (ORDER BY seq), id, users
    FROM events INDEXED BY events_type CROSS JOIN bodies USING (seq)
    WHERE type = 'ebay.account.deleted' AND NOT offered;
INSERT INTO erasures (id, at, cause, event_id) SELECT erasure, unixepoch() * 1000, 'deletion', id FROM due_erasures;
INSERT INTO pending_tombstones SELECT unixepoch() * 1000, users FROM due_erasures WHERE users != x'';
INSERT INTO pending_sweeps SELECT erasure, users, (SELECT max(seq) FROM bodies) FROM due_erasures WHERE users != x'';
INSERT INTO erasure_outbox SELECT erasure, unixepoch() * 1000, users FROM due_erasures WHERE users != x'';
DELETE FROM due_erasures;
DROP TABLE due_erasures;

-- `usernames` match only where the user is not known to be another than `owner`, which has the
-- hashes of the user id and the EIAS token. Format 1 did not tell them apart, so its hashes always match.
ALTER TABLE tombstones RENAME TO old_tombstones;
CREATE TABLE tombstones (hash INTEGER, owner BLOB, at INTEGER NOT NULL, PRIMARY KEY (hash, owner)) STRICT, WITHOUT ROWID;
INSERT INTO tombstones SELECT hash, x'', at FROM old_tombstones;
DELETE FROM old_tombstones;
DROP TABLE old_tombstones;
ALTER TABLE pending_tombstones ADD COLUMN usernames BLOB NOT NULL DEFAULT x'';
ALTER TABLE pending_tombstones ADD COLUMN owner BLOB NOT NULL DEFAULT x'';
ALTER TABLE erasure_outbox RENAME COLUMN erasure TO id;
ALTER TABLE erasure_outbox ADD COLUMN usernames BLOB NOT NULL DEFAULT x'';
ALTER TABLE erasure_outbox ADD COLUMN owner BLOB NOT NULL DEFAULT x'';
-- A sweep works downwards from `last_seq`. An erasure gets one more for each identifier that it learns.
ALTER TABLE pending_sweeps RENAME TO old_sweeps;
CREATE TABLE pending_sweeps (erasure INTEGER, last_seq INTEGER NOT NULL,
    hashes BLOB NOT NULL, usernames BLOB NOT NULL, owner BLOB NOT NULL) STRICT;
INSERT INTO pending_sweeps SELECT erasure, last_seq, hashes, x'', x'' FROM old_sweeps;
DELETE FROM old_sweeps;
DROP TABLE old_sweeps;

-- Small event bodies lie in segments. The one that is open for a type takes its next bodies.
CREATE TABLE segments (id INTEGER PRIMARY KEY, open_for TEXT, room INTEGER NOT NULL, used INTEGER NOT NULL,
    bodies INTEGER NOT NULL) STRICT;
CREATE INDEX segments_open ON segments (open_for) WHERE open_for NOT NULL;
CREATE TABLE segment_bytes (id INTEGER PRIMARY KEY, bytes BLOB NOT NULL) STRICT;
-- Where such a body lies. Its `bodies.content` is empty.
CREATE TABLE extents (seq INTEGER PRIMARY KEY, segment INTEGER NOT NULL, start INTEGER NOT NULL,
    length INTEGER NOT NULL) STRICT;

-- `events` is made anew, because `event_ids` takes the place of its index of ids.
ALTER TABLE events RENAME TO old_events;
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
CREATE INDEX events_by_type ON events (type);
CREATE INDEX events_by_subject ON events (subject) WHERE subject NOT NULL;
CREATE INDEX events_with_body ON events (settled_at) WHERE settled_at NOT NULL AND gone IS NULL;
CREATE INDEX events_without_body ON events (settled_at) WHERE gone NOT NULL;
CREATE TEMP TRIGGER owe AFTER INSERT ON events WHEN new.settled_at IS NULL BEGIN
    INSERT INTO outbox (seq, destination, state, replays, attempts, route)
    VALUES (new.seq, (SELECT name FROM destinations), new.state, new.replays, new.state IN ('unrouted', 'set_aside'),
        iif(new.state = 'unrouted', new.app || ' ' || new.environment || ' ' || new.type, NULL));
END;
INSERT OR FAIL INTO events
    SELECT seq, id, app, environment, type, protocol, subject, received_at, state, settled_at, replays, redacted, gone
    FROM old_events WHERE seq BETWEEN ? AND ?;
DROP TRIGGER owe;
INSERT OR FAIL INTO event_ids SELECT 1, id, seq FROM old_events ORDER BY id;
DELETE FROM old_events;
DROP TABLE old_events;
