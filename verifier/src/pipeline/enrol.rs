//! A request to enrol: who vouches for the caller, and is the request really its own?
//!
//! The cheap checks come first, and nothing is written for a caller that fails any.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::appraiser::reported_identity;
use avow_appraisal::freshness::Freshness;
use avow_appraisal::input::{AppraisalInput, ExpectedAttester, TrustAnchor};
use avow_appraisal::nonce::Nonce;
use avow_appraisal::time::Time;
use avow_appraisal::{Appraiser, ReasonCode};
use avow_host::binary::{Hex, SecretHex};
use avow_host::config::AcceptedProfile;
use avow_host::key::Key;
use avow_proto::binding::answer::Answer;
use avow_proto::binding::request::{self, BoundChallenge, BoundRequest, Point, Purpose, Statement, challenge_of};
use avow_proto::binding::seal::seal;
use avow_proto::cose::{Algorithm, Message, PublicKey};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::issuer::in_millis;
use super::{Issuer, PushNonceIssuer};
use crate::clock::Moment;
use crate::fleet::{Admission, Applicant, Authorities, Decision, Gateway, Voucher, name_for};
use crate::formats::x509::{self, Certificate, ChainError};
use crate::model::{Enrolment, Invite, JoinOutcome, OwnDigests, ReasonKey, trusted_key};
use crate::store::{AuthorityCache, Transaction};

/// These bound what a caller can make us check and keep.
const LARGEST_REQUEST: usize = 16 << 10;
const LONGEST_CHAIN: usize = 7;
/// The COSE header `x5chain` of RFC 9360.
const X5CHAIN: i64 = 33;

pub(crate) struct EnrolRequest {
    pub(crate) message: Bytes,
    pub(crate) source: IpAddr,
    pub(crate) received: Moment,
}

/// What an answer is made of, besides the decision.
struct Binding {
    challenge: BoundChallenge,
    key: Point,
    /// The nonce and its time of issue, if it is yet to be spent in a shared database.
    shared_nonce: Option<(Time, Nonce)>,
}

/// The signed answer for a device that is enrolled.
pub(crate) struct Welcome {
    pub(crate) device: String,
    pub(crate) answer: Vec<u8>,
}

pub(crate) struct Enroller {
    nonces: Arc<PushNonceIssuer>,
    issuer: Issuer,
    /// It makes pre-shared keys.
    rng: StdRng,
    authorities: AuthorityCache,
}

impl Enroller {
    /// `seed` must be random and secret.
    pub(crate) fn new(nonces: Arc<PushNonceIssuer>, issuer: Issuer, seed: [u8; 32]) -> Self {
        Self { nonces, issuer, rng: StdRng::from_seed(seed), authorities: AuthorityCache::default() }
    }

    /// Gives an outcome for each request. All are stored together, or after an error none.
    pub(crate) fn enrol(
        &mut self,
        gateway: &mut Gateway,
        requests: &[&EnrolRequest],
    ) -> Result<Vec<Result<Welcome, JoinOutcome>>> {
        let (_, appraiser) = gateway.look_up_tokens(&[])?;
        let mut cache = std::mem::take(&mut self.authorities);
        let checked = gateway.read(|view| {
            let authorities = Authorities::new(cache.current(view)?)?;
            requests
                .iter()
                .map(|request| self.check(view, &authorities, &appraiser, request))
                .collect::<Result<Vec<_>>>()
        })?;
        self.authorities = cache;
        let decided = if checked.iter().any(Result::is_ok) {
            decide(gateway, &mut self.authorities, checked)?
        } else {
            checked.into_iter().filter_map(Result::err).map(Err).collect()
        };
        let (interval, mut answers) = (gateway.config().interval(), Vec::new());
        for decision in decided {
            gateway
                .metrics()
                .count_enrolment(decision.as_ref().map_or_else(|refusal| *refusal, |(admission, _)| admission.outcome));
            answers.push(match decision {
                Ok((admission, binding)) => {
                    Ok(Welcome { device: admission.name.clone(), answer: self.answer(admission, &binding, interval)? })
                }
                Err(refusal) => Err(refusal),
            });
        }
        Ok(answers)
    }

