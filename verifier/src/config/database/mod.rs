//! Where a database is, and how the connection to it is protected.

mod parameters;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

use self::parameters::{EXAMPLE, Parameters};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_FOLDER: &str = "/run/postgresql";

/// The variables by which libpq would choose another server or protect the connection, each with its parameter.
const UNREAD_VARIABLES: &[(&str, &str)] = &[
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGHOST", "host"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGREQUIRESSL", "sslmode"),
    ("PGSERVICE", "service"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLROOTCERT", "sslrootcert"),
];

/// A URL as libpq reads it. It is shown without its password.
#[derive(Clone)]
pub(crate) struct DatabaseUrl {
    /// There is at least one.
    pub(crate) servers: Vec<DatabaseServer>,
    /// What holds for all servers.
    pub(crate) config: Config,
    /// None if the connection is plain.
    pub(crate) tls: Option<DatabaseTls>,
    /// The variables that libpq would take a default from for this URL, and that Avow does not read.
    pub(crate) unread_variables: Vec<&'static str>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct DatabaseServer {
    /// A name, an address, or the folder of a socket.
    pub(crate) host: String,
    /// Where to connect, in the place of looking up the name.
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: u16,
}

#[derive(Clone)]
pub(crate) struct DatabaseTls {
    pub(crate) root_certificates: Option<PathBuf>,
    /// Our certificate and its key.
    pub(crate) identity: Option<(PathBuf, PathBuf)>,
    pub(crate) versions: Vec<&'static SupportedProtocolVersion>,
    pub(crate) sends_server_name: bool,
}

impl FromStr for DatabaseUrl {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parameters = Parameters::split(text.trim())?;
        let unset = UNREAD_VARIABLES.iter().filter(|(_, parameter)| !parameters.has(parameter));
        let unread_variables = unset.map(|(variable, _)| *variable).collect();
        let servers = servers(&mut parameters)?;
        let tls = tls(&mut parameters, &servers)?;
        let config = config(&mut parameters)?;
        parameters.finish()?;
        Ok(Self { servers, config, tls, unread_variables })
    }
}

fn servers(parameters: &mut Parameters) -> Result<Vec<DatabaseServer>> {
    let hosts = parameters.list("host")?;
    let addresses = parameters.list("hostaddr")?;
    let ports = parameters.list("port")?;
    let count = hosts.len().max(addresses.len()).max(1);
    ensure!([0, count].contains(&hosts.len()) && [0, count].contains(&addresses.len()), "give each host one hostaddr");
    ensure!([0, 1, count].contains(&ports.len()), "give one port for all hosts, or one for each");

    let item = |list: &[String], index: usize| list.get(index).filter(|item| !item.is_empty()).cloned();
    let mut servers = Vec::new();
    for index in 0..count {
        let address = item(&addresses, index);
        let host = item(&hosts, index).or(address.clone()).unwrap_or(DEFAULT_SOCKET_FOLDER.into());
        ensure!(!host.starts_with('@'), "Avow cannot use an abstract socket; name the folder of a socket in host");
        let address = address.map(|text| text.parse()).transpose().ok().context("hostaddr must be an IP address")?;
        let port = item(&ports, if ports.len() == 1 { 0 } else { index });
        let port = port.map_or(Ok(DEFAULT_PORT), |text| text.trim().parse()).ok().filter(|port| *port != 0);
        let port = port.with_context(|| format!("it has a bad port; {EXAMPLE}"))?;
        servers.push(DatabaseServer { host, address, port });
    }
    Ok(servers)
}

