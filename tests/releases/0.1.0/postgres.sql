SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA avow;
CREATE FUNCTION avow.clock() RETURNS bigint
    LANGUAGE sql
    RETURN (floor((EXTRACT(epoch FROM clock_timestamp()) * (1000)::numeric)))::bigint;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE avow.access_tokens (
    name text NOT NULL COLLATE pg_catalog."C",
    hash bytea NOT NULL,
    role text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint
);
CREATE TABLE avow.aliases (
    instance_id bytea NOT NULL,
    model text COLLATE pg_catalog."C",
    device bigint NOT NULL
);
CREATE TABLE avow.changes (
    revision bigint NOT NULL,
    device bigint NOT NULL
);
CREATE TABLE avow.counters (
    format bigint NOT NULL,
    device bigint NOT NULL,
    event bigint NOT NULL,
    release bigint NOT NULL,
    revision bigint NOT NULL
);
CREATE TABLE avow.devices (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    instance_id bytea NOT NULL,
    model text COLLATE pg_catalog."C",
    document text NOT NULL,
    site text NOT NULL,
    is_pulled bigint NOT NULL,
    push_every bigint
);
CREATE UNLOGGED TABLE avow.errands (
    nonce bytea NOT NULL,
    device bigint NOT NULL,
    site text NOT NULL,
    timeout bigint NOT NULL,
    expires_at bigint NOT NULL,
    is_taken boolean DEFAULT false NOT NULL,
    token bytea,
    trouble text
);
CREATE TABLE avow.events (
    id bigint NOT NULL,
    device bigint NOT NULL,
    "time" bigint NOT NULL,
    kind text NOT NULL,
    document text NOT NULL,
    token bytea
);
CREATE TABLE avow.evidence (
    device bigint NOT NULL,
    token bytea NOT NULL,
    nonce bytea NOT NULL,
    received_at bigint NOT NULL,
    receipts bytea NOT NULL,
    watermark bytea
);
CREATE TABLE avow.findings (
    device bigint NOT NULL,
    reasons text NOT NULL,
    trouble text,
    memory text NOT NULL,
    coverage text NOT NULL,
    releases text NOT NULL,
    source text,
    review_at bigint
);
CREATE TABLE avow.leases (
    site text NOT NULL,
    slot bigint NOT NULL,
    verifier text,
    since bigint NOT NULL,
    orphaned_at bigint
);
CREATE TABLE avow.releases (
    id bigint NOT NULL,
    model text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.samples (
    "time" bigint NOT NULL,
    until bigint NOT NULL,
    trusted bigint NOT NULL,
    warning bigint NOT NULL,
    untrusted bigint NOT NULL,
    unreachable bigint NOT NULL,
    pending bigint NOT NULL
);
CREATE UNLOGGED TABLE avow.sessions (
    id bytea NOT NULL,
    nonce bytea NOT NULL,
    is_ours bigint NOT NULL,
    opened_at bigint NOT NULL,
    progress text NOT NULL,
    media_type text,
    token bytea,
    result text
);
CREATE TABLE avow.settings (
    name text NOT NULL,
    value bytea NOT NULL
);
CREATE TABLE avow.sign_ins (
    hash bytea NOT NULL,
    token text NOT NULL COLLATE pg_catalog."C",
    ends_at bigint NOT NULL
);
CREATE TABLE avow.sinks (
    name text NOT NULL,
    joined bigint NOT NULL,
    delivered bigint NOT NULL,
    courier text,
    quiet_until bigint DEFAULT 0 NOT NULL,
    resume_at bigint,
    wanted_at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE avow.spent_nonces (
    issued_at bigint NOT NULL,
    nonce bytea NOT NULL
);
CREATE TABLE avow.standings (
    device bigint NOT NULL,
    state text NOT NULL,
    since bigint NOT NULL,
    release text,
    fingerprint bigint,
    asked_at bigint,
    seen_at bigint,
    expires_at bigint,
    causes text NOT NULL
)
WITH (fillfactor='45');
CREATE TABLE avow.strangers (
    instance_id bytea NOT NULL,
    source text NOT NULL,
    first_seen bigint NOT NULL,
    last_seen bigint NOT NULL,
    calls bigint NOT NULL
);
CREATE TABLE avow.verifiers (
    id text NOT NULL,
    document text NOT NULL,
    joined_at bigint NOT NULL,
    expires_at bigint NOT NULL,
    is_counted boolean DEFAULT false NOT NULL
);
INSERT INTO avow.access_tokens VALUES ('ops', '\x7c37587192ca732885b56b05fa740c2b77545f50c53e028085edc3b6a1faef93', 'read-only', 1798114447467, NULL);
INSERT INTO avow.aliases VALUES ('\x01ef7f93e58bac62128c79c7ed1c18e088', 'chip', 3);
INSERT INTO avow.changes VALUES (6, 3);
INSERT INTO avow.changes VALUES (13, 1);
INSERT INTO avow.changes VALUES (14, 0);
INSERT INTO avow.changes VALUES (15, 2);
INSERT INTO avow.counters VALUES (3, 3, 4, 3, 15);
INSERT INTO avow.devices VALUES (1, 'pump', '\x01378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc8964784460031351', 'demo', '{"name":"pump","instance_id":"01378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc8964784460031351","key":{"algorithm":"ES256","bytes":"04c0dca385433cb3a9aa1971b74016a8b85b7ec454fadefda8cb9e67df552b0ba489590ce266276b472b4cfc3513aec75b3748e470f91e49c3c2105d44bea267f1"},"profile":"psa","model":"demo","address":"coaps://127.0.0.1:54507","implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"key_holder":"software","revoked":false,"psk":"253dc1d04ff028dd146de0aa2fd580fc"}', '', 1, NULL);
INSERT INTO avow.devices VALUES (2, 'hub', '\x01539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44', 'demo', '{"name":"hub","instance_id":"01539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44","key":{"algorithm":"HS256","bytes":"51527c7b96271c1642a3fb547841f2d6c802866ec91e0ae6998af889f4dd1b4f"},"profile":"eat","model":"demo","address":"coaps://127.0.0.1:49314","implementation_id":null,"client_id":null,"key_holder":"software","revoked":false,"psk":"16eb3e72a4346f30d14ab966724835e7","encryption_key":"5635b08b56249f4d2a926495814b6f72"}', '', 1, NULL);
INSERT INTO avow.devices VALUES (3, 'chip', '\x0118ed1a3fd0ed0f532effa96364e65ce9', 'chip', '{"name":"chip","instance_id":"0118ed1a3fd0ed0f532effa96364e65ce9","key":{"algorithm":"ES256","bytes":"0414782e2bea560a610795e9211c9f0b1297106c40bcaf1e2bac640beb03de0571265135b162e6e0b106ebb31b8e45fda4f14c7bb658284deabc99e0edfd7db928"},"profile":"aiss","model":"chip","address":null,"implementation_id":"a1a40e9b74363160c0474f5a9e94bfd1b460ebdd273b3a00436ec62b8a0875d4","client_id":null,"key_holder":"software","revoked":true,"psk":"ebdd61bea6444ce2f9626e5505e1e368","former_key":{"key":{"algorithm":"ES256","bytes":"04a889da54e591fcb95b313e75b44cacced69bdc8346ba78ea071af239057bc954681e933746771b2f84080cb0f4c2118a401ebdbb1326c1aea2e24b61bb15f251"},"instance_id":"01ef7f93e58bac62128c79c7ed1c18e088","until":"2036-12-21T12:14:07.274Z","key_holder":"software","psk":"9879e166116b9e292e24b1589a80af08"},"push_every":3600000,"watermark":{"id":"0233cc0c-c5a8-4204-ab05-417c81128184","source":{"stand-in":"f2a780bebad3ec56cf39325a21a817e9a343c9929579cb3d5992babd35ba55df"}}}', '', 0, 3600000);
INSERT INTO avow.events VALUES (1, 3, 1798114447287, 'state', '{"id":0,"time":"2026-12-24T12:14:07.287Z","kind":"state","device":"chip","instance_id":"0118ed1a3fd0ed0f532effa96364e65ce9","model":"chip","address":null,"source":null,"state":"untrusted","previous":"pending","release":null,"reasons":[{"code":"revoked-device","message":"the operator has revoked this device"}],"nonce":null}', NULL);
INSERT INTO avow.events VALUES (2, 1, 1798114447390, 'state', '{"id":0,"time":"2026-12-24T12:14:07.39Z","kind":"state","device":"pump","instance_id":"01378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc8964784460031351","model":"demo","address":"coaps://127.0.0.1:54507","source":null,"state":"untrusted","previous":"pending","release":null,"reasons":[{"code":"unknown-component","message":"App matches no release of model demo; the nearest is 0.9","subject":"App","expected":"4be912a78a6497a8dd5c04b51b1f7cb4a4b5bd9fe4ec982fb719b8ae054c2084","observed":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"}],"nonce":"bc72eea1524525b487632b9c5e49b90000ca5fb34771bf8313bb097a661985b1"}', '\xd28443a10126a059011da80a5820bc72eea1524525b487632b9c5e49b90000ca5fb34771bf8313bb097a661985b1190100582101378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc896478446003135119010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820bf527591eacb60c97ecf78759270c4363bfe7e3134e308ae3eee7caa5aff768019095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840b2ad1a274d90d5bde225e6ecfa8c5fb9d8fcb655d67fdc5b0224008484b28c06ccf3a745e2ddfee70a7823648d4331605b2d0e5b0360fa59ff619806db9cd1eb');
INSERT INTO avow.events VALUES (3, 1, 1798114447422, 'state', '{"id":0,"time":"2026-12-24T12:14:07.422Z","kind":"state","device":"pump","instance_id":"01378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc8964784460031351","model":"demo","address":"coaps://127.0.0.1:54507","source":null,"state":"trusted","previous":"untrusted","release":"1.0","reasons":[],"nonce":"9c9cc53affd5356a0f26910c426a88ca480710a5e6f3d2f2bc131573a4e0a8fe"}', '\xd28443a10126a059011da80a58209c9cc53affd5356a0f26910c426a88ca480710a5e6f3d2f2bc131573a4e0a8fe190100582101378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc896478446003135119010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820bf527591eacb60c97ecf78759270c4363bfe7e3134e308ae3eee7caa5aff768019095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840048859ee100b0b8f45f495ad0fa9fd66b40256e0b610d575c1a43d2ee52eaa3c2b9b859986bf33cbb980e9491abb20e1e4a038af9ad4e3ef776f6f449bd730e6');
INSERT INTO avow.events VALUES (4, 2, 1798114447450, 'state', '{"id":0,"time":"2026-12-24T12:14:07.45Z","kind":"state","device":"hub","instance_id":"01539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44","model":"demo","address":"coaps://127.0.0.1:49314","source":null,"state":"trusted","previous":"pending","release":"1.0","reasons":[],"nonce":"60b6747720857dad8c58ca32ebbb51b0e0c72616fe3b6ea5b0c66e44c1860866"}', '\xd08343a10101a204582101539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44054c70f0a58274d149a8a905b84458ead87d01be9927d67fecb90c1362ae298a3314918d32e61508dcace18a639e9090e437ea8dfd8412d80f075e7a76c3015f046a9ed5d85d5d8fef5d54282e011c280ba764b6739a76576f32efca559c4b3f9b6b75af96c14dc439cb4defa6b4d0c3f011c8071cc685416c035ba6e8e54f4d9053b92a4d08ca8b6a1cdc651edc3b13ab60514eefc4a51911098336b330476f8cab7daab555c0c58fe6d5ffe6a972f51c4d69c91057633a26af6405a9885977d97ebfeee0707751aebc730eff5977ab8f400764821191f6afba87660a7422edd93c2d147c232bc71fc8413a3b8cf26be629473a3a418cc8cd6d');
INSERT INTO avow.evidence VALUES (1, '\xd28443a10126a059011da80a58209c9cc53affd5356a0f26910c426a88ca480710a5e6f3d2f2bc131573a4e0a8fe190100582101378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc896478446003135119010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820bf527591eacb60c97ecf78759270c4363bfe7e3134e308ae3eee7caa5aff768019095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840048859ee100b0b8f45f495ad0fa9fd66b40256e0b610d575c1a43d2ee52eaa3c2b9b859986bf33cbb980e9491abb20e1e4a038af9ad4e3ef776f6f449bd730e6', '\x9c9cc53affd5356a0f26910c426a88ca480710a5e6f3d2f2bc131573a4e0a8fe', 1798114447414, '\xc2f939a8dba311dca54b1796f9f5efe0f17763cf0db9ae4297098c12b3f01fbc', NULL);
INSERT INTO avow.evidence VALUES (2, '\xd08343a10101a204582101539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44054c70f0a58274d149a8a905b84458ead87d01be9927d67fecb90c1362ae298a3314918d32e61508dcace18a639e9090e437ea8dfd8412d80f075e7a76c3015f046a9ed5d85d5d8fef5d54282e011c280ba764b6739a76576f32efca559c4b3f9b6b75af96c14dc439cb4defa6b4d0c3f011c8071cc685416c035ba6e8e54f4d9053b92a4d08ca8b6a1cdc651edc3b13ab60514eefc4a51911098336b330476f8cab7daab555c0c58fe6d5ffe6a972f51c4d69c91057633a26af6405a9885977d97ebfeee0707751aebc730eff5977ab8f400764821191f6afba87660a7422edd93c2d147c232bc71fc8413a3b8cf26be629473a3a418cc8cd6d', '\x60b6747720857dad8c58ca32ebbb51b0e0c72616fe3b6ea5b0c66e44c1860866', 1798114447449, '\xba8451be2889dfdef3387f3d9a6a70631dd0035a65ec394cb88750eae32f1728', NULL);
INSERT INTO avow.findings VALUES (1, '[]', NULL, '{"newest_releases":{"01378300bb364b318008c0b2b0be11684d568cf319d2c6e0bc8964784460031351":"1.0"},"boot":"bf527591eacb60c97ecf78759270c4363bfe7e3134e308ae3eee7caa5aff7680"}', '{"software":true,"lifecycle":true,"hardware":false}', '[["demo","1.0"]]', NULL, NULL);
INSERT INTO avow.findings VALUES (2, '[]', NULL, '{"boot_counts":{"01539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44":7},"newest_releases":{"01539b12b0510ff31e453bf3e9cc6a50b9ad5001963f0656ed6943998801b89d44":"1.0"},"boot":"0000000000000007"}', '{"software":true,"lifecycle":false,"hardware":false}', '[["demo","1.0"]]', NULL, NULL);
INSERT INTO avow.findings VALUES (3, '[{"code":"revoked-device","message":"the operator has revoked this device"}]', NULL, '{}', '{"software":false,"lifecycle":false,"hardware":false}', '[]', NULL, NULL);
INSERT INTO avow.releases VALUES (1, 'demo', '0.8', '{"name":"0.8","model":"demo","revoked":true,"deprecated_until":null,"expires":null,"is_unordered":false,"components":[{"type":"App","digest":null,"version":null,"signer_id":"0000000000000000000000000000000000000000000000000000000000000005","min_version":"0.8"}]}');
INSERT INTO avow.releases VALUES (2, 'demo', '0.9', '{"name":"0.9","model":"demo","revoked":false,"deprecated_until":"2999-01-01T23:59:59Z","expires":null,"is_unordered":false,"components":[{"type":"App","digest":"4be912a78a6497a8dd5c04b51b1f7cb4a4b5bd9fe4ec982fb719b8ae054c2084","version":null,"signer_id":null,"min_version":null}]}');
INSERT INTO avow.releases VALUES (3, 'demo', '1.0', '{"name":"1.0","model":"demo","revoked":false,"deprecated_until":null,"expires":null,"is_unordered":false,"components":[{"type":"App","digest":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68","version":null,"signer_id":null,"min_version":null}]}');
INSERT INTO avow.settings VALUES ('nonce_secret', '\x537a53f939b78225162ca20cf492279e53cc4a7699b9e00ff5d827277d5cc305');
INSERT INTO avow.settings VALUES ('result_key', '\x2d2d2d2d2d424547494e2050524956415445204b45592d2d2d2d2d0a4d494748416745414d424d4742797147534d34394167454743437147534d3439417745484247307761774942415151675974516b3959554a547a554c474f32330a674e4548424548365164626f47436749735637497964534f7530366852414e434141514e5747694866377874686f4e324f6b6b6a756232555071674b745349670a41386c6e3974433345617a7a7230385a2f725062714f577331526c5a58713058416b58684b5045454a626c642f3875336b56333068755a740a2d2d2d2d2d454e442050524956415445204b45592d2d2d2d2d0a');
INSERT INTO avow.settings VALUES ('policy', '\x666f726d6174203d20310a0a5b6d6f64656c2e64656d6f5d0a737472696374203d20747275650a');
INSERT INTO avow.settings VALUES ('nonces_forgotten_until', '\x31373938313134343437383933');
INSERT INTO avow.standings VALUES (1, 'trusted', 1798114447422, '1.0', -2435593866146285760, 1798114447410, 1798114447414, 1798115347410, '');
INSERT INTO avow.standings VALUES (2, 'trusted', 1798114447450, '1.0', 3299997423567570999, 1798114447442, 1798114447449, 1798115347442, '');
INSERT INTO avow.standings VALUES (3, 'untrusted', 1798114447287, NULL, NULL, NULL, NULL, NULL, 'revoked-device');
ALTER TABLE ONLY avow.access_tokens
    ADD CONSTRAINT access_tokens_hash_key UNIQUE (hash);
ALTER TABLE ONLY avow.access_tokens
    ADD CONSTRAINT access_tokens_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.aliases
    ADD CONSTRAINT aliases_pkey PRIMARY KEY (instance_id);
ALTER TABLE ONLY avow.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.changes
    ADD CONSTRAINT changes_revision_key UNIQUE (revision);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_instance_id_key UNIQUE (instance_id);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_name_key UNIQUE (name);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.errands
    ADD CONSTRAINT errands_pkey PRIMARY KEY (nonce);
ALTER TABLE ONLY avow.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.evidence
    ADD CONSTRAINT evidence_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.findings
    ADD CONSTRAINT findings_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (site, slot);
ALTER TABLE ONLY avow.releases
    ADD CONSTRAINT releases_model_name_key UNIQUE (model, name);
ALTER TABLE ONLY avow.releases
    ADD CONSTRAINT releases_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.samples
    ADD CONSTRAINT samples_pkey PRIMARY KEY ("time");
ALTER TABLE ONLY avow.sessions
    ADD CONSTRAINT sessions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.settings
    ADD CONSTRAINT settings_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.sign_ins
    ADD CONSTRAINT sign_ins_pkey PRIMARY KEY (hash);
ALTER TABLE ONLY avow.sinks
    ADD CONSTRAINT sinks_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.spent_nonces
    ADD CONSTRAINT spent_nonces_pkey PRIMARY KEY (issued_at, nonce);
ALTER TABLE ONLY avow.standings
    ADD CONSTRAINT standings_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.strangers
    ADD CONSTRAINT strangers_pkey PRIMARY KEY (instance_id);
ALTER TABLE ONLY avow.verifiers
    ADD CONSTRAINT verifiers_pkey PRIMARY KEY (id);
CREATE INDEX aliases_by_device ON avow.aliases USING btree (device);
CREATE INDEX devices_by_lot ON avow.devices USING btree (site, ((id % (256)::bigint))) WHERE (is_pulled = 1);
CREATE INDEX devices_by_model ON avow.devices USING btree (model);
CREATE INDEX events_by_device ON avow.events USING btree (device, id, kind);
CREATE INDEX events_of_removal ON avow.events USING btree (id) WHERE (kind = 'removed'::text);
CREATE INDEX findings_by_review ON avow.findings USING btree (review_at) WHERE (review_at IS NOT NULL);
CREATE INDEX leases_by_verifier ON avow.leases USING btree (verifier);
ALTER TABLE ONLY avow.aliases
    ADD CONSTRAINT aliases_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.evidence
    ADD CONSTRAINT evidence_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.findings
    ADD CONSTRAINT findings_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.sign_ins
    ADD CONSTRAINT sign_ins_token_fkey FOREIGN KEY (token) REFERENCES avow.access_tokens(name) ON DELETE CASCADE;
ALTER TABLE ONLY avow.standings
    ADD CONSTRAINT standings_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
