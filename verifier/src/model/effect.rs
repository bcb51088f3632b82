//! What an operator's change does to states.

use std::collections::{BTreeMap, HashMap};

use avow_appraisal::time::Time;
use avow_host::config::Named;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Event, State};

/// A device whose state a change alters.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct StateChange {
    pub(crate) name: String,
    /// Before the change.
    pub(crate) state: State,
    pub(crate) would_be: State,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Effect(pub(crate) Vec<StateChange>);

/// A number of devices for each state that has any.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct StateCounts(pub(crate) BTreeMap<State, usize>);

/// An [`Effect`] in numbers, for the JSON of a change.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct EffectCounts {
    /// How many devices have another state by it.
    affected: usize,
    /// How many of them have become untrusted.
    untrusted: usize,
    /// How many of them have a pass, and had none.
    passing: usize,
}

/// What a dry run reports.
#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Forecast {
    /// Always true.
    dry_run: bool,
    affected: Vec<StateChange>,
}

impl Effect {
    /// Sums up the changes of state in a transaction at `now`.
    pub(crate) fn of(transitions: Vec<Event>, now: Time) -> Self {
        let (mut changes, mut places) = (Vec::<StateChange>::new(), HashMap::new());
        // An earlier one is the end of a pass that had run out unseen.
        for event in transitions.into_iter().filter(|event| event.time >= now) {
            let Some(would_be) = event.state else { continue };
            let place = *places.entry(event.instance_id.0).or_insert(changes.len());
            match changes.get_mut(place) {
                Some(change) => change.would_be = would_be,
                None => changes.push(StateChange { name: event.device, state: event.previous, would_be }),
            }
        }
        changes.retain(|change| change.state != change.would_be);
        Self(changes)
    }

    pub(crate) fn untrusted(&self) -> usize {
        self.0.iter().filter(|change| change.would_be == State::Untrusted).count()
    }

    pub(crate) fn passing(&self) -> usize {
        self.0.iter().filter(|change| change.would_be.is_pass() && !change.state.is_pass()).count()
    }

    pub(crate) fn counts(&self) -> EffectCounts {
        EffectCounts { affected: self.0.len(), untrusted: self.untrusted(), passing: self.passing() }
    }

    pub(crate) fn by_state(&self) -> StateCounts {
        let mut counts = StateCounts::default();
        for change in &self.0 {
            *counts.0.entry(change.would_be).or_default() += 1;
        }
        counts
    }

    pub(crate) fn into_forecast(self) -> Forecast {
        Forecast { dry_run: true, affected: self.0 }
    }
}

impl StateCounts {
    /// Such as "3 devices became trusted, and 1 unreachable", with `verb` in the place of "became".
    pub(crate) fn phrase(&self, verb: &str) -> String {
        let mut text = String::new();
        for (state, count) in State::CHOICES.iter().filter_map(|state| Some((state, *self.0.get(state)?))) {
            text += &match (text.is_empty(), count) {
                (true, 1) => format!("1 device {verb} {state}"),
                (true, _) => format!("{count} devices {verb} {state}"),
                (false, _) => format!(", and {count} {state}"),
            };
        }
        if text.is_empty() { format!("no device {verb} more or less trusted") } else { text }
    }
}