fn tls(parameters: &mut Parameters, servers: &[DatabaseServer]) -> Result<Option<DatabaseTls>> {
    let root_certificates = parameters.text("sslrootcert")?;
    let (certificate, key) = (parameters.text("sslcert")?, parameters.text("sslkey")?);
    ensure!(certificate.is_some() == key.is_some(), "sslcert and sslkey go together");
    let has_files = root_certificates.is_some() || certificate.is_some();

    let minor_versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let lowest = parameters.choice("ssl_min_protocol_version", &minor_versions)?.unwrap_or(2);
    let highest = parameters.choice("ssl_max_protocol_version", &minor_versions)?.unwrap_or(3);
    let allowed = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| (lowest..=highest).contains(minor));
    let versions: Vec<_> = allowed.map(|(_, version)| version).collect();
    ensure!(!versions.is_empty(), "Avow speaks TLSv1.2 and TLSv1.3; raise ssl_max_protocol_version");
    let sends_server_name = parameters.number("sslsni")? != Some(0);

    // Whoever can pose as the database decides what is trusted. So TLS is never optional, and always checked.
    let is_demanded = match parameters.text("sslmode")?.as_deref() {
        None | Some("allow" | "prefer") => has_files,
        Some("require" | "verify-ca" | "verify-full") => true,
        Some("disable") if has_files => bail!("sslmode=disable contradicts its certificates; leave one of them out"),
        Some("disable") => return Ok(None),
        Some(_) => bail!("sslmode must be verify-full or disable"),
    };
    ensure!(
        !is_demanded || !servers.iter().any(DatabaseServer::is_socket),
        "a socket has no TLS; leave out sslmode and the certificates, or name a host"
    );
    if !is_demanded && servers.iter().all(DatabaseServer::is_local) {
        return Ok(None);
    }
    Ok(Some(DatabaseTls {
        root_certificates: root_certificates.filter(|path| path != "system").map(PathBuf::from),
        identity: certificate.map(PathBuf::from).zip(key.map(PathBuf::from)),
        versions,
        sends_server_name,
    }))
}

fn config(parameters: &mut Parameters) -> Result<Config> {
    let mut config = Config::new();
    if let Some(user) = parameters.text("user")? {
        config.user(user);
    }
    if let Some(password) = parameters.bytes("password") {
        config.password(password);
    }
    if let Some(name) = parameters.text("dbname")? {
        config.dbname(name);
    }
    if let Some(options) = parameters.text("options")? {
        config.options(options);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = parameters.choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    if let Some(negotiation) = parameters.choice("sslnegotiation", &negotiations)? {
        config.ssl_negotiation(negotiation);
    }
    config.keepalives(parameters.number("keepalives")? != Some(0));

    // For libpq, 0 means the system's default or no limit. Either would let a dead server hold up a verifier.
    let mut limit = |name: &str| anyhow::Ok(parameters.number(name)?.filter(|number| *number > 0));
    if let Some(seconds) = limit("connect_timeout")? {
        config.connect_timeout(Duration::from_secs(seconds.into()));
    }
    if let Some(count) = limit("keepalives_count")? {
        config.keepalives_retries(count);
    }
    config.keepalives_idle(Duration::from_secs(limit("keepalives_idle")?.unwrap_or(5).into()));
    config.keepalives_interval(Duration::from_secs(limit("keepalives_interval")?.unwrap_or(1).into()));
    config.tcp_user_timeout(Duration::from_millis(limit("tcp_user_timeout")?.unwrap_or(10_000).into()));
    Ok(config)
}

impl DatabaseServer {
    pub(crate) fn is_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }

    fn is_local(&self) -> bool {
        let is_loopback = |address: IpAddr| address.to_canonical().is_loopback();
        let is_here = self.host == "localhost" || self.host.parse().is_ok_and(is_loopback);
        self.is_socket() || (is_here && self.address.is_none_or(is_loopback))
    }
}

impl fmt::Display for DatabaseServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = (self.host.replace('/', "%2F"), self.port);
        if self.is_socket() && port == DEFAULT_PORT {
            write!(f, "{host}")
        } else if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<_> = self.servers.iter().map(DatabaseServer::to_string).collect();
        write!(f, "postgres://{}/{}", servers.join(","), self.config.get_dbname().unwrap_or_default())
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl DatabaseUrl {
    /// Lets the paths of its files start at `dir`.
    pub(crate) fn within(mut self, dir: &Path) -> Self {
        if let Some(tls) = &mut self.tls {
            tls.root_certificates = tls.root_certificates.take().map(|path| dir.join(path));
            tls.identity = tls.identity.take().map(|(certificate, key)| (dir.join(certificate), dir.join(key)));
        }
        self
    }
}
