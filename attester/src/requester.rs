//! Makes a bound request, and checks its answer. It does no I/O and signs nothing.

use std::time::Duration;

use avow_proto::binding::answer::{self, Answer, Fingerprint, SignedAnswer};
use avow_proto::binding::invite::InviteSecret;
use avow_proto::binding::request::{self, BoundChallenge, BoundRequest, Point, Purpose, Statement};
use avow_proto::binding::seal::FreshKey;
use avow_transport::{Code, Failure, Instant, OCTET_STREAM, Psk, Request, Response, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use zeroize::Zeroizing;

use crate::pusher::is_about_nonce;
use crate::{Challenge, PushError, Pusher};

/// Tries that fail come at most two of these apart.
const PACE: Duration = Duration::from_secs(10);

/// One try after another. Each starts at [`Self::due`] with [`Self::begin`], and goes on as [`Self::handle`] says.
pub struct Requester {
    /// It times the tries, as it does pushes.
    pusher: Pusher,
    /// What the next try asks for.
    pub purpose: Purpose,
    /// The key that must have signed an answer. With None, the caller relies on the channel.
    pub pinned: Option<Fingerprint>,
    psk: Option<Psk>,
    invite: Option<InviteSecret>,
    rng: StdRng,
    awaited: Awaited,
}

/// The response that it waits for.
enum Awaited {
    Nonce,
    Answer { statement: Vec<u8>, key: FreshKey, challenge: BoundChallenge },
    Handover(Fingerprint),
}

/// What to do next.
pub enum Step {
    /// Make a token, and send [`Requester::bound_request`].
    Sign(Challenge),
    /// Send this.
    Ask(Request),
    /// The try has succeeded.
    Granted(Box<Granted>),
}

/// The verifier's answer to this very request.
pub struct Granted {
    pub answer: Answer,
    /// What was sealed in it.
    pub secret: Option<Zeroizing<Vec<u8>>>,
    pub key: FreshKey,
    pub verifier_key: Point,
}

/// Why a try has failed. Nothing signs a refusal, so none is final.
#[derive(Debug, Clone, PartialEq)]
pub enum RequestError {
    /// The verifier's name has no address, or there is no network.
    Unresolved(String),
    NoAnswer(PushError),
    /// With the verifier's codes for why.
    Refused(String),
    FalseVerifier,
}

impl std::fmt::Display for RequestError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let codes = match self {
            Self::NoAnswer(PushError::Unexpected(Code::NOT_FOUND, _)) => {
                return f.write_str("this is no verifier, or one that is too old for that; check the address");
            }
            Self::NoAnswer(PushError::Unexpected(Code::SERVICE_UNAVAILABLE, codes)) | Self::Refused(codes) => codes,
            Self::NoAnswer(error) => return error.fmt(f),
            Self::Unresolved(cause) => return f.write_str(cause),
            Self::FalseVerifier => {
                return f
                    .write_str("whoever answers lacks the key in verifier.pem, so this is not the device's verifier");
            }
        };
        let remedy = match codes.split(',').next().unwrap_or_default() {
            "untrusted" => "; `avow-verifier status` says more",
            "not-granted" | "warning" | "software-key" | "not-approved" | "unfit-name" | "shared-key" => {
                "; `avow-verifier device credentials` says why"
            }
            "signs-any-challenge" => "; if it signs none, use `avow-verifier device set --refuses-bound-challenges`",
            "unknown-device" | "bad-signature" | "wrong-device" => "; enrol this device's present key there",
            "unavailable" => "; see `avow-verifier check`",
            _ => "",
        };
        write!(f, "{}{remedy}", avow_host::output::printable(codes))
    }
}

impl std::error::Error for RequestError {}

impl RequestError {
    /// For a program that reads JSON.
    pub fn codes(&self) -> impl Iterator<Item = &str> {
        let codes = match self {
            Self::Refused(codes) => codes,
            Self::FalseVerifier => "false-verifier",
            Self::NoAnswer(_) | Self::Unresolved(_) => "no-evidence",
        };
        codes.split(", ")
    }
}

impl Requester {
    /// `psk` is used if the address asks for DTLS. `seed` must be random and secret.
    pub fn new(
        now: Instant,
        verifier: Uri,
        purpose: Purpose,
        pinned: Option<Fingerprint>,
        psk: Option<Psk>,
        seed: [u8; 32],
    ) -> Self {
        let (mut rng, psk) = (StdRng::from_seed(seed), psk.filter(|_| verifier.is_secure()));
        let pusher = Pusher::new(now, verifier, request::FORMAT, PACE, rng.random());
        Self { pusher, purpose, pinned, psk, invite: None, rng, awaited: Awaited::Nonce }
    }

