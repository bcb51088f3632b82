//! Runs the joiner on a socket.

use std::sync::Arc;

use anyhow::{Context, Result};
use avow_proto::binding::invite::InviteLine;
use avow_transport::Driver;

use super::TokenSource;
use super::limits::pushing_config;
use crate::PushError;
use crate::joiner::{JoinError, JoinStep, Joiner, Membership};

/// A verifier that is busy or has just restarted is worth this many tries of a command.
const TRIES: usize = 3;

pub(crate) struct JoinTask {
    driver: Driver,
    joiner: Joiner,
    source: Arc<dyn TokenSource>,
}

impl JoinTask {
    pub(crate) fn new(invite: InviteLine, name: &str, key: &[u8], source: Arc<dyn TokenSource>) -> Result<Self> {
        let driver = Driver::new(pushing_config());
        Ok(Self { joiner: Joiner::new(driver.now(), invite, name, key, rand::random())?, driver, source })
    }

    /// Tries until it is enrolled. It logs an outcome only when it differs from the last.
    pub(crate) async fn until_joined(mut self) -> Membership {
        let mut last = String::new();
        loop {
            tokio::time::sleep(self.joiner.due() - self.driver.now()).await;
            match self.try_once().await {
                Ok(membership) => {
                    self.driver.close();
                    return membership;
                }
                Err(error) => {
                    let cause = format!("{error:#}");
                    if std::mem::replace(&mut last, cause) != last {
                        tracing::warn!("joining {}: {last}", self.joiner.verifier());
                    }
                }
            }
        }
    }

    /// An error holds a [`JoinError`], unless it is the device's own.
    pub(crate) async fn once(mut self) -> Result<Membership> {
        let mut outcome = self.try_once().await;
        for _ in 1..TRIES {
            if !outcome.as_ref().is_err_and(|error| {
                matches!(error.downcast_ref(), Some(JoinError::NoAnswer(PushError::Unexpected(..))))
            }) {
                break;
            }
            tokio::time::sleep(self.joiner.due() - self.driver.now()).await;
            outcome = self.try_once().await;
        }
        self.driver.close();
        outcome
    }

    async fn try_once(&mut self) -> Result<Membership> {
        let verifier = self.joiner.verifier().clone();
        let address = tokio::task::spawn_blocking(move || verifier.resolve()).await?;
        let peer = address.and_then(|address| self.driver.peer(address));
        let peer = peer.inspect_err(|_| self.joiner.back_off(self.driver.now()))?;
        let mut request = self.joiner.begin();
        loop {
            let outcome = self.driver.ask(peer, request, self.joiner.timeout()).await;
            request = match self.joiner.handle(self.driver.now(), outcome)? {
                JoinStep::Joined(membership) => return Ok(membership),
                JoinStep::Ask(request) => request,
                JoinStep::Sign(challenge) => {
                    let source = self.source.clone();
                    let token = tokio::task::spawn_blocking(move || source.token(&challenge)).await?;
                    let token = token.inspect_err(|_| self.joiner.back_off(self.driver.now()));
                    self.joiner.enrol_request(token.context("cannot make a token")?)
                }
            };
        }
    }
}
