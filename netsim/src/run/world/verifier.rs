//! The verifier's side of the world: its starts and ends, and what crosses its interface.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_transport::{Instant, Peer};
use avow_verifier::simulation::{Activity, CHALLENGE_LINK, PLAIN_LINK, Running, SECURE_LINK, SimulatedFolder};
use rand::RngExt;

use super::credential_attacks::ATTACKER;
use super::{TICK, World};
use crate::run::event_queue::SimEvent;
use crate::run::network::{self, Datagram, VERIFIER};
use crate::run::pcap;

/// The intruder is nearer than any device.
pub(super) const FORGING_TIME: Duration = Duration::from_micros(100);

pub(super) struct SimVerifier {
    pub(super) site: SimulatedFolder,
    running: Option<Running>,
    advanced_at: Instant,
    /// How many outages overlap. The verifier runs while this is 0.
    outages: u32,
    /// The source port of challenges, which is another at each start.
    pub(super) challenge_port: u16,
}

impl SimVerifier {
    pub(super) fn new(site: SimulatedFolder) -> Self {
        Self { site, running: None, advanced_at: Instant::ZERO, outages: 1, challenge_port: 0 }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.running.as_ref().map(|running| running.deadline().max(self.advanced_at + TICK))
    }

    /// Each link with its port.
    fn ports(&self) -> [(u16, u16); 3] {
        [(PLAIN_LINK, network::port(false)), (SECURE_LINK, network::port(true)), (CHALLENGE_LINK, self.challenge_port)]
    }
}

impl World<'_> {
    pub(super) fn stop_verifier(&mut self, loses_power: bool) -> Result<()> {
        self.verifier.outages += 1;
        match self.verifier.running.take() {
            Some(_) if loses_power => self.scorer.verifier_killed(),
            Some(running) => {
                let news = running.stop(self.now)?;
                self.score_activities(news)?;
            }
            None => {}
        }
        Ok(())
    }

    /// Ends one outage.
    pub(super) fn start_verifier(&mut self) -> Result<()> {
        self.verifier.outages -= 1;
        if self.verifier.outages > 0 {
            return Ok(());
        }
        self.verifier.running = Some(self.verifier.site.start(self.now, self.rng.random())?);
        self.verifier.challenge_port = self.rng.random_range(49_152..61_000);
        self.advance_verifier()?;
        self.check_all_states()
    }

    pub(super) fn deliver_to_verifier(&mut self, datagram: Datagram) -> Result<()> {
        self.record(&datagram)?;
        let link = self.verifier.ports().into_iter().find(|(_, port)| *port == datagram.to.port());
        let (Some(running), Some((link, _))) = (&mut self.verifier.running, link) else { return Ok(()) };
        running.endpoint().handle_datagram(self.now, Peer::new(datagram.from.into()).with_link(link), &datagram.bytes);
        if self.network.device_at(*datagram.from.ip()).is_some() {
            self.intruder.overheard = Some(datagram);
        }
        self.advance_verifier()
    }

    pub(super) fn advance_verifier(&mut self) -> Result<()> {
        let ports = self.verifier.ports();
        let Some(running) = &mut self.verifier.running else { return Ok(()) };
        self.verifier.advanced_at = self.now;
        let news = running.advance(self.now)?;
        self.results.stats.traffic.retransmissions += running.take_retransmissions();
        let sent: Vec<_> = std::iter::from_fn(|| running.endpoint().poll_transmit()).collect();
        for transmit in sent {
            let (_, port) =
                ports.into_iter().find(|(link, _)| *link == transmit.peer().link()).context("no such link")?;
            let SocketAddr::V4(to) = transmit.peer().address() else { continue };
            self.send(Datagram { from: SocketAddrV4::new(VERIFIER, port), to, bytes: transmit.datagram().into() })?;
        }
        self.score_activities(news)
    }

    fn score_activities(&mut self, news: Vec<Activity>) -> Result<()> {
        let mut concerned = Vec::new();
        for one in news {
            concerned.push(match one {
                Activity::Joined { device: place, name } => {
                    let Some(device) = self.invited.remove(&name) else { continue };
                    ensure!(place == self.enrolled.len(), "the verifier has enrolled a device and not told it");
                    self.enrolled.push(device);
                    self.slots[device].enrolled_as = Some(place);
                    self.results.joining.enrolled += 1;
                    device
                }
                Activity::Changed(place) => self.enrolled[place],
                Activity::Unanswered(place) => {
                    self.slots[self.enrolled[place]].hindered_at = Some(self.now);
                    continue;
                }
                Activity::Appraised { device: place, token, nonce, asked_at } => {
                    let device = self.enrolled[place];
                    self.results.stats.traffic.attestations += 1;
                    self.results.groups[self.slots[device].group_number].traffic.attestations += 1;
                    self.scorer.appraised(asked_at, device, &token, &nonce);
                    self.revoke_if_due(device, &nonce)?;
                    device
                }
            });
        }
        concerned.dedup();
        for device in concerned {
            self.check_state(device)?;
        }
        Ok(())
    }

    fn send(&mut self, datagram: Datagram) -> Result<()> {
        self.record(&datagram)?;
        if *datagram.to.ip() == ATTACKER {
            self.queue.schedule(self.now + FORGING_TIME, SimEvent::ReachesIntruder(datagram));
            return Ok(());
        }
        let Some(device) = self.network.device_at(*datagram.to.ip()) else { return Ok(()) };
        self.count_datagram(device, &datagram);
        let slot = &self.slots[device];
        let is_on_path = slot.on_path_forgers > 0;
        if slot.forgers > 0
            && let Some(forged) = self.intruder.forge(&datagram, &slot.sim, is_on_path)?
        {
            self.results.stats.intruder_datagrams += 1;
            if is_on_path {
                self.scorer.intercepted(self.now, device);
            }
            self.queue.schedule(self.now + FORGING_TIME, SimEvent::ReachesVerifier(forged));
        }
        for (at, copy) in self.network.transmit(self.now, device, datagram) {
            self.queue.schedule(at, SimEvent::ReachesDevice(device, copy));
        }
        Ok(())
    }

    fn record(&mut self, datagram: &Datagram) -> Result<()> {
        let Some(file) = &mut self.capture else { return Ok(()) };
        pcap::write_packet(file, self.now, datagram).context("cannot write the capture")
    }
}
