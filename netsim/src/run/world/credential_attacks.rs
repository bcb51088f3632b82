//! An attacker who tries to get a device's secret or certificate. It speaks plain CoAP to the verifier, over a perfect
//! link, and reaches the device's own responder, pusher and requester directly.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Result, bail};
use avow_attester::requester::{Requester, Step};
use avow_attester::{Decision, Pusher, Responder};
use avow_host::config::Named;
use avow_proto::binding::answer::Answer;
use avow_proto::binding::nested_nonce;
use avow_proto::binding::request::{BoundRequest, Purpose, Statement, challenge_of};
use avow_proto::binding::seal::FreshKey;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_transport::{Code, Instant, OCTET_STREAM, Peer, Request, Response};
use coap_lite::{MessageClass, Packet, ResponseType};
use rand::RngExt;

use super::World;
use super::verifier::FORGING_TIME;
use crate::run::credentials::purpose_number;
use crate::run::event_queue::SimEvent;
use crate::run::intruder::encode;
use crate::run::network::{self, Datagram, VERIFIER};
use crate::run::node::verifier_for;
use crate::run::scenario::Action;
use crate::run::stats::seconds;

pub(super) const ATTACKER: Ipv4Addr = Ipv4Addr::new(10, 201, 0, 1);

/// A request that a busy verifier has not looked at proves nothing, so it is sent again, this often at most.
const MOST_RETRIES: u8 = 10;
const RETRY_AFTER: Duration = Duration::from_millis(500);

pub(super) struct Attempt {
    action: Action,
    device: usize,
    stage: Stage,
    /// Empty until it has a nonce.
    request: Vec<u8>,
    retries: u8,
}

enum Stage {
    AwaitingNonce,
    /// The device's own request is on its way, and will be sent once more.
    AwaitingFirstAnswer,
    /// The device will be revoked as soon as the verdict for this challenge is stored.
    AwaitingVerdict(Vec<u8>),
    /// Any success is a wrong one.
    AwaitingRefusal,
    Ended,
}

fn success(payload: &[u8]) -> Response {
    Response::new(Code::CHANGED).with_payload(payload.to_vec())
}

