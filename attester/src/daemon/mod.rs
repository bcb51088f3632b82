//! Runs the responder on sockets.

pub mod limits;
mod push;
mod request;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::measure::Digest;
use avow_host::measure::query::Query;
use avow_transport::{Code, Driver, Event, Incoming, OCTET_STREAM, Psk, RequestId, Response, Uri};
use tokio::task::JoinSet;

use self::limits::{CONCURRENT_LISTINGS, CONCURRENT_TOKENS, serving_config};
pub(crate) use self::push::NoVerdict;
use self::push::PushTask;
pub(crate) use self::request::{Outcome, RequestTask};
use crate::responder::is_private;
use crate::{Challenge, Decision, Responder};

/// Whatever turns a challenge into a signed token. It runs on a thread of its own, so it may block.
pub trait TokenSource: Send + Sync {
    /// Makes the token.
    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>>;

    /// Whether the next token is sure to take no more than a signature in memory. It is then made on the socket's
    /// thread, since handing it to another would cost as much again.
    fn is_quick(&self) -> bool {
        false
    }

    /// What lists the files of its components, if anything does.
    #[doc(hidden)]
    fn listings(&self) -> Option<&dyn ListingSource> {
        None
    }
}

/// Marks an error that may be temporary, unlike a mistake in the configuration.
#[derive(Debug)]
pub(crate) struct SignerFailure;

impl std::fmt::Display for SignerFailure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the signer failed")
    }
}

/// Gives a verifier the files of the components that were measured last.
pub trait ListingSource {
    fn instance_id(&self) -> &[u8];
    /// The digests of the components that have a listing.
    fn listed_digests(&self) -> Vec<Digest>;
    fn answer(&self, query: &Query) -> Vec<u8>;
}

/// Serves tokens over CoAP. It must be used inside a tokio runtime.
pub struct Daemon {
    driver: Driver,
    responder: Responder,
    source: Arc<dyn TokenSource>,
    token_tasks: JoinSet<(RequestId, Challenge, Result<Vec<u8>>)>,
    listing_tasks: JoinSet<(RequestId, Response)>,
    /// Whether the last challenge found no room, so that a run of them is logged once.
    is_full: bool,
    push: Option<PushTask>,
    psk: Option<Psk>,
    max_datagram: u16,
}

impl Daemon {
    /// A daemon that does not listen yet.
    pub fn new(responder: Responder, source: Arc<dyn TokenSource>) -> Self {
        Self {
            driver: Driver::new(serving_config()),
            responder,
            source,
            token_tasks: JoinSet::new(),
            listing_tasks: JoinSet::new(),
            is_full: false,
            push: None,
            psk: None,
            max_datagram: u16::MAX,
        }
    }

    /// Sets the key for `coaps://`. A verifier may present it under any identity; pushes present it under its own.
    #[must_use]
    pub fn with_psk(self, psk: Psk) -> Self {
        Self { psk: Some(psk), ..self }
    }

    /// Sets the longest UDP payload of a push. Call it before [`Self::push`].
    #[must_use]
    pub fn with_max_datagram(self, size: u16) -> Self {
        Self { max_datagram: size, ..self }
    }

    fn psk_for(&self, uri: &Uri) -> Result<Option<Psk>> {
        ensure!(!uri.is_secure() || self.psk.is_some(), "{uri} needs a pre-shared key");
        Ok(self.psk.clone().filter(|_| uri.is_secure()))
    }

    /// Serves on `uri`, and returns the address with the port filled in.
    pub fn listen(&mut self, uri: &Uri) -> Result<SocketAddr> {
        ensure!(!uri.has_resource(), "{uri}: an address to listen on takes no path");
        let psk = self.psk_for(uri)?;
        let address = uri.resolve().and_then(|address| match psk {
            Some(psk) => self.driver.listen_secure(address, Arc::new(psk)),
            None => self.driver.listen(address),
        });
        address.with_context(|| format!("cannot listen on {uri}; choose another address or port with --listen"))
    }

    /// Also pushes evidence to `verifier`, and serves the latest signed result, which it keeps in `result_file`.
    pub fn push(&mut self, verifier: &Uri, interval: Duration, result_file: Option<&Path>) -> Result<()> {
        ensure!(!verifier.has_resource(), "{verifier}: a verifier's address takes no path");
        let psk = self.psk_for(verifier)?;
        let (format, result_file) = (self.responder.content_format(), result_file.map(Into::into));
        self.push = Some(PushTask::new(verifier, psk, self.max_datagram, format, interval, result_file));
        Ok(())
    }

