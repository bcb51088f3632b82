//! The whole fleet in numbers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use avow_host::config::Named;

use super::{Gateway, Roster};
use crate::model::{Cause, Counts, ReasonCode, ReleaseCounts};
use crate::time::Time;

/// Devices can make up causes, so only the commonest are kept.
const MOST_CAUSES: usize = 100;

#[derive(Default)]
pub(crate) struct Census {
    pub(crate) counts: Counts,
    /// The text of each cause and how many devices have it, the commonest first.
    pub(crate) causes: Vec<(String, u32)>,
    /// How many devices have a reason with each code.
    pub(crate) reasons: BTreeMap<ReasonCode, u32>,
    /// How many devices are enrolled with each model.
    pub(crate) models: HashMap<String, u32>,
    pub(crate) releases: ReleaseCounts,
    /// Only if the store is in a database.
    pub(crate) roster: Option<Roster>,
}

fn count(counts: &mut HashMap<String, u32>, key: &str, more: u32) {
    match counts.get_mut(key) {
        Some(count) => *count += more,
        None => _ = counts.insert(key.into(), more),
    }
}

impl Gateway {
    pub(crate) fn census(&mut self) -> Result<Census> {
        let (mut census, mut lists, mut causes) = (Census::default(), HashMap::new(), HashMap::new());
        (census.models, census.releases) = self.store.read(|view| {
            view.states(Time::now(), !self.setbacks.any())?.for_each(|_, state, causes| {
                census.counts.0[state as usize] += 1;
                if !causes.is_empty() {
                    count(&mut lists, causes, 1);
                }
            })?;
            Ok((view.model_counts()?.into_iter().collect(), view.release_counts()?))
        })?;
        census.roster = self.store.is_shared().then(|| self.roster()).transpose()?;
        census.reasons = ReasonCode::CHOICES.iter().map(|code| (*code, 0)).collect();
        for (list, devices) in lists {
            let codes: BTreeSet<_> = list.lines().flat_map(Cause::parse).map(|cause| cause.code).collect();
            codes.into_iter().for_each(|code| *census.reasons.entry(code).or_default() += devices);
            list.lines().for_each(|cause| count(&mut causes, cause, devices));
        }
        census.causes = causes.into_iter().collect();
        census.causes.sort_unstable_by(|one, other| (Reverse(one.1), &one.0).cmp(&(Reverse(other.1), &other.0)));
        census.causes.truncate(MOST_CAUSES);
        Ok(census)
    }
}
