//! One challenge on the wire. The daemon and the `challenge` command both use this.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_transport::{Code, Config, Driver, Failure, OCTET_STREAM, Psk, Request, Response, Uri};
use bytes::Bytes;

use crate::model::{Answer, Enrolment};

/// How long a person is kept waiting, unless the configuration says otherwise.
pub(crate) const MANUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// Whom to ask.
pub(crate) struct Target<'a> {
    pub(crate) address: &'a Uri,
    pub(crate) wants_watermark: bool,
    /// The present key, and a replaced one that still counts.
    pub(crate) psks: [Option<Psk>; 2],
}

/// How to ask. What has worked is kept for the next round.
#[derive(Clone, Copy, Default)]
pub(crate) struct FallbackState {
    lacks_fetch: bool,
    by_former_psk: bool,
    has_tried_other_psk: bool,
}

impl FallbackState {
    pub(crate) fn for_next_round(self) -> Self {
        Self { has_tried_other_psk: false, ..self }
    }
}

/// What a response means.
pub(crate) enum Step {
    Done(Answer),
    Repeat(FallbackState),
}

pub(crate) fn unresolved(address: &Uri, error: &std::io::Error) -> String {
    format!("cannot reach {address}: {error}")
}

pub(crate) fn interpret(
    address: &Uri,
    fallback: FallbackState,
    outcome: Result<Response, Failure>,
    has_other_psk: impl Fn() -> bool,
) -> Step {
    Step::Done(match outcome {
        Ok(response) if response.code().is_success() => Ok(response.into_payload()),
        Ok(response) if response.code() == Code::METHOD_NOT_ALLOWED && !fallback.lacks_fetch => {
            return Step::Repeat(FallbackState { lacks_fetch: true, ..fallback });
        }
        Ok(response) => {
            let diagnostic: String = String::from_utf8_lossy(response.payload()).chars().take(100).collect();
            let remedy = match response.code() {
                Code::UNAUTHORIZED if !address.is_secure() => {
                    "; use coaps://, or let this verifier in with `avow-attester run --allow`"
                }
                _ => "",
            };
            Err(format!("{address} answered {} {diagnostic:?}{remedy}", response.code()))
        }
        Err(Failure::KeyRefused | Failure::KeyUnanswered) if !fallback.has_tried_other_psk && has_other_psk() => {
            return Step::Repeat(FallbackState {
                by_former_psk: !fallback.by_former_psk,
                has_tried_other_psk: true,
                ..fallback
            });
        }
        Err(failure @ (Failure::KeyRefused | Failure::KeyUnanswered)) => {
            Err(format!("{address}: {failure}; check the address, or give the device's record to `device set --psk`"))
        }
        Err(Failure::TimedOut) => Err(format!("no answer from {address}")),
        Err(failure) => Err(format!("{address}: {failure}")),
    })
}

impl<'a> Target<'a> {
    /// None if the device has no address.
    pub(crate) fn of(device: &'a Enrolment, now: Time) -> Option<Self> {
        let address = device.address.as_ref()?;
        let psks = if address.is_secure() { device.psks(now) } else { Default::default() };
        Some(Self { address, wants_watermark: device.wants_watermark(), psks })
    }

    pub(crate) fn request(&self, fallback: FallbackState, nonce: &[u8]) -> Request {
        let method = if fallback.lacks_fetch { Code::POST } else { Code::FETCH };
        let request = self.address.request(method, "/attest").with_body(OCTET_STREAM, Bytes::copy_from_slice(nonce));
        let request = if self.wants_watermark { request.with_query("watermark") } else { request };
        let [present, former] = &self.psks;
        let psk = former.as_ref().filter(|_| fallback.by_former_psk).or(present.as_ref());
        match psk {
            Some(psk) => request.with_psk(psk.clone()),
            None => request,
        }
    }

    /// Runs one challenge on a socket of its own.
    pub(crate) async fn ask(&self, nonce: &[u8], timeout: Duration) -> Answer {
        let (mut driver, mut fallback) = (Driver::new(Config::default()), FallbackState::default());
        let peer = self.address.resolve().and_then(|socket| driver.peer(socket));
        let peer = peer.map_err(|error| unresolved(self.address, &error))?;
        loop {
            let outcome = driver.ask(peer, self.request(fallback, nonce), timeout).await;
            match interpret(self.address, fallback, outcome, || self.psks[1].is_some()) {
                Step::Done(answer) => {
                    driver.close();
                    return answer;
                }
                Step::Repeat(other) => fallback = other,
            }
        }
    }
}
