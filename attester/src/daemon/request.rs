//! Runs a requester on a socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_transport::{Driver, Instant};

use super::TokenSource;
use super::limits::pushing_config;
use crate::PushError;
use crate::requester::{Granted, RequestError, Requester, Step};

/// A verifier that is busy or has just restarted is worth this many tries of a command.
const TRIES: usize = 3;

/// The outer error is the device's own.
pub(crate) type Outcome = Result<Result<Granted, RequestError>>;

pub(crate) struct RequestTask {
    driver: Driver,
    pub(crate) requester: Requester,
    source: Arc<dyn TokenSource>,
    max_datagram: u16,
}

impl RequestTask {
    /// `requester` is given the time.
    pub(crate) fn new(
        source: Arc<dyn TokenSource>,
        max_datagram: u16,
        requester: impl FnOnce(Instant) -> Result<Requester>,
    ) -> Result<Self> {
        let driver = Driver::new(pushing_config());
        Ok(Self { requester: requester(driver.now())?, driver, source, max_datagram })
    }

    /// Tries until it succeeds. It logs a failure only when it differs from the last, in the words of `explain`.
    pub(crate) async fn until_granted(mut self, explain: impl Fn(RequestError) -> String) -> Granted {
        let mut last = String::new();
        loop {
            self.pause().await;
            let cause = match self.try_once().await {
                Ok(Ok(granted)) => {
                    self.driver.close();
                    return granted;
                }
                Ok(Err(error)) => explain(error),
                Err(error) => format!("{error:#}"),
            };
            if std::mem::replace(&mut last, cause) != last {
                tracing::warn!("asking {}: {last}", self.requester.verifier());
            }
        }
    }

    /// Tries a few times, and for as long as `patience` lasts, until the verifier gives or refuses.
    pub(crate) async fn once(mut self, patience: Duration) -> Outcome {
        let (deadline, mut tries) = (self.driver.now() + patience, 0);
        let outcome = loop {
            let outcome = self.try_once().await;
            let Ok(Err(error @ (RequestError::NoAnswer(_) | RequestError::Unresolved(_)))) = &outcome else {
                break outcome;
            };
            tries += 1;
            let is_busy = matches!(error, RequestError::NoAnswer(PushError::Unexpected(..))) && tries < TRIES;
            if !is_busy && deadline <= self.requester.due() {
                break outcome;
            }
            self.pause().await;
        };
        self.driver.close();
        outcome
    }

    /// Puts off the next try, after a failure of the device's own.
    pub(crate) fn back_off(&mut self) {
        self.requester.back_off(self.driver.now());
    }

    /// Waits until the next try is due.
    pub(crate) async fn pause(&self) {
        tokio::time::sleep(self.requester.due() - self.driver.now()).await;
    }

    pub(crate) async fn try_once(&mut self) -> Outcome {
        let verifier = self.requester.verifier().clone();
        let address = tokio::task::spawn_blocking(move || verifier.resolve()).await?;
        let peer = match address.and_then(|address| self.driver.peer(address)) {
            Ok(peer) => peer,
            Err(error) => {
                self.back_off();
                return Ok(Err(RequestError::Unresolved(error.to_string())));
            }
        };
        let mut request = self.requester.begin();
        loop {
            request = request.with_max_datagram(self.max_datagram);
            let outcome = self.driver.ask(peer, request, self.requester.timeout()).await;
            request = match self.requester.handle(self.driver.now(), outcome) {
                Err(error) => return Ok(Err(error)),
                Ok(Step::Granted(granted)) => return Ok(Ok(*granted)),
                Ok(Step::Ask(request)) => request,
                Ok(Step::Sign(challenge)) => {
                    let source = self.source.clone();
                    let token = tokio::task::spawn_blocking(move || source.token(&challenge)).await?;
                    let token = token.inspect_err(|_| self.back_off());
                    self.requester.bound_request(token.context("cannot make a token")?)
                }
            };
        }
    }
}