    /// Answers challenges until `stop` ends.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let mut result = self.push.as_ref().map(|push| push.result.subscribe());
        // Dropping the set ends the task.
        let mut pushing = JoinSet::new();
        if let Some(push) = self.push.take() {
            pushing.spawn(push.run(self.source.clone()));
        }
        let mut stop = std::pin::pin!(stop);
        loop {
            tokio::select! {
                () = &mut stop => return self.driver.flush(),
                () = self.driver.turn(None) => {}
                Some(Ok((id, challenge, token))) = self.token_tasks.join_next() => self.answer(id, &challenge, token),
                Some(Ok((id, response))) = self.listing_tasks.join_next() => self.respond(id, response),
            }
            if let Some(result) = &mut result {
                self.responder.set_result(result.borrow_and_update().as_deref());
            }
            while let Some(event) = self.driver.endpoint().poll_event() {
                if let Event::Request(incoming) = event {
                    self.handle(&incoming);
                }
            }
        }
    }

    fn handle(&mut self, incoming: &Incoming) {
        let (now, id) = (self.driver.now(), incoming.id());
        if incoming.request().is_for("/listing") && self.source.listings().is_some() {
            return self.list(incoming);
        }
        let response = match self.responder.handle(now, incoming.peer(), incoming.request()) {
            Decision::Respond(response) => response,
            Decision::Attest(challenge) if self.token_tasks.is_empty() && self.source.is_quick() => {
                self.answer(id, &challenge, self.source.token(&challenge));
                return self.driver.flush();
            }
            Decision::Attest(challenge) if self.token_tasks.len() >= CONCURRENT_TOKENS => {
                if !std::mem::replace(&mut self.is_full, true) {
                    tracing::warn!(
                        "{CONCURRENT_TOKENS} challenges wait for a measurement or a signature; further ones get 5.03"
                    );
                }
                self.responder.answer(&challenge, None)
            }
            Decision::Attest(challenge) => {
                self.is_full = false;
                let source = self.source.clone();
                self.token_tasks.spawn_blocking(move || {
                    let token = source.token(&challenge);
                    (id, challenge, token)
                });
                return;
            }
        };
        tracing::debug!("answered {} with {}", incoming.peer().address(), response.code());
        self.driver.endpoint().respond(now, id, response);
    }

    fn answer(&mut self, id: RequestId, challenge: &Challenge, token: Result<Vec<u8>>) {
        let token = token.inspect_err(|error| tracing::error!("cannot make a token: {error:#}"));
        self.respond(id, self.responder.answer(challenge, token.ok()));
    }

    fn respond(&mut self, id: RequestId, response: Response) {
        let now = self.driver.now();
        self.driver.endpoint().respond(now, id, response);
    }

    /// File names say more than a token does, so a network that is allowed to ask for tokens gets none.
    fn list(&mut self, incoming: &Incoming) {
        let (id, request) = (incoming.id(), incoming.request());
        let refusal = match Query::parse(request.payload()) {
            _ if !is_private(incoming.peer()) => Response::error(Code::UNAUTHORIZED, "only over DTLS or loopback"),
            _ if request.method() != Code::POST => Response::error(Code::METHOD_NOT_ALLOWED, "use POST"),
            None => Response::error(Code::BAD_REQUEST, "not a query"),
            Some(_) if self.listing_tasks.len() >= CONCURRENT_LISTINGS => {
                Response::error(Code::SERVICE_UNAVAILABLE, "busy")
            }
            Some(query) => {
                let source = self.source.clone();
                self.listing_tasks.spawn_blocking(move || {
                    let answer = source.listings().map(|listings| listings.answer(&query)).unwrap_or_default();
                    (
                        id,
                        Response::new(Code::CHANGED)
                            .with_content_format(OCTET_STREAM)
                            .with_max_age(0)
                            .with_payload(answer),
                    )
                });
                return;
            }
        };
        self.respond(id, refusal);
    }

    /// Pushes once, as [`Self::push`] has set it up, and returns the signed result.
    pub(crate) async fn push_once(self) -> Result<Response> {
        self.push.context("name the verifier with --push, or in attester.toml")?.once(&self.source).await
    }
}
