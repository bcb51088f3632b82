//! The whole fleet in numbers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use avow_appraisal::ReasonCode;
use avow_host::config::Named;

use super::{ClusterStatus, Gateway, OverloadedVerifier};
use crate::model::{Counts, ReasonKey, ReleaseCounts};

/// Devices can make up causes, so only the commonest are kept.
const MOST_CAUSES: usize = 100;

#[derive(Default)]
pub(crate) struct FleetSummary {
    pub(crate) counts: Counts,
    /// The text of each cause and how many devices have it, the commonest first.
    pub(crate) causes: Vec<(String, u32)>,
    /// How many devices have a reason with each code.
    pub(crate) reasons: BTreeMap<ReasonCode, u32>,
    /// How many devices are enrolled with each model, or have a submodule of it.
    pub(crate) models: HashMap<String, u32>,
    pub(crate) releases: ReleaseCounts,
    /// Only if the store is in a database.
    pub(crate) cluster_status: Option<ClusterStatus>,
    pub(crate) overloaded: Vec<OverloadedVerifier>,
}

fn count(counts: &mut HashMap<String, u32>, key: &str, more: u32) {
    match counts.get_mut(key) {
        Some(count) => *count += more,
        None => _ = counts.insert(key.into(), more),
    }
}

impl Gateway {
    pub(crate) fn fleet_summary(&mut self) -> Result<FleetSummary> {
        let (mut summary, mut lists, mut causes) = (FleetSummary::default(), HashMap::new(), HashMap::new());
        let (models, releases) = self.store.read(|view| {
            view.states(self.clock.now(), !self.fault_markers.any())?.for_each(|_, state, causes| {
                summary.counts.0[state as usize] += 1;
                if !causes.is_empty() {
                    count(&mut lists, causes, 1);
                }
            })?;
            let mut models = view.model_counts()?.into_iter().collect();
            for (model, devices) in view.submodule_model_counts()? {
                count(&mut models, &model, devices);
            }
            Ok((models, view.release_counts()?))
        })?;
        summary.overloaded = self.overloaded_verifiers()?;
        summary.models = models;
        summary.releases = releases;
        summary.cluster_status = self.store.is_shared().then(|| self.cluster_status()).transpose()?;
        summary.reasons = ReasonCode::CHOICES.iter().map(|code| (*code, 0)).collect();
        for (list, devices) in lists {
            let codes: BTreeSet<_> = list.lines().flat_map(ReasonKey::parse).map(|cause| cause.code).collect();
            for code in codes {
                *summary.reasons.entry(code).or_default() += devices;
            }
            for cause in list.lines() {
                count(&mut causes, cause, devices);
            }
        }
        summary.causes = causes.into_iter().collect();
        summary.causes.sort_unstable_by(|one, other| (Reverse(one.1), &one.0).cmp(&(Reverse(other.1), &other.0)));
        summary.causes.truncate(MOST_CAUSES);
        Ok(summary)
    }
}
