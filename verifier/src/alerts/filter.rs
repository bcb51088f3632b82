//! Which events a sink is told, by its `states`, `labels`, `after`, `skip_outdated` and `quiet_during_maintenance`.
//!
//! An event that is held back leaves a [`Withheld`] for its device. By that, a recovery from what was never told is
//! not told either, and what is still wrong at the end of a maintenance window is.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::time::Time;

use crate::config::Alert;
use crate::model::{DeviceId, DeviceMap, Event, EventKind, MaintenanceWindow, State};
use crate::state::CLOCK_SLACK;
use crate::store::{Store, Transaction, Withheld};

pub(super) struct EventFilter {
    alert: Alert,
    /// Whether the sink keeps each device's latest event for others to read. Such an event must be cleared, and not
    /// just left, when the next one is not told.
    retains_states: bool,
    withheld: DeviceMap<Withheld>,
    /// For each device with a decision since the last commit: what holds if that decision is made again.
    undo: DeviceMap<Option<Withheld>>,
    unsaved: BTreeSet<DeviceId>,
    windows: Vec<MaintenanceWindow>,
    /// The windows that were open when the withheld devices were last looked at. None if they need another look.
    reviewed: Option<Vec<i64>>,
}

/// Clears what a broker retains of the event's device.
fn retraction(event: Event) -> Event {
    Event { kind: EventKind::Removed, state: None, ..event }
}

/// When the device lost its pass, unless it has one after this event.
fn without_pass_since(view: &Transaction<'_>, device: DeviceId, event: &Event) -> Result<Option<Time>> {
    let earlier = view.history(device)?.into_iter().filter(|one| one.id <= event.id).rev();
    Ok(earlier.take_while(|one| !one.state.is_some_and(State::is_pass)).last().map(|first| first.time))
}

impl EventFilter {
    pub(super) fn new(alert: &Alert, retains_states: bool) -> Self {
        Self {
            alert: alert.clone(),
            retains_states,
            withheld: DeviceMap::default(),
            undo: DeviceMap::default(),
            unsaved: BTreeSet::new(),
            windows: Vec::new(),
            reviewed: None,
        }
    }

    /// How long each event waits for the alert's `after`.
    pub(super) fn delay(&self) -> Duration {
        self.alert.after.unwrap_or_default()
    }

    /// Whether the alert has a setting that holds events back.
    fn may_withhold(&self) -> bool {
        self.alert.after.is_some() || self.alert.quiet_during_maintenance
    }

    /// Whether the filter leaves out states that the sink knows already. If so, save the filter before each delivery.
    pub(super) fn relies_on_what_was_told(&self) -> bool {
        !self.retains_states && self.may_withhold()
    }

    /// When the event can be decided on, if that is not yet.
    pub(super) fn due_at(&self, event: &Event, now: Time) -> Option<Time> {
        // An event from the future would hold up all others until the clock is there again.
        let due = self.alert.after.filter(|_| event.time <= now + CLOCK_SLACK).map(|after| event.time + after);
        due.filter(|due| now < *due)
    }

    /// Call it before deciding on events, with the time of the oldest.
    pub(super) fn read_windows(&mut self, view: &Transaction<'_>, since: Time) -> Result<()> {
        if self.alert.quiet_during_maintenance {
            self.windows = view.windows_ending_after(since)?;
        }
        Ok(())
    }

    /// Whether the device has the sink's labels after the event, and whether it had them before.
    fn has_labels(&self, event: &Event) -> (bool, bool) {
        let [after, before] = [&event.labels, event.previous_labels.as_ref().unwrap_or(&event.labels)];
        (self.alert.labels.are_in(after.as_str()), self.alert.labels.are_in(before.as_str()))
    }

    /// What the sink gets for an event that is not held back.
    fn by_state_and_labels(&self, event: Event) -> Option<Event> {
        let ((has_labels, had_labels), state) = (self.has_labels(&event), event.state.unwrap_or(event.previous));
        let has_state = self.alert.states.as_ref().is_none_or(|states| states.contains(&state));
        match self.retains_states {
            _ if !has_labels && !had_labels => None,
            true if !has_labels || !has_state => Some(retraction(event)),
            _ => has_state.then_some(event),
        }
    }

    /// What a broker that has lost its states gets again.
    pub(super) fn reminder(&self, device: DeviceId, event: Event) -> Option<Event> {
        self.by_state_and_labels(event).filter(|_| !self.withheld.contains_key(&device))
    }

