-- Times are milliseconds since 1970. Hashes are the first 8 bytes of a SHA-256.

CREATE TABLE meta (name TEXT PRIMARY KEY, value ANY NOT NULL) STRICT, WITHOUT ROWID;
INSERT INTO meta VALUES ('gateway', lower(hex(randomblob(8)))), ('created', unixepoch() * 1000);

-- Every personal byte is in `content`. A body's `seq` is also that of the event, the unverified
-- notification or the seller that owns it, and is never used again.
CREATE TABLE bodies (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    padding BLOB NOT NULL,
    mentions BLOB NOT NULL,
    content BLOB NOT NULL
) STRICT;
-- `old` is the generation, 0 or 1.
CREATE TABLE mentions (old INTEGER, hash INTEGER, seq INTEGER, PRIMARY KEY (old, hash, seq)) STRICT, WITHOUT ROWID;

-- Where an app's events go, also once the settings no longer have the app.
CREATE TABLE apps (name TEXT, environment TEXT, exchange TEXT NOT NULL,
    PRIMARY KEY (name, environment)) STRICT, WITHOUT ROWID;

CREATE TABLE events (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    type TEXT NOT NULL,
    protocol TEXT NOT NULL,
    subject TEXT,
    received_at INTEGER NOT NULL,
    state TEXT NOT NULL,
    -- When the broker took it or it was found unwanted. NULL for as long as it is owed.
    settled_at INTEGER,
    offered INTEGER NOT NULL DEFAULT 0,
    replays INTEGER NOT NULL DEFAULT 0,
    redacted INTEGER NOT NULL DEFAULT 0,
    -- Why it has no body any more: 'erased' or 'expired'.
    gone TEXT
) STRICT;
CREATE INDEX events_state ON events (state);
CREATE INDEX events_type ON events (type);
CREATE INDEX events_unrouted ON events (app, environment, type) WHERE state = 'unrouted';
CREATE INDEX events_kept ON events (settled_at) WHERE settled_at IS NOT NULL AND gone IS NULL;
CREATE INDEX events_gone ON events (settled_at) WHERE gone IS NOT NULL;
CREATE INDEX events_subject ON events (subject) WHERE subject IS NOT NULL;

-- What happened to an event, other than its arrival and its last delivery.
CREATE TABLE history (seq INTEGER NOT NULL, at INTEGER NOT NULL, state TEXT NOT NULL, note TEXT) STRICT;
CREATE INDEX history_seq ON history (seq);

-- Refusals, and with the reason 'held' the notifications that wait for a key.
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
CREATE INDEX unverified_reason ON unverified (reason);
CREATE INDEX unverified_key ON unverified (key_id, app) WHERE key_id IS NOT NULL;

CREATE TABLE bins (reason TEXT PRIMARY KEY, count INTEGER NOT NULL, bytes INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TRIGGER bin_in AFTER INSERT ON unverified BEGIN
    INSERT INTO bins VALUES (new.reason, 1, new.bytes)
    ON CONFLICT DO UPDATE SET count = count + 1, bytes = bytes + new.bytes;
END;
CREATE TRIGGER bin_out AFTER DELETE ON unverified BEGIN
    UPDATE bins SET count = count - 1, bytes = bytes - old.bytes WHERE reason = old.reason;
END;

CREATE TABLE keys (api_url TEXT, id TEXT, document TEXT NOT NULL, fetched_at INTEGER NOT NULL,
    PRIMARY KEY (api_url, id)) STRICT, WITHOUT ROWID;

-- The audit record, the erasures that are not finished, and those that other gateways have yet to hear of.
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
CREATE TABLE unswept (erasure INTEGER PRIMARY KEY, hashes BLOB NOT NULL, last_seq INTEGER NOT NULL) STRICT;
CREATE TABLE unshared (erasure INTEGER PRIMARY KEY, at INTEGER NOT NULL, hashes BLOB NOT NULL) STRICT;
CREATE TABLE tombstones (hash INTEGER PRIMARY KEY, at INTEGER NOT NULL) STRICT;
-- Tombstones that nothing has asked for yet. Each would dirty a page of its own in the table above.
CREATE TABLE unmarked (at INTEGER NOT NULL, hashes BLOB NOT NULL) STRICT;

CREATE TABLE sellers (
    seq INTEGER PRIMARY KEY,
    app TEXT NOT NULL,
    environment TEXT NOT NULL,
    added_at INTEGER NOT NULL,
    -- Up to when each has been polled.
    orders_until INTEGER NOT NULL,
    listings_until INTEGER NOT NULL,
    check_due INTEGER NOT NULL DEFAULT 0
) STRICT;

-- What consumers have been told, so that polling does not tell it again.
CREATE TABLE facts (hash INTEGER PRIMARY KEY, value INTEGER NOT NULL, at INTEGER NOT NULL) STRICT;
-- Facts that no poll has asked for yet, in the order in which they were told.
CREATE TABLE unlearned (id INTEGER PRIMARY KEY, hash INTEGER NOT NULL, value INTEGER NOT NULL, at INTEGER NOT NULL) STRICT;

-- Arrivals in each hour: by protocol, and apart from that 'deletion' and 'refused'.
CREATE TABLE tallies (what TEXT, hour INTEGER, count INTEGER NOT NULL, last_at INTEGER NOT NULL,
    first_seq INTEGER,
    PRIMARY KEY (what, hour)) STRICT, WITHOUT ROWID;
