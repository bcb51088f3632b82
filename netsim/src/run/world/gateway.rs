//! The verifier's side of the world: its starts and ends, and what crosses its interface.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Context, Result};
use avow_transport::{Instant, Peer};
use avow_verifier::simulation::{CHALLENGE_LINK, News, PLAIN_LINK, Running, SECURE_LINK, Site};
use rand::RngExt;

use super::{INSTANT, World};
use crate::run::agenda::Happening;
use crate::run::network::{self, Datagram, VERIFIER};
use crate::run::pcap;

/// The intruder is nearer than any device.
const FORGING_TIME: Duration = Duration::from_micros(100);

pub(super) struct Gateway {
    pub(super) site: Site,
    running: Option<Running>,
    advanced_at: Instant,
    /// How many causes keep it off.
    outages: u32,
    /// The system picks another at each start.
    pub(super) challenge_port: u16,
}

impl Gateway {
    pub(super) fn new(site: Site) -> Self {
        Self { site, running: None, advanced_at: Instant::ZERO, outages: 1, challenge_port: 0 }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.running.as_ref().map(|running| running.deadline().max(self.advanced_at + INSTANT))
    }

    /// Each link with its port.
    fn ports(&self) -> [(u16, u16); 3] {
        [(PLAIN_LINK, network::port(false)), (SECURE_LINK, network::port(true)), (CHALLENGE_LINK, self.challenge_port)]
    }
}

impl World<'_> {
    pub(super) fn stop_verifier(&mut self, loses_power: bool) -> Result<()> {
        self.gateway.outages += 1;
        match self.gateway.running.take() {
            Some(_) if loses_power => self.scorer.verifier_killed(),
            Some(running) => running.stop(self.now)?,
            None => {}
        }
        Ok(())
    }

    /// Ends one outage.
    pub(super) fn start_verifier(&mut self) -> Result<()> {
        self.gateway.outages -= 1;
        if self.gateway.outages > 0 {
            return Ok(());
        }
        self.gateway.running = Some(self.gateway.site.start(self.now, self.rng.random())?);
        self.gateway.challenge_port = self.rng.random_range(49_152..61_000);
        self.advance_verifier()?;
        self.look_at_all()
    }

    pub(super) fn deliver_to_verifier(&mut self, datagram: Datagram) -> Result<()> {
        self.record(&datagram)?;
        let link = self.gateway.ports().into_iter().find(|(_, port)| *port == datagram.to.port());
        let (Some(running), Some((link, _))) = (&mut self.gateway.running, link) else { return Ok(()) };
        running.endpoint().handle_datagram(self.now, Peer::new(datagram.from.into()).with_link(link), &datagram.bytes);
        if self.network.device_at(*datagram.from.ip()).is_some() {
            self.intruder.overheard = Some(datagram);
        }
        self.advance_verifier()
    }

    pub(super) fn advance_verifier(&mut self) -> Result<()> {
        let ports = self.gateway.ports();
        let Some(running) = &mut self.gateway.running else { return Ok(()) };
        self.gateway.advanced_at = self.now;
        let news = running.advance(self.now)?;
        self.findings.meter.traffic.retransmissions += running.take_retransmissions();
        let sent: Vec<_> = std::iter::from_fn(|| running.endpoint().poll_transmit()).collect();
        for transmit in sent {
            let (_, port) =
                ports.into_iter().find(|(link, _)| *link == transmit.peer().link()).context("no such link")?;
            let SocketAddr::V4(to) = transmit.peer().address() else { continue };
            self.send(Datagram { from: SocketAddrV4::new(VERIFIER, port), to, bytes: transmit.datagram().into() })?;
        }
        let mut concerned = Vec::new();
        for one in news {
            concerned.push(match one {
                News::Changed(device) => device,
                News::Appraised { device, token, nonce, asked_at } => {
                    self.findings.meter.traffic.attestations += 1;
                    self.scorer.appraised(asked_at, device, (&token, &nonce));
                    device
                }
            });
        }
        concerned.dedup();
        concerned.into_iter().try_for_each(|device| self.look(device))
    }

    fn send(&mut self, datagram: Datagram) -> Result<()> {
        self.record(&datagram)?;
        let Some(device) = self.network.device_at(*datagram.to.ip()) else { return Ok(()) };
        self.findings.meter.count(self.now, &datagram);
        let (unit, (forgers, with_token)) = (&self.units[device], self.units[device].forgers);
        if forgers > 0
            && let Some(forged) = self.intruder.forge(&datagram, &unit.board, with_token > 0)?
        {
            self.findings.meter.intruder_datagrams += 1;
            if with_token > 0 {
                self.scorer.intercepted(self.now, device);
            }
            self.agenda.plan(self.now + FORGING_TIME, Happening::ReachesVerifier(forged));
        }
        for (at, copy) in self.network.carry(self.now, device, datagram) {
            self.agenda.plan(at, Happening::ReachesDevice(device, copy));
        }
        Ok(())
    }

    fn record(&mut self, datagram: &Datagram) -> Result<()> {
        let Some(file) = &mut self.capture else { return Ok(()) };
        pcap::write_packet(file, self.now, datagram).context("cannot write the capture")
    }
}
