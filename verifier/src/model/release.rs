//! Releases as listings and the API show them.

use std::collections::HashMap;

use avow_appraisal::Release;
use avow_appraisal::release::{Approval, ReferenceValue};
use avow_appraisal::time::Time;
use serde::Serialize;

/// How many devices last showed each model and release.
pub(crate) type ReleaseCounts = HashMap<(String, String), u32>;

/// A release as `release list --json` and the API show it.
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Release)]
pub(crate) struct ReleaseReport {
    pub(crate) name: String,
    pub(crate) model: String,
    pub(crate) status: Approval,
    /// When its approval ends.
    pub(crate) until: Option<Time>,
    /// How many devices showed it in their last evidence.
    pub(crate) devices: u32,
    pub(crate) components: Vec<ReferenceValue>,
    /// After a change: what is allowed, and yet probably a mistake. Left out if there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) warnings: Vec<String>,
}

impl ReleaseReport {
    pub(crate) fn new(release: &Release, counts: &ReleaseCounts, now: Time) -> Self {
        Self {
            name: release.name.clone(),
            model: release.model.clone(),
            status: release.approval(now),
            until: release.end().filter(|_| !release.revoked),
            devices: counts.get(&(release.model.clone(), release.name.clone())).copied().unwrap_or(0),
            components: release.components.clone(),
            warnings: Vec::new(),
        }
    }
}
