//! The devices' side of the world: power, timers, and what they send.

use anyhow::Result;
use avow_attester::joiner::Membership;
use avow_attester::requester::Granted;
use avow_transport::Instant;
use avow_verifier::State;

use super::{TICK, World};
use crate::run::event_queue::SimEvent;
use crate::run::network::{self, Datagram};
use crate::run::node::Node;
use crate::run::scenario::{Action, Group, Version};
use crate::run::score::Score;
use crate::run::sim_device::{GroundTruth, SimDevice};
use crate::run::stats::seconds;

/// One device of the fleet: the simulated hardware, its running software, and what the world tracks of it.
pub(super) struct DeviceSlot<'a> {
    pub(super) group: &'a Group,
    pub(super) group_number: usize,
    /// Within its group.
    index: u32,
    pub(super) sim: SimDevice,
    /// Its place in the order of enrolment, once it has one.
    pub(super) enrolled_as: Option<usize>,
    node: Option<Node<'a>>,
    /// How many outages overlap. The device runs while this is 0.
    outages: u32,
    pub(super) wake_at: Option<Instant>,
    pub(super) check_at: Option<Instant>,
    /// The state at the last check.
    pub(super) state: State,
    pub(super) score: Score,
    /// Whether the device has a fault or is about to get one, so that no other fault may choose it.
    pub(super) is_reserved: bool,
    /// The release that the device runs, or that a rollout is about to install.
    pub(super) target_release: Version,
    /// When it was last switched on, or left a challenge unanswered.
    pub(super) hindered_at: Option<Instant>,
    /// What its own last token has shown, and whether that deserved a credential when it was made.
    last_token: Option<(GroundTruth, bool)>,
    /// How many intruders answer in the device's place.
    pub(super) forgers: u32,
    /// How many of those are men in the middle, who use the right CoAP token.
    pub(super) on_path_forgers: u32,
}

impl<'a> DeviceSlot<'a> {
    pub(super) fn new(group: &'a Group, group_number: usize, index: u32, sim: SimDevice) -> Self {
        Self {
            group,
            group_number,
            hindered_at: None,
            index,
            sim,
            enrolled_as: None,
            node: None,
            outages: 1,
            wake_at: None,
            check_at: None,
            state: State::Pending,
            score: Score::Right,
            is_reserved: false,
            target_release: group.release,
            last_token: None,
            forgers: 0,
            on_path_forgers: 0,
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.node.is_some()
    }

    pub(super) fn name(&self) -> String {
        format!("{}-{}", self.group.name, self.index + 1)
    }
}

impl World<'_> {
    pub(super) fn switch_off(&mut self, device: usize) {
        let slot = &mut self.slots[device];
        slot.node = None;
        slot.outages += 1;
    }

    /// Ends one outage.
    pub(super) fn switch_on(&mut self, device: usize) -> Result<()> {
        let slot = &mut self.slots[device];
        slot.outages -= 1;
        if slot.outages == 0 {
            slot.sim.boot_count += 1;
            slot.hindered_at = Some(self.now).filter(|now| *now > Instant::ZERO);
            let (address, engine) = (network::address_of(device), self.scenario.verifier.dtls_engine);
            slot.node = Some(Node::boot(self.now, address, &slot.sim, slot.group, engine, &mut self.rng)?);
        }
        self.advance_device(device)
    }

    pub(super) fn deliver_to_device(&mut self, device: usize, datagram: &Datagram) -> Result<()> {
        if let Some(node) = &mut self.slots[device].node {
            node.receive(self.now, datagram);
        }
        self.advance_device(device)
    }

    pub(super) fn advance_device(&mut self, device: usize) -> Result<()> {
        let Some(mut node) = self.slots[device].node.take() else { return Ok(()) };
        let (now, retransmissions) = (self.now, node.retransmissions());
        node.advance(now, &mut |nonce| self.sign(device, nonce, false))?;
        self.results.stats.traffic.retransmissions += node.retransmissions() - retransmissions;
        while let Some(datagram) = node.poll_transmit(now) {
            self.count_datagram(device, &datagram);
            for (at, copy) in self.network.transmit(now, device, datagram) {
                self.queue.schedule(at, SimEvent::ReachesVerifier(copy));
            }
        }
        let slot = &mut self.slots[device];
        match node.take_outcome() {
            Some(Ok(granted)) if slot.sim.invite.is_some() => {
                slot.sim.invite = None;
                slot.sim.given_psk = Membership::from(*granted).psk;
                self.results.joining.times.push(now - Instant::ZERO);
                let (address, engine) = (network::address_of(device), self.scenario.verifier.dtls_engine);
                node = Node::boot(now, address, &slot.sim, slot.group, engine, &mut self.rng)?;
            }
            Some(Ok(granted)) => self.score_grant(device, &granted),
            Some(Err(_)) => self.results.credentials.refusals += u64::from(slot.sim.invite.is_none()),
            None => {}
        }
        let slot = &mut self.slots[device];
        if let Some(deadline) = node.deadline() {
            self.queue.schedule_earliest(&mut slot.wake_at, deadline.max(now + TICK), SimEvent::Wake(device));
        }
        slot.node = Some(node);
        Ok(())
    }

    /// A release may have been approved or revoked while the request was on its way, so either end of that counts.
    fn score_grant(&mut self, device: usize, granted: &Granted) {
        let slot = &self.slots[device];
        let is_deserved =
            slot.last_token.is_some_and(|(truth, was)| was || self.scorer.deserves_credential(device, truth));
        if !self.results.credentials.count_grant(device, granted) || !is_deserved {
            self.results.credentials.count_wrong(seconds(self.now - Instant::ZERO), slot.name(), "its own request");
        }
    }

    /// Makes the device's token for a nonce, and tells the scorer. A device with the relay fault asks its neighbour.
    pub(super) fn sign(&mut self, device: usize, nonce: &[u8], is_relayed: bool) -> Result<Vec<u8>> {
        let relays = self.slots[device].sim.fault.is_some_and(|fault| fault.action == Action::Relay);
        let neighbour = (device + 1) % self.slots.len();
        let can_relay = relays && self.slots[neighbour].sim.fault.is_none() && self.slots[neighbour].node.is_some();
        let relayed = can_relay.then(|| self.sign(neighbour, nonce, true)).transpose()?;
        let (token, truth) = self.slots[device].sim.answer(nonce, relayed)?;
        self.scorer.issued(self.now, device, &token, nonce, truth, is_relayed);
        if !is_relayed {
            self.slots[device].last_token = Some((truth, self.scorer.deserves_credential(device, truth)));
        }
        Ok(token)
    }
}