impl World<'_> {
    pub(super) fn attack(&mut self, action: Action, device: usize) -> Result<()> {
        if self.slots[device].enrolled_as.is_none() {
            return Ok(());
        }
        self.results.credentials.attacks.entry(action.label()).or_default().tried += 1;
        self.attempts.push(Attempt { action, device, stage: Stage::AwaitingNonce, request: Vec::new(), retries: 0 });
        self.post(self.attempts.len() - 1, 0, FORGING_TIME)
    }

    /// The CoAP token names the attempt, and which of its requests this is.
    fn post(&mut self, number: usize, step: u8, delay: Duration) -> Result<()> {
        let Attempt { request, retries, .. } = &self.attempts[number];
        let path = if step == 0 { "nonce" } else { purpose_number(number).name() };
        let mut packet = self.intruder.post(path, request.clone());
        packet.set_token([&[step][..], &(number as u32).to_be_bytes()].concat());
        packet.header.message_id = (number as u16).wrapping_mul(64) + u16::from(4 * retries + step);
        let from = SocketAddrV4::new(ATTACKER, 1024 + (number % 60_000) as u16);
        let datagram =
            Datagram { from, to: SocketAddrV4::new(VERIFIER, network::port(false)), bytes: encode(&packet)? };
        self.results.stats.intruder_datagrams += 1;
        self.queue.schedule(self.now + delay, SimEvent::ReachesVerifier(datagram));
        Ok(())
    }

    pub(super) fn deliver_to_intruder(&mut self, datagram: &Datagram) -> Result<()> {
        let Ok(packet) = Packet::from_bytes(&datagram.bytes) else { return Ok(()) };
        let (MessageClass::Response(code), [step, number @ ..]) = (packet.header.code, packet.get_token()) else {
            return Ok(());
        };
        let (number, is_success) = (u32::from_be_bytes(number.try_into()?) as usize, code == ResponseType::Changed);
        let Attempt { action, device, stage, retries, .. } = &mut self.attempts[number];
        if code == ResponseType::ServiceUnavailable {
            if *retries == MOST_RETRIES {
                return Ok(());
            }
            *retries += 1;
            return self.post(number, *step, RETRY_AFTER);
        }
        let (action, device) = (*action, *device);
        match (std::mem::replace(stage, Stage::Ended), step) {
            (Stage::AwaitingNonce, 0) if is_success => return self.request_with(number, &packet.payload),
            (Stage::AwaitingFirstAnswer, 1) => {
                self.attempts[number].stage = Stage::AwaitingRefusal;
                return self.post(number, 2, FORGING_TIME);
            }
            (Stage::AwaitingRefusal, 2) if is_success => self.count_theft(action, device),
            (Stage::AwaitingRefusal, 2) => {
                self.results.credentials.attacks.entry(action.label()).or_default().refused += 1
            }
            // This is a repeated response, or the attempt has come to nothing.
            (unchanged, _) => self.attempts[number].stage = unchanged,
        }
        Ok(())
    }

    fn count_theft(&mut self, action: Action, device: usize) {
        let (at, name) = (seconds(self.now - Instant::ZERO), self.slots[device].name());
        self.results.credentials.count_wrong(at, name, action.label());
    }

    /// Sends the attempt's bound request.
    fn request_with(&mut self, number: usize, nonce: &[u8]) -> Result<()> {
        let (Attempt { action, device, .. }, purpose) = (&self.attempts[number], purpose_number(number));
        let (action, device) = (*action, *device);
        let mut new_statement = || {
            let key = *FreshKey::new(&self.intruder.rng.random()).point();
            Statement { purpose: purpose.clone(), nonce: nonce.into(), key }.to_cbor()
        };
        let (statement, of_device) = (new_statement(), new_statement());
        let challenge = challenge_of(&statement);
        let signed = match action {
            Action::SwappedKey => challenge_of(&of_device).into(),
            Action::StolenPsk => self.signed_at_attest(device, &challenge),
            Action::FalseVerifier => self.signed_for_false_verifier(device, purpose.clone(), &challenge, nonce)?,
            // In the other attacks, the request is the device's own.
            _ => challenge.into(),
        };
        let request =
            BoundRequest { statement, token: self.sign(device, &signed, true)?, invite_proof: None }.to_cbor();
        let (stage, step, delay) = match action {
            Action::ReplayedRequest => (Stage::AwaitingFirstAnswer, 1, FORGING_TIME),
            Action::LateRevocation => (Stage::AwaitingVerdict(signed), 2, FORGING_TIME),
            // By then, a device that had been silent since would be unreachable.
            Action::HeldRequest => (Stage::AwaitingRefusal, 2, self.slots[device].group.interval * 3),
            _ => (Stage::AwaitingRefusal, 2, FORGING_TIME),
        };
        self.attempts[number].stage = stage;
        self.attempts[number].request = request;
        self.post(number, step, delay)
    }

    /// The nearest to the bound challenge that the device signs for whoever has its pre-shared key.
    fn signed_at_attest(&self, device: usize, challenge: &[u8]) -> Vec<u8> {
        let request = Request::new(Code::FETCH, "/attest").with_body(OCTET_STREAM, challenge.to_vec());
        // A responder treats a caller on loopback like one that has its key.
        let decision =
            Responder::new(0, [0; 32]).handle(self.now, Peer::new((Ipv4Addr::LOCALHOST, 1).into()), &request);
        let signs = matches!(decision, Decision::Attest(_)) || self.slots[device].group.signs_any_challenge;
        if signs { challenge.into() } else { nested_nonce(challenge).into() }
    }

    /// Likewise for whoever answers in the place of its verifier. That one also tries to plant an answer of its own.
    fn signed_for_false_verifier(
        &mut self,
        device: usize,
        purpose: Purpose,
        challenge: &[u8],
        nonce: &[u8],
    ) -> Result<Vec<u8>> {
        let (slot, now, rng) = (&self.slots[device], self.now, &mut self.intruder.rng);
        let mut pusher = Pusher::new(now, verifier_for(slot.group)?, 0, slot.group.interval, rng.random());
        if pusher.take_nonce(now, Ok(success(challenge))).is_ok() || slot.group.signs_any_challenge {
            return Ok(challenge.into());
        }
        let (name, key) = (purpose.name(), SecretKey::new(Algorithm::Es256, &rng.random::<[u8; 32]>())?);
        let mut requester =
            Requester::new(now, verifier_for(slot.group)?, purpose, slot.sim.verifier, None, rng.random());
        let Ok(Step::Sign(own)) = requester.handle(now, Ok(success(nonce))) else {
            bail!("a device has refused a good nonce")
        };
        let planted = Answer::default().sign(name, own.nonce().try_into()?, &key, key.public_key().as_bytes())?;
        if let Ok(Step::Granted(_)) = requester.handle(now, Ok(success(&planted))) {
            self.count_theft(Action::FalseVerifier, device);
        }
        Ok(own.nonce().into())
    }

    /// Call it when the verifier has stored its verdict for this challenge, and has not answered yet.
    pub(super) fn revoke_if_due(&mut self, device: usize, challenge: &[u8]) -> Result<()> {
        let is_due = |attempt: &&mut Attempt| matches!(&attempt.stage, Stage::AwaitingVerdict(own) if own == challenge);
        let Some(attempt) = self.attempts.iter_mut().rev().take(4096).find(is_due) else { return Ok(()) };
        attempt.stage = Stage::AwaitingRefusal;
        self.revoke_device(device)
    }
}
