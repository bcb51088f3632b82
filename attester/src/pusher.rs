//! Sends evidence to a verifier that cannot reach the device. It does no I/O and signs nothing.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use avow_proto::binding;
use avow_transport::{Code, Failure, Instant, Request, Response, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::Challenge;

const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Devices that are switched on together start within this time of each other.
const START_SPREAD: Duration = Duration::from_secs(4);
/// No wait grows beyond this, unless the interval itself does.
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// One push after another: [`Self::nonce_request`], [`Self::take_nonce`], [`Self::evidence_request`] and
/// [`Self::take_result`], starting at [`Self::due`]. An error ends the push.
pub struct Pusher {
    verifier: Uri,
    content_format: u16,
    interval: Duration,
    rng: StdRng,
    due: Instant,
    failures: u32,
    has_had_a_verdict: bool,
}

/// Why a push brought no result.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum PushError {
    /// The exchange did not end in a response.
    Exchange(Failure),
    /// The verifier does not trust the device, for these reason codes.
    Untrusted(String),
    /// Any other response, with its diagnostic.
    Unexpected(Code, String),
}

impl fmt::Display for PushError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exchange(failure @ (Failure::KeyRefused | Failure::KeyUnanswered)) => {
                write!(
                    f,
                    "{failure}; enrol this device there from its record, unless it was replaced or removed on purpose"
                )
            }
            Self::Exchange(failure) => {
                write!(f, "{failure}; check that it runs with --coap, and whether its address needs coaps://")
            }
            Self::Untrusted(codes) if codes == "wrong-device" => {
                write!(
                    f,
                    "{codes}: it has another pre-shared key or instance ID for this device; give it the record again"
                )
            }
            Self::Untrusted(codes) => write!(f, "it does not trust this device: {codes:?}"),
            Self::Unexpected(code, diagnostic) => write!(f, "it answered {code} {diagnostic:?}"),
        }
    }
}

impl core::error::Error for PushError {}

impl Pusher {
    /// Pushes tokens of this Content-Format. `seed` must differ from other devices'.
    pub fn new(now: Instant, verifier: Uri, content_format: u16, interval: Duration, seed: [u8; 32]) -> Self {
        let (interval, rng) = (interval.max(Duration::from_millis(1)), StdRng::from_seed(seed));
        let mut pusher =
            Self { verifier, content_format, interval, rng, due: now, failures: 0, has_had_a_verdict: false };
        pusher.wait(now, Duration::ZERO, START_SPREAD.min(interval / 2));
        pusher
    }

    /// Where evidence goes.
    pub fn verifier(&self) -> &Uri {
        &self.verifier
    }

    /// The time between pushes.
    pub fn interval(&self) -> Duration {
        self.interval
    }

    /// When the next push should start.
    pub fn due(&self) -> Instant {
        self.due
    }

    /// How long to wait for each response.
    pub fn timeout(&self) -> Duration {
        self.interval.clamp(Duration::from_secs(5), Duration::from_secs(45))
    }

    /// The first request of a push.
    pub fn nonce_request(&self) -> Request {
        self.verifier.request(Code::POST, "/nonce")
    }

    /// Turns the first response into the challenge to sign.
    pub fn take_nonce(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<Challenge, PushError> {
        let response = self.expect_success(now, outcome)?;
        if !matches!(response.payload().len(), 32 | 48 | 64) {
            self.back_off(now);
            return Err(PushError::Unexpected(response.code(), "a nonce of a wrong length".into()));
        }
        if binding::is_bound(response.payload()) {
            self.back_off(now);
            return Err(PushError::Unexpected(response.code(), "a bound challenge in place of a nonce".into()));
        }
        // The verifier cannot say whether it wants the watermark, since it does not know yet who is calling.
        Ok(Challenge::new(response.payload()).with_watermark().public())
    }

    /// The second request of a push.
    pub fn evidence_request(&self, token: Vec<u8>) -> Request {
        self.verifier.request(Code::POST, "/evidence").with_body(self.content_format, token)
    }

    /// Takes the second response. A good one carries the signed result, with its lifetime as Max-Age.
    pub fn take_result(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<Response, PushError> {
        let verdict = outcome.as_ref().ok().filter(|response| response.code() == Code::FORBIDDEN).map(diagnostic);
        let ending = match verdict.filter(|codes| !is_about_nonce(codes)) {
            Some(codes) => Err(PushError::Untrusted(codes)),
            None => Ok(self.expect_success(now, outcome)?),
        };
        // The first wait is spread over most of the interval, to separate devices that were switched on together.
        let tenths = if self.has_had_a_verdict { 9 } else { 1 };
        self.forget_failures();
        self.has_had_a_verdict = true;
        self.wait(now, self.interval * tenths / 10, self.interval);
        ending
    }

    /// Puts off the next push after a failure: twice as long each time, up to two intervals.
    pub fn back_off(&mut self, now: Instant) {
        let longest =
            FIRST_RETRY.min(self.interval).saturating_mul(1 << self.failures.min(24)).min(self.longest_wait());
        self.failures = self.failures.saturating_add(1);
        self.wait(now, longest / 2, longest);
    }

    pub(crate) fn forget_failures(&mut self) {
        self.failures = 0;
    }

    fn longest_wait(&self) -> Duration {
        (self.interval * 2).min(LONGEST_RETRY).max(self.interval)
    }

    pub(crate) fn expect_success(
        &mut self,
        now: Instant,
        outcome: Result<Response, Failure>,
    ) -> Result<Response, PushError> {
        let (error, pause) = match outcome {
            Ok(response) if response.code().is_success() => return Ok(response),
            Ok(response) => (PushError::Unexpected(response.code(), diagnostic(&response)), response.max_age()),
            Err(failure) => (PushError::Exchange(failure), None),
        };
        self.back_off(now);
        // Anyone on the path could have set the pause, so it is bounded too.
        let pause = Duration::from_secs(pause.unwrap_or(0).into()).min(self.longest_wait());
        if self.due < now + pause {
            self.wait(now, pause, pause * 3 / 2);
        }
        Err(error)
    }

    fn wait(&mut self, now: Instant, least: Duration, most: Duration) {
        self.due =
            now + Duration::from_micros(self.rng.random_range(least.as_micros() as u64..=most.as_micros() as u64));
    }
}

/// A refused nonce is no verdict: the verifier has restarted, or we were slow.
pub(crate) fn is_about_nonce(codes: &str) -> bool {
    codes.starts_with("nonce-") || codes == "replay"
}

fn diagnostic(response: &Response) -> String {
    String::from_utf8_lossy(response.payload()).chars().take(200).collect()
}
