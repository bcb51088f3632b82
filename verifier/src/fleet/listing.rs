//! Pages of the devices that match a filter.

use std::ops::Range;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::config::choose;

use super::{FaultMarkers, Gateway};
use crate::model::{DeviceId, Labels, ReasonKey, Standing, State, push_sort_key};
use crate::store::{DeviceRow, Transaction};

#[derive(Clone, Default)]
pub(crate) struct Filter {
    /// With none, any state will do.
    pub(crate) states: Vec<State>,
    pub(crate) model: Option<String>,
    /// Whether a device counts for the models of its submodules too.
    pub(crate) with_submodules: bool,
    pub(crate) release: Option<String>,
    /// Only those that have shown no release of the model.
    pub(crate) without_release: bool,
    pub(crate) labels: Labels,
    /// The text of a cause.
    pub(crate) reason: Option<String>,
    /// A part of the name, or the start of the instance ID in hex, in any letter case.
    pub(crate) search: Option<String>,
    /// Only those with a certificate of ours that is neither revoked nor expired. Only the API asks for this.
    pub(crate) is_certified: bool,
}

/// A [`Filter`] as a request gives it, with commas between the states.
pub(crate) struct FilterTexts {
    pub(crate) states: Option<String>,
    pub(crate) model: Option<String>,
    pub(crate) release: Option<String>,
    pub(crate) labels: Option<String>,
    pub(crate) reason: Option<String>,
    pub(crate) search: Option<String>,
}

/// A shorter text is not looked for in instance IDs, so that a search for "01"
/// does not find every PSA device.
const SHORTEST_ID_SEARCH: usize = 6;
const NAMES_AT_ONCE: u32 = 1024;

impl Filter {
    /// An empty text filters nothing.
    pub(crate) fn parse(texts: FilterTexts) -> Result<Self> {
        let FilterTexts { states, model, release, labels, reason, search } = texts;
        let [states, model, release, reason, search] =
            [states, model, release, reason, search].map(|text| text.filter(|text| !text.trim().is_empty()));
        let states = states.iter().flat_map(|list| list.split(',')).map(choose).collect::<Result<_, _>>()?;
        if let Some(reason) = &reason {
            ReasonKey::parse(reason)?;
        }
        let labels = labels.unwrap_or_default().parse()?;
        Ok(Self { states, model, release, labels, reason, search, ..Self::default() })
    }

    /// The test of a state and its causes.
    fn of_state(&self) -> Result<impl Fn(State, &str) -> bool> {
        let cause = self.reason.as_deref().map(ReasonKey::parse).transpose()?;
        Ok(move |state, causes: &str| {
            (self.states.is_empty() || self.states.contains(&state)) && cause.is_none_or(|cause| cause.is_in(causes))
        })
    }

    /// This test reads a row for each device, so it comes last.
    fn retain_certified(&self, store: &Transaction<'_>, ids: &mut Vec<DeviceId>, now: Time) -> Result<()> {
        if self.is_certified {
            let records = store.credential_records(ids)?;
            ids.retain(|id| records.get(id).is_some_and(|record| record.unexpired(now).next().is_some()));
        }
        Ok(())
    }

    /// The test of all the rest.
    fn of_entry(&self, store: &Transaction<'_>) -> Result<impl Fn(DeviceId, &DeviceRow<'_>) -> Result<bool>> {
        let (model, mut on_release) = (self.model.as_deref(), ById::default());
        // A release can be that of a submodule, whose model is not the device's.
        if self.release.is_some() || self.without_release || (self.with_submodules && model.is_some()) {
            store.devices_on(model, self.release.as_deref(), |id| on_release.set(id, ()))?;
        }
        let mut with_submodule = ById::default();
        if let Some(model) = model.filter(|_| self.with_submodules) {
            store.devices_with_submodule(model, |id| with_submodule.set(id, ()))?;
        }
        let search = self.search.as_deref().map(Search::new);
        Ok(move |id, entry: &DeviceRow<'_>| {
            let runs_it = match (&self.release, on_release.get(id).is_some()) {
                (_, true) => !self.without_release,
                (Some(_), false) => false,
                (None, false) => model.is_none() || model == entry.model()? || with_submodule.get(id).is_some(),
            };
            let has_labels = runs_it && (self.labels.is_empty() || self.labels.are_in(entry.labels()?));
            Ok(has_labels && search.as_ref().map_or(Ok(true), |search| search.finds(entry))?)
        })
    }
}

struct Search {
    text: String,
    /// The same as hex digits, if it can be the start of an instance ID.
    digits: Option<Vec<u8>>,
}

impl Search {
    fn new(text: &str) -> Self {
        let text = text.trim().to_lowercase();
        let digits: Option<Vec<_>> = text.chars().map(|digit| digit.to_digit(16).map(|value| value as u8)).collect();
        Self { digits: digits.filter(|digits| digits.len() >= SHORTEST_ID_SEARCH), text }
    }

