//! Enrols a device by an invite. It does no I/O and signs nothing.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_proto::binding::answer::{self, Answer, Fingerprint, SignedAnswer};
use avow_proto::binding::invite::InviteLine;
use avow_proto::binding::request::{self, Applicant, BoundChallenge, BoundRequest, Point, Purpose, Statement};
use avow_proto::binding::seal::FreshKey;
use avow_transport::{Code, Failure, Instant, OCTET_STREAM, Psk, Request, Response, Uri};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Challenge, PushError, Pusher};

/// Tries come at most two of these apart.
const PACE: Duration = Duration::from_secs(10);

/// One try after another. Each starts at [`Self::due`] with [`Self::begin`], and goes on as [`Self::handle`] says.
pub struct Joiner {
    /// It times the tries, as it does pushes.
    pusher: Pusher,
    invite: InviteLine,
    applicant: Applicant,
    pinned: Fingerprint,
    rng: StdRng,
    awaited: Awaited,
}

/// The response that it waits for.
enum Awaited {
    Nonce,
    Answer { statement: Vec<u8>, key: FreshKey, challenge: BoundChallenge },
    Handover,
}

/// What to do next.
pub enum JoinStep {
    /// Make a token, and send [`Joiner::enrol_request`].
    Sign(Challenge),
    /// Send this.
    Ask(Request),
    /// Keep this. There is nothing more to do.
    Joined(Membership),
}

/// What the invited verifier has said of this device.
pub struct Membership {
    pub name: String,
    /// None if the device was enrolled from its record, and so has its key.
    pub psk: Option<Vec<u8>>,
    pub interval: Option<Duration>,
    pub verifier_key: Point,
}

/// Why a try has failed. Nothing signs a refusal, so none is final.
#[derive(Debug, Clone, PartialEq)]
pub enum JoinError {
    NoAnswer(PushError),
    Waiting,
    /// With the verifier's code for why.
    Refused(String),
    FalseVerifier,
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoAnswer(PushError::Exchange(Failure::KeyRefused | Failure::KeyUnanswered)) => f.write_str(
                "it does not take the invite, which is revoked or another verifier's; see `avow-verifier invite list`",
            ),
            Self::NoAnswer(error) => error.fmt(f),
            Self::Waiting => f.write_str("this device waits for `avow-verifier device approve`"),
            Self::FalseVerifier => {
                f.write_str("whoever answers lacks the key that the invite names, so this is not its verifier or the invite is damaged")
            }
            Self::Refused(code) => {
                let remedy = match &**code {
                    "unknown-invite" => "check that the invite is whole, and is this verifier's",
                    "invite-spent" | "invite-expired" | "invite-revoked" => "make a new invite",
                    "bad-name" => request::NAME_RULE,
                    "revoked-device" => "this key is revoked or has been replaced",
                    "rejected" => "`avow-verifier device approve` can still let it in",
                    _ => "see docs/joining.md",
                };
                write!(f, "it refuses with {code:?}; {remedy}")
            }
        }
    }
}

impl std::error::Error for JoinError {}

impl Joiner {
    /// `key` is the public half of the attestation key. `seed` must be random and secret.
    pub fn new(now: Instant, invite: InviteLine, name: &str, key: &[u8], seed: [u8; 32]) -> Result<Self> {
        let (mut rng, verifier) = (StdRng::from_seed(seed), invite.address.parse().context("the invite's address")?);
        let invite_id = Some(invite.secret.id().into());
        Ok(Self {
            pusher: Pusher::new(now, verifier, request::FORMAT, PACE, rng.random()),
            applicant: Applicant { key: Some(key.into()), name: Some(name.into()), invite_id, chain: None },
            pinned: invite.fingerprint,
            awaited: Awaited::Nonce,
            invite,
            rng,
        })
    }

    pub fn verifier(&self) -> &Uri {
        self.pusher.verifier()
    }