    /// The outer error is the store's.
    fn check(
        &mut self,
        view: &Transaction<'_>,
        authorities: &Authorities<'_>,
        appraiser: &Appraiser,
        call: &EnrolRequest,
    ) -> Result<Result<(Applicant, Binding), JoinOutcome>> {
        let Some((request, statement, claimed)) = parse(&call.message) else { return Ok(Err(JoinOutcome::Malformed)) };
        if !self.nonces.is_current(call.received, &statement.nonce) {
            return Ok(Err(JoinOutcome::StaleNonce));
        }
        let (challenge, now) = (challenge_of(&request.statement), call.received.time);
        let vouched = match &claimed.invite_id {
            Some(id) => match (view.invite_with(id)?, &request.invite_proof) {
                (Some(invite), Some(proof)) if invite.secret()?.is_proven_by(proof, &challenge) => {
                    by_invite(&claimed, invite)
                }
                _ => Err(JoinOutcome::UnknownInvite),
            },
            None => by_chain(&claimed, &request.token, authorities, now),
        };
        Ok(vouched.and_then(|Vouched { key, name, model, voucher }| {
            let mut device = device_in(&request.token, &key, name, now).ok_or(JoinOutcome::BadToken)?;
            device.model = model;
            let software =
                software_in(&request.token, &challenge, &device, appraiser, now).ok_or(JoinOutcome::BadToken)?;
            let spent = self.nonces.redeem(call.received, std::slice::from_ref(&statement.nonce));
            let (nonce, _) = spent.map_err(|reason| refusal_of_nonce(reason.code()))?;
            let psk = SecretHex(self.rng.random::<[u8; 16]>().into());
            let shared_nonce = self.nonces.shared_since(&nonce).map(|time| (time, nonce));
            let applicant = Applicant { device, voucher, address: call.source.to_string(), software, psk };
            Ok((applicant, Binding { challenge, key: statement.key, shared_nonce }))
        }))
    }

    fn answer(&mut self, admission: Admission, binding: &Binding, usual_interval: Duration) -> Result<Vec<u8>> {
        let sealed =
            admission.psk.map(|psk| seal(&binding.key, &binding.challenge, &psk.0, &mut self.rng)).transpose()?;
        let interval = Some(in_millis(admission.interval.unwrap_or(usual_interval)));
        let answer = Answer { sealed, name: Some(admission.name), interval, ..Answer::default() };
        self.issuer.sign_answer(&answer, "enrol", &binding.challenge)
    }
}

/// Decides on all that have passed their checks, in one transaction.
fn decide(
    gateway: &mut Gateway,
    authorities: &mut AuthorityCache,
    checked: Vec<Result<(Applicant, Binding), JoinOutcome>>,
) -> Result<Vec<Result<(Admission, Binding), JoinOutcome>>> {
    gateway.serve_callers(|tx| {
        // A CRL may have come since the chains were checked.
        let (authorities, mut decided) = (Authorities::new(authorities.current(tx.store())?)?, Vec::new());
        for one in checked {
            let (applicant, binding) = match one {
                Ok(passed) => passed,
                Err(refusal) => {
                    decided.push(Err(refusal));
                    continue;
                }
            };
            let nonce_failure = match binding.shared_nonce {
                Some(nonce) => tx.store().spend_nonces(&[nonce], tx.now())?.pop().flatten(),
                None => None,
            };
            let decision: Decision = match nonce_failure {
                Some(code) => Err(refusal_of_nonce(code)),
                None => tx.join(applicant, &authorities)?,
            };
            decided.push(decision.map(|admission| (admission, binding)));
        }
        Ok(decided)
    })
}

fn refusal_of_nonce(code: ReasonCode) -> JoinOutcome {
    if code == ReasonCode::Replay { JoinOutcome::Replay } else { JoinOutcome::StaleNonce }
}

fn parse(message: &[u8]) -> Option<(BoundRequest, Statement, request::Applicant)> {
    let request = BoundRequest::parse(Some(message).filter(|message| message.len() <= LARGEST_REQUEST)?).ok()?;
    let statement = Statement::parse(&request.statement).ok()?;
    let Purpose::Enrol(claimed) = statement.purpose.clone() else { return None };
    Some((request, statement, claimed))
}

/// A key for which something vouches. Nothing shows yet that the caller holds it.
struct Vouched {
    key: Key,
    name: String,
    model: Option<String>,
    voucher: Voucher,
}