    fn finds(&self, entry: &DeviceRow<'_>) -> Result<bool> {
        let name = entry.name()?;
        if name.contains(&self.text)
            || (name.chars().any(char::is_uppercase) && name.to_lowercase().contains(&self.text))
        {
            return Ok(true);
        }
        let Some(wanted) = &self.digits else { return Ok(false) };
        let digits = entry.instance_id()?.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        Ok(digits.take(wanted.len()).eq(wanted.iter().copied()))
    }
}

/// A byte for each device that was ever enrolled, which is smaller and quicker than a map.
struct ById<T>(Vec<Option<T>>);

impl<T> Default for ById<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy> ById<T> {
    fn set(&mut self, id: DeviceId, value: T) {
        let index = id.0 as usize;
        self.0.resize(self.0.len().max(index + 1), None);
        self.0[index] = Some(value);
    }

    fn get(&self, id: DeviceId) -> Option<T> {
        self.0.get(id.0 as usize).copied().flatten()
    }
}

impl Gateway {
    /// Up to `limit` matches whose names follow `after`. It reads little further than the last of them.
    pub(crate) fn standings_after(&mut self, filter: &Filter, after: &str, limit: usize) -> Result<Vec<Standing>> {
        self.store.read(|view| {
            let (of_entry, of_state, mut found) = (filter.of_entry(view)?, filter.of_state()?, Vec::new());
            let (states, mut next) =
                (view.states(self.clock.now(), !self.fault_markers.any())?, Some(after.to_string()));
            while let Some(after) = next.take().filter(|_| found.len() < limit) {
                let (mut candidates, mut left) = (Vec::new(), NAMES_AT_ONCE);
                view.walk_names(&after, NAMES_AT_ONCE, |id, entry| {
                    candidates.extend(of_entry(id, entry)?.then_some(id));
                    left -= 1;
                    next = (left == 0).then(|| entry.name().map(String::from)).transpose()?;
                    Ok(())
                })?;
                states.retain(&mut candidates, &of_state)?;
                filter.retain_certified(view, &mut candidates, self.clock.now())?;
                found.extend(candidates.into_iter().take(limit - found.len()));
            }
            standings_in(view, &self.fault_markers, &found, self.clock.now())
        })
    }

    /// How many match, and one page of them: the worst first, and then by name, with numbers by their value.
    pub(crate) fn worst_first(&mut self, filter: &Filter, skip: usize, limit: usize) -> Result<(usize, Vec<Standing>)> {
        self.store.read(|view| {
            let (of_entry, of_state, mut candidates) = (filter.of_entry(view)?, filter.of_state()?, ById::default());
            view.states(self.clock.now(), !self.fault_markers.any())?.for_each(|id, state, causes| {
                if of_state(state, causes) {
                    candidates.set(id, state);
                }
            })?;
            // The sort keys share one buffer, since an allocation for each would be most of the work.
            let (mut matches, mut keys) = (Vec::new(), Vec::new());
            view.walk_names("", u32::MAX, |id, entry| {
                if let Some(state) = candidates.get(id)
                    && of_entry(id, entry)?
                {
                    let start = keys.len();
                    keys.push(state.urgency().unwrap_or_default() as u8);
                    push_sort_key(entry.name()?, &mut keys);
                    matches.push((id, start as u32..keys.len() as u32));
                }
                Ok(())
            })?;
            let count = matches.len();
            let place = |(id, key): &(DeviceId, Range<u32>)| (&keys[key.start as usize..key.end as usize], *id);
            let page: Vec<_> = page_of(&mut matches, skip, limit, place).iter().map(|(id, _)| *id).collect();
            Ok((count, standings_in(view, &self.fault_markers, &page, self.clock.now())?))
        })
    }
}

/// The items that would be at these places if all were sorted. Only they are sorted.
fn page_of<T, K: Ord>(items: &mut [T], skip: usize, limit: usize, key: impl Fn(&T) -> K) -> &[T] {
    if skip >= items.len() {
        return &[];
    }
    items.select_nth_unstable_by_key(skip, &key);
    let rest = &mut items[skip..];
    let length = limit.min(rest.len());
    if length < rest.len() {
        rest.select_nth_unstable_by_key(length, &key);
    }
    rest[..length].sort_unstable_by_key(&key);
    &rest[..length]
}

/// The standings of devices, in their order.
fn standings_in(
    store: &Transaction<'_>,
    fault_markers: &FaultMarkers,
    ids: &[DeviceId],
    now: Time,
) -> Result<Vec<Standing>> {
    let mut standings = store.standings_of(ids, now)?;
    fault_markers.withhold_passes(&mut standings);
    Ok(standings)
}
