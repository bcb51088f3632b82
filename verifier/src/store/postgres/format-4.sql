-- From format 3 to 4: which devices have which keys. The program fills it.

-- One row for each key of each device and submodule. `until` is when a replaced key stops counting.
CREATE TABLE device_keys (
    digest      BYTEA NOT NULL,
    until       BIGINT NOT NULL,
    device      BIGINT NOT NULL REFERENCES devices ON DELETE CASCADE,
    instance_id BYTEA NOT NULL,
    revoked     BIGINT NOT NULL
);
CREATE INDEX device_keys_by_digest ON device_keys (digest, until);
CREATE INDEX device_keys_revoked ON device_keys (digest, device) WHERE revoked = 1;
CREATE INDEX device_keys_by_device ON device_keys (device);
