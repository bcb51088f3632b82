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

-- The devices that are enrolled within another's document.
CREATE TABLE submodules (
    instance_id BLOB PRIMARY KEY,
    model       TEXT,
    device      INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE
) STRICT;
CREATE INDEX submodules_by_device ON submodules (device);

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
    device  INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    reasons TEXT NOT NULL,
    trouble TEXT,
    memory  TEXT NOT NULL
) STRICT;

CREATE TABLE evidence (
    device      INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    token       BLOB NOT NULL,
    nonce       BLOB NOT NULL,
    received_at INTEGER NOT NULL,
    receipts    BLOB NOT NULL,
    watermark   BLOB
) STRICT;

-- What a running daemon must read again. Device 0 stands for the releases and the policy.
CREATE TABLE changes (
    revision INTEGER PRIMARY KEY AUTOINCREMENT,
    device   INTEGER NOT NULL UNIQUE
) STRICT;
