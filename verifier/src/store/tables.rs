//! The tables that both kinds of store have, for statements that take whole rows.

use std::sync::OnceLock;

pub(super) struct Table {
    pub(super) name: &'static str,
    /// Each name, and after a colon its type if that is not `int8`.
    columns: &'static str,
    /// The column by whose number a new row replaces an old one.
    pub(super) key: Option<usize>,
    /// Whether its first column is an ID that the store gives out, and if so, its counter on PostgreSQL.
    pub(super) counter: Option<Counter>,
    sqlite_insert: OnceLock<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Counter {
    Device,
    Event,
    Release,
    Revision,
}

impl Table {
    const fn new(name: &'static str, key: Option<usize>, counter: Option<Counter>, columns: &'static str) -> Self {
        Self { name, columns, key, counter, sqlite_insert: OnceLock::new() }
    }

    fn columns(&self) -> impl Iterator<Item = (&str, &str)> {
        self.columns.split_whitespace().map(|column| column.split_once(':').unwrap_or((column, "int8")))
    }

    fn list(&self, item: impl Fn(usize, &str, &str) -> String) -> String {
        self.columns().zip(1..).map(|((name, kind), number)| item(number, name, kind)).collect::<Vec<_>>().join(", ")
    }

    fn names(&self) -> String {
        self.list(|_, name, _| name.into())
    }

    pub(super) fn width(&self) -> usize {
        self.columns().count()
    }

    pub(super) fn select(&self) -> String {
        format!("SELECT {} FROM {}", self.names(), self.name)
    }

    /// Takes one row.
    pub(super) fn sqlite_insert(&self) -> &str {
        self.sqlite_insert.get_or_init(|| {
            let values = self.list(|number, _, _| format!("?{number}"));
            format!("INSERT INTO {} ({}) VALUES ({values}){}", self.name, self.names(), self.on_conflict())
        })
    }

    /// Takes an array for each column.
    pub(super) fn postgres_insert(&self) -> String {
        let arrays = self.list(|number, _, kind| format!("?{number}::{kind}[]"));
        format!("INSERT INTO {} ({}) SELECT * FROM unnest({arrays}){}", self.name, self.names(), self.on_conflict())
    }

