//! Plays the scenario's events.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use avow_transport::Instant;
use rand::seq::SliceRandom;

use super::World;
use super::devices::DeviceSlot;
use crate::firmware;
use crate::run::event_queue::{ScriptedEvent, SimEvent};
use crate::run::network::random_span;
use crate::run::scenario::{Action, Event, Group, Version};

impl<'a> World<'a> {
    /// Switches everything on, and schedules the events.
    pub(super) fn start(&mut self) -> Result<()> {
        let releases: BTreeSet<Version> = self.scenario.groups.iter().map(|group| group.release).collect();
        for release in releases {
            self.approve(release)?;
        }
        for event in &self.scenario.events {
            self.schedule_after(event.at, ScriptedEvent::Begin(event));
        }
        for device in 0..self.slots.len() {
            self.switch_on(device)?;
            if let Some(every) = self.slots[device].group.reboot_every {
                let first = random_span(&mut self.rng, every);
                self.schedule_after(first, ScriptedEvent::RegularReboot(device));
            }
        }
        self.start_verifier()
    }

    fn schedule_after(&mut self, after: Duration, scripted: ScriptedEvent<'a>) {
        self.queue.schedule(self.now + after, SimEvent::Scripted(scripted));
    }

    pub(super) fn play(&mut self, scripted: ScriptedEvent<'a>) -> Result<()> {
        match scripted {
            ScriptedEvent::Begin(event) => self.begin(event)?,
            ScriptedEvent::Apply(event, device) => self.apply(event, device)?,
            ScriptedEvent::End(event, device) => self.end(event, device),
            ScriptedEvent::Flood(event, number) => self.flood(event, number)?,
            ScriptedEvent::RegularReboot(device) => {
                self.reboot(device, Duration::ZERO);
                if let Some(every) = self.slots[device].group.reboot_every {
                    self.schedule_after(every, ScriptedEvent::RegularReboot(device));
                }
            }
            ScriptedEvent::DeviceUp(device) => self.switch_on(device)?,
            ScriptedEvent::VerifierUp => self.start_verifier()?,
        }
        Ok(())
    }

    fn begin(&mut self, event: &'a Event) -> Result<()> {
        let lasts = event.lasts.unwrap_or_default();
        let mut chosen = None;
        match event.action {
            Action::Flood => self.flood(event, 0)?,
            Action::Approve => self.approve(event.release)?,
            Action::Revoke => {
                for model in self.models() {
                    self.verifier.site.revoke(self.now, model, &event.release.to_string())?;
                }
                self.scorer.revoked(event.release);
                self.check_all_states()?;
            }
            Action::PowerCut | Action::VerifierRestart => {
                self.stop_verifier(event.action == Action::PowerCut)?;
                self.schedule_after(lasts, ScriptedEvent::VerifierUp);
                if event.action == Action::PowerCut {
                    for device in 0..self.slots.len() {
                        self.reboot(device, lasts);
                    }
                }
            }
            action => {
                if action == Action::Rollout {
                    self.approve(event.release)?;
                }
                let devices = self.choose(event);
                chosen = Some(devices.len());
                for device in devices {
                    let slot = &mut self.slots[device];
                    slot.is_reserved |= action.is_fault();
                    if action == Action::Rollout {
                        slot.target_release = event.release;
                    }
                    let delay = random_span(&mut self.rng, event.over);
                    self.schedule_after(delay, ScriptedEvent::Apply(event, device));
                }
            }
        }
        self.results.chosen.push(chosen);
        Ok(())
    }

