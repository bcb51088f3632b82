//! Runs the pusher on a socket of its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_host::{duration, files};
use avow_transport::{Driver, Failure, Peer, Psk, Request, Response, Uri};
use tokio::sync::watch;

use super::TokenSource;
use super::limits::pushing_config;
use crate::{PushError, Pusher};

pub(super) struct Push {
    driver: Driver,
    pusher: Pusher,
    psk: Option<Psk>,
    result_file: Option<PathBuf>,
    pub(super) result: watch::Sender<Option<Vec<u8>>>,
}

impl Push {
    pub(super) fn new(
        verifier: &Uri,
        psk: Option<Psk>,
        content_format: u16,
        interval: Duration,
        result_file: Option<PathBuf>,
    ) -> Self {
        let driver = Driver::new(pushing_config());
        let pusher = Pusher::new(driver.now(), verifier.clone(), content_format, interval, rand::random());
        let kept = result_file.as_ref().and_then(|path| files::read(path, avow_proto::MAX_TOKEN_SIZE).ok());
        Self { driver, pusher, psk, result_file, result: watch::Sender::new(kept) }
    }

    /// Never returns. It logs an outcome only when it differs from the last.
    pub(super) async fn run(mut self, source: Arc<dyn TokenSource>) {
        let (verifier, mut last) = (self.pusher.verifier().clone(), None);
        loop {
            tokio::time::sleep(self.pusher.due() - self.driver.now()).await;
            let outcome = self.push(&source).await;
            let news = match outcome {
                Ok(response) => self.keep(response),
                Err(error) if matches!(error.downcast_ref(), Some(PushError::Untrusted(_))) => {
                    self.forget().and(Err(error))
                }
                Err(error) => Err(error),
            };
            let news = Some(news.map_err(|error| format!("{error:#}")));
            match &news {
                _ if news == last => {}
                Some(Err(error)) => tracing::warn!("pushing to {verifier}: {error}"),
                _ => tracing::info!("{verifier} accepts our evidence"),
            }
            last = news;
        }
    }

    async fn push(&mut self, source: &Arc<dyn TokenSource>) -> Result<Response> {
        let verifier = self.pusher.verifier().clone();
        let address =
            tokio::task::spawn_blocking(move || verifier.resolve()).await.unwrap_or_else(|error| Err(error.into()));
        let peer = address.and_then(|address| self.driver.peer(address));
        let peer = peer.inspect_err(|_| self.pusher.back_off(self.driver.now()))?;
        let outcome = self.ask(peer, self.pusher.nonce_request()).await;
        let mut challenge = self.pusher.take_nonce(self.driver.now(), outcome)?;
        if self.psk.is_some() || peer.address().ip().is_loopback() {
            challenge = challenge.confidential();
        }
        let source = source.clone();
        let token = tokio::task::spawn_blocking(move || source.token(&challenge))
            .await
            .unwrap_or_else(|error| Err(error.into()));
        let token = token.inspect_err(|_| self.pusher.back_off(self.driver.now())).context("cannot make a token")?;
        let outcome = self.ask(peer, self.pusher.evidence_request(token)).await;
        Ok(self.pusher.take_result(self.driver.now(), outcome)?)
    }

    async fn ask(&mut self, peer: Peer, request: Request) -> Result<Response, Failure> {
        let request = self.psk.clone().into_iter().fold(request, Request::with_psk);
        self.driver.ask(peer, request, self.pusher.timeout()).await
    }

    fn keep(&self, response: Response) -> Result<()> {
        self.result.send_replace(Some(response.payload().into()));
        self.result_file.iter().try_for_each(|path| files::replace(path, response.payload(), files::SHARED))?;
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

    fn forget(&self) -> Result<()> {
        self.result.send_replace(None);
        match self.result_file.as_ref().filter(|path| path.exists()) {
            Some(path) => std::fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display())),
            None => Ok(()),
        }
    }
}
