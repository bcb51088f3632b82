//! A verifier, its fleet and the network between them, on one virtual clock.

mod credential_attacks;
mod devices;
mod timeline;
mod verifier;

use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_proto::binding::invite::InviteLine;
use avow_transport::Instant;
use avow_verifier::State;
use avow_verifier::simulation::SimulatedFolder;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::credential_attacks::Attempt;
use self::devices::DeviceSlot;
use self::verifier::SimVerifier;
use super::credentials::{CredentialResults, SECRET};
use super::detection::Detection;
use super::event_queue::{EventQueue, SimEvent};
use super::intruder::Intruder;
use super::network::{Datagram, Network};
use super::node::verifier_for;
use super::pcap;
use super::scenario::Scenario;
use super::score::{Score, Scorer};
use super::sim_device::SimDevice;
use super::stats::{RunStats, StateCounts, Traffic, seconds};
use super::verdicts::Verdicts;
use crate::firmware::{MODEL, derive};
use crate::progress::Progress;

pub(super) const STEPS: u32 = 100;
/// The clock's resolution. Nothing is woken twice at one moment.
const TICK: Duration = Duration::from_micros(1);

pub(super) struct World<'a> {
    scenario: &'a Scenario,
    now: Instant,
    rng: StdRng,
    queue: EventQueue<'a>,
    slots: Vec<DeviceSlot<'a>>,
    /// The slot of each device, in the order of enrolment.
    enrolled: Vec<usize>,
    /// The slots of those that are yet to enrol themselves, by name.
    invited: HashMap<String, usize>,
    verifier: SimVerifier,
    network: Network,
    intruder: Intruder,
    /// Its attempts to get a secret or a certificate, by their number.
    attempts: Vec<Attempt>,
    scorer: Scorer<'a>,
    capture: Option<&'a mut dyn Write>,
    results: RunResults,
}

/// What a run has shown.
#[derive(Default)]
pub(super) struct RunResults {
    pub(super) verdicts: Verdicts,
    pub(super) detection: Detection,
    pub(super) stats: RunStats,
    /// How many devices each event has chosen, if it chooses any.
    pub(super) chosen: Vec<Option<usize>>,
    /// In the order of the scenario's.
    pub(super) groups: Vec<GroupResults>,
    pub(super) joining: JoiningResults,
    pub(super) credentials: CredentialResults,
}

#[derive(Default)]
pub(super) struct JoiningResults {
    pub(super) invited: u32,
    /// How many of those the verifier has enrolled.
    pub(super) enrolled: u32,
    pub(super) invite_uses: u32,
    /// When each learnt that it is enrolled, in that order.
    pub(super) times: Vec<Duration>,
}

#[derive(Default, Clone)]
pub(super) struct GroupResults {
    /// At the end.
    pub(super) states: StateCounts,
    pub(super) traffic: Traffic,
    /// How often a sound device that could be reached has lost its pass.
    pub(super) false_alarms: u32,
}