    /// What the sink gets for the next event. `is_first` says that it has been told nothing of the device yet.
    pub(super) fn decide(
        &mut self,
        store: &mut Store,
        device: DeviceId,
        event: Event,
        is_first: bool,
        now: Time,
    ) -> Result<Option<Event>> {
        let (has_labels, had_labels) = self.has_labels(&event);
        if event.kind == EventKind::Removed || !has_labels {
            self.set(device, None);
            return Ok(self.by_state_and_labels(event).filter(|event| event.kind == EventKind::Removed || !is_first));
        }
        // New labels may have taken the device out of a window that is still open.
        if event.previous_labels.is_some() && self.withheld.get(&device).is_some_and(|held| held.in_maintenance) {
            self.reviewed = None;
        }
        let wants_update = is_first || self.retains_states || !had_labels;
        if event.kind == EventKind::Reboot || (event.kind == EventKind::Update && !wants_update) {
            return Ok(None);
        }
        let knows_previous = !is_first && !self.retains_states && event.state != Some(event.previous);
        let earlier = self.withheld.get(&device).copied();
        let held =
            earlier.unwrap_or(Withheld { told: knows_previous.then_some(event.previous), in_maintenance: false });

        // A new sink is told how things stand now, however old the event.
        let time = if is_first { now } else { event.time };
        if let Some(window) = self.windows.iter().find(|window| window.is_open_at(time) && window.covers(&event)) {
            self.reviewed.take_if(|open| !open.contains(&window.id));
            self.set(device, Some(Withheld { in_maintenance: true, ..held }));
            return Ok(self.retains_states.then(|| retraction(event)));
        }
        if let Some(after) = self.alert.after
            && let Some(next) = store.read(|view| view.next_change_at(device, event.id, false))?
        {
            // A device that flaps between two bad states must not stay hidden for that.
            let seems_well = earlier.is_some_and(|held| held.told.is_none_or(State::is_pass));
            let since = if seems_well { store.read(|view| without_pass_since(view, device, &event))? } else { None };
            if next < since.unwrap_or(event.time) + after {
                self.set(device, Some(held));
                return Ok(None);
            }
        }
        if self.alert.skip_outdated
            && store.read(|view| view.next_change_at(device, event.id, self.retains_states))?.is_some()
        {
            // The sink does not get this state, so the next event's `previous` does not say what it was told.
            if self.may_withhold() {
                self.set(device, Some(Withheld { told: None, ..held }));
            }
            return Ok(None);
        }
        Ok(self.conclude(device, event))
    }

    fn conclude(&mut self, device: DeviceId, event: Event) -> Option<Event> {
        let is_known = self.withheld.get(&device).is_some_and(|held| {
            held.told == event.state && (event.state == Some(State::Trusted) || !held.in_maintenance)
        });
        self.set(device, None);
        let chosen = self.by_state_and_labels(event).filter(|_| !is_known);
        if chosen.is_some() && self.relies_on_what_was_told() {
            self.note_delivery(device);
        }
        chosen
    }

    /// A delivery may arrive and yet never be committed, if its answer is lost or the verifier is killed. The next
    /// attempt may decide otherwise, so it must not take the sink's state for known.
    fn note_delivery(&mut self, device: DeviceId) {
        let earlier = self.undo.entry(device).or_default();
        *earlier = Some(Withheld { told: None, in_maintenance: earlier.is_some_and(|held| held.in_maintenance) });
        self.unsaved.insert(device);
    }

    /// The devices to pass to [`Self::release`], since a window may have ended for them.
    pub(super) fn due_for_release(&mut self, now: Time) -> Vec<DeviceId> {
        let open = self.windows.iter().filter(|window| window.is_open_at(now)).map(|window| window.id).collect();
        if self.reviewed.as_ref() == Some(&open) {
            return Vec::new();
        }
        self.reviewed = Some(open);
        let mut devices: Vec<_> =
            self.withheld.iter().filter(|(_, held)| held.in_maintenance).map(|(id, _)| *id).collect();
        devices.sort_unstable();
        devices
    }

    /// What the sink gets for a device that was in maintenance. The events up to `decided` have been decided on.
    pub(super) fn release(
        &mut self,
        store: &mut Store,
        device: DeviceId,
        decided: i64,
        now: Time,
    ) -> Result<Option<Event>> {
        let Some(event) = store.read(|view| view.latest_change(device))? else {
            self.set(device, None);
            return Ok(None);
        };
        if self.windows.iter().any(|window| window.is_open_at(now) && window.covers(&event)) {
            return Ok(None);
        }
        if event.id > decided {
            self.reviewed = None;
            return Ok(None);
        }
        let previous = self.withheld.get(&device).and_then(|held| held.told).unwrap_or(event.previous);
        Ok(self.conclude(device, Event { kind: EventKind::State, previous, previous_labels: None, ..event }))
    }

    fn set(&mut self, device: DeviceId, held: Option<Withheld>) {
        let earlier = self.replace(device, held);
        if earlier != held {
            self.undo.entry(device).or_insert(earlier);
        }
    }

    fn replace(&mut self, device: DeviceId, held: Option<Withheld>) -> Option<Withheld> {
        match held {
            Some(held) => self.withheld.insert(device, held),
            None => self.withheld.remove(&device),
        }
    }

    pub(super) fn uncommitted_devices(&self) -> usize {
        self.undo.len()
    }

    /// Call it once the sink has all that has been decided.
    pub(super) fn commit(&mut self) {
        self.unsaved.extend(std::mem::take(&mut self.undo).into_keys());
    }

    /// Takes back the decisions since the last commit, so that they can be made again.
    pub(super) fn roll_back(&mut self) {
        for (device, earlier) in std::mem::take(&mut self.undo) {
            self.replace(device, earlier);
        }
        self.reviewed = None;
    }

    pub(super) fn load(&mut self, view: &Transaction<'_>, sink: &str) -> Result<()> {
        *self = Self { withheld: view.withheld(sink)?, ..Self::new(&self.alert, self.retains_states) };
        Ok(())
    }

    /// What the store lacks of the committed decisions. Call [`Self::note_saved`] once it has that.
    pub(super) fn unsaved(&self) -> Vec<(DeviceId, Option<Withheld>)> {
        let committed = |device| self.undo.get(device).copied().unwrap_or(self.withheld.get(device).copied());
        self.unsaved.iter().map(|device| (*device, committed(device))).collect()
    }

    pub(super) fn note_saved(&mut self) {
        self.unsaved.clear();
    }
}