    /// The event's share of the devices, from those to which it would make a difference.
    fn choose(&mut self, event: &Event) -> Vec<usize> {
        let group = event.group.map(|index| &self.scenario.groups[index]);
        let in_scope = |(_, slot): &(usize, &DeviceSlot)| group.is_none_or(|group| std::ptr::eq(group, slot.group));
        let (mut eligible, others): (Vec<_>, Vec<_>) =
            self.slots.iter().enumerate().filter(in_scope).partition(|(_, slot)| match event.action {
                Action::Rollout => slot.target_release != event.release,
                action if action.is_fault() => !slot.is_reserved && slot.sim.fault_by(event).is_some(),
                _ => true,
            });
        let share = (event.share * (eligible.len() + others.len()) as f64).round() as usize;
        // The stages of a rollout each give the share that has been reached by their end.
        let wanted = share.saturating_sub(if event.action == Action::Rollout { others.len() } else { 0 });
        eligible.shuffle(&mut self.rng);
        eligible.into_iter().take(wanted).map(|(device, _)| device).collect()
    }

    fn apply(&mut self, event: &'a Event, device: usize) -> Result<()> {
        let slot = &mut self.slots[device];
        match event.action {
            Action::Rollout => {
                slot.sim.release = slot.target_release;
                self.reboot(device, Duration::ZERO);
            }
            Action::Partition => self.network.disconnect(device),
            Action::RevokeDevice => self.revoke_device(device)?,
            action if action.is_credential_attack() => self.attack(action, device)?,
            Action::ForgedAnswers => slot.forgers += 1,
            Action::ManInTheMiddle => {
                slot.forgers += 1;
                slot.on_path_forgers += 1;
            }
            action => {
                slot.sim.fault = slot.sim.fault_by(event);
                if slot.sim.fault.is_some() {
                    let (expected_status, interval) = (slot.sim.expected_status(), slot.group.interval);
                    self.results.detection.open(
                        self.now,
                        device,
                        (slot.group_number, action),
                        expected_status,
                        interval,
                        slot.state,
                    );
                }
            }
        }
        if let Some(lasts) = event.lasts {
            self.schedule_after(lasts, ScriptedEvent::End(event, device));
        }
        Ok(())
    }

    /// It has no effect on a device that is yet to join.
    pub(super) fn revoke_device(&mut self, device: usize) -> Result<()> {
        if self.slots[device].enrolled_as.is_some() {
            self.verifier.site.revoke_device(self.now, &self.slots[device].name())?;
            self.scorer.revoked_device(device);
        }
        self.check_state(device)
    }

    fn end(&mut self, event: &Event, device: usize) {
        let slot = &mut self.slots[device];
        match event.action {
            Action::Partition => self.network.reconnect(self.now, device),
            Action::ForgedAnswers => slot.forgers -= 1,
            Action::ManInTheMiddle => {
                slot.forgers -= 1;
                slot.on_path_forgers -= 1;
            }
            _ => {
                slot.sim.fault = None;
                slot.is_reserved = false;
                self.results.detection.close(self.now, device);
            }
        }
    }

    fn flood(&mut self, event: &'a Event, number: u64) -> Result<()> {
        let datagram = self.intruder.flood(self.verifier.challenge_port)?;
        self.results.stats.intruder_datagrams += 1;
        let next = Duration::from_micros((number + 1) * 1_000_000 / u64::from(event.rate));
        if event.lasts.is_none_or(|lasts| next < lasts) {
            self.queue
                .schedule(Instant::ZERO + event.at + next, SimEvent::Scripted(ScriptedEvent::Flood(event, number + 1)));
        }
        self.deliver_to_verifier(datagram)
    }

    fn reboot(&mut self, device: usize, pause: Duration) {
        self.switch_off(device);
        let usual = self.slots[device].group.boot_time;
        let boot_time = usual * 9 / 10 + random_span(&mut self.rng, usual / 5);
        self.schedule_after(pause + boot_time, ScriptedEvent::DeviceUp(device));
    }

    fn approve(&mut self, release: Version) -> Result<()> {
        for model in self.models() {
            self.verifier.site.approve(self.now, &firmware::release(model, &release.to_string()))?;
        }
        Ok(())
    }

    fn models(&self) -> BTreeSet<&'static str> {
        self.scenario.groups.iter().map(Group::model).collect()
    }
}
