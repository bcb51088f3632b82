//! Releases as listings and the API show them.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use avow_appraisal::Release;
use avow_appraisal::release::{Approval, ReferenceValue};
use avow_appraisal::time::Time;
use serde::Serialize;

use super::Approvers;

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
    /// Whether an operator has given it a last day, which may be over.
    #[serde(skip)]
    pub(crate) is_deprecated: bool,
    /// Another release of the same software whose approval ends sooner. Its devices go by that one.
    pub(crate) overruled_by: Option<Twin>,
    /// Who added it or last reinstated it. Null if that was before there was an audit log.
    pub(crate) approved_by: Option<String>,
    pub(crate) approved_at: Option<Time>,
    /// What they said of it.
    pub(crate) note: Option<String>,
    /// How many devices showed it in their last evidence.
    pub(crate) devices: u32,
    pub(crate) components: Vec<ReferenceValue>,
    /// After a change: what is allowed, and yet probably a mistake. Left out if there is nothing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub(crate) warnings: Vec<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub(crate) struct Twin {
    pub(crate) name: String,
    pub(crate) status: Approval,
}

/// All releases, with what it takes to show them.
pub(crate) struct ReleaseTable {
    /// By model, and then oldest first.
    pub(crate) releases: Vec<Release>,
    pub(crate) approvers: Approvers,
}

impl ReleaseTable {
    pub(crate) fn of_model(&self, model: &str) -> &[Release] {
        let start = self.releases.partition_point(|release| release.model.as_str() < model);
        &self.releases[start..self.releases.partition_point(|release| release.model.as_str() <= model)]
    }

    pub(crate) fn report(&self, release: &Release, counts: &ReleaseCounts, now: Time) -> ReleaseReport {
        let (key, status) = ((release.model.clone(), release.name.clone()), release.approval(now));
        let is_worse_twin = |other: &&Release| other.approval(now) > status && release.ends_with(other);
        let twin = self.of_model(&release.model).iter().filter(is_worse_twin).max_by_key(|twin| twin.approval(now));
        let approver = self.approvers.get(&key);
        ReleaseReport {
            name: release.name.clone(),
            model: release.model.clone(),
            status,
            until: release.end().filter(|_| !release.revoked),
            is_deprecated: release.deprecated_until.is_some(),
            overruled_by: twin.map(|twin| Twin { name: twin.name.clone(), status: twin.approval(now) }),
            approved_by: approver.map(|approver| approver.actor.clone()),
            approved_at: approver.map(|approver| approver.time),
            note: approver.and_then(|approver| approver.note.clone()),
            devices: counts.get(&key).copied().unwrap_or(0),
            components: release.components.clone(),
            warnings: Vec::new(),
        }
    }
}

impl ReleaseReport {
    /// The status that its devices go by.
    pub(crate) fn effective_status(&self) -> Approval {
        self.overruled_by.as_ref().map_or(self.status, |twin| twin.status)
    }
}

/// For components that someone has written out, in a request or a file.
pub(crate) fn check_components(components: &[ReferenceValue]) -> Result<()> {
    for component in components {
        let (label, mut lengths) = (component.label(), component.digests().map(|digest| digest.0.len()));
        let has_one_rule = match component.digest {
            _ if component.per_device => {
                component.kind.as_deref().is_some_and(|kind| *component == ReferenceValue::per_device(kind))
            }
            Some(_) => component.min_version.is_none(),
            None => component.min_version.is_some() && component.other_digests.is_empty(),
        };
        ensure!(
            has_one_rule,
            "{label} needs a digest, or else a signer_id and a min_version, or else only a type and per_device"
        );
        ensure!(
            lengths.all(|length| matches!(length, 32 | 48 | 64)),
            "a digest of {label} must have 32, 48 or 64 bytes"
        );
    }
    Ok(())
}
