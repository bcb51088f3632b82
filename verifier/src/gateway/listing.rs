//! Pages of the devices that match a filter.

use std::collections::BTreeSet;

use anyhow::Result;
use avow_host::config::choose;

use super::{Gateway, setback, standing_in};
use crate::model::{Cause, Standing, State};
use crate::store::{DeviceId, Entry, Transaction};
use crate::time::Time;

#[derive(Clone, Default)]
pub(crate) struct Filter {
    /// With none, any state will do.
    pub(crate) states: Vec<State>,
    pub(crate) model: Option<String>,
    pub(crate) release: Option<String>,
    /// The text of a cause.
    pub(crate) reason: Option<String>,
    /// A part of the name, or the start of the instance ID in hex, in any letter case.
    pub(crate) search: Option<String>,
}

pub(crate) struct Listing {
    pub(crate) page: Vec<Standing>,
    pub(crate) matches: usize,
    /// Some of the models in the whole fleet, to choose from.
    pub(crate) models: BTreeSet<String>,
}

const MOST_MODELS: usize = 200;
/// So that a search for "01" does not find every PSA device.
const SHORTEST_ID_SEARCH: usize = 6;

impl Filter {
    /// Takes the texts of the fields in their order, with commas between states. An empty one filters nothing.
    pub(crate) fn parse(texts: [Option<String>; 5]) -> Result<Self> {
        let [states, model, release, reason, search] = texts.map(|text| text.filter(|text| !text.trim().is_empty()));
        let states = states.iter().flat_map(|list| list.split(',')).map(choose).collect::<Result<_>>()?;
        reason.iter().try_for_each(|reason| Cause::parse(reason).map(drop))?;
        Ok(Self { states, model, release, reason, search })
    }

    /// The test of a state and its causes.
    fn of_state(&self) -> Result<impl Fn(State, &str) -> bool> {
        let cause = self.reason.as_deref().map(Cause::parse).transpose()?;
        Ok(move |state, causes: &str| {
            (self.states.is_empty() || self.states.contains(&state)) && cause.is_none_or(|cause| cause.is_in(causes))
        })
    }

    /// The test of all the rest.
    fn of_entry(&self, store: &Transaction<'_>) -> Result<impl Fn(&Entry<'_>) -> bool> {
        let model = self.model.as_deref();
        // A release can be that of a submodule, whose model is not the device's.
        let on_release = self.release.as_ref().map(|name| store.devices_on(model, name)).transpose()?;
        let search = self.search.as_ref().map(|text| text.trim().to_lowercase());
        Ok(move |entry: &Entry<'_>| {
            on_release
                .as_ref()
                .map_or(model.is_none() || model == entry.model, |ids| ids.binary_search(&entry.id).is_ok())
                && search.as_ref().is_none_or(|text| is_found(entry, text))
        })
    }
}

fn is_found(entry: &Entry<'_>, text: &str) -> bool {
    let mut digits = entry.instance_id.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(u32::from);
    let starts_id = text.chars().all(|wanted| digits.next().is_some_and(|digit| wanted.to_digit(16) == Some(digit)));
    (starts_id && text.len() >= SHORTEST_ID_SEARCH) || entry.name.to_lowercase().contains(text)
}

impl Gateway {
    /// Up to `limit` matches whose names follow `after`. Going through all pages reads each device once.
    pub(crate) fn standings_after(&mut self, filter: &Filter, after: &str, limit: usize) -> Result<Vec<Standing>> {
        self.store.read(|view| {
            let (of_entry, of_state, mut found) = (filter.of_entry(view)?, filter.of_state()?, Vec::new());
            let states = view.states(Time::now(), !setback::is_marked(&self.dir))?;
            view.walk_names(after, |entry| {
                if of_entry(&entry) && states.meets(entry.id, &of_state)? {
                    found.push(standing_in(view, &self.dir, entry.id)?);
                }
                Ok(found.len() < limit)
            })?;
            Ok(found)
        })
    }

    /// One page of the matches: the worst first, and then by name.
    pub(crate) fn worst_first(&mut self, filter: &Filter, skip: usize, limit: usize) -> Result<Listing> {
        self.store.read(|view| {
            let (of_entry, of_state, mut candidates) = (filter.of_entry(view)?, filter.of_state()?, Vec::new());
            view.states(Time::now(), !setback::is_marked(&self.dir))?
                .for_each(|id, state, causes| candidates.extend(of_state(state, causes).then_some((id, state))))?;
            let (mut by_state, mut models) = (<[Vec<DeviceId>; 5]>::default(), BTreeSet::new());
            view.walk_names("", |entry| {
                let is_new = |model: &&str| models.len() < MOST_MODELS && !models.contains(*model);
                models.extend(entry.model.filter(is_new).map(String::from));
                if of_entry(&entry)
                    && let Ok(index) = candidates.binary_search_by_key(&entry.id, |(id, _)| *id)
                {
                    by_state[candidates[index].1 as usize].push(entry.id);
                }
                Ok(true)
            })?;
            let matches = || State::WORST_FIRST.iter().flat_map(|state| &by_state[*state as usize]);
            let page = matches().skip(skip).take(limit).map(|id| standing_in(view, &self.dir, *id));
            Ok(Listing { page: page.collect::<Result<_>>()?, matches: matches().count(), models })
        })
    }
}
