//! Connects to one address of one server, and finds out whether it is a primary.

use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use rustls::ClientConfig;
use tokio::time::timeout;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::{Client, Config, Error, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::errors;
use crate::config::{DatabaseServer, DatabaseTls, DatabaseUrl};
use crate::tls;

/// The limits for each address, unless the URL has a `connect_timeout`: for TCP alone, and for all.
const LONGEST_TCP_HANDSHAKE: Duration = Duration::from_secs(2);
const LONGEST_CONNECTING: Duration = Duration::from_secs(5);
/// A resolver takes five seconds to pass over a dead name server.
const LONGEST_LOOKUP: Duration = Duration::from_secs(10);

/// The name of a log file begins with its timeline, in hex.
const TIMELINE: &str =
    "SELECT system_identifier, left(pg_walfile_name(pg_current_wal_lsn()), 8) FROM pg_control_system()";

/// It does a connection's reading and writing while it is polled.
pub(super) type ConnectionTask = Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>;

/// A server that takes writes.
#[derive(Clone, PartialEq)]
pub(super) struct Primary {
    /// It has an address, unless it is a socket.
    pub(super) server: DatabaseServer,
    /// None if the server does not tell.
    timeline: Option<Timeline>,
}

#[derive(Clone, PartialEq)]
struct Timeline {
    /// A primary and its standbys share it.
    system: String,
    /// Each promotion raises it.
    number: u32,
}

impl Primary {
    /// Whether it has been promoted in the other's place.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        let timelines = self.timeline.as_ref().zip(other.timeline.as_ref());
        timelines.is_some_and(|(own, other)| own.system == other.system && own.number > other.number)
    }
}

/// A new connection.
pub(super) struct Link {
    pub(super) primary: Primary,
    pub(super) client: Client,
    pub(super) task: ConnectionTask,
}

pub(super) struct Failure {
    /// The cause and the remedy.
    pub(super) message: String,
    /// Whether the server itself has refused, and so is alive.
    pub(super) has_answered: bool,
}

impl Failure {
    pub(super) fn refusal(message: &str) -> Self {
        Self { message: message.into(), has_answered: true }
    }

    fn unanswered(message: String) -> Self {
        Self { message, has_answered: false }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { message: errors::explain(&error), has_answered: error.as_db_error().is_some() }
    }
}

pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
    limit: Duration,
}

impl Connector {
    /// Reads the files that the URL names. `name` is what the server calls the connections.
    pub(super) fn load(url: &DatabaseUrl, name: &str) -> Result<Self> {
        let mut config = url.config.clone();
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        let limit = config.get_connect_timeout().copied();
        config.connect_timeout(limit.unwrap_or(LONGEST_TCP_HANDSHAKE)).application_name(name);
        config.ssl_mode(if url.tls.is_some() { SslMode::Require } else { SslMode::Disable });
        let mut tls = match &url.tls {
            Some(settings) => load_tls(settings)?,
            None => tls::client_with_versions(Vec::new(), rustls::DEFAULT_VERSIONS)?.with_no_client_auth(),
        };
        if config.get_ssl_negotiation() == SslNegotiation::Direct {
            tls.alpn_protocols = vec![b"postgresql".into()];
        }
        Ok(Self { config, tls: MakeRustlsConnect::new(tls), limit: limit.unwrap_or(LONGEST_CONNECTING) })
    }

    /// The server once for each of its addresses.
    pub(super) async fn resolve(&self, server: &DatabaseServer) -> Result<Vec<DatabaseServer>, Failure> {
        if server.is_socket() || server.address.is_some() {
            return Ok(vec![server.clone()]);
        }
        let unknown = |cause: &dyn std::fmt::Display| {
            Failure::unanswered(format!("its name cannot be looked up: {cause}; check the URL and the resolver"))
        };
        let lookup = timeout(LONGEST_LOOKUP, tokio::net::lookup_host((server.host.as_str(), server.port))).await;
        let addresses = lookup.map_err(|_| unknown(&"no answer"))?.map_err(|error| unknown(&error))?;
        let at = |address: IpAddr| DatabaseServer { address: Some(address), ..server.clone() };
        Ok(addresses.map(|socket| at(socket.ip())).collect())
    }

    /// Fails unless the server takes writes: a standby may lag, and so still trust what has been revoked.
    pub(super) async fn connect(&self, server: &DatabaseServer) -> Result<Link, Failure> {
        let outcome = timeout(self.limit, self.connect_without_limit(server)).await;
        outcome.unwrap_or_else(|_| Err(Failure::unanswered(errors::silence(self.limit))))
    }

    async fn connect_without_limit(&self, server: &DatabaseServer) -> Result<Link, Failure> {
        let mut config = self.config.clone();
        config.host(&server.host).port(server.port);
        match server.address {
            Some(address) => config.hostaddr(address),
            None => config.ssl_mode(SslMode::Disable),
        };
        let (client, task) = config.connect(self.tls.clone()).await?;
        // In a task of the caller's runtime, the task's budget would otherwise stall it.
        let mut task: ConnectionTask = Box::pin(tokio::task::unconstrained(task));
        if values(&client, &mut task, "SHOW transaction_read_only").await?? != ["off"] {
            return Err(Failure::refusal(errors::READ_ONLY));
        }
        let timeline = match values(&client, &mut task, TIMELINE).await?.as_deref() {
            Ok([system, number]) => {
                u32::from_str_radix(number, 16).ok().map(|number| Timeline { system: system.clone(), number })
            }
            // A hosted service may withhold these functions.
            _ => None,
        };
        Ok(Link { primary: Primary { server: server.clone(), timeline }, client, task })
    }
}

/// The values that a statement gives. The outer error is that the connection has ended.
async fn values(client: &Client, task: &mut ConnectionTask, sql: &str) -> Result<Result<Vec<String>, Error>, Failure> {
    let mut query = pin!(client.simple_query(sql));
    let answer = tokio::select! {
        answer = &mut query => answer,
        end = task => {
            // A server may say why before it closes the connection.
            let error = query.now_or_never().and_then(Result::err).or(end.err());
            let closed = || Failure::unanswered("it has closed the connection; check that the server runs".into());
            return Err(error.map_or_else(closed, Failure::from));
        }
    };
    let messages = match answer {
        Ok(messages) => messages,
        Err(error) if is_survivable(&error) => return Ok(Err(error)),
        Err(error) => return Err(error.into()),
    };
    let mut values = Vec::new();
    for message in messages {
        if let SimpleQueryMessage::Row(row) = message {
            values.extend((0..row.len()).filter_map(|column| row.get(column).map(String::from)));
        }
    }
    Ok(Ok(values))
}

fn is_survivable(error: &Error) -> bool {
    error.as_db_error().is_some_and(|error| error.parsed_severity() == Some(tokio_postgres::error::Severity::Error))
}

fn load_tls(settings: &DatabaseTls) -> Result<ClientConfig> {
    let roots = tls::authorities(settings.root_certificates.as_deref())?;
    ensure!(!roots.is_empty(), "there is no certificate to trust; add ?sslrootcert=FILE to the URL");
    let builder = tls::client_with_versions(roots, &settings.versions)?;
    let mut config = match &settings.identity {
        Some((certificate, key)) => builder
            .with_client_auth_cert(tls::certificates(certificate)?, tls::private_key(key)?)
            .with_context(|| format!("{} is not the key of {}", key.display(), certificate.display()))?,
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = settings.sends_server_name;
    Ok(config)
}
