//! Runs the pusher on a socket of its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use avow_host::{duration, files};
use avow_transport::{Driver, Failure, HandshakeCause, Peer, Psk, Request, Response, Uri};
use tokio::sync::watch;

use super::TokenSource;
use super::limits::pushing_config;
use crate::{PushError, Pusher};

pub(super) struct PushTask {
    driver: Driver,
    pusher: Pusher,
    psk: Option<Psk>,
    max_datagram: u16,
    result_file: Option<PathBuf>,
    pub(super) result: watch::Sender<Option<Vec<u8>>>,
}

impl PushTask {
    pub(super) fn new(
        verifier: &Uri,
        psk: Option<Psk>,
        max_datagram: u16,
        content_format: u16,
        interval: Duration,
        result_file: Option<PathBuf>,
    ) -> Self {
        let driver = Driver::new(pushing_config());
        let pusher = Pusher::new(driver.now(), verifier.clone(), content_format, interval, rand::random());
        let kept = result_file.as_ref().and_then(|path| files::read(path, avow_proto::MAX_TOKEN_SIZE).ok());
        Self { driver, pusher, psk, max_datagram, result_file, result: watch::Sender::new(kept) }
    }

    /// Never returns. It logs an outcome only when it differs from the last.
    pub(super) async fn run(mut self, source: Arc<dyn TokenSource>) {
        let verifier = self.pusher.verifier().clone();
        let mut last = None;
        loop {
            tokio::time::sleep(self.pusher.due() - self.driver.now()).await;
            let outcome = self.push(&source).await;
            let status = match outcome {
                Ok(response) => self.store_result(response),
                Err(error) if matches!(error.downcast_ref(), Some(PushError::Untrusted(_))) => {
                    self.clear_result().and(Err(error))
                }
                Err(error) => Err(error),
            };
            let status = Some(status.map_err(|error| format!("{error:#}")));
            match &status {
                _ if status == last => {}
                Some(Err(error)) => tracing::warn!("pushing to {verifier}: {error}"),
                _ => tracing::info!("{verifier} accepts our evidence"),
            }
            last = status;
        }
    }

    async fn push(&mut self, source: &Arc<dyn TokenSource>) -> Result<Response> {
        let verifier = self.pusher.verifier().clone();
        let address =
            tokio::task::spawn_blocking(move || verifier.resolve()).await.unwrap_or_else(|error| Err(error.into()));
        let peer = address.and_then(|address| self.driver.peer(address));
        let peer = peer.inspect_err(|_| self.pusher.back_off(self.driver.now()))?;
        let outcome = self.ask(peer, self.pusher.nonce_request()).await;
        let mut challenge = self.pusher.take_nonce(self.driver.now(), outcome).map_err(|error| self.explain(error))?;
        if self.psk.is_some() || peer.address().ip().is_loopback() {
            challenge = challenge.confidential();
        }
        let source = source.clone();
        let token = tokio::task::spawn_blocking(move || source.token(&challenge))
            .await
            .unwrap_or_else(|error| Err(error.into()));
        let token = token.inspect_err(|_| self.pusher.back_off(self.driver.now())).context("cannot make a token")?;
        let outcome = self.ask(peer, self.pusher.evidence_request(token)).await;
        self.pusher.take_result(self.driver.now(), outcome).map_err(|error| self.explain(error))
    }

    /// Puts the cause of a failed handshake in the place of the error that it has led to.
    fn explain(&mut self, error: PushError) -> anyhow::Error {
        let Some(handshake) = self.driver.endpoint().handshake_error() else { return error.into() };
        match handshake.cause() {
            HandshakeCause::NoAnswer | HandshakeCause::KeyRefused => error.into(),
            HandshakeCause::KeyUnanswered | HandshakeCause::Stalled => {
                anyhow!("{handshake}; see the verifier's log, or set max_datagram")
            }
            _ => handshake.clone().into(),
        }
    }

    async fn ask(&mut self, peer: Peer, mut request: Request) -> Result<Response, Failure> {
        if let Some(psk) = &self.psk {
            request = request.with_psk(psk.clone());
        }
        self.driver.ask(peer, request.with_max_datagram(self.max_datagram.into()), self.pusher.timeout()).await
    }

    fn store_result(&self, response: Response) -> Result<()> {
        self.result.send_replace(Some(response.payload().into()));
        if let Some(path) = &self.result_file {
            files::replace(path, response.payload(), files::SHARED)?;
        }
        let interval = self.pusher.interval();
        // Max-Age is rounded down.
        let outlasts = response.max_age().is_none_or(|seconds| Duration::from_secs(u64::from(seconds) + 1) > interval);
        anyhow::ensure!(
            outlasts,
            "a pass ends before the next push; unless its key or release is about to end, enrol this device with --push-every {}",
            duration::exact(interval)
        );
        Ok(())
    }

    fn clear_result(&self) -> Result<()> {
        self.result.send_replace(None);
        match self.result_file.as_ref().filter(|path| path.exists()) {
            Some(path) => std::fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display())),
            None => Ok(()),
        }
    }
}