    /// An update writes fewer pages than SQLite's `REPLACE`, which deletes the row first.
    fn on_conflict(&self) -> String {
        let Some((key, _)) = self.key.and_then(|key| self.columns().nth(key)) else { return String::new() };
        let others =
            self.columns().filter(|(name, _)| *name != key).map(|(name, _)| format!("{name} = excluded.{name}"));
        format!(" ON CONFLICT ({key}) DO UPDATE SET {}", others.collect::<Vec<_>>().join(", "))
    }
}

pub(super) static DEVICES: Table = Table::new(
    "devices",
    None,
    Some(Counter::Device),
    "id name:text instance_id:bytea model:text document:text site:text is_pulled push_every labels:text",
);
pub(super) static ALIASES: Table = Table::new("aliases", None, None, "instance_id:bytea model:text device");
pub(super) static DEVICE_KEYS: Table =
    Table::new("device_keys", None, None, "digest:bytea until device instance_id:bytea revoked derived_id:bytea");
pub(super) static PSK_IDENTITIES: Table = Table::new("psk_identities", None, None, "device identity:bytea");
pub(super) static RELEASES: Table =
    Table::new("releases", None, Some(Counter::Release), "id model:text name:text document:text");
pub(super) static STANDINGS: Table = Table::new(
    "standings",
    Some(0),
    None,
    "device state:text since release:text fingerprint asked_at seen_at expires_at causes:text",
);
pub(super) static FINDINGS: Table = Table::new(
    "findings",
    Some(0),
    None,
    "device reasons:text trouble:text memory:text coverage:text releases:text source:text review_at boots:text",
);
pub(super) static EVIDENCE: Table =
    Table::new("evidence", Some(0), None, "device token:bytea nonce:bytea received_at receipts:bytea watermark:bytea");
pub(super) static EVENTS: Table =
    Table::new("events", None, Some(Counter::Event), "id device time kind:text document:text token:bytea");
pub(super) static CHANGES: Table = Table::new("changes", Some(1), Some(Counter::Revision), "revision device");
pub(super) static SAMPLES: Table =
    Table::new("samples", Some(0), None, "time until trusted warning untrusted unreachable pending");
pub(super) static STAGED_IMPORT: Table =
    Table::new("staged_import", None, None, "owner first_device last_device first_revision active_at");
static LISTINGS: Table = Table::new("listings", None, None, "digest:bytea node:bytea");
static DIFFERENCES: Table = Table::new("differences", None, None, "device document:text");
static SETTINGS: Table = Table::new("settings", None, None, "name:text value:bytea");
static SINKS: Table = Table::new("sinks", None, None, "name:text joined delivered note:text");
static WITHHELD: Table = Table::new("withheld", None, None, "sink:text device told:text in_maintenance");
pub(super) static MAINTENANCE: Table = Table::new("maintenance", Some(0), None, "id ends_at document:text");
pub(super) static AUDIT: Table =
    Table::new("audit", None, None, "id time actor:text action:text model:text subject:text document:text");
pub(super) static FORMER_IDENTITIES: Table = Table::new(
    "former_identities",
    None,
    None,
    "device name:text instance_id:bytea model:text labels:text ended_at is_renamed",
);
pub(super) static SPANS: Table =
    Table::new("spans", None, None, "device state:text since ended release:text causes:text");
pub(super) static RUNS: Table = Table::new("runs", Some(0), None, "started_at alive_at");
static STRANGERS: Table =
    Table::new("strangers", None, None, "instance_id:bytea source:text first_seen last_seen calls");
static ACCESS_TOKENS: Table =
    Table::new("access_tokens", None, None, "name:text hash:bytea role:text created_at expires_at models:text");
static SIGN_INS: Table = Table::new("sign_ins", None, None, "hash:bytea token:text ends_at");
static INVITES: Table = Table::new("invites", None, None, "name:text id:bytea document:text");
static AUTHORITIES: Table = Table::new("authorities", None, None, "name:text digest:bytea document:text");
static REPLACED_KEYS: Table = Table::new("replaced_keys", None, None, "digest:bytea");
static NEWCOMERS: Table =
    Table::new("newcomers", None, None, "digest:bytea source:text is_rejected last_seen document:text");
static SECRETS: Table = Table::new("secrets", None, None, "name:text scope:text device document:text sealed:bytea");
pub(super) static CREDENTIALS: Table = Table::new("credentials", Some(0), None, "device document:text");
pub(super) static REVOKED_CERTIFICATES: Table =
    Table::new("revoked_certificates", None, None, "serial:bytea until revoked_at");

/// Each comes after those that it refers to.
pub(super) static ALL: [&Table; 32] = [
    &SETTINGS,
    &DEVICES,
    &ALIASES,
    &DEVICE_KEYS,
    &PSK_IDENTITIES,
    &RELEASES,
    &STANDINGS,
    &FINDINGS,
    &EVIDENCE,
    &EVENTS,
    &CHANGES,
    &STAGED_IMPORT,
    &SAMPLES,
    &SINKS,
    &STRANGERS,
    &ACCESS_TOKENS,
    &SIGN_INS,
    &LISTINGS,
    &DIFFERENCES,
    &WITHHELD,
    &MAINTENANCE,
    &AUDIT,
    &FORMER_IDENTITIES,
    &SPANS,
    &RUNS,
    &INVITES,
    &AUTHORITIES,
    &REPLACED_KEYS,
    &NEWCOMERS,
    &SECRETS,
    &CREDENTIALS,
    &REVOKED_CERTIFICATES,
];
