//! `run`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use avow_host::{duration, process, service};

use super::GlobalOptions;
use crate::config::HttpAddress;
use crate::daemon::Daemon;

#[derive(clap::Args)]
pub(super) struct Run {
    /// How often each device is challenged, such as 30s or 5m [default: 60s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    every: Option<Duration>,
    /// How long a device has to answer [default: the interval, kept between 5s and 93s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    timeout: Option<Duration>,
    /// Also serve devices that push, such as on coaps://0.0.0.0; repeat for more
    #[arg(long, value_name = "URI")]
    coap: Vec<avow_transport::Uri>,
    /// Serve the dashboard, the API and the metrics, such as on 127.0.0.1:8080
    #[arg(long, value_name = "ADDR")]
    http: Option<HttpAddress>,
    /// The certificate chain for HTTPS, in PEM
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// A proxy provides TLS and X-Forwarded-For, and nobody else can reach the HTTP address
    #[arg(long)]
    behind_proxy: bool,
    /// Also serve Veraison's routes, of which those for verification need no token
    #[arg(long)]
    veraison: bool,
    /// With --database: what this verifier is called among the others [default: the machine's name]
    #[arg(long)]
    name: Option<String>,
    /// With --database: a site whose devices it reaches, besides those with none; repeat for more
    #[arg(long, value_name = "NAME")]
    site: Vec<String>,
    /// With --database: how long it may be silent before others take over [default: a third of the interval, 2s to 20s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    lease: Option<Duration>,
}

impl Run {
    pub(super) async fn run(self, options: &GlobalOptions) -> Result<()> {
        let stop = service::supervised(process::stop_signal()?);
        let mut gateway = options.create()?;
        let config = gateway.config_mut();
        config.every = self.every.or(config.every);
        config.timeout = self.timeout.or(config.timeout);
        if !self.coap.is_empty() {
            config.coap = self.coap;
        }
        config.http = self.http.or(config.http);
        // A setting's path starts at the verifier's folder, and a flag's here.
        config.tls_cert = self.tls_cert.map(std::path::absolute).transpose()?.or(config.tls_cert.take());
        config.tls_key = self.tls_key.map(std::path::absolute).transpose()?.or(config.tls_key.take());
        config.behind_proxy |= self.behind_proxy;
        config.veraison |= self.veraison;
        config.name = self.name.or(config.name.take());
        config.lease = self.lease.or(config.lease);
        if !self.site.is_empty() {
            config.sites = self.site;
        }
        Daemon::new(gateway).run_on_this_thread(stop).await
    }
}
