-- From format 2 to 3: what it takes to hold the same rows as PostgreSQL.

-- These repeat the document. A device that is tied to no site has an empty one.
ALTER TABLE devices ADD COLUMN site TEXT NOT NULL DEFAULT '';
ALTER TABLE devices ADD COLUMN is_pulled INTEGER NOT NULL DEFAULT 0;
ALTER TABLE devices ADD COLUMN push_every INTEGER;
UPDATE devices SET is_pulled = document ->> 'address' IS NOT NULL AND NOT document ->> 'revoked',
                   push_every = document ->> 'push_every';

UPDATE settings SET value = CAST(value AS BLOB);