fn by_invite(claimed: &request::Applicant, invite: Invite) -> Result<Vouched, JoinOutcome> {
    let point = claimed.key.as_deref().ok_or(JoinOutcome::Malformed)?;
    let algorithms = [Algorithm::Es256, Algorithm::Es384, Algorithm::Es512, Algorithm::EdDsa];
    let key = algorithms
        .into_iter()
        .find_map(|algorithm| PublicKey::new(algorithm, point).ok())
        .ok_or(JoinOutcome::Malformed)?;
    let name = claimed.name.clone().unwrap_or_else(|| format!("device-{}", hex::encode(&key.instance_id()[1..7])));
    Ok(Vouched { key: Key::Public(key), name, model: Some(invite.terms.model), voucher: Voucher::Invite(invite.name) })
}

fn by_chain(
    claimed: &request::Applicant,
    token: &[u8],
    authorities: &Authorities<'_>,
    now: Time,
) -> Result<Vouched, JoinOutcome> {
    let chain = claimed.chain.clone().or_else(|| x5chain_in(token)).and_then(|chain| x509::split(&chain).ok());
    let chain = chain.filter(|chain| chain.len() <= LONGEST_CHAIN).ok_or(JoinOutcome::Malformed)?;
    let (leaf, others) = chain.split_first().ok_or(JoinOutcome::Malformed)?;
    if x509::has_repeated_subject(others) {
        return Err(JoinOutcome::Malformed);
    }
    let certificates = authorities.validate(leaf, others, now).map_err(|error| match error {
        ChainError::Expired => JoinOutcome::CertificateExpired,
        ChainError::Foreign | ChainError::Unusable(_) => JoinOutcome::UnknownAuthority,
    })?;
    let key = Certificate::parse(leaf).and_then(|leaf| Key::parse(leaf.key, None)).ok();
    let key = key.filter(|key| matches!(key, Key::Public(_))).ok_or(JoinOutcome::Malformed)?;
    let name = claimed.name.clone().or(certificates.first().map(name_for)).unwrap_or_default();
    let model =
        certificates.first().and_then(|first| authorities.of(first)).map(|authority| authority.terms.model.clone());
    Ok(Vouched { key, name, model, voucher: Voucher::Chain(certificates) })
}

fn x5chain_in(token: &[u8]) -> Option<Vec<u8>> {
    let header = Message::parse(token).ok()?.header(X5CHAIN)?;
    match header.items() {
        Some(items) => items.map(|item| item.bytes()).collect::<Option<Vec<_>>>().map(|all| all.concat()),
        None => header.bytes().map(Vec::from),
    }
}

/// The device that a token describes, if `key` has signed it. Its nonce is left to [`software_in`].
fn device_in(token: &[u8], key: &Key, name: String, now: Time) -> Option<Enrolment> {
    let anchor = TrustAnchor { keys: vec![trusted_key(key)], ..TrustAnchor::default() };
    let reported = reported_identity(&anchor, token, now).ok()?;
    let mut device = Enrolment::new(Some(name), Hex(reported.instance_id?), key);
    device.set_profile(if reported.profile.is_psa() {
        AcceptedProfile::AnyPsa
    } else {
        AcceptedProfile::Only(reported.profile)
    });
    device.implementation_id = reported.implementation_id.map(Hex);
    device.client_id = reported.client_id;
    device.own_digests = OwnDigests::unless_empty(reported.digests);
    // The name is judged later, and only if the device is new.
    Enrolment { name: "newcomer".into(), ..device.clone() }.check().is_ok().then_some(device)
}

/// The device's software in a few words, if its token is for this challenge.
fn software_in(
    token: &[u8],
    challenge: &BoundChallenge,
    device: &Enrolment,
    appraiser: &Appraiser,
    now: Time,
) -> Option<String> {
    let attester = device.attester();
    let verdict = appraiser.appraise_input(&AppraisalInput::new(
        ExpectedAttester::Device(&attester),
        token,
        Freshness::Given(challenge),
        now,
    ));
    verdict.is_fresh().then(|| match verdict.release() {
        Some(release) if verdict.reasons().is_empty() => format!("release {release}"),
        _ if verdict.reasons().is_empty() => "none listed".into(),
        _ => ReasonKey::gist(verdict.reasons()),
    })
}
