-- Format 3, the first on PostgreSQL. The first part mirrors SQLite's tables, whose files explain them.
-- Times are milliseconds since 1970, and documents are JSON.

-- Its one row gives out the IDs, and each writer locks it. So IDs rise in the order of commits.
CREATE TABLE counters (
    format   BIGINT NOT NULL,
    device   BIGINT NOT NULL,
    event    BIGINT NOT NULL,
    release  BIGINT NOT NULL,
    revision BIGINT NOT NULL
);
INSERT INTO counters VALUES (3, 0, 0, 0, 0);

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value BYTEA NOT NULL
);

CREATE TABLE devices (
    id          BIGINT PRIMARY KEY,
    name        TEXT COLLATE "C" NOT NULL UNIQUE,
    instance_id BYTEA NOT NULL UNIQUE,
    model       TEXT COLLATE "C",
    document    TEXT NOT NULL,
    site        TEXT NOT NULL,
    is_pulled   BIGINT NOT NULL,
    push_every  BIGINT
);
CREATE INDEX devices_by_model ON devices (model);
CREATE INDEX devices_by_lot ON devices (site, (id % 256)) WHERE is_pulled = 1;

CREATE TABLE aliases (
    instance_id BYTEA PRIMARY KEY,
    model       TEXT COLLATE "C",
    device      BIGINT NOT NULL REFERENCES devices ON DELETE CASCADE
);
CREATE INDEX aliases_by_device ON aliases (device);

CREATE TABLE releases (
    id       BIGINT PRIMARY KEY,
    model    TEXT COLLATE "C" NOT NULL,
    name     TEXT NOT NULL,
    document TEXT NOT NULL,
    UNIQUE (model, name)
);

-- The room lets a renewed row stay on its page, where it needs no index entry and no vacuum.
CREATE TABLE standings (
    device      BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    state       TEXT NOT NULL,
    since       BIGINT NOT NULL,
    release     TEXT,
    fingerprint BIGINT,
    asked_at    BIGINT,
    seen_at     BIGINT,
    expires_at  BIGINT,
    causes      TEXT NOT NULL
) WITH (fillfactor = 45);

CREATE TABLE findings (
    device    BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    reasons   TEXT NOT NULL,
    trouble   TEXT,
    memory    TEXT NOT NULL,
    coverage  TEXT NOT NULL,
    releases  TEXT NOT NULL,
    source    TEXT,
    review_at BIGINT
);
CREATE INDEX findings_by_review ON findings (review_at) WHERE review_at IS NOT NULL;

CREATE TABLE evidence (
    device      BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    token       BYTEA NOT NULL,
    nonce       BYTEA NOT NULL,
    received_at BIGINT NOT NULL,
    receipts    BYTEA NOT NULL,
    watermark   BYTEA
);

CREATE TABLE events (
    id       BIGINT PRIMARY KEY,
    device   BIGINT NOT NULL,
    time     BIGINT NOT NULL,
    kind     TEXT NOT NULL,
    document TEXT NOT NULL,
    token    BYTEA
);
CREATE INDEX events_by_device ON events (device, id, kind);
CREATE INDEX events_of_removal ON events (id) WHERE kind = 'removed';

-- `courier` is the verifier that delivers. It must wait for `quiet_until`, and go back to `resume_at` if that is set.
CREATE TABLE sinks (
    name        TEXT PRIMARY KEY,
    joined      BIGINT NOT NULL,
    delivered   BIGINT NOT NULL,
    courier     TEXT,
    quiet_until BIGINT NOT NULL DEFAULT 0,
    resume_at   BIGINT,
    wanted_at   TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE TABLE strangers (
    instance_id BYTEA PRIMARY KEY,
    source      TEXT NOT NULL,
    first_seen  BIGINT NOT NULL,
    last_seen   BIGINT NOT NULL,
    calls       BIGINT NOT NULL
);

CREATE TABLE changes (
    revision BIGINT NOT NULL UNIQUE,
    device   BIGINT PRIMARY KEY
);

CREATE TABLE access_tokens (
    name       TEXT COLLATE "C" PRIMARY KEY,
    hash       BYTEA NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT
);

CREATE TABLE sign_ins (
    hash    BYTEA PRIMARY KEY,
    token   TEXT COLLATE "C" NOT NULL REFERENCES access_tokens ON DELETE CASCADE,
    ends_at BIGINT NOT NULL
);

CREATE TABLE samples (
    time        BIGINT PRIMARY KEY,
    until       BIGINT NOT NULL,
    trusted     BIGINT NOT NULL,
    warning     BIGINT NOT NULL,
    untrusted   BIGINT NOT NULL,
    unreachable BIGINT NOT NULL,
    pending     BIGINT NOT NULL
);

-- The rest is for several verifiers.

CREATE FUNCTION clock() RETURNS BIGINT LANGUAGE sql VOLATILE
RETURN CAST(floor(extract(epoch FROM clock_timestamp()) * 1000) AS BIGINT);

-- One row for each run of a verifier. All its leases last until `expires_at`.
CREATE TABLE verifiers (
    id         TEXT PRIMARY KEY,
    document   TEXT NOT NULL,
    joined_at  BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    is_counted BOOLEAN NOT NULL DEFAULT false
);

-- Who challenges the devices of `site` whose ID leaves the remainder `slot` by 256. `verifier` is null while none can.
-- `orphaned_at` is when a holder last let it run out.
CREATE TABLE leases (
    site        TEXT,
    slot        BIGINT,
    verifier    TEXT,
    since       BIGINT NOT NULL,
    orphaned_at BIGINT,
    PRIMARY KEY (site, slot)
);
CREATE INDEX leases_by_verifier ON leases (verifier);

CREATE TABLE spent_nonces (
    issued_at BIGINT,
    nonce     BYTEA,
    PRIMARY KEY (issued_at, nonce)
);

-- A crash empties these two, which only makes their clients start again.
CREATE UNLOGGED TABLE sessions (
    id         BYTEA PRIMARY KEY,
    nonce      BYTEA NOT NULL,
    is_ours    BIGINT NOT NULL,
    opened_at  BIGINT NOT NULL,
    progress   TEXT NOT NULL,
    media_type TEXT,
    token      BYTEA,
    result     TEXT
);

-- Challenges that a verifier at the device's site makes for someone elsewhere.
CREATE UNLOGGED TABLE errands (
    nonce      BYTEA PRIMARY KEY,
    device     BIGINT NOT NULL,
    site       TEXT NOT NULL,
    timeout    BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    is_taken   BOOLEAN NOT NULL DEFAULT false,
    token      BYTEA,
    trouble    TEXT
);
