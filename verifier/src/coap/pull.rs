//! One challenge on the wire. The daemon and the `challenge` command both use this.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_transport::{
    Code, Config, Driver, Failure, HandshakeCause, HandshakeError, OCTET_STREAM, Psk, Request, Response, Uri,
};
use bytes::Bytes;

use super::fallback::{Attempt, Preference, PskOptions};
use crate::model::{Answer, Enrolment, LinkLimits, ModelLinks, short_identity};

/// How long a person is kept waiting, unless the configuration says otherwise.
pub(crate) const MANUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Whom to ask.
pub(crate) struct Target<'a> {
    pub(crate) address: &'a Uri,
    pub(crate) wants_watermark: bool,
    /// The present key, and a replaced one that still counts.
    pub(crate) psks: [Option<Psk>; 2],
    /// Whether the identity is our own choice, so that its short form may be tried too.
    pub(crate) has_default_identity: bool,
    pub(crate) link: LinkLimits,
}

/// The requests of one round.
#[derive(Default)]
pub(crate) struct Round {
    attempt: Attempt,
    /// Why the first request has failed. Later ones are only guesses at a remedy, so this is what is reported.
    first_cause: Option<Box<str>>,
}

/// What a response means.
pub(crate) enum Step {
    Done(Answer, Preference),
    Repeat(Round),
}

pub(crate) fn unresolved(address: &Uri, error: &std::io::Error) -> String {
    format!("cannot reach {address}: {error}")
}

impl Round {
    pub(crate) fn new(preference: Preference) -> Self {
        Self { attempt: Attempt::new(preference), first_cause: None }
    }

    pub(crate) fn interpret(
        mut self,
        address: &Uri,
        outcome: Result<Response, Failure>,
        handshake: Option<&HandshakeError>,
        psk_options: impl FnOnce() -> PskOptions,
    ) -> Step {
        let cause = match outcome {
            Ok(response) if response.code().is_success() => {
                return Step::Done(Ok(response.into_payload()), self.attempt.finish(true, false));
            }
            Ok(ref response) => explain_response(address, response),
            Err(failure) => explain_failure(address, failure, handshake),
        };
        if self.attempt.vary(&outcome, handshake, psk_options) {
            if handshake.is_some() {
                self.first_cause.get_or_insert(cause.into());
            }
            return Step::Repeat(self);
        }
        let cause = self.first_cause.filter(|_| handshake.is_some()).map_or(cause, String::from);
        Step::Done(Err(cause), self.attempt.finish(false, outcome == Err(Failure::TimedOut)))
    }
}

fn explain_response(address: &Uri, response: &Response) -> String {
    let diagnostic: String = String::from_utf8_lossy(response.payload()).chars().take(100).collect();
    let remedy = match response.code() {
        Code::UNAUTHORIZED if !address.is_secure() => {
            "; use coaps://, or let this verifier in with `avow-attester run --allow`"
        }
        _ => "",
    };
    format!("{address} answered {} {diagnostic:?}{remedy}", response.code())
}

fn explain_failure(address: &Uri, failure: Failure, handshake: Option<&HandshakeError>) -> String {
    let remedy = match handshake.map(HandshakeError::cause) {
        Some(HandshakeCause::KeyRefused) => "; check the address, or give the device's record to `device set --psk`",
        Some(HandshakeCause::KeyUnanswered) => "; check the address, or use `device set` with --psk or --max-datagram",
        Some(HandshakeCause::Stalled) => "; for such a link, use `device set --max-datagram`",
        _ => "",
    };
    match handshake.filter(|error| error.cause() != HandshakeCause::NoAnswer) {
        Some(error) => format!("{address}: {error}{remedy}"),
        None if failure == Failure::TimedOut => format!("no answer from {address}"),
        None => format!("{address}: {failure}"),
    }
}

impl<'a> Target<'a> {
    /// None if the device has no address.
    pub(crate) fn of(device: &'a Enrolment, links: &ModelLinks, now: Time) -> Option<Self> {
        let address = device.address.as_ref()?;
        Some(Self {
            address,
            wants_watermark: device.wants_watermark(),
            psks: if address.is_secure() { device.psks(now) } else { Default::default() },
            has_default_identity: device.psk_identity.is_none(),
            link: device.link_limits(links),
        })
    }

    pub(crate) fn psk_options(&self) -> PskOptions {
        let has_short_form = |psk: &Psk| short_identity(psk.identity()) != psk.identity();
        PskOptions {
            has_former: self.psks[1].is_some(),
            has_short_identity: self.has_default_identity && self.psks[0].as_ref().is_some_and(has_short_form),
        }
    }

    pub(crate) fn request(&self, round: &Round, nonce: &[u8]) -> Request {
        let method = if round.attempt.preference.by_post { Code::POST } else { Code::FETCH };
        let request = self.address.request(method, "/attest").with_body(OCTET_STREAM, Bytes::copy_from_slice(nonce));
        self.prepare(round, if self.wants_watermark { request.with_query("watermark") } else { request })
    }

    /// Gives a request the limits of the link, and the key that this round tries.
    pub(super) fn prepare(&self, round: &Round, request: Request) -> Request {
        let (request, choice) = (self.link.apply(request), round.attempt.preference.psk);
        let [present, former] = &self.psks;
        let Some(psk) = former.as_ref().filter(|_| choice.is_former).or(present.as_ref()) else { return request };
        let is_short = choice.has_short_identity && self.has_default_identity;
        let shortened = is_short.then(|| Psk::new(short_identity(psk.identity()), psk.key()).ok()).flatten();
        request.with_psk(shortened.unwrap_or_else(|| psk.clone()))
    }

    /// Runs one challenge. If FETCH has no answer after half of the time, POST is tried beside it.
    pub(crate) async fn ask(&self, nonce: &[u8], timeout: Duration) -> Answer {
        let by_post = async {
            tokio::time::sleep(timeout / 2).await;
            self.ask_from_new_socket(Attempt::with_method(true), nonce, timeout / 2).await
        };
        tokio::select! {
            answer = self.ask_from_new_socket(Attempt::with_method(false), nonce, timeout) => answer,
            Ok(token) = by_post => Ok(token),
        }
    }

    async fn ask_from_new_socket(&self, attempt: Attempt, nonce: &[u8], timeout: Duration) -> Answer {
        let (mut driver, mut round) = (Driver::new(Config::default()), Round { attempt, first_cause: None });
        let peer = self.address.resolve().and_then(|socket| driver.peer(socket));
        let peer = peer.map_err(|error| unresolved(self.address, &error))?;
        loop {
            let outcome = driver.ask(peer, self.request(&round, nonce), timeout).await;
            match round.interpret(self.address, outcome, driver.endpoint().handshake_error(), || self.psk_options()) {
                Step::Done(answer, _) => {
                    driver.close();
                    return answer;
                }
                Step::Repeat(next) => round = next,
            }
        }
    }
}