    /// When the next try should start.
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
        let secret = &self.invite.secret;
        match Psk::new(secret.dtls_identity().as_bytes(), &secret.dtls_key()) {
            Ok(psk) if self.verifier().is_secure() => request.with_psk(psk),
            _ => request,
        }
    }

    /// The request with the token that [`JoinStep::Sign`] has asked for.
    pub fn enrol_request(&mut self, token: Vec<u8>) -> Request {
        let Awaited::Answer { statement, challenge, .. } = &self.awaited else { return self.begin() };
        let message = BoundRequest {
            statement: statement.clone(),
            token,
            invite_proof: Some(self.invite.secret.prove(challenge)),
        };
        self.secured(self.verifier().request(Code::POST, "/enrol").with_body(request::FORMAT, message.to_cbor()))
    }

    /// Takes the response to the last request. An error ends the try.
    pub fn handle(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<JoinStep, JoinError> {
        let (key, challenge) = match std::mem::replace(&mut self.awaited, Awaited::Nonce) {
            Awaited::Nonce => return self.take_nonce(now, outcome),
            Awaited::Handover => return self.take_handover(now, outcome),
            Awaited::Answer { key, challenge, .. } => (key, challenge),
        };
        let response = self.pusher.expect_success(now, outcome).map_err(|error| match error {
            PushError::Unexpected(Code::FORBIDDEN, code) if code == "waiting" => JoinError::Waiting,
            PushError::Unexpected(Code::FORBIDDEN, code) if code != "nonce-expired" && code != "replay" => {
                JoinError::Refused(code)
            }
            error => JoinError::NoAnswer(error),
        })?;
        let Ok(SignedAnswer { signer, answer }) = Answer::verify(response.payload(), "enrol", &challenge) else {
            return Err(self.false_verifier(now));
        };
        if answer::fingerprint(&signer) != self.pinned {
            self.awaited = Awaited::Handover;
            return Ok(JoinStep::Ask(self.secured(handover_request(self.verifier(), &self.pinned))));
        }
        let psk = answer
            .sealed
            .map(|sealed| key.open(&challenge, &sealed))
            .transpose()
            .map_err(|_| self.false_verifier(now))?;
        let interval = answer.interval.map(|interval| Duration::from_millis(interval.into()));
        Ok(JoinStep::Joined(Membership { name: answer.name.unwrap_or_default(), psk, interval, verifier_key: signer }))
    }

    fn take_nonce(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<JoinStep, JoinError> {
        let nonce = self.pusher.take_nonce(now, outcome).map_err(JoinError::NoAnswer)?.nonce().into();
        let key = FreshKey::new(&self.rng.random());
        let statement =
            Statement { purpose: Purpose::Enrol(self.applicant.clone()), nonce, key: *key.point() }.to_cbor();
        let challenge = request::challenge_of(&statement);
        self.awaited = Awaited::Answer { statement, key, challenge };
        // Everyone with the invite has the key of this session.
        Ok(JoinStep::Sign(Challenge::new(&challenge).public()))
    }

    /// The verifier may have replaced its key since the invite was made.
    fn take_handover(&mut self, now: Instant, outcome: Result<Response, Failure>) -> Result<JoinStep, JoinError> {
        let response = outcome.map_err(|failure| {
            self.back_off(now);
            JoinError::NoAnswer(PushError::Exchange(failure))
        })?;
        let next = answer::follow_handover(response.payload(), &self.pinned).map_err(|_| self.false_verifier(now))?;
        self.pinned = answer::fingerprint(&next);
        Ok(JoinStep::Ask(self.begin()))
    }

    fn false_verifier(&mut self, now: Instant) -> JoinError {
        self.back_off(now);
        JoinError::FalseVerifier
    }
}

/// Asks which key follows the pinned one.
pub(crate) fn handover_request(verifier: &Uri, pinned: &Fingerprint) -> Request {
    verifier.request(Code::POST, "/key").with_body(OCTET_STREAM, pinned.to_vec())
}