/// Gives an invite to each group that joins. Returns the slots of its devices, by name.
fn invite(
    scenario: &Scenario,
    seed: u64,
    site: &mut SimulatedFolder,
    slots: &mut [DeviceSlot<'_>],
) -> Result<HashMap<String, usize>> {
    let mut invited = HashMap::new();
    for (group_number, group) in scenario.groups.iter().enumerate().filter(|(_, group)| group.joins && group.count > 0)
    {
        let secret = derive(seed, "invite", group.name.as_bytes())[..16].try_into()?;
        let line =
            site.invite(&group.name, verifier_for(group)?, group.model(), group.interval, group.count, secret)?;
        let line = InviteLine::parse(&line).map_err(anyhow::Error::msg)?;
        for (number, slot) in slots.iter_mut().enumerate().filter(|(_, slot)| slot.group_number == group_number) {
            slot.sim.invite = Some((line.clone(), slot.name()));
            invited.insert(slot.name(), number);
        }
    }
    Ok(invited)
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
        let mut slots = Vec::with_capacity(scenario.devices() as usize);
        for (group_number, group) in scenario.groups.iter().enumerate() {
            for (index, profile) in (0..group.count).zip(group.profiles.iter().cycle()) {
                let secret = derive(seed, "device", &(slots.len() as u64).to_be_bytes());
                slots.push(DeviceSlot::new(
                    group,
                    group_number,
                    index,
                    SimDevice::new(secret, *profile, group.release)?,
                ));
                progress.set(slots.len() as u64);
            }
        }
        let mut site = SimulatedFolder::create(dir, scenario.verifier, &scenario.policy, derive(seed, "site", &[]))?;
        let enrolled: Vec<_> = (0..slots.len()).filter(|number| !slots[*number].group.joins).collect();
        site.enrol(enrolled.iter().map(|&number| {
            let slot = &slots[number];
            let device = slot.sim.enrolment(&slot.name(), number, slot.group)?;
            let has_own_interval = slot.group.pushes || slot.group.interval != scenario.verifier.every;
            Ok(if has_own_interval { device.with_interval(slot.group.interval) } else { device })
        }))?;
        if scenario.has_credentials() {
            site.grant_credentials(MODEL, SECRET, derive(seed, "credentials", &[]))?;
            let verifier = Some(site.fingerprint());
            for slot in &mut slots {
                slot.sim.verifier = verifier;
            }
        }
        for (place, number) in enrolled.iter().enumerate() {
            slots[*number].enrolled_as = Some(place);
        }
        let invited = invite(scenario, seed, &mut site, &mut slots)?;
        let mut results =
            RunResults { groups: vec![GroupResults::default(); scenario.groups.len()], ..RunResults::default() };
        results.joining.invited = invited.len() as u32;
        *results.stats.states.of(State::Pending) = scenario.devices();
        Ok(Self {
            scenario,
            now: Instant::ZERO,
            rng: StdRng::from_seed(derive(seed, "world", &[])),
            queue: EventQueue::default(),
            verifier: SimVerifier::new(site),
            network: Network::new(scenario, seed),
            intruder: Intruder::new(derive(seed, "intruder", &[]), &slots.first().context("there is no device")?.sim)?,
            attempts: Vec::new(),
            scorer: Scorer::new(slots.iter().map(|slot| slot.group)),
            slots,
            enrolled,
            invited,
            capture,
            results,
        })
    }

    pub(super) fn run(mut self) -> Result<RunResults> {
        if let Some(file) = &mut self.capture {
            pcap::write_header(file).context("cannot write the capture")?;
        }
        self.start()?;
        self.schedule_step(1);
        let mut progress = Progress::new("simulating", self.scenario.duration.as_micros() as u64);
        while self.results.stats.steps.len() < STEPS as usize {
            let deadline = self.verifier.deadline().unwrap_or(Instant::ZERO + self.scenario.duration);
            match self.queue.pop_until(deadline) {
                Some((at, event)) => {
                    self.now = at;
                    self.dispatch(event)?;
                }
                None => {
                    self.now = deadline;
                    self.advance_verifier()?;
                }
            }
            progress.set(self.now.as_micros());
        }
        for slot in &self.slots {
            *self.results.groups[slot.group_number].states.of(slot.state) += 1;
        }
        self.results.joining.invite_uses = self.verifier.site.invite_uses()?;
        Ok(self.results)
    }

    fn dispatch(&mut self, event: SimEvent<'a>) -> Result<()> {
        let now = self.now;
        match event {
            SimEvent::ReachesVerifier(datagram) => self.deliver_to_verifier(datagram),
            SimEvent::ReachesDevice(device, datagram) => self.deliver_to_device(device, &datagram),
            SimEvent::ReachesIntruder(datagram) => self.deliver_to_intruder(&datagram),
            SimEvent::Wake(device) if self.slots[device].wake_at.take_if(|at| *at == now).is_some() => {
                self.advance_device(device)
            }
            SimEvent::CheckState(device) if self.slots[device].check_at.take_if(|at| *at == now).is_some() => {
                self.check_state(device)
            }
            SimEvent::Wake(_) | SimEvent::CheckState(_) => Ok(()),
            SimEvent::Scripted(scripted) => self.play(scripted),
            SimEvent::StepEnds(step) => {
                if step == STEPS {
                    self.check_all_states()?;
                }
                self.results.stats.end_step(now);
                self.schedule_step(step + 1);
                Ok(())
            }
        }
    }

    fn schedule_step(&mut self, step: u32) {
        self.queue.schedule(Instant::ZERO + self.scenario.duration * step / STEPS, SimEvent::StepEnds(step));
    }

    /// Reads the device's state as `status` would, and scores it against the ground truth.
    fn check_state(&mut self, device: usize) -> Result<()> {
        let was_reachable = self.was_reachable(device);
        let (now, slot) = (self.now, &mut self.slots[device]);
        let RunResults { verdicts, detection, stats, groups, .. } = &mut self.results;
        let Some(place) = slot.enrolled_as else { return Ok(()) };
        let (state, pass_ends) = self.verifier.site.state(now, place)?;
        let score = match self.scorer.score(now, device, state) {
            Score::Framed if slot.sim.fault.is_some() => Score::Right,
            score => score,
        };
        verdicts.checked += 1;
        if (state, score) != (slot.state, slot.score) {
            verdicts.count(state, score, seconds(now - Instant::ZERO), || slot.name());
            let has_lost_pass = slot.state.is_pass() && state == State::Unreachable;
            groups[slot.group_number].false_alarms +=
                u32::from(has_lost_pass && was_reachable && slot.sim.fault.is_none());
            *stats.states.of(slot.state) -= 1;
            *stats.states.of(state) += 1;
            detection.observe(now, device, state);
            slot.state = state;
            slot.score = score;
        }
        let moments = [pass_ends.filter(|end| *end > now), self.scorer.next_expiry(now, device)];
        if let Some(next) = moments.into_iter().flatten().min() {
            self.queue.schedule_earliest(&mut slot.check_at, next, SimEvent::CheckState(device));
        }
        Ok(())
    }

    /// Whether nothing has kept the device from answering since its last token was asked for.
    fn was_reachable(&self, device: usize) -> bool {
        let (slot, since) = (&self.slots[device], self.scorer.last_asked_at(device));
        let is_hindered =
            !slot.is_on() || slot.group.sleep.is_some() || slot.on_path_forgers > 0 || self.network.is_cut(device);
        !is_hindered && slot.hindered_at.max(self.network.failed_at(device)) < since
    }

    /// Counts a datagram of the device's, in either direction.
    fn count_datagram(&mut self, device: usize, datagram: &Datagram) {
        self.results.stats.count(self.now, datagram);
        self.results.groups[self.slots[device].group_number].traffic.count(datagram);
    }

    fn check_all_states(&mut self) -> Result<()> {
        for device in 0..self.slots.len() {
            self.check_state(device)?;
        }
        Ok(())
    }
}
