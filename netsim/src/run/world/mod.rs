//! A verifier, its fleet and the network between them, on one virtual clock.

mod devices;
mod gateway;
mod timeline;

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_transport::Instant;
use avow_verifier::State;
use avow_verifier::simulation::Site;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::devices::Unit;
use self::gateway::Gateway;
use super::agenda::{Agenda, Happening};
use super::board::Board;
use super::detection::Detection;
use super::intruder::Intruder;
use super::meter::{Census, Meter, seconds};
use super::network::Network;
use super::pcap;
use super::scenario::Scenario;
use super::score::{Ruling, Scorer};
use super::verdicts::Verdicts;
use crate::firmware::derive;
use crate::progress::Progress;

pub(super) const STEPS: u32 = 100;
/// The clock's resolution. Nothing is woken twice at one moment.
const INSTANT: Duration = Duration::from_micros(1);

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    now: Instant,
    rng: StdRng,
    agenda: Agenda<'a>,
    units: Vec<Unit<'a>>,
    gateway: Gateway,
    network: Network,
    intruder: Intruder,
    scorer: Scorer<'a>,
    capture: Option<&'a mut dyn Write>,
    findings: Findings,
}

/// What a run has shown.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) verdicts: Verdicts,
    pub(super) detection: Detection,
    pub(super) meter: Meter,
    /// How many devices each event has chosen, if it chooses any.
    pub(super) chosen: Vec<Option<usize>>,
    /// The states of each group at the end.
    pub(super) groups: BTreeMap<String, Census>,
}

impl<'a> World<'a> {
    /// Makes and enrols the devices. The verifier gets the empty folder `dir`.
    pub(super) fn new(
        scenario: &'a Scenario,
        seed: u64,
        dir: &Path,
        capture: Option<&'a mut dyn Write>,
    ) -> Result<Self> {
        let mut progress = Progress::new("making keys", scenario.devices().into());
        let mut units = Vec::with_capacity(scenario.devices() as usize);
        for group in &scenario.groups {
            for (index, profile) in (0..group.count).zip(group.profiles.iter().cycle()) {
                let secret = derive(seed, "device", &(units.len() as u64).to_be_bytes());
                units.push(Unit::new(group, index, Board::new(secret, *profile, group.release)?));
                progress.set(units.len() as u64);
            }
        }
        let mut site = Site::create(dir, scenario.verifier, &scenario.policy, derive(seed, "site", &[]))?;
        site.enrol(units.iter().enumerate().map(|(number, unit)| {
            let device = unit.board.enrolment(&unit.name(), number, unit.group)?;
            Ok((device, unit.group.pushes.then_some(unit.group.interval)))
        }))?;
        let mut findings = Findings::default();
        *findings.meter.states.of(State::Pending) = scenario.devices();
        Ok(Self {
            scenario,
            now: Instant::ZERO,
            rng: StdRng::from_seed(derive(seed, "world", &[])),
            agenda: Agenda::default(),
            gateway: Gateway::new(site),
            network: Network::new(scenario, seed),
            intruder: Intruder::new(
                derive(seed, "intruder", &[]),
                &units.first().context("there is no device")?.board,
            )?,
            scorer: Scorer::new(units.iter().map(|unit| unit.group)),
            units,
            capture,
            findings,
        })
    }

    pub(super) fn run(mut self) -> Result<Findings> {
        self.capture.as_mut().map(|file| pcap::write_header(file)).transpose().context("cannot write the capture")?;
        self.open()?;
        self.plan_step(1);
        let mut progress = Progress::new("simulating", self.scenario.duration.as_micros() as u64);
        while self.findings.meter.steps.len() < STEPS as usize {
            let deadline = self.gateway.deadline().unwrap_or(Instant::ZERO + self.scenario.duration);
            match self.agenda.pop_until(deadline) {
                Some((at, happening)) => {
                    self.now = at;
                    self.happen(happening)?;
                }
                None => {
                    self.now = deadline;
                    self.advance_verifier()?;
                }
            }
            progress.set(self.now.as_micros());
        }
        for unit in &self.units {
            *self.findings.groups.entry(unit.group.name.clone()).or_default().of(unit.state) += 1;
        }
        Ok(self.findings)
    }

    fn happen(&mut self, happening: Happening<'a>) -> Result<()> {
        let now = self.now;
        match happening {
            Happening::ReachesVerifier(datagram) => self.deliver_to_verifier(datagram),
            Happening::ReachesDevice(device, datagram) => self.deliver_to_device(device, &datagram),
            Happening::Wake(device) if self.units[device].wake_at.take_if(|at| *at == now).is_some() => {
                self.advance_device(device)
            }
            Happening::Look(device) if self.units[device].look_at.take_if(|at| *at == now).is_some() => {
                self.look(device)
            }
            Happening::Wake(_) | Happening::Look(_) => Ok(()),
            Happening::Cue(cue) => self.play(cue),
            Happening::StepEnds(step) => {
                if step == STEPS {
                    self.look_at_all()?;
                }
                self.findings.meter.end_step(now);
                self.plan_step(step + 1);
                Ok(())
            }
        }
    }

    fn plan_step(&mut self, step: u32) {
        self.agenda.plan(Instant::ZERO + self.scenario.duration * step / STEPS, Happening::StepEnds(step));
    }

    /// Reads the device's state as `status` would, and holds it against the truth.
    fn look(&mut self, device: usize) -> Result<()> {
        let (now, unit) = (self.now, &mut self.units[device]);
        let Findings { verdicts, detection, meter, .. } = &mut self.findings;
        let (state, pass_ends) = self.gateway.site.state(now, device)?;
        let ruling = match self.scorer.rule(now, device, state) {
            Ruling::Framed if unit.board.fault.is_some() => Ruling::Right,
            ruling => ruling,
        };
        verdicts.checked += 1;
        if (state, ruling) != (unit.state, unit.ruling) {
            verdicts.count(state, ruling, seconds(now - Instant::ZERO), || unit.name());
            *meter.states.of(unit.state) -= 1;
            *meter.states.of(state) += 1;
            detection.observe(now, device, state);
            (unit.state, unit.ruling) = (state, ruling);
        }
        let moments = [pass_ends.filter(|end| *end > now), self.scorer.next_expiry(now, device)];
        if let Some(next) = moments.into_iter().flatten().min() {
            self.agenda.plan_earliest(&mut unit.look_at, next, Happening::Look(device));
        }
        Ok(())
    }

    fn look_at_all(&mut self) -> Result<()> {
        (0..self.units.len()).try_for_each(|device| self.look(device))
    }
}