    /// Has each request prove this invite.
    #[must_use]
    pub fn with_invite(self, secret: InviteSecret) -> Self {
        Self { invite: Some(secret), ..self }
    }

    pub fn verifier(&self) -> &Uri {
        self.pusher.verifier()
    }

    /// When the next try should start, after one that has failed.
    pub fn due(&self) -> Instant {
        self.pusher.due()
    }

    /// How long to wait for each response.
    pub fn timeout(&self) -> Duration {
        self.pusher.timeout()
    }

    /// Puts off the next try, after a failure that it has not seen itself.
    pub fn back_off(&mut self, now: Instant) {
        self.pusher.back_off(now);
    }

    /// The first request of a try.
    pub fn begin(&mut self) -> Request {
        self.awaited = Awaited::Nonce;
        self.secured(self.pusher.nonce_request())
    }

    fn secured(&self, request: Request) -> Request {
        match &self.psk {
            Some(psk) => request.with_psk(psk.clone()),
            None => request,
        }
    }

    /// The request with the token that [`Step::Sign`] has asked for.
    pub fn bound_request(&mut self, token: Vec<u8>) -> Request {
        let Awaited::Answer { statement, challenge, .. } = &self.awaited else { return self.begin() };
        let invite_proof = self.invite.as_ref().map(|secret| secret.prove(challenge));
        let message = BoundRequest { statement: statement.clone(), token, invite_proof };
        let request = self.verifier().request(Code::POST, &format!("/{}", self.purpose.name()));
        self.secured(request.with_body(request::FORMAT, message.to_cbor()))
    }

    /// Takes the response to the last request. An error ends the try.
    pub fn handle(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<Step, RequestError> {
        let (key, challenge) = match std::mem::replace(&mut self.awaited, Awaited::Nonce) {
            Awaited::Nonce => return self.take_nonce(now, outcome),
            Awaited::Handover(pinned) => return self.take_handover(now, outcome, &pinned),
            Awaited::Answer { key, challenge, .. } => (key, challenge),
        };
        let response = self.pusher.expect_success(now, outcome).map_err(|error| match error {
            PushError::Unexpected(Code::FORBIDDEN, codes) if !is_about_nonce(&codes) => RequestError::Refused(codes),
            error => RequestError::NoAnswer(error),
        })?;
        let signed = Answer::verify(response.payload(), self.purpose.name(), &challenge);
        let SignedAnswer { signer, answer } = signed.map_err(|_| self.false_verifier(now))?;
        if let Some(pinned) = self.pinned.filter(|pinned| *pinned != answer::fingerprint(&signer)) {
            self.awaited = Awaited::Handover(pinned);
            let request = self.verifier().request(Code::POST, "/key").with_body(OCTET_STREAM, pinned.to_vec());
            return Ok(Step::Ask(self.secured(request)));
        }
        let secret = answer.sealed.as_ref().map(|sealed| key.open(&challenge, sealed)).transpose();
        let secret = secret.map_err(|_| self.false_verifier(now))?.map(Zeroizing::new);
        self.pusher.forget_failures();
        Ok(Step::Granted(Granted { answer, secret, key, verifier_key: signer }.into()))
    }

    fn take_nonce(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<Step, RequestError> {
        let nonce = self.pusher.take_nonce(now, outcome).map_err(RequestError::NoAnswer)?.nonce().into();
        let key = FreshKey::new(&self.rng.random());
        let statement = Statement { purpose: self.purpose.clone(), nonce, key: *key.point() }.to_cbor();
        let challenge = request::challenge_of(&statement);
        self.awaited = Awaited::Answer { statement, key, challenge };
        // Everyone with the invite has the key of such a session.
        let is_confidential = self.psk.is_some() && self.invite.is_none();
        let challenge = Challenge::new(&challenge).with_watermark();
        Ok(Step::Sign(if is_confidential { challenge } else { challenge.public() }))
    }

    /// The verifier may have replaced its key since that was pinned.
    fn take_handover(
        &mut self,
        now: Instant,
        outcome: Result<Response, Failure>,
        pinned: &Fingerprint,
    ) -> Result<Step, RequestError> {
        let response = outcome.map_err(|failure| {
            self.back_off(now);
            RequestError::NoAnswer(PushError::Exchange(failure))
        })?;
        let next = answer::follow_handover(response.payload(), pinned).map_err(|_| self.false_verifier(now))?;
        self.pinned = Some(answer::fingerprint(&next));
        Ok(Step::Ask(self.begin()))
    }

    fn false_verifier(&mut self, now: Instant) -> RequestError {
        self.back_off(now);
        RequestError::FalseVerifier
    }
}
