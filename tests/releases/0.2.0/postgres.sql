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
    expires_at bigint,
    models text DEFAULT '[]'::text NOT NULL
);
CREATE TABLE avow.aliases (
    instance_id bytea NOT NULL,
    model text COLLATE pg_catalog."C",
    device bigint NOT NULL
);
CREATE TABLE avow.audit (
    id bigint NOT NULL,
    "time" bigint NOT NULL,
    actor text NOT NULL,
    action text NOT NULL,
    model text,
    subject text,
    document text NOT NULL
);
CREATE TABLE avow.authorities (
    name text NOT NULL,
    digest bytea NOT NULL,
    document text NOT NULL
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
CREATE TABLE avow.credentials (
    device bigint NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.device_keys (
    digest bytea NOT NULL,
    until bigint NOT NULL,
    device bigint NOT NULL,
    instance_id bytea NOT NULL,
    revoked bigint NOT NULL,
    derived_id bytea
);
CREATE TABLE avow.devices (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    instance_id bytea NOT NULL,
    model text COLLATE pg_catalog."C",
    document text NOT NULL,
    site text NOT NULL,
    is_pulled bigint NOT NULL,
    push_every bigint,
    labels text DEFAULT ''::text NOT NULL
);
CREATE TABLE avow.differences (
    device bigint NOT NULL,
    document text NOT NULL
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
    review_at bigint,
    boots text DEFAULT '{}'::text NOT NULL
);
CREATE TABLE avow.former_identities (
    device bigint NOT NULL,
    name text NOT NULL,
    instance_id bytea NOT NULL,
    model text,
    labels text NOT NULL,
    ended_at bigint NOT NULL,
    is_renamed bigint NOT NULL
);
CREATE TABLE avow.invites (
    name text NOT NULL,
    id bytea NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.leases (
    site text NOT NULL,
    slot bigint NOT NULL,
    verifier text,
    since bigint NOT NULL,
    orphaned_at bigint
);
CREATE TABLE avow.listings (
    digest bytea NOT NULL,
    node bytea NOT NULL
);
CREATE TABLE avow.maintenance (
    id bigint NOT NULL,
    ends_at bigint NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.newcomers (
    digest bytea NOT NULL,
    source text NOT NULL,
    is_rejected bigint NOT NULL,
    last_seen bigint NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.psk_identities (
    device bigint NOT NULL,
    identity bytea NOT NULL
);
CREATE TABLE avow.releases (
    id bigint NOT NULL,
    model text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL,
    document text NOT NULL
);
CREATE TABLE avow.replaced_keys (
    digest bytea NOT NULL
);
CREATE TABLE avow.revoked_certificates (
    serial bytea NOT NULL,
    until bigint NOT NULL,
    revoked_at bigint NOT NULL
);
CREATE TABLE avow.runs (
    started_at bigint NOT NULL,
    alive_at bigint NOT NULL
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
CREATE TABLE avow.secrets (
    name text NOT NULL,
    scope text NOT NULL,
    device bigint,
    document text NOT NULL,
    sealed bytea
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
    wanted_at timestamp with time zone DEFAULT now() NOT NULL,
    note text
);
CREATE TABLE avow.spans (
    device bigint NOT NULL,
    state text NOT NULL,
    since bigint NOT NULL,
    ended bigint NOT NULL,
    release text,
    causes text NOT NULL
);
CREATE TABLE avow.spent_nonces (
    issued_at bigint NOT NULL,
    nonce bytea NOT NULL
);
CREATE TABLE avow.staged_import (
    owner bigint,
    first_device bigint NOT NULL,
    last_device bigint NOT NULL,
    first_revision bigint NOT NULL,
    active_at bigint NOT NULL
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
CREATE TABLE avow.withheld (
    sink text NOT NULL,
    device bigint NOT NULL,
    told text,
    in_maintenance bigint NOT NULL
);
INSERT INTO avow.access_tokens VALUES ('ops', '\x3f727263282efdac9f71cfabb07c29628f2b33ad8e8eb55a322a57583834931a', 'read-only', 1798874288736, NULL, '[]');
INSERT INTO avow.access_tokens VALUES ('pipeline', '\xfa17ce5130fa2ec6947579f564ee474a99436ecbc7d822dedfd63f1f816f73ec', 'approve', 1798874288759, NULL, '["demo"]');
INSERT INTO avow.aliases VALUES ('\x0108981279d23b223fe634e049df5121c8', 'chip', 3);
INSERT INTO avow.audit VALUES (1, 1798874287331, 'user:root', 'device.add', 'demo', 'pump', '{"id":1,"time":"2027-01-02T07:18:07.331Z","actor":"user:root","run_as":null,"action":"device.add","subject":"pump","model":"demo","before":null,"after":{"name":"pump","instance_id":"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc","other_instance_ids":["01791f3c691f759601c191be9fd5b9b9a5c134cb0f8d8dc1347f7e65c7816513bf"],"model":"demo","profile":"psa","address":"coaps://127.0.0.1:49685","keys":[{"algorithm":"ES256","public_key":"04750c1699af45df41909c02df9d1afb554be72a66dfda63d2c54f67f653864c12cbed1cb8e1d4d940580b70f377f3b3c795632da62f5fb8bb0da6589f63e0a1ee"}],"key_holder":"software","implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"approved":true,"refuses_bound_challenges":true,"has_psk":true,"digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"}},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (2, 1798874287480, 'user:root', 'device.add', 'demo', 'hub', '{"id":2,"time":"2027-01-02T07:18:07.48Z","actor":"user:root","run_as":null,"action":"device.add","subject":"hub","model":"demo","before":null,"after":{"name":"hub","instance_id":"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a","model":"demo","profile":"eat","address":"coaps://127.0.0.1:34042","keys":[{"algorithm":"HS256","public_key":null}],"key_holder":"software","approved":true,"refuses_bound_challenges":true,"has_psk":true,"digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"},"encrypted":true},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (3, 1798874287728, 'user:root', 'device.add', 'chip', 'chip', '{"id":3,"time":"2027-01-02T07:18:07.728Z","actor":"user:root","run_as":null,"action":"device.add","subject":"chip","model":"chip","before":null,"after":{"name":"chip","instance_id":"0108981279d23b223fe634e049df5121c8","model":"chip","profile":"aiss","every":"1h","push_every":"1h","keys":[{"algorithm":"ES256","public_key":"04e376fbbb1dc4dfaae9371634df28d9c5b03777ef87d48c0957c08912fabf11855ff97bd12fafc95f69c4720f543b15846f8585ccce59ac0e53d3291b64c22417"}],"key_holder":"software","implementation_id":"a1a40e9b74363160c0474f5a9e94bfd1b460ebdd273b3a00436ec62b8a0875d4","approved":true,"refuses_bound_challenges":true,"has_psk":true,"watermark":{"id":"7823ba2f-fcbf-4101-87fe-aba275889471","checked_by":"software stand-in"}},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (4, 1798874287778, 'user:root', 'device.rotate-key', 'chip', 'chip', '{"id":4,"time":"2027-01-02T07:18:07.778Z","actor":"user:root","run_as":null,"action":"device.rotate-key","subject":"chip","model":"chip","before":{"instance_id":"0108981279d23b223fe634e049df5121c8","keys":[{"algorithm":"ES256","public_key":"04e376fbbb1dc4dfaae9371634df28d9c5b03777ef87d48c0957c08912fabf11855ff97bd12fafc95f69c4720f543b15846f8585ccce59ac0e53d3291b64c22417"}],"replaced_secrets":null},"after":{"instance_id":"01e1d431a51b3112e5906009fab5eabc95","keys":[{"algorithm":"ES256","public_key":"04c8e16161b3d23b246e7b3feac907a366f1730eb5ae88d0ae94d8503b1e7dc6f35345a608eb0e5cdff9796a15ac87baa0f5306261569db308774f31716db6a97c"},{"algorithm":"ES256","public_key":"04e376fbbb1dc4dfaae9371634df28d9c5b03777ef87d48c0957c08912fabf11855ff97bd12fafc95f69c4720f543b15846f8585ccce59ac0e53d3291b64c22417","instance_id":"0108981279d23b223fe634e049df5121c8","until":"2036-12-30T07:18:07.778Z"}],"replaced_secrets":"psk"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (5, 1798874287838, 'user:root', 'device.revoke', 'chip', 'chip', '{"id":5,"time":"2027-01-02T07:18:07.838Z","actor":"user:root","run_as":null,"action":"device.revoke","subject":"chip","model":"chip","before":{"revoked":false},"after":{"revoked":true},"became":{"untrusted":1},"note":null}');
INSERT INTO avow.audit VALUES (6, 1798874288398, 'file:policy.toml', 'policy.apply', NULL, 'policy', '{"id":6,"time":"2027-01-02T07:18:08.398Z","actor":"file:policy.toml","run_as":null,"action":"policy.apply","subject":"policy","model":null,"before":{"policy":"# The policy of avow-verifier: rules beyond those of each profile. Check it with `avow-verifier check`.\n# A change takes effect at once. A rule on a claim that a token lacks fails.\nformat = 1\n\n# Rules for one model. Those under [default] hold besides, for every model and for `verify --key`.\n# [model.pump]\n# strict = true                             # refuse the deviations that are otherwise notes\n# allow_no_measurements = true              # trust a token that lists no software on the rest\n# lifecycles = [\"secured\"]                  # PSA and AISS\n# client_ids = [-1]                         # PSA\n# require_client_id = true                  # PSA: fail a device that has no client ID enrolled or listed here\n# waived_claims = [\"boot_seed\"]             # PSA: mandatory claims that a token may lack\n# min_security_level = \"restricted\"         # unrestricted, restricted, secure-restricted, hardware\n# secure_boot = true\n# min_debug_status = \"disabled-since-boot\"  # enabled, disabled, …, disabled-fully-and-permanently\n# oem_ids = [\"acde48\", 64242]               # hex, or an enterprise number\n# intended_uses = [\"generic\"]               # generic, registration, provisioning, csr, pop\n# location = { latitude = 48.14, longitude = 11.58, radius = 500 }   # metres\n# required_claims = [\"boot_count\", \"location.altitude\"]\n# prohibited_claims = [\"confirmation\"]\n\n# Exact values, named and written as `avow-verifier inspect` shows them.\n# [model.pump.claims]\n# software_name = \"Pump OS\"\n\n# Rules on the claims of a submodule, which must then be there.\n# [model.pump.submodule.radio]\n# secure_boot = true\n\n# A profile of your own, for EATs that name it. It takes the rules above, and a model takes the ones below.\n# [profile.\"tag:example.com,2026:pump\"]\n# encodings = [\"cbor\"]                      # cbor, json\n# protections = [\"sign\"]                    # sign, mac, sign-then-encrypt, mac-then-encrypt\n# algorithms = [\"ES256\", \"EdDSA\"]\n# ciphers = [\"A128GCM\"]\n# indefinite_containers = false\n# indefinite_strings = false\n# preferred_serialization = true\n# cwt_tag = false                           # true requires it, and false forbids it\n# cose_tag = true\n# bundles = false\n# key_identification = [\"kid\", \"instance-id\"]\n# single_nonce = true\n"},"after":{"policy":"format = 1\n\n[model.demo]\nstrict = true\n"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (7, 1798874288407, 'user:root', 'release.add', 'demo', '0.8', '{"id":7,"time":"2027-01-02T07:18:08.407Z","actor":"user:root","run_as":null,"action":"release.add","subject":"0.8","model":"demo","before":null,"after":{"status":"approved","components":[{"type":"App","digest":null,"version":null,"signer_id":"0000000000000000000000000000000000000000000000000000000000000005","min_version":"0.8"}]},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (8, 1798874288433, 'user:root', 'release.revoke', 'demo', '0.8', '{"id":8,"time":"2027-01-02T07:18:08.433Z","actor":"user:root","run_as":null,"action":"release.revoke","subject":"0.8","model":"demo","before":{"status":"approved"},"after":{"status":"revoked"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (9, 1798874288482, 'user:root', 'release.add', 'demo', '0.9', '{"id":9,"time":"2027-01-02T07:18:08.482Z","actor":"user:root","run_as":null,"action":"release.add","subject":"0.9","model":"demo","before":null,"after":{"status":"approved","components":[{"type":"App","digest":"6883b398c3fe612b30a70495be1ed97f8ed22007240721868cf6e32b3a3439b0","version":null,"signer_id":null,"min_version":null}]},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (10, 1798874288529, 'user:root', 'release.deprecate', 'demo', '0.9', '{"id":10,"time":"2027-01-02T07:18:08.529Z","actor":"user:root","run_as":null,"action":"release.deprecate","subject":"0.9","model":"demo","before":{"status":"approved","until":null},"after":{"status":"deprecated","until":"2999-01-01T23:59:59Z"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (11, 1798874288646, 'user:root', 'release.add', 'demo', '1.0', '{"id":11,"time":"2027-01-02T07:18:08.646Z","actor":"user:root","run_as":null,"action":"release.add","subject":"1.0","model":"demo","before":null,"after":{"status":"approved","components":[{"type":"App","digest":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68","version":null,"signer_id":null,"min_version":null}]},"became":{"trusted":1},"note":null}');
INSERT INTO avow.audit VALUES (12, 1798874288741, 'user:root', 'token.add', NULL, 'ops', '{"id":12,"time":"2027-01-02T07:18:08.741Z","actor":"user:root","run_as":null,"action":"token.add","subject":"ops","model":null,"before":null,"after":{"name":"ops","role":"read-only","created":"2027-01-02T07:18:08.736Z"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (13, 1798874288764, 'user:root', 'token.add', NULL, 'pipeline', '{"id":13,"time":"2027-01-02T07:18:08.764Z","actor":"user:root","run_as":null,"action":"token.add","subject":"pipeline","model":null,"before":null,"after":{"name":"pipeline","role":"approve","created":"2027-01-02T07:18:08.759Z","models":["demo"]},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (14, 1798874288805, 'user:root', 'device.set', 'demo', 'pump', '{"id":14,"time":"2027-01-02T07:18:08.805Z","actor":"user:root","run_as":null,"action":"device.set","subject":"pump","model":"demo","before":{"labels":{"site":null}},"after":{"labels":{"site":"north"}},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (15, 1798874288846, 'user:root', 'maintenance.add', NULL, 'window 1', '{"id":15,"time":"2027-01-02T07:18:08.846Z","actor":"user:root","run_as":null,"action":"maintenance.add","subject":"window 1","model":null,"before":null,"after":{"from":"2027-01-02T07:18:08.846Z","until":"2999-01-01T23:59:59Z","covers":"all devices with site=north"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (16, 1798874288911, 'user:root', 'release.add', 'tree', '2.0', '{"id":16,"time":"2027-01-02T07:18:08.911Z","actor":"user:root","run_as":null,"action":"release.add","subject":"2.0","model":"tree","before":null,"after":{"status":"approved","components":[{"type":"App","digest":"3937b497c4371ecf6bf77344767f68b032ec4e4fd86f3595d4ace3c359191ac6","version":null,"signer_id":null,"min_version":null}]},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (17, 1798874288973, 'user:root', 'authority.add', 'chip', 'vendor', '{"id":17,"time":"2027-01-02T07:18:08.973Z","actor":"user:root","run_as":null,"action":"authority.add","subject":"vendor","model":"chip","before":null,"after":{"name":"vendor","model":"chip","labels":{"lot":"7"},"certificates":["8b26c52db818b516afe2bdd75b8774de2b49077c28ab4f06fe40ebb73aaf6a30"],"listed_serials":0,"revoked_serials":0,"key_holder":"software"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (18, 1798874289024, 'user:root', 'secret.add', NULL, 'wifi', '{"id":18,"time":"2027-01-02T07:18:09.024Z","actor":"user:root","run_as":null,"action":"secret.add","subject":"wifi","model":null,"before":null,"after":{"labels":{"site":"north"}},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (19, 1798874289055, 'user:root', 'secret.add', 'demo', 'disk', '{"id":19,"time":"2027-01-02T07:18:09.055Z","actor":"user:root","run_as":null,"action":"secret.add","subject":"disk","model":"demo","before":null,"after":{"model":"demo","generated":true},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (20, 1798874289100, 'user:root', 'ca.init', NULL, 'CN=Avow CA 5c9a3f55019d', '{"id":20,"time":"2027-01-02T07:18:09.1Z","actor":"user:root","run_as":null,"action":"ca.init","subject":"CN=Avow CA 5c9a3f55019d","model":null,"before":null,"after":{"subject":"CN=Avow CA 5c9a3f55019d","until":"2047-01-02T07:18:09Z","trust_domain":"avow.internal","models":["demo"],"lifetime":"3650d"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (21, 1798874289249, 'user:root', 'invite.add', 'demo', 'boxes', '{"id":21,"time":"2027-01-02T07:18:09.249Z","actor":"user:root","run_as":null,"action":"invite.add","subject":"boxes","model":"demo","before":null,"after":{"name":"boxes","status":"open","model":"demo","address":"coaps://127.0.0.1:41588","uses":9,"used":0,"until":"2999-01-01T23:59:59Z","hold":true,"key_holder":"software"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (22, 1798874289423, 'user:root', 'device.add', 'demo', 'box', '{"id":22,"time":"2027-01-02T07:18:09.423Z","actor":"user:root","run_as":null,"action":"device.add","subject":"box","model":"demo","before":null,"after":{"name":"box","instance_id":"0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c","other_instance_ids":["01f4b35f490849f22c51730114a4b0d8d4c15190b9054e352445d863cbe0b7e543"],"model":"demo","profile":"psa","keys":[{"algorithm":"ES256","public_key":"04e669c38299f25beba5ad5f163389a8ba2644e55bd88932df2311ed01f76cb08e28e3e3cd6850578bf19d89599162f12887696997b8a6696c9983de28805997d9"}],"any_psa_generation":true,"key_holder":"software","implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"joined_by":"invite:boxes","approved":true,"refuses_bound_challenges":true,"has_psk":true,"digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"}},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (23, 1798874289612, 'device:box', 'secret.give', 'demo', NULL, '{"id":23,"time":"2027-01-02T07:18:09.612Z","actor":"device:box","run_as":null,"action":"secret.give","subject":"disk","model":"demo","devices":["box"],"before":null,"after":{"secret_id":"2d2428b2970481b2766a5ae1ac77aee253bc6c45d4fcdb20bfd98347176d2b00","from":"127.0.0.1"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (24, 1798874289698, 'user:root', 'result-key.replace', NULL, 'result key', '{"id":24,"time":"2027-01-02T07:18:09.698Z","actor":"user:root","run_as":null,"action":"result-key.replace","subject":"result key","model":null,"before":{"kid":"9aHrstK51rpL5geSWKghT1syEAgDzcFLF7a6QrUlcLs"},"after":{"kid":"s8BaN0C4HWGm85Zdxv3k9MmlOkW5LO8qN67jxSsh19w"},"became":{},"note":null}');
INSERT INTO avow.audit VALUES (25, 1798874290538, 'user:root', 'store.copy', NULL, 'store', '{"id":25,"time":"2027-01-02T07:18:10.538Z","actor":"user:root","run_as":null,"action":"store.copy","subject":"store","model":null,"before":null,"after":{"database":"postgres://127.0.0.1:54399/postgres"},"became":null,"note":null}');
INSERT INTO avow.authorities VALUES ('vendor', '\x466c3a0f1baa27deda425165d0a872019f946a118de0a0b9e77ae3852e96cedf', '{"name":"vendor","terms":{"model":"chip","labels":{"lot":"7"},"key_holder":"software","every":null},"certificates":["3082017a3082011fa003020102021426e834c1eb7800372bf2dd0cbcad92b61c5da820300a06082a8648ce3d0403023011310f300d06035504030c0676656e646f723020170d3237303130323037313830385a180f32313236313230393037313830385a3011310f300d06035504030c0676656e646f723059301306072a8648ce3d020106082a8648ce3d03010703420004bcb963a767a379ec368dd2d8ff795c054e9fad8ad97f9d737200961a2554204e9cb6d8d8025cb36edbe6318171a862522fffc899359492b3d9c5bd81eb7aef64a3533051301d0603551d0e04160414fcd697cbef8649cd5ee64f14a968a10c39ecb5ad301f0603551d23041830168014fcd697cbef8649cd5ee64f14a968a10c39ecb5ad300f0603551d130101ff040530030101ff300a06082a8648ce3d0403020349003046022100a9bcad76e59f334fab0fba2e971f07a9ba1c7b4f67707c9ff180448fc8c9abd8022100bd872fb55fab53918ea57cc5e78e448963ea3cfbaeb5863e09dea20366df1bbf"],"crls":{},"is_own":false,"serials":[],"refuses_bound_challenges":false}');
INSERT INTO avow.changes VALUES (6, 3);
INSERT INTO avow.changes VALUES (13, 1);
INSERT INTO avow.changes VALUES (15, 2);
INSERT INTO avow.changes VALUES (18, 4);
INSERT INTO avow.changes VALUES (19, 0);
INSERT INTO avow.counters VALUES (4, 4, 6, 4, 19);
INSERT INTO avow.credentials VALUES (4, '{"holder":"a466882a6f578a9b81cec52fd9197c28","certificates":[{"serial":"484d229d7b68e78e9436a4a422d61448","until":"2036-12-30T07:18:09Z"}],"releases_idle_at":"2027-01-02T07:19:09.612Z"}');
INSERT INTO avow.device_keys VALUES ('\x76a70706983f2be13f826c84a6cf2280', 221845392000000, 1, '\x0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc', 0, '\x01791f3c691f759601c191be9fd5b9b9a5c134cb0f8d8dc1347f7e65c7816513bf');
INSERT INTO avow.device_keys VALUES ('\x0d130b1d2c120abe9cdfa18035249736', 221845392000000, 2, '\x01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a', 0, NULL);
INSERT INTO avow.device_keys VALUES ('\xe1d431a51b3112e5906009fab5eabc95', 221845392000000, 3, '\x01e1d431a51b3112e5906009fab5eabc95', 1, NULL);
INSERT INTO avow.device_keys VALUES ('\x08981279d23b223fe634e049df5121c8', 2114234287778, 3, '\x01e1d431a51b3112e5906009fab5eabc95', 1, NULL);
INSERT INTO avow.device_keys VALUES ('\x54b0c3b6fbe85f3ff93a4ec9c7473e33', 221845392000000, 4, '\x0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c', 0, '\x01f4b35f490849f22c51730114a4b0d8d4c15190b9054e352445d863cbe0b7e543');
INSERT INTO avow.devices VALUES (1, 'pump', '\x0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc', 'demo', '{"name":"pump","instance_id":"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc","key":{"algorithm":"ES256","bytes":"04750c1699af45df41909c02df9d1afb554be72a66dfda63d2c54f67f653864c12cbed1cb8e1d4d940580b70f377f3b3c795632da62f5fb8bb0da6589f63e0a1ee"},"profile":"psa","model":"demo","address":"coaps://127.0.0.1:49685","implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"key_holder":"software","revoked":false,"psk":"0ffd03bd5af0ec40aba575016f85fd0c","own_digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"},"labels":{"site":"north"},"refuses_bound_challenges":true}', '', 1, NULL, 'site=north');
INSERT INTO avow.devices VALUES (2, 'hub', '\x01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a', 'demo', '{"name":"hub","instance_id":"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a","key":{"algorithm":"HS256","bytes":"dc4bc18edd006cce393f7eead1b6ec801fa0288f5307e1fbce482b8251bc0550"},"profile":"eat","model":"demo","address":"coaps://127.0.0.1:34042","implementation_id":null,"client_id":null,"key_holder":"software","revoked":false,"psk":"2cbdb96399b8de014b760ca4a5f97cad","encryption_key":"c7675cd79dcd831877606d85b6abe80d","own_digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"},"refuses_bound_challenges":true}', '', 1, NULL, '');
INSERT INTO avow.devices VALUES (3, 'chip', '\x01e1d431a51b3112e5906009fab5eabc95', 'chip', '{"name":"chip","instance_id":"01e1d431a51b3112e5906009fab5eabc95","key":{"algorithm":"ES256","bytes":"04c8e16161b3d23b246e7b3feac907a366f1730eb5ae88d0ae94d8503b1e7dc6f35345a608eb0e5cdff9796a15ac87baa0f5306261569db308774f31716db6a97c"},"profile":"aiss","model":"chip","address":null,"implementation_id":"a1a40e9b74363160c0474f5a9e94bfd1b460ebdd273b3a00436ec62b8a0875d4","client_id":null,"key_holder":"software","revoked":true,"psk":"d3ceaeed59f65c32c30bea2410862d13","former_key":{"key":{"algorithm":"ES256","bytes":"04e376fbbb1dc4dfaae9371634df28d9c5b03777ef87d48c0957c08912fabf11855ff97bd12fafc95f69c4720f543b15846f8585ccce59ac0e53d3291b64c22417"},"instance_id":"0108981279d23b223fe634e049df5121c8","until":"2036-12-30T07:18:07.778Z","key_holder":"software","psk":"d09fce11fc019bd4b7868bee34c2380a"},"push_every":3600000,"watermark":{"id":"7823ba2f-fcbf-4101-87fe-aba275889471","source":{"stand-in":"5b83a878f871f894d2d29a4c7fbe0e9f3754ccb7bec796d211d3b0f8c70283cf"}},"refuses_bound_challenges":true,"first_secret_id":"a2f215b04a76d6aa0359abe84c27e275be69bd808abf66636b5d03ac067d0966"}', '', 0, 3600000, '');
INSERT INTO avow.devices VALUES (4, 'box', '\x0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c', 'demo', '{"name":"box","instance_id":"0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c","key":{"algorithm":"ES256","bytes":"04e669c38299f25beba5ad5f163389a8ba2644e55bd88932df2311ed01f76cb08e28e3e3cd6850578bf19d89599162f12887696997b8a6696c9983de28805997d9"},"profile":"psa","model":"demo","address":null,"implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"key_holder":"software","revoked":false,"psk":"deaa397ef9f1e9fbf0fc70e2a1637dd8","any_psa_generation":true,"own_digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"},"joined":{"by":"invite:boxes","is_approved":true,"psk_digest":"24da4d2bb6ee14856f60e76b32e2c9316962719ab4fc4b3565c38e7dea1fc052"},"refuses_bound_challenges":true}', '', 0, NULL, '');
INSERT INTO avow.events VALUES (1, 3, 1798874287838, 'state', '{"id":0,"time":"2027-01-02T07:18:07.838Z","kind":"state","device":"chip","instance_id":"01e1d431a51b3112e5906009fab5eabc95","model":"chip","labels":{},"address":null,"source":null,"state":"untrusted","previous":"pending","release":null,"reasons":[{"code":"revoked-device","message":"the operator has revoked this device"}],"nonce":null}', NULL);
INSERT INTO avow.events VALUES (2, 1, 1798874288575, 'state', '{"id":0,"time":"2027-01-02T07:18:08.575Z","kind":"state","device":"pump","instance_id":"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc","model":"demo","labels":{},"address":"coaps://127.0.0.1:49685","source":null,"state":"untrusted","previous":"pending","release":null,"reasons":[{"code":"unknown-component","message":"App matches no release of model demo; the nearest is 0.9","subject":"App","expected":"6883b398c3fe612b30a70495be1ed97f8ed22007240721868cf6e32b3a3439b0","observed":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"}],"nonce":"ab032e5467a42a2976df98a03056285198c61406c2c08c21b6e9ad4a718db402"}', '\xd28443a10126a059011da80a5820ab032e5467a42a2976df98a03056285198c61406c2c08c21b6e9ad4a718db40219010058210176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc19010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820e23f1e1fd2c4963d97451e33a18acf70864c30d746a543eeb82baf0f467bacf319095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d32353658403b6f9a964c4eef2680da95b97d7f8a9094d8704e864274262ad242a250e88e4665f30be159ae6d9401ba8d8ce7b26f7df3ae50a2b552f6188a5f4e97ae418da3');
INSERT INTO avow.events VALUES (3, 1, 1798874288646, 'state', '{"id":0,"time":"2027-01-02T07:18:08.646Z","kind":"state","device":"pump","instance_id":"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc","model":"demo","labels":{},"address":"coaps://127.0.0.1:49685","source":null,"state":"trusted","previous":"untrusted","release":"1.0","reasons":[],"nonce":"c22f8d32b691c079e8a08892959c8334253b05d064b4d9b0fd07818dfb9f4a79"}', '\xd28443a10126a059011da80a5820c22f8d32b691c079e8a08892959c8334253b05d064b4d9b0fd07818dfb9f4a7919010058210176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc19010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820e23f1e1fd2c4963d97451e33a18acf70864c30d746a543eeb82baf0f467bacf319095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840e52581cf4bc9a63f6b2057fdadfed3b529a3335aba05a2085da4d914ee850c8c5e3632bf4d99722259f12b59ccb9d7da1adfd506dcaacfbb265bd220f75b5c6e');
INSERT INTO avow.events VALUES (4, 2, 1798874288703, 'state', '{"id":0,"time":"2027-01-02T07:18:08.703Z","kind":"state","device":"hub","instance_id":"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a","model":"demo","labels":{},"address":"coaps://127.0.0.1:34042","source":null,"state":"trusted","previous":"pending","release":"1.0","reasons":[],"nonce":"0663bd125331f4da9208dfe6784fc4833bd2eea00bf3a8d58ccc5858fba81829"}', '\xd08343a10101a204582101f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a054c212696be5ed45999e02eaa2158eab8b1e8f81dd4756f28b7f7bec99c93d34c12577ddb83e503e0f98731a6951d58ce93ce59e3f02b542422f45717e2f70a0c91132bf67578302e38f15d4e179c5eb52ce03483e8aa822cf781d7abece4c6904eb982ba1109a8e49fb8d030e6e8594985e0c6cc0221d11444aa14b26e873c1a6d6f14a1c9cabfbea00cf5cd07f6725f35e76adf5f319f49fef475818f819c3eb962107bfab25a1eee95eb08e3f926be65f958871bad1254367ec3a135d5122fe4fb5f8e5ee1c7be79a1b70350f8741bff06f442a67d1e99182fde2901cdbf47b05b0baed5fa62eecf346fee4731445c54662657fecc1c9b51');
INSERT INTO avow.events VALUES (5, 1, 1798874288805, 'update', '{"id":0,"time":"2027-01-02T07:18:08.805Z","kind":"update","device":"pump","instance_id":"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc","model":"demo","labels":{"site":"north"},"previous_labels":{},"address":"coaps://127.0.0.1:49685","source":null,"state":"trusted","previous":"trusted","release":"1.0","reasons":[],"nonce":null}', NULL);
INSERT INTO avow.events VALUES (6, 4, 1798874289603, 'state', '{"id":0,"time":"2027-01-02T07:18:09.603Z","kind":"state","device":"box","instance_id":"0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c","model":"demo","labels":{},"address":null,"source":"127.0.0.1","state":"trusted","previous":"pending","release":"1.0","reasons":[],"nonce":"41766f7720626f756e64206368616c6c656e67652c2076657273696f6e20312e48b2a7ba36b417ba01db791f4659841e851c192d752c879d066b4ccb418588e0"}', '\xd28443a10126a059013da80a584041766f7720626f756e64206368616c6c656e67652c2076657273696f6e20312e48b2a7ba36b417ba01db791f4659841e851c192d752c879d066b4ccb418588e019010058210154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c19010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c58205c51935eb75c404c2725becb24c93bd2a20c23321933ec03ed169246b75f6c2c19095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840ac5b521219c9d82c18c7ccbbe24b18c5aaf46f44ad177ff632fa1512138397cde09985da1af801380404fd108cd16cdb44c11b385cfe8ffadf4694ad41d7ce0f');
INSERT INTO avow.evidence VALUES (1, '\xd28443a10126a059011da80a58207252e029809352bd573f5981dc996dfaa18fcaf3bd14c20108a3e41cbcaca50719010058210176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc19010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c5820e23f1e1fd2c4963d97451e33a18acf70864c30d746a543eeb82baf0f467bacf319095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d32353658403e861859f771e56dc5f52eebc3721d8c6a668e343d8f3f3bd74ba7cb94948dd3e2fe2c4be3632d810625b98c0a83d3e0699ec5c0ec883d8ca00b99f8fa7651ec', '\x7252e029809352bd573f5981dc996dfaa18fcaf3bd14c20108a3e41cbcaca507', 1798874289490, '\xdbd3421a8b3de4f1c1aaa112ca477bc34b83046c3f039ced0409a737d4bc66c3', NULL);
INSERT INTO avow.evidence VALUES (2, '\xd08343a10101a204582101f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a054c212696be5ed45999e02eaa2158eab8b1e8f81dd4756f28b7f7bec99c93d34c12577ddb83e503e0f98731a6951d58ce93ce59e3f02b542422f45717e2f70a0c91132bf67578302e38f15d4e179c5eb52ce03483e8aa822cf781d7abece4c6904eb982ba1109a8e49fb8d030e6e8594985e0c6cc0221d11444aa14b26e873c1a6d6f14a1c9cabfbea00cf5cd07f6725f35e76adf5f319f49fef475818f819c3eb962107bfab25a1eee95eb08e3f926be65f958871bad1254367ec3a135d5122fe4fb5f8e5ee1c7be79a1b70350f8741bff06f442a67d1e99182fde2901cdbf47b05b0baed5fa62eecf346fee4731445c54662657fecc1c9b51', '\x0663bd125331f4da9208dfe6784fc4833bd2eea00bf3a8d58ccc5858fba81829', 1798874288703, '\xf756ea00cac902e34c28e054aab2131e0ba38e31c38dbb7279c3340c5e13be8c', NULL);
INSERT INTO avow.evidence VALUES (4, '\xd28443a10126a059013da80a584041766f7720626f756e64206368616c6c656e67652c2076657273696f6e20312e48b2a7ba36b417ba01db791f4659841e851c192d752c879d066b4ccb418588e019010058210154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c19010978217461673a7073616365727469666965642e6f72672c323032333a7073612374666d19010c58205c51935eb75c404c2725becb24c93bd2a20c23321933ec03ed169246b75f6c2c19095a2019095b19300019095c5820f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f19095f81a40163417070025820179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68055820000000000000000000000000000000000000000000000000000000000000000006677368612d3235365840ac5b521219c9d82c18c7ccbbe24b18c5aaf46f44ad177ff632fa1512138397cde09985da1af801380404fd108cd16cdb44c11b385cfe8ffadf4694ad41d7ce0f', '\x41766f7720626f756e64206368616c6c656e67652c2076657273696f6e20312e48b2a7ba36b417ba01db791f4659841e851c192d752c879d066b4ccb418588e0', 1798874289603, '\x3a0a0e3d5698b35c134135f1d9560b95a7975162171fdc9e27e7f83a707d8e4c', NULL);
INSERT INTO avow.findings VALUES (1, '[]', NULL, '{"newest_releases":{"0176a70706983f2be13f826c84a6cf2280f771b07b896c669555df8fbd4356bdbc":"1.0"},"boot":"e23f1e1fd2c4963d97451e33a18acf70864c30d746a543eeb82baf0f467bacf3"}', '{"software":true,"lifecycle":true,"hardware":false}', '[["demo","1.0"]]', NULL, NULL, '{"latest":{"id":{"instance":1683508051,"seed":9134196185680844145},"address":"coaps://127.0.0.1:49685"}}');
INSERT INTO avow.findings VALUES (2, '[]', NULL, '{"boot_counts":{"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a":7},"earlier_boot_counts":[{"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a":7},"2027-01-02T07:18:08.703Z"],"newest_releases":{"01f089c700ef7e2bd4c1bdd3254940870256e96095e5b777fc83cb68c8fc7e227a":"1.0"},"boot":"0000000000000007"}', '{"software":true,"lifecycle":false,"hardware":false}', '[["demo","1.0"]]', NULL, NULL, '{"latest":{"id":{"instance":2646273537,"seed":1325159650967691716},"address":"coaps://127.0.0.1:34042"}}');
INSERT INTO avow.findings VALUES (3, '[{"code":"revoked-device","message":"the operator has revoked this device"}]', NULL, '{}', '{"software":false,"lifecycle":false,"hardware":false}', '[]', NULL, NULL, '{"latest":null}');
INSERT INTO avow.findings VALUES (4, '[]', NULL, '{"newest_releases":{"0154b0c3b6fbe85f3ff93a4ec9c7473e33badf20cbd09cfb235fcd06812ef6464c":"1.0"},"boot":"5c51935eb75c404c2725becb24c93bd2a20c23321933ec03ed169246b75f6c2c"}', '{"software":true,"lifecycle":true,"hardware":false}', '[["demo","1.0"]]', '127.0.0.1', NULL, '{"latest":{"id":{"instance":2407679138,"seed":1612673518659007431},"address":"127.0.0.1"}}');
INSERT INTO avow.invites VALUES ('boxes', '\x0e30e5ba8585dd47', '{"name":"boxes","secret":"8162a59ed9da07d87eb61594a624a78b","address":"coaps://127.0.0.1:41588","terms":{"model":"demo","labels":{},"key_holder":"software","every":null},"uses":9,"used":2,"until":"2999-01-01T23:59:59Z","hold":true,"revoked":false}');
INSERT INTO avow.listings VALUES ('\x3937b497c4371ecf6bf77344767f68b032ec4e4fd86f3595d4ace3c359191ac6', '\x61766f772d747265652d3100666d61696e2e707900d8594fa1268ecabc62af7c9e2449b8c46db0f426cd9aad384c67efe59e582b3e');
INSERT INTO avow.maintenance VALUES (1, 32472230399000, '{"id":1,"from":"2027-01-02T07:18:08.846Z","until":"2999-01-01T23:59:59Z","labels":{"site":"north"},"model":null,"devices":[],"actor":"user:root","note":null}');
INSERT INTO avow.newcomers VALUES ('\xca217bbbbbc835d69f6ed5d0e9887f14', 'invite:boxes', 0, 1798874289394, '{"device":{"name":"waiting","instance_id":"01ca217bbbbbc835d69f6ed5d0e9887f14ecc5acb14b05e6fb2dfd0c08e0670e23","key":{"algorithm":"ES256","bytes":"04d832e496b050e298f9b12263159f5cdad1a95f8b8208daa594c5b0986d40c26ab4a43529ab879f279d656ae8b3493591f3e726685c4dc7c7c206ba0d072ea3fa"},"profile":"psa","model":"demo","address":null,"implementation_id":"f4dc4e13a91c36940608fbbfd0bd6236314391f66260ee09c7df1db724913d3f","client_id":-1,"key_holder":"software","revoked":false,"any_psa_generation":true,"own_digests":{"App":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68"},"joined":{"by":"invite:boxes","is_approved":false,"psk_digest":null},"refuses_bound_challenges":true},"cause":"held","address":"127.0.0.1","software":"release 1.0","first_seen":"2027-01-02T07:18:09.394Z","last_seen":"2027-01-02T07:18:09.394Z","is_rejected":false}');
INSERT INTO avow.releases VALUES (1, 'demo', '0.8', '{"name":"0.8","model":"demo","revoked":true,"deprecated_until":null,"expires":null,"is_unordered":false,"components":[{"type":"App","digest":null,"version":null,"signer_id":"0000000000000000000000000000000000000000000000000000000000000005","min_version":"0.8"}]}');
INSERT INTO avow.releases VALUES (2, 'demo', '0.9', '{"name":"0.9","model":"demo","revoked":false,"deprecated_until":"2999-01-01T23:59:59Z","expires":null,"is_unordered":false,"components":[{"type":"App","digest":"6883b398c3fe612b30a70495be1ed97f8ed22007240721868cf6e32b3a3439b0","version":null,"signer_id":null,"min_version":null}]}');
INSERT INTO avow.releases VALUES (3, 'demo', '1.0', '{"name":"1.0","model":"demo","revoked":false,"deprecated_until":null,"expires":null,"is_unordered":false,"components":[{"type":"App","digest":"179c23f41ee27a7474df0662f97023168ddcf837989573fcddd5941adca62a68","version":null,"signer_id":null,"min_version":null}]}');
INSERT INTO avow.releases VALUES (4, 'tree', '2.0', '{"name":"2.0","model":"tree","revoked":false,"deprecated_until":null,"expires":null,"is_unordered":false,"components":[{"type":"App","digest":"3937b497c4371ecf6bf77344767f68b032ec4e4fd86f3595d4ace3c359191ac6","version":null,"signer_id":null,"min_version":null}]}');
INSERT INTO avow.replaced_keys VALUES ('\x08981279d23b223fe634e049df5121c8');
INSERT INTO avow.runs VALUES (1798874289151, 1798874289678);
INSERT INTO avow.secrets VALUES ('wifi', '[null,null,"site=north"]', NULL, '{"name":"wifi","scope":{"device":null,"model":null,"labels":{"site":"north"}},"conditions":{"allow_warning":false,"require_hardware_key":false,"require_approval":false},"is_generated":false,"created":"2027-01-02T07:18:09.024Z"}', '\xfafa59431f181f7cc582afaa8c9647c9567d199bd35135e566da5adbbafc9a6d48a03e');
INSERT INTO avow.secrets VALUES ('disk', '[null,"demo",""]', NULL, '{"name":"disk","scope":{"device":null,"model":"demo","labels":{}},"conditions":{"allow_warning":false,"require_hardware_key":false,"require_approval":false},"is_generated":true,"created":"2027-01-02T07:18:09.055Z"}', NULL);
INSERT INTO avow.settings VALUES ('nonce_secret', '\x280a2dee2635c805025a19934d3807421caa9f8c7848a93be87bca602d50025f');
INSERT INTO avow.settings VALUES ('result_key', '\x2d2d2d2d2d424547494e2050524956415445204b45592d2d2d2d2d0a4d494748416745414d424d4742797147534d34394167454743437147534d3439417745484247307761774942415151676235486f38744578642f49694257694f0a38556e3262714439666b3952766e756a41677357744d676a7444656852414e43414154436d58556a58633933746b53617a48467978516b2b336c7949787973580a69443834524d54764e534837457a5871394256586f4b4a626278474b7836427467646e574d474a79347939367a4f4d2b37513054594a54660a2d2d2d2d2d454e442050524956415445204b45592d2d2d2d2d0a');
INSERT INTO avow.settings VALUES ('policy', '\x666f726d6174203d20310a0a5b6d6f64656c2e64656d6f5d0a737472696374203d20747275650a');
INSERT INTO avow.settings VALUES ('data_key', '\x323530356463376338623030646561366430356565323639643335356239623131626564626639366138343838373662313262313561653866316330376362623730663861313563663730323138643830366636353332376238376565393134306564323934663638346334623938646538643137393034');
INSERT INTO avow.settings VALUES ('ca', '\x7b22636861696e223a5b223330383230316134333038323031346161303033303230313032303231303561396531316138353930633037353463656332383163343137333561323363333030613036303832613836343863653364303430333032333031663331316433303162303630333535303430333063313434313736366637373230343334313230333536333339363133333636333533353330333133393634333031653137306433323337333033313330333233303337333133333330333935613137306433343337333033313330333233303337333133383330333935613330316633313164333031623036303335353034303330633134343137363666373732303433343132303335363333393631333336363335333533303331333936343330353933303133303630373261383634386365336430323031303630383261383634386365336430333031303730333432303030343664633961613762663962356430393065613664656166343036393266393531616238306462313738393465316130386464353732303338306533653630373434613062613963363661656434313132333134313166316637653332613961396132346438373730646131303462363032326435323433373938666430386331613336383330363633303132303630333535316431333031303166663034303833303036303130316666303230313030333030653036303335353164306630313031666630343034303330323031303633303231303630333535316431313034316133303138383631363733373036393636363636353361326632663631373636663737326536393665373436353732366536313663333031643036303335353164306530343136303431343563396133663535303139646135316165643063363131333366333436663263303432376337646333303061303630383261383634386365336430343033303230333438303033303435303232303565663039393561333532656464376563386132373362643436356334346438356437363833613363616331663966656231666562383461346331336139393430323231303039336138633130383736393233613130333834316537323437323865306437373632343538376161643238623064383537303333646236396363306238346362225d2c22696e7465726d65646961746573223a302c227075626c69635f6b6579223a223330353933303133303630373261383634386365336430323031303630383261383634386365336430333031303730333432303030343664633961613762663962356430393065613664656166343036393266393531616238306462313738393465316130386464353732303338306533653630373434613062613963363661656434313132333134313166316637653332613961396132346438373730646131303462363032326435323433373938666430386331222c227365616c65645f6b6579223a2235376435363766363237303564303838333165623332306231386332626133333465366166643434353863623663373432633863386330663938323863623966373266643462316536653236383236643432313233346135663665306638393466323034333331336664326338346339616362323464396261613832653963383034326236613230363362323164333233643266393133666263663932383964303566383530623437646233343631373730316562366338323833313033323238656530363164626631376463346331656637313062336432393436366334623030336233303938623563323963643135613737613230396239373765376662313963626239656466303130353130326532653737643662613631326437613833323231333335623638323765363166333233393839636634646162316439326437623061343066386433353932643561343064363661333961616236653864396434343137363263623334653739623538616136613837636331386134656264373262343864343862656638363033363463386463376232343733343232376165316163623939653331306233343464313635396131623738383139363864636332363937366461643935646439656231383835393739303038616163363439363761336234663433333262616566336563386431336463323566646334376131633263356535663532376363343936376133326461316334222c227375626a656374223a22434e3d41766f7720434120356339613366353530313964222c22756e74696c223a22323034372d30312d30325430373a31383a30395a222c2274727573745f646f6d61696e223a2261766f772e696e7465726e616c222c2272756c6573223a7b226d6f64656c73223a5b2264656d6f225d2c22636f6e646974696f6e73223a7b22616c6c6f775f7761726e696e67223a66616c73652c22726571756972655f68617264776172655f6b6579223a66616c73652c22726571756972655f617070726f76616c223a66616c73657d2c226c69666574696d65223a7b2273656373223a3331353336303030302c226e616e6f73223a307d2c2263726c5f75726c223a6e756c6c7d7d');
INSERT INTO avow.settings VALUES ('running_interval', '\x333030303030');
INSERT INTO avow.settings VALUES ('former_result_keys', '\x5b7b22706f696e74223a2230343137643830396662663731653831663332386666323661633433363964653632613434616531323263393862346430663034343230383230616439383736663930326634353131323561323161666532663234323035663665343031363536333466653331623462366366373539643631376536613935363234666463613035222c22756e74696c223a22323032372d30322d30315430373a31383a30392e3639385a222c2268616e646f766572223a226432383434336131303132366130353838656133303036333662363537393032353834313034313764383039666266373165383166333238666632366163343336396465363261343461653132326339386234643066303434323038323061643938373666393032663435313132356132316166653266323432303566366534303136353633346665333162346236636637353964363137653661393536323466646361303530393538343130346332393937353233356463663737623634343961636337313732633530393365646535633838633732623137383833663338343463346566333532316662313333356561663431353537613061323562366631313861633761303664383164396436333036323732653332663761636365333365656430643133363039346466353834303563336234316638623038633031643838633962336336636365613632653861613631306364363738386134613932386433393635336338373234656432336534353130653261376464636338326363633766303833386264383765363465376438366331313730303838373765643561303730356661666534383962393233227d5d');
INSERT INTO avow.settings VALUES ('nonces_forgotten_until', '\x31373938383734323930363230');
INSERT INTO avow.spans VALUES (3, 'pending', 1798874287728, 1798874287838, NULL, '');
INSERT INTO avow.spans VALUES (1, 'pending', 1798874287331, 1798874288575, NULL, '');
INSERT INTO avow.spans VALUES (1, 'untrusted', 1798874288575, 1798874288646, NULL, 'unknown-component:App');
INSERT INTO avow.spans VALUES (2, 'pending', 1798874287480, 1798874288703, NULL, '');
INSERT INTO avow.spans VALUES (4, 'pending', 1798874289423, 1798874289603, NULL, '');
INSERT INTO avow.standings VALUES (1, 'trusted', 1798874288646, '1.0', -76020638696517429, 1798874289479, 1798874289490, 1798875189479, '');
INSERT INTO avow.standings VALUES (2, 'trusted', 1798874288703, '1.0', -4981718304822701131, 1798874289286, 1798874289293, 1798875189286, '');
INSERT INTO avow.standings VALUES (3, 'untrusted', 1798874287838, NULL, NULL, NULL, NULL, NULL, 'revoked-device');
INSERT INTO avow.standings VALUES (4, 'trusted', 1798874289603, '1.0', 5935436721545112539, 1798874289650, 1798874289656, 1798875189650, '');
ALTER TABLE ONLY avow.access_tokens
    ADD CONSTRAINT access_tokens_hash_key UNIQUE (hash);
ALTER TABLE ONLY avow.access_tokens
    ADD CONSTRAINT access_tokens_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.aliases
    ADD CONSTRAINT aliases_pkey PRIMARY KEY (instance_id);
ALTER TABLE ONLY avow.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.authorities
    ADD CONSTRAINT authorities_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.changes
    ADD CONSTRAINT changes_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.changes
    ADD CONSTRAINT changes_revision_key UNIQUE (revision);
ALTER TABLE ONLY avow.credentials
    ADD CONSTRAINT credentials_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_instance_id_key UNIQUE (instance_id);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_name_key UNIQUE (name);
ALTER TABLE ONLY avow.devices
    ADD CONSTRAINT devices_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.differences
    ADD CONSTRAINT differences_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.errands
    ADD CONSTRAINT errands_pkey PRIMARY KEY (nonce);
ALTER TABLE ONLY avow.events
    ADD CONSTRAINT events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.evidence
    ADD CONSTRAINT evidence_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.findings
    ADD CONSTRAINT findings_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.invites
    ADD CONSTRAINT invites_id_key UNIQUE (id);
ALTER TABLE ONLY avow.invites
    ADD CONSTRAINT invites_pkey PRIMARY KEY (name);
ALTER TABLE ONLY avow.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (site, slot);
ALTER TABLE ONLY avow.listings
    ADD CONSTRAINT listings_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY avow.maintenance
    ADD CONSTRAINT maintenance_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.newcomers
    ADD CONSTRAINT newcomers_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY avow.psk_identities
    ADD CONSTRAINT psk_identities_pkey PRIMARY KEY (device);
ALTER TABLE ONLY avow.releases
    ADD CONSTRAINT releases_model_name_key UNIQUE (model, name);
ALTER TABLE ONLY avow.releases
    ADD CONSTRAINT releases_pkey PRIMARY KEY (id);
ALTER TABLE ONLY avow.replaced_keys
    ADD CONSTRAINT replaced_keys_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY avow.revoked_certificates
    ADD CONSTRAINT revoked_certificates_pkey PRIMARY KEY (serial);
ALTER TABLE ONLY avow.runs
    ADD CONSTRAINT runs_pkey PRIMARY KEY (started_at);
ALTER TABLE ONLY avow.samples
    ADD CONSTRAINT samples_pkey PRIMARY KEY ("time");
ALTER TABLE ONLY avow.secrets
    ADD CONSTRAINT secrets_pkey PRIMARY KEY (name, scope);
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
ALTER TABLE ONLY avow.withheld
    ADD CONSTRAINT withheld_pkey PRIMARY KEY (sink, device);
CREATE INDEX aliases_by_device ON avow.aliases USING btree (device);
CREATE INDEX audit_of_releases ON avow.audit USING btree (id) WHERE (action = ANY (ARRAY['release.add'::text, 'release.reinstate'::text]));
CREATE INDEX device_keys_by_derived_id ON avow.device_keys USING btree (derived_id) WHERE (derived_id IS NOT NULL);
CREATE INDEX device_keys_by_device ON avow.device_keys USING btree (device);
CREATE INDEX device_keys_by_digest ON avow.device_keys USING btree (digest, until);
CREATE INDEX device_keys_revoked ON avow.device_keys USING btree (digest, device) WHERE (revoked = 1);
CREATE INDEX devices_by_lot ON avow.devices USING btree (site, ((id % (256)::bigint))) WHERE (is_pulled = 1);
CREATE INDEX devices_by_model ON avow.devices USING btree (model);
CREATE INDEX events_by_device ON avow.events USING btree (device, id, kind);
CREATE INDEX events_of_removal ON avow.events USING btree (id) WHERE (kind = 'removed'::text);
CREATE INDEX findings_by_review ON avow.findings USING btree (review_at) WHERE (review_at IS NOT NULL);
CREATE INDEX former_identities_by_device ON avow.former_identities USING btree (device);
CREATE INDEX former_identities_by_instance_id ON avow.former_identities USING btree (instance_id);
CREATE INDEX former_identities_by_name ON avow.former_identities USING btree (name);
CREATE INDEX leases_by_verifier ON avow.leases USING btree (verifier);
CREATE INDEX newcomers_by_source ON avow.newcomers USING btree (source, is_rejected, last_seen);
CREATE INDEX psk_identities_by_identity ON avow.psk_identities USING btree (identity);
CREATE INDEX revoked_certificates_by_end ON avow.revoked_certificates USING btree (until);
CREATE INDEX secrets_by_device ON avow.secrets USING btree (device, name);
CREATE INDEX spans_by_end ON avow.spans USING btree (ended, since);
ALTER TABLE ONLY avow.aliases
    ADD CONSTRAINT aliases_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.credentials
    ADD CONSTRAINT credentials_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.device_keys
    ADD CONSTRAINT device_keys_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.differences
    ADD CONSTRAINT differences_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.evidence
    ADD CONSTRAINT evidence_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.findings
    ADD CONSTRAINT findings_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.psk_identities
    ADD CONSTRAINT psk_identities_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.secrets
    ADD CONSTRAINT secrets_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.sign_ins
    ADD CONSTRAINT sign_ins_token_fkey FOREIGN KEY (token) REFERENCES avow.access_tokens(name) ON DELETE CASCADE;
ALTER TABLE ONLY avow.standings
    ADD CONSTRAINT standings_device_fkey FOREIGN KEY (device) REFERENCES avow.devices(id) ON DELETE CASCADE;
ALTER TABLE ONLY avow.withheld
    ADD CONSTRAINT withheld_sink_fkey FOREIGN KEY (sink) REFERENCES avow.sinks(name) ON DELETE CASCADE;
