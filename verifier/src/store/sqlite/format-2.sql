-- From format 1 to 2: what HTTP needs.

-- The gist of the reasons, so that a fleet can be summed up without its findings.
ALTER TABLE standings ADD COLUMN causes TEXT NOT NULL DEFAULT '';
UPDATE standings SET causes = (SELECT replace(group_concat(DISTINCT value ->> 'code'), ',', char(10)) FROM json_each(reasons))
FROM findings WHERE findings.device = standings.device AND reasons != '[]';

-- With these, lists and counts leave the documents unread.
CREATE INDEX devices_listed ON devices (name, instance_id, model);
CREATE INDEX devices_by_model ON devices (model);
CREATE INDEX findings_by_releases ON findings (releases);

-- Who may use HTTP. A secret is kept only as its SHA-256 hash.
CREATE TABLE access_tokens (
    name       TEXT PRIMARY KEY,
    hash       BLOB NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER
) STRICT;

CREATE TABLE sign_ins (
    hash    BLOB PRIMARY KEY,
    token   TEXT NOT NULL REFERENCES access_tokens ON DELETE CASCADE,
    ends_at INTEGER NOT NULL
) STRICT;

-- How many devices were in each state, for the dashboard's chart.
CREATE TABLE samples (
    time        INTEGER PRIMARY KEY,
    until       INTEGER NOT NULL,
    trusted     INTEGER NOT NULL,
    warning     INTEGER NOT NULL,
    untrusted   INTEGER NOT NULL,
    unreachable INTEGER NOT NULL,
    pending     INTEGER NOT NULL
) STRICT;
