-- From format 3 to 4: which devices have which keys and identities, which the program fills in; imports in slices;
-- and the files of releases and devices.

-- One row for each key of each device and submodule. `until` is when a replaced key stops counting.
-- `derived_id` is the instance ID that other firmware derives from the key, if the enrolled one is derived from it.
CREATE TABLE device_keys (
    digest      BLOB NOT NULL,
    until       INTEGER NOT NULL,
    device      INTEGER NOT NULL REFERENCES devices ON DELETE CASCADE,
    instance_id BLOB NOT NULL,
    revoked     INTEGER NOT NULL,
    derived_id  BLOB
) STRICT;
CREATE INDEX device_keys_by_digest ON device_keys (digest, until);
CREATE INDEX device_keys_revoked ON device_keys (digest, device) WHERE revoked = 1;
CREATE INDEX device_keys_by_derived_id ON device_keys (derived_id) WHERE derived_id IS NOT NULL;
CREATE INDEX device_keys_by_device ON device_keys (device);

-- The DTLS identities that operators have given to devices. Several may have the same.
CREATE TABLE psk_identities (
    device   INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    identity BLOB NOT NULL
) STRICT;
CREATE INDEX psk_identities_by_identity ON psk_identities (identity);

-- At most one row: a large import that has not ended. The devices with these IDs, and the changes from this revision
-- on, do not count until the row is deleted. `owner` is null once they are only left to be removed.
CREATE TABLE staged_import (
    owner          INTEGER,
    first_device   INTEGER NOT NULL,
    last_device    INTEGER NOT NULL,
    first_revision INTEGER NOT NULL,
    active_at      INTEGER NOT NULL
) STRICT;

-- The nodes of the releases' listings. Each is stored after those below it.
CREATE TABLE listings (
    digest BLOB PRIMARY KEY,
    node   BLOB NOT NULL
) STRICT;

-- The files in which each device last differed from a release.
CREATE TABLE differences (
    device   INTEGER PRIMARY KEY REFERENCES devices ON DELETE CASCADE,
    document TEXT NOT NULL
) STRICT;
