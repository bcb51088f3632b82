-- Format 1. Times are milliseconds since 1970, and documents are JSON.

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value ANY NOT NULL
) STRICT;

-- IDs are never used again, so a late answer cannot be credited to a device enrolled since.
CREATE TABLE devices (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    name        TEXT NOT NULL UNIQUE,
    instance_id BLOB NOT NULL UNIQUE,
    model       TEXT,
    document    TEXT NOT NULL
) STRICT;

-- The other instance IDs in a device's document: its submodules', and those that went with replaced keys.
CREATE TABLE aliases (
    instance_id BLOB PRIMARY KEY,
    model       TEXT,
    device      INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE
) STRICT;
CREATE INDEX aliases_by_device ON aliases (device);

CREATE TABLE releases (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    model    TEXT NOT NULL,
    name     TEXT NOT NULL,
    document TEXT NOT NULL,
    UNIQUE (model, name)
) STRICT;

-- Narrow, because a round that changes nothing updates this table alone.
CREATE TABLE standings (
    device      INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    state       TEXT NOT NULL,
    since       INTEGER NOT NULL,
    release     TEXT,
    fingerprint INTEGER,
    asked_at    INTEGER,
    seen_at     INTEGER,
    expires_at  INTEGER
) STRICT;

CREATE TABLE findings (
    device    INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    reasons   TEXT NOT NULL,
    trouble   TEXT,
    memory    TEXT NOT NULL,
    coverage  TEXT NOT NULL,
    releases  TEXT NOT NULL,
    source    TEXT,
    review_at INTEGER
) STRICT;
CREATE INDEX findings_by_review ON findings (review_at) WHERE review_at IS NOT NULL;

CREATE TABLE evidence (
    device      INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    token       BLOB NOT NULL,
    nonce       BLOB NOT NULL,
    received_at INTEGER NOT NULL,
    receipts    BLOB NOT NULL,
    watermark   BLOB
) STRICT;

-- A device's events outlive it.
CREATE TABLE events (
    id       INTEGER PRIMARY KEY AUTOINCREMENT,
    device   INTEGER NOT NULL,
    time     INTEGER NOT NULL,
    kind     TEXT NOT NULL,
    document TEXT NOT NULL,
    token    BLOB
) STRICT;
CREATE INDEX events_by_device ON events (device, id, kind);

-- How far each receiver of alerts has got. `joined` is the last event before it was configured.
CREATE TABLE sinks (
    name      TEXT PRIMARY KEY,
    joined    INTEGER NOT NULL,
    delivered INTEGER NOT NULL
) STRICT;

-- Instance IDs that pushed evidence has named, and that are not enrolled.
CREATE TABLE strangers (
    instance_id BLOB PRIMARY KEY,
    source      TEXT NOT NULL,
    first_seen  INTEGER NOT NULL,
    last_seen   INTEGER NOT NULL,
    calls       INTEGER NOT NULL
) STRICT;

-- What a running daemon must read again. Device 0 stands for the releases and the policy.
CREATE TABLE changes (
    revision INTEGER PRIMARY KEY AUTOINCREMENT,
    device   INTEGER NOT NULL UNIQUE
) STRICT;
