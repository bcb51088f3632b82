//! Runs the pusher on a socket of its own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use avow_host::measure::Digest;
use avow_host::measure::query::Query;
use avow_host::{duration, files};
use avow_transport::{Code, Driver, Failure, HandshakeCause, OCTET_STREAM, Peer, Psk, Request, Response, Uri};
use tokio::sync::watch;

use super::TokenSource;
use super::limits::pushing_config;
use crate::responder::is_private;
use crate::{PushError, Pusher};

/// A refused nonce or a busy verifier is worth this many tries of a single push.
const TRIES: usize = 3;

/// Marks an error of a single push that is neither a verdict nor a fault of the device.
#[derive(Debug)]
pub(crate) struct NoVerdict;

impl std::fmt::Display for NoVerdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the verifier gave no verdict")
    }
}

/// Marks a fault of the device.
#[derive(Debug)]
struct NoToken;

impl std::fmt::Display for NoToken {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("cannot make a token")
    }
}

pub(super) struct PushTask {
    driver: Driver,
    pusher: Pusher,
    psk: Option<Psk>,
    max_datagram: u16,
    result_file: Option<PathBuf>,
    has_file_error: bool,
    /// Where the last push went.
    peer: Option<Peer>,
    /// The listings that the verifier has had its chance to fetch, since it last refused our software.
    offered: Vec<Digest>,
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
        Self {
            driver,
            pusher,
            psk,
            max_datagram,
            result_file,
            has_file_error: false,
            peer: None,
            offered: Vec::new(),
            result: watch::Sender::new(kept),
        }
    }

    /// Never returns. It logs an outcome only when it differs from the last.
    pub(super) async fn run(mut self, source: Arc<dyn TokenSource>) {
        let verifier = self.pusher.verifier().clone();
        let mut last = None;
        loop {
            tokio::time::sleep(self.pusher.due() - self.driver.now()).await;
            let status = self.push_and_follow_up(&source).await.and_then(|response| self.check_lifetime(&response));
            let status = Some(status.map_err(|error| format!("{error:#}")));
            match &status {
                _ if status == last => {}
                Some(Err(error)) => tracing::warn!("pushing to {verifier}: {error}"),
                _ => tracing::info!("{verifier} accepts our evidence"),
            }
            last = status;
        }
    }

    /// Pushes now. An error holds a [`PushError::Untrusted`] if that is the verdict.
    pub(super) async fn once(mut self, source: &Arc<dyn TokenSource>) -> Result<Response> {
        let mut outcome = self.push_and_follow_up(source).await;
        for _ in 1..TRIES {
            if !outcome.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(PushError::Unexpected(..)))) {
                break;
            }
            tokio::time::sleep((self.pusher.due() - self.driver.now()).min(Duration::from_secs(5))).await;
            outcome = self.push_and_follow_up(source).await;
        }
        self.driver.close();
        outcome.map_err(|error| match error.downcast_ref() {
            Some(PushError::Untrusted(_)) => error,
            _ if error.is::<NoToken>() => error,
            _ => error.context(NoVerdict),
        })
    }

    async fn push_and_follow_up(&mut self, source: &Arc<dyn TokenSource>) -> Result<Response> {
        let outcome = self.push(source).await;
        match &outcome {
            Ok(response) => {
                let stored = self.store_result(response);
                self.note_file_error(stored);
                self.offer_listings(source).await;
            }
            Err(error) => {
                if let Some(PushError::Untrusted(codes)) = error.downcast_ref() {
                    let cleared = self.clear_result();
                    self.note_file_error(cleared);
                    if codes.contains("-component") || codes.contains("mixed-release") {
                        self.offered.clear();
                        self.offer_listings(source).await;
                    }
                    // What it runs may be approved next, and that release will need its listing.
                    self.offered.clear();
                }
            }
        }
        outcome
    }

    /// The verdict stands, whatever becomes of the file.
    fn note_file_error(&mut self, outcome: Result<()>) {
        let had_failed = std::mem::replace(&mut self.has_file_error, outcome.is_err());
        if let (Err(error), false) = (outcome, had_failed) {
            tracing::warn!("cannot update the file with the result: {error:#}");
        }
    }

    /// Whether nobody else can read what we send. Our own peer is never secure: each request brings its key.
    fn is_private(&self, peer: Peer) -> bool {
        self.psk.is_some() || is_private(peer)
    }

    /// The verifier cannot call us, so it asks its questions in its responses, until one is empty.
    async fn offer_listings(&mut self, source: &Arc<dyn TokenSource>) {
        let (Some(listings), Some(peer)) = (source.listings(), self.peer.filter(|peer| self.is_private(*peer))) else {
            return;
        };
        let (digests, id) = (listings.listed_digests(), listings.instance_id());
        if digests == self.offered {
            return;
        }
        let (sender, mut answer) = ([&[id.len() as u8], id].concat(), Vec::new());
        // The next push must not wait longer, or a large listing would cost the device its pass.
        let deadline = self.driver.now() + self.pusher.interval();
        while self.driver.now() < deadline {
            let request = self.pusher.verifier().request(Code::POST, "/listing");
            let Ok(response) = self.ask(peer, request.with_body(OCTET_STREAM, [&sender[..], &answer].concat())).await
            else {
                return;
            };
            let Some(query) = Query::parse(response.payload()).filter(|_| response.code().is_success()) else {
                if response.code() != Code::SERVICE_UNAVAILABLE {
                    self.offered = digests;
                }
                return;
            };
            let source = source.clone();
            let answering =
                tokio::task::spawn_blocking(move || source.listings().map(|listings| listings.answer(&query)));
            answer = answering.await.ok().flatten().unwrap_or_default();
        }
    }

    async fn push(&mut self, source: &Arc<dyn TokenSource>) -> Result<Response> {
        let verifier = self.pusher.verifier().clone();
        let address =
            tokio::task::spawn_blocking(move || verifier.resolve()).await.unwrap_or_else(|error| Err(error.into()));
        let peer = address.and_then(|address| self.driver.peer(address));
        let peer = peer.inspect_err(|_| self.pusher.back_off(self.driver.now()))?;
        self.peer = Some(peer);
        let outcome = self.ask(peer, self.pusher.nonce_request()).await;
        let mut challenge = self.pusher.take_nonce(self.driver.now(), outcome).map_err(|error| self.explain(error))?;
        if self.is_private(peer) {
            challenge = challenge.confidential();
        }
        let source = source.clone();
        let token = tokio::task::spawn_blocking(move || source.token(&challenge))
            .await
            .unwrap_or_else(|error| Err(error.into()));
        let token = token.inspect_err(|_| self.pusher.back_off(self.driver.now())).context(NoToken)?;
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
        self.driver.ask(peer, request.with_max_datagram(self.max_datagram), self.pusher.timeout()).await
    }

    fn store_result(&self, response: &Response) -> Result<()> {
        self.result.send_replace(Some(response.payload().into()));
        if let Some(path) = &self.result_file {
            files::replace(path, response.payload(), files::SHARED)?;
        }
        Ok(())
    }

    fn check_lifetime(&self, response: &Response) -> Result<()> {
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
