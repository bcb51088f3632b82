//! What has gone wrong with a server, in words that give the remedy.

use std::time::Duration;

use avow_host::duration;
use tokio_postgres::Error;
use tokio_postgres::error::SqlState;

pub(super) const READ_ONLY: &str = "it does not allow writes; name the primary server in the URL, or promote a standby";
pub(super) const SUPERSEDED: &str =
    "it is an old primary, since a standby has been promoted in its place; shut it down";

pub(super) fn silence(time: Duration) -> String {
    format!("no answer within {}; check the server, the network and any synchronous standby", duration::brief(time))
}

pub(super) fn explain(error: &Error) -> String {
    let cause = std::error::Error::source(error).map(|cause| format!(": {cause}")).unwrap_or_default();
    let what = error.as_db_error().map_or_else(|| format!("{error}{cause}"), |error| error.message().into());
    let remedy = match error.code() {
        Some(&SqlState::INVALID_PASSWORD | &SqlState::INVALID_AUTHORIZATION_SPECIFICATION) => {
            "check the user and the password in the URL, and the server's pg_hba.conf"
        }
        Some(&SqlState::INVALID_CATALOG_NAME) => "make it with `createdb --owner USER NAME`",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => "connect as the owner of the database, or of its schema avow",
        Some(&SqlState::DISK_FULL) => "free some space on the server's disk",
        Some(&SqlState::LOCK_NOT_AVAILABLE) => "another program holds it; try again",
        Some(&SqlState::TOO_MANY_CONNECTIONS) => "raise the server's max_connections",
        Some(&SqlState::DUPLICATE_TABLE) => "its schema avow is another program's; name another database",
        Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_FUNCTION) => "restore the store from a backup",
        // PgBouncer gives one code to all its errors.
        _ if what.contains("statement pooling") => "set the pooler's pool_mode to transaction or session",
        _ if what.contains("unsupported startup parameter") => "the pooler refuses it, so take it out of the URL",
        _ if what.contains("max_client_conn") => "raise that setting of the pooler",
        _ if what.contains("authentication failed") => "check the user and the password in the URL",
        _ if what.contains("password missing") => "put the password in the URL, or in PGPASSWORD",
        _ if what.contains("does not support TLS") => "turn on the server's ssl, or add ?sslmode=disable to the URL",
        _ if what.contains("CaUsedAsEndEntity") => {
            "it is an authority's; make the server's own with `openssl req … -addext basicConstraints=CA:FALSE`"
        }
        _ if what.contains("certificate") => "it must name this host, and come from the authority in ?sslrootcert=FILE",
        _ if what.contains("read-only") => "name the primary server in the URL",
        _ => "check that the server runs, and the URL",
    };
    format!("{what}; {remedy}")
}
