//! Plays the scenario's events.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use avow_transport::Instant;
use rand::seq::SliceRandom;

use super::World;
use super::devices::Unit;
use crate::firmware::{self, MODEL};
use crate::run::agenda::{Cue, Happening};
use crate::run::network::random_span;
use crate::run::scenario::{Action, Event, Version};

impl<'a> World<'a> {
    /// Switches everything on, and plans the events.
    pub(super) fn open(&mut self) -> Result<()> {
        let releases: BTreeSet<Version> = self.scenario.groups.iter().map(|group| group.release).collect();
        releases.into_iter().try_for_each(|release| self.approve(release))?;
        for event in &self.scenario.events {
            self.cue(event.at, Cue::Begin(event));
        }
        for device in 0..self.units.len() {
            self.switch_on(device)?;
            if let Some(every) = self.units[device].group.reboot_every {
                let first = random_span(&mut self.rng, every);
                self.cue(first, Cue::RegularReboot(device));
            }
        }
        self.start_verifier()
    }

    fn cue(&mut self, after: Duration, cue: Cue<'a>) {
        self.agenda.plan(self.now + after, Happening::Cue(cue));
    }

    pub(super) fn play(&mut self, cue: Cue<'a>) -> Result<()> {
        match cue {
            Cue::Begin(event) => self.begin(event)?,
            Cue::Strike(event, device) => self.strike(event, device),
            Cue::Release(event, device) => self.release(event, device),
            Cue::Flood(event, number) => self.flood(event, number)?,
            Cue::RegularReboot(device) => {
                self.reboot(device, Duration::ZERO);
                self.units[device]
                    .group
                    .reboot_every
                    .into_iter()
                    .for_each(|every| self.cue(every, Cue::RegularReboot(device)));
            }
            Cue::DeviceUp(device) => self.switch_on(device)?,
            Cue::VerifierUp => self.start_verifier()?,
        }
        Ok(())
    }

    fn begin(&mut self, event: &'a Event) -> Result<()> {
        let (lasts, mut chosen) = (event.lasts.unwrap_or_default(), None);
        match event.action {
            Action::Flood => self.flood(event, 0)?,
            Action::Approve => self.approve(event.release)?,
            Action::Revoke => {
                self.gateway.site.revoke(self.now, MODEL, &event.release.to_string())?;
                self.scorer.revoked(event.release);
                self.look_at_all()?;
            }
            Action::PowerCut | Action::VerifierRestart => {
                self.stop_verifier(event.action == Action::PowerCut)?;
                self.cue(lasts, Cue::VerifierUp);
                if event.action == Action::PowerCut {
                    (0..self.units.len()).for_each(|device| self.reboot(device, lasts));
                }
            }
            action => {
                if action == Action::Rollout {
                    self.approve(event.release)?;
                }
                let devices = self.choose(event);
                chosen = Some(devices.len());
                for device in devices {
                    let unit = &mut self.units[device];
                    unit.is_claimed |= action.is_fault();
                    unit.bound_for = if action == Action::Rollout { event.release } else { unit.bound_for };
                    let delay = random_span(&mut self.rng, event.over);
                    self.cue(delay, Cue::Strike(event, device));
                }
            }
        }
        self.findings.chosen.push(chosen);
        Ok(())
    }

    /// The event's share of the devices, from those to which it would make a difference.
    fn choose(&mut self, event: &Event) -> Vec<usize> {
        let group = event.group.map(|index| &self.scenario.groups[index]);
        let in_scope = |(_, unit): &(usize, &Unit)| group.is_none_or(|group| std::ptr::eq(group, unit.group));
        let (mut eligible, others): (Vec<_>, Vec<_>) =
            self.units.iter().enumerate().filter(in_scope).partition(|(_, unit)| match event.action {
                Action::Rollout => unit.bound_for != event.release,
                action if action.is_fault() => !unit.is_claimed && unit.board.fault_by(event).is_some(),
                _ => true,
            });
        let share = (event.share * (eligible.len() + others.len()) as f64).round() as usize;
        // The stages of a rollout each give the share that has been reached by their end.
        let wanted = share.saturating_sub(if event.action == Action::Rollout { others.len() } else { 0 });
        eligible.shuffle(&mut self.rng);
        eligible.into_iter().take(wanted).map(|(device, _)| device).collect()
    }

    fn strike(&mut self, event: &'a Event, device: usize) {
        let unit = &mut self.units[device];
        match event.action {
            Action::Rollout => {
                unit.board.release = unit.bound_for;
                self.reboot(device, Duration::ZERO);
            }
            Action::Partition => self.network.cut(device),
            Action::ForgedAnswers => unit.forgers.0 += 1,
            Action::ManInTheMiddle => unit.forgers = (unit.forgers.0 + 1, unit.forgers.1 + 1),
            action => {
                unit.board.fault = unit.board.fault_by(event);
                if unit.board.fault.is_some() {
                    let (merit, interval) = (unit.board.merit(), unit.group.interval);
                    self.findings.detection.open(self.now, device, action, merit, interval, unit.state);
                }
            }
        }
        event.lasts.into_iter().for_each(|lasts| self.cue(lasts, Cue::Release(event, device)));
    }

    fn release(&mut self, event: &Event, device: usize) {
        let unit = &mut self.units[device];
        match event.action {
            Action::Partition => self.network.mend(device),
            Action::ForgedAnswers => unit.forgers.0 -= 1,
            Action::ManInTheMiddle => unit.forgers = (unit.forgers.0 - 1, unit.forgers.1 - 1),
            _ => {
                (unit.board.fault, unit.is_claimed) = (None, false);
                self.findings.detection.close(self.now, device);
            }
        }
    }

    fn flood(&mut self, event: &'a Event, number: u64) -> Result<()> {
        let datagram = self.intruder.flood(self.gateway.challenge_port)?;
        self.findings.meter.intruder_datagrams += 1;
        let next = Duration::from_micros((number + 1) * 1_000_000 / u64::from(event.rate));
        if event.lasts.is_none_or(|lasts| next < lasts) {
            self.agenda.plan(Instant::ZERO + event.at + next, Happening::Cue(Cue::Flood(event, number + 1)));
        }
        self.deliver_to_verifier(datagram)
    }

    fn reboot(&mut self, device: usize, pause: Duration) {
        self.switch_off(device);
        let usual = self.units[device].group.boot_time;
        let boot_time = usual * 9 / 10 + random_span(&mut self.rng, usual / 5);
        self.cue(pause + boot_time, Cue::DeviceUp(device));
    }

    fn approve(&mut self, release: Version) -> Result<()> {
        self.gateway.site.approve(self.now, &firmware::release(&release.to_string()))
    }
}
