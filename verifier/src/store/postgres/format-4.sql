-- From format 3 to 4: which devices have which keys and identities, which the program fills in; imports in slices;
-- the files of releases and devices; labels; the audit log; maintenance; the record for reports; joining; and credentials.

-- One row for each key of each device and submodule. `until` is when a replaced key stops counting.
-- `derived_id` is the instance ID that other firmware derives from the key, if the enrolled one is derived from it.
CREATE TABLE device_keys (
    digest      BYTEA NOT NULL,
    until       BIGINT NOT NULL,
    device      BIGINT NOT NULL REFERENCES devices ON DELETE CASCADE,
    instance_id BYTEA NOT NULL,
    revoked     BIGINT NOT NULL,
    derived_id  BYTEA
);
CREATE INDEX device_keys_by_digest ON device_keys (digest, until);
CREATE INDEX device_keys_revoked ON device_keys (digest, device) WHERE revoked = 1;
CREATE INDEX device_keys_by_derived_id ON device_keys (derived_id) WHERE derived_id IS NOT NULL;
CREATE INDEX device_keys_by_device ON device_keys (device);

-- The DTLS identities that operators have given to devices. Several may have the same.
CREATE TABLE psk_identities (
    device   BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    identity BYTEA NOT NULL
);
CREATE INDEX psk_identities_by_identity ON psk_identities (identity);

-- At most one row: a large import that has not ended. The devices with these IDs, and the changes from this revision
-- on, do not count until the row is deleted. `owner` is null once they are only left to be removed.
CREATE TABLE staged_import (
    owner          BIGINT,
    first_device   BIGINT NOT NULL,
    last_device    BIGINT NOT NULL,
    first_revision BIGINT NOT NULL,
    active_at      BIGINT NOT NULL
);

-- The nodes of the releases' listings. Each is stored after those below it.
CREATE TABLE listings (
    digest BYTEA PRIMARY KEY,
    node   BYTEA NOT NULL
);

-- The files in which each device last differed from a release.
CREATE TABLE differences (
    device   BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    document TEXT NOT NULL
);

-- The text of each device's labels, which repeats its document.
ALTER TABLE devices ADD COLUMN labels TEXT NOT NULL DEFAULT '';

-- The boot seeds by which clones are found.
ALTER TABLE findings ADD COLUMN boots TEXT NOT NULL DEFAULT '{}';

-- A JSON array of the models to which a token is limited.
ALTER TABLE access_tokens ADD COLUMN models TEXT NOT NULL DEFAULT '[]';

-- What the dispatcher last said of a sink.
ALTER TABLE sinks ADD COLUMN note TEXT;

-- The devices whose latest changes a sink has not been told on purpose. `told` is the state that it knows.
CREATE TABLE withheld (
    sink           TEXT NOT NULL REFERENCES sinks ON DELETE CASCADE,
    device         BIGINT NOT NULL,
    told           TEXT,
    in_maintenance BIGINT NOT NULL,
    PRIMARY KEY (sink, device)
);

CREATE TABLE maintenance (
    id       BIGINT PRIMARY KEY,
    ends_at  BIGINT NOT NULL,
    document TEXT NOT NULL
);

-- No row is ever changed or deleted. `subject` is null for an entry about several devices.
CREATE TABLE audit (
    id       BIGINT PRIMARY KEY,
    time     BIGINT NOT NULL,
    actor    TEXT NOT NULL,
    action   TEXT NOT NULL,
    model    TEXT,
    subject  TEXT,
    document TEXT NOT NULL
);
CREATE INDEX audit_of_releases ON audit (id) WHERE action IN ('release.add', 'release.reinstate');

-- What a device was called before a rename or its removal, so that its history can be followed.
CREATE TABLE former_identities (
    device      BIGINT NOT NULL,
    name        TEXT NOT NULL,
    instance_id BYTEA NOT NULL,
    model       TEXT,
    labels      TEXT NOT NULL,
    ended_at    BIGINT NOT NULL,
    is_renamed  BIGINT NOT NULL
);
CREATE INDEX former_identities_by_device ON former_identities (device);
CREATE INDEX former_identities_by_name ON former_identities (name);
CREATE INDEX former_identities_by_instance_id ON former_identities (instance_id);

-- For reports: each state that a device has left. The present one is in `standings`.
CREATE TABLE spans (
    device  BIGINT NOT NULL,
    state   TEXT NOT NULL,
    since   BIGINT NOT NULL,
    ended   BIGINT NOT NULL,
    release TEXT,
    causes  TEXT NOT NULL
);
CREATE INDEX spans_by_end ON spans (ended, since);

-- For reports: when a verifier was running.
CREATE TABLE runs (
    started_at BIGINT PRIMARY KEY,
    alive_at   BIGINT NOT NULL
);

-- No row is deleted, so a name stays with the devices that it has enrolled.
CREATE TABLE invites (
    name     TEXT PRIMARY KEY,
    id       BYTEA NOT NULL UNIQUE,
    document TEXT NOT NULL
);

-- A verifier reads a document again only when its digest has changed, since a CRL can be large.
CREATE TABLE authorities (
    name     TEXT PRIMARY KEY,
    digest   BYTEA NOT NULL,
    document TEXT NOT NULL
);

-- Each key that a new key or a successor has replaced. No row is deleted, so that none can join again.
CREATE TABLE replaced_keys (
    digest BYTEA PRIMARY KEY
);

-- The waiting list, by the digest of each newcomer's key. `source` is its invite or authority.
CREATE TABLE newcomers (
    digest      BYTEA PRIMARY KEY,
    source      TEXT NOT NULL,
    is_rejected BIGINT NOT NULL,
    last_seen   BIGINT NOT NULL,
    document    TEXT NOT NULL
);
CREATE INDEX newcomers_by_source ON newcomers (source, is_rejected, last_seen);

-- One row for each grant. `sealed` is its value under the data key, and is null if each device has a generated one.
CREATE TABLE secrets (
    name     TEXT NOT NULL,
    scope    TEXT NOT NULL,
    device   BIGINT REFERENCES devices ON DELETE CASCADE,
    document TEXT NOT NULL,
    sealed   BYTEA,
    PRIMARY KEY (name, scope)
);
CREATE INDEX secrets_by_device ON secrets (device, name);

-- For each device that has asked for a secret or a certificate.
CREATE TABLE credentials (
    device   BIGINT PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    document TEXT NOT NULL
);

-- A row is deleted some time after its certificate has expired.
CREATE TABLE revoked_certificates (
    serial     BYTEA PRIMARY KEY,
    until      BIGINT NOT NULL,
    revoked_at BIGINT NOT NULL
);
CREATE INDEX revoked_certificates_by_end ON revoked_certificates (until);
