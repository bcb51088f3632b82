//! The devices' side of the world: power, timers, and what they send.

use anyhow::Result;
use avow_transport::Instant;
use avow_verifier::State;

use super::{INSTANT, World};
use crate::run::agenda::Happening;
use crate::run::board::Board;
use crate::run::network::{self, Datagram};
use crate::run::node::Node;
use crate::run::scenario::{Action, Group, Version};
use crate::run::score::Ruling;

pub(super) struct Unit<'a> {
    pub(super) group: &'a Group,
    /// Within its group.
    index: u32,
    pub(super) board: Board,
    node: Option<Node<'a>>,
    /// How many causes keep it off.
    outages: u32,
    pub(super) wake_at: Option<Instant>,
    pub(super) look_at: Option<Instant>,
    /// As last seen.
    pub(super) state: State,
    pub(super) ruling: Ruling,
    /// Whether it has a fault, or is chosen for one.
    pub(super) is_claimed: bool,
    /// The release that it runs, or is chosen for.
    pub(super) bound_for: Version,
    /// How many intruders answer in its place, and how many of those use the right CoAP token.
    pub(super) forgers: (u32, u32),
}

impl<'a> Unit<'a> {
    pub(super) fn new(group: &'a Group, index: u32, board: Board) -> Self {
        let (node, wake_at, look_at, is_claimed, forgers) = Default::default();
        let (state, ruling, bound_for) = (State::Pending, Ruling::Right, group.release);
        Self { group, index, board, node, outages: 1, wake_at, look_at, state, ruling, is_claimed, bound_for, forgers }
    }

    pub(super) fn name(&self) -> String {
        format!("{}-{}", self.group.name, self.index + 1)
    }
}

impl World<'_> {
    pub(super) fn switch_off(&mut self, device: usize) {
        let unit = &mut self.units[device];
        (unit.node, unit.outages) = (None, unit.outages + 1);
    }

    /// Ends one outage.
    pub(super) fn switch_on(&mut self, device: usize) -> Result<()> {
        let unit = &mut self.units[device];
        unit.outages -= 1;
        if unit.outages == 0 {
            unit.board.boot_count += 1;
            unit.node =
                Some(Node::boot(self.now, network::address_of(device), &unit.board, unit.group, &mut self.rng)?);
        }
        self.advance_device(device)
    }

    pub(super) fn deliver_to_device(&mut self, device: usize, datagram: &Datagram) -> Result<()> {
        self.units[device].node.iter_mut().for_each(|node| node.receive(self.now, datagram));
        self.advance_device(device)
    }

    pub(super) fn advance_device(&mut self, device: usize) -> Result<()> {
        let Some(mut node) = self.units[device].node.take() else { return Ok(()) };
        let (now, retransmissions) = (self.now, node.retransmissions());
        node.advance(now, &mut |nonce| self.sign(device, nonce, false))?;
        self.findings.meter.traffic.retransmissions += node.retransmissions() - retransmissions;
        while let Some(datagram) = node.poll_transmit(now) {
            self.findings.meter.count(now, &datagram);
            for (at, copy) in self.network.carry(now, device, datagram) {
                self.agenda.plan(at, Happening::ReachesVerifier(copy));
            }
        }
        let unit = &mut self.units[device];
        if let Some(deadline) = node.deadline() {
            self.agenda.plan_earliest(&mut unit.wake_at, deadline.max(now + INSTANT), Happening::Wake(device));
        }
        unit.node = Some(node);
        Ok(())
    }

    /// The device's answer to a nonce, of which the scorer is told. A relay asks its neighbour.
    fn sign(&mut self, device: usize, nonce: &[u8], is_lent: bool) -> Result<Vec<u8>> {
        let relays = self.units[device].board.fault.is_some_and(|fault| fault.action == Action::Relay);
        let neighbour = (device + 1) % self.units.len();
        let lends = relays && self.units[neighbour].board.fault.is_none() && self.units[neighbour].node.is_some();
        let borrowed = lends.then(|| self.sign(neighbour, nonce, true)).transpose()?;
        let (token, truth) = self.units[device].board.answer(nonce, borrowed)?;
        self.scorer.made(self.now, device, (&token, nonce), truth, is_lent);
        Ok(token)
    }
}
