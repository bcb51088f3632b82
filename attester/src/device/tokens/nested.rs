//! Other attesters' tokens, to be nested in ours.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::output::printable;
use avow_host::process;
use avow_proto::eat::Submodule;
use avow_transport::{Code, Config, Driver, OCTET_STREAM, Uri};

use crate::device::config;
use crate::{Attester, Challenge};

/// Short enough that the verifier still gets our token, and learns from it which part is silent.
const TIMEOUT: Duration = Duration::from_secs(3);

impl Attester {
    /// Asks all at once. One that fails is left out, which the verifier reports.
    pub(super) fn nested_tokens(&self, challenge: &Challenge) -> Vec<(String, Submodule)> {
        let challenge = &challenge.for_submodules();
        let fetch = |source: &config::Submodule| {
            let nested = self.fetch(source, challenge).and_then(|token| Ok(Submodule::nest(&token)?));
            let warn = |error: &anyhow::Error| {
                tracing::warn!("submodule {} is left out: {}", source.name, printable(&format!("{error:#}")))
            };
            Some((source.name.clone(), nested.inspect_err(warn).ok()?))
        };
        let sources = self.config.submodules.iter().filter(|source| source.claims.is_none());
        std::thread::scope(|scope| {
            let threads: Vec<_> = sources.map(|source| scope.spawn(move || fetch(source))).collect();
            threads.into_iter().filter_map(|thread| thread.join().ok()?).collect()
        })
    }

    fn fetch(&self, source: &config::Submodule, challenge: &Challenge) -> Result<Vec<u8>> {
        let timeout = source.timeout.unwrap_or(TIMEOUT);
        if let Some(address) = &source.address {
            return process::block_on(ask(address, challenge, timeout));
        }
        super::relay::token(source.command.as_ref().context("it has no source")?, &self.dir, challenge, timeout)
    }
}

async fn ask(address: &Uri, challenge: &Challenge, timeout: Duration) -> Result<Vec<u8>> {
    let mut driver = Driver::new(Config::default());
    let peer = driver.peer(address.resolve()?)?;
    let request = |method: Code| {
        let request = address.request(method, "/attest").with_body(OCTET_STREAM, challenge.nonce().to_vec());
        let request = if challenge.wants_watermark() { request.with_query("watermark") } else { request };
        // The other attester may see us on loopback, and must not tell a stranger where it is through us.
        if challenge.is_confidential() { request } else { request.with_query("public") }
    };
    let mut response = driver.ask(peer, request(Code::FETCH), timeout).await?;
    if response.code() == Code::METHOD_NOT_ALLOWED {
        response = driver.ask(peer, request(Code::POST), timeout).await?;
    }
    ensure!(response.code().is_success(), "{address} answered {}", response.code());
    Ok(response.payload().into())
}
