//! The verifiers, and their shares.

use std::collections::BTreeMap;

use anyhow::Result;
use avow_appraisal::time::Time;
use avow_host::duration;
use serde::Serialize;
use utoipa::ToSchema;

use super::Gateway;
use crate::lock;
use crate::model::Overload;
use crate::store::{Member, Setting};

#[derive(Debug, Clone, Default, PartialEq, Serialize, ToSchema)]
#[schema(as = Roster)]
pub(crate) struct ClusterStatus {
    /// By name. Without a database, the one that runs on this folder.
    pub(crate) verifiers: Vec<Verifier>,
    /// The devices that have an address, and no verifier to challenge them.
    pub(crate) unattended: Vec<Unattended>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Verifier {
    pub(crate) name: String,
    /// `running`, or `lapsed` from when its leases have run out until another takes over.
    pub(crate) state: &'static str,
    /// How many devices it challenges.
    pub(crate) devices: u32,
    pub(crate) sites: Vec<String>,
    /// Its interval, such as `60s`.
    pub(crate) every: String,
    pub(crate) version: Option<String>,
    /// When it joined.
    pub(crate) since: Option<Time>,
    /// Null while it keeps up.
    pub(crate) overload: Option<Overload>,
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
pub(crate) struct Unattended {
    /// Null for those that are tied to no site.
    pub(crate) site: Option<String>,
    pub(crate) devices: u32,
}

impl std::fmt::Display for Unattended {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "no verifier challenges {} device{}", self.devices, if self.devices == 1 { "" } else { "s" })?;
        match &self.site {
            Some(site) => write!(f, " at the site {site}; start one there with `run --site`"),
            None => write!(f, "; start one with `run`"),
        }
    }
}

impl Verifier {
    fn of(member: Member, devices: u32) -> Self {
        let (every, state) = (duration::exact(member.every()), if member.has_lapsed { "lapsed" } else { "running" });
        let Member { info: own, joined_at, .. } = member;
        Self {
            name: own.name,
            state,
            devices,
            sites: own.sites,
            every,
            version: Some(own.version),
            since: Some(joined_at),
            overload: own.overload,
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state == "running"
    }
}

/// A running verifier that cannot keep to its intervals.
pub(crate) struct OverloadedVerifier {
    /// None for the only one.
    name: Option<String>,
    overload: Overload,
}

impl std::fmt::Display for OverloadedVerifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.name {
            Some(name) => write!(f, "the verifier {name} {}", self.overload),
            None => write!(f, "the verifier {}", self.overload),
        }
    }
}

impl Gateway {
    pub(crate) fn overloaded_verifiers(&mut self) -> Result<Vec<OverloadedVerifier>> {
        if self.store.is_shared() {
            let running = self.store.read(|view| view.members())?.into_iter().filter(|member| !member.has_lapsed);
            let overloaded = running.filter_map(|member| {
                Some(OverloadedVerifier { overload: member.info.overload?, name: Some(member.info.name) })
            });
            return Ok(overloaded.collect());
        }
        let factor = self.store.read(|view| view.setting(Setting::Overload))?.filter(|_| lock::is_held(&self.dir));
        Ok(Vec::from_iter(factor.map(|factor| OverloadedVerifier { name: None, overload: Overload::new(factor) })))
    }

    pub(crate) fn cluster_status(&mut self) -> Result<ClusterStatus> {
        let (members, shares) = self.store.read(|view| Ok((view.members()?, view.shares()?)))?;
        let (mut held, mut unattended) = (BTreeMap::new(), Vec::new());
        for (verifier, site, devices) in shares {
            match verifier {
                Some(id) => *held.entry(id).or_default() += devices,
                None => unattended.push(Unattended { site: Some(site).filter(|site| !site.is_empty()), devices }),
            }
        }
        let mut verifiers: Vec<_> = (members.into_iter())
            .map(|member| (held.get(&member.id).copied().unwrap_or(0), member))
            .map(|(devices, member)| Verifier::of(member, devices))
            .collect();
        if !self.store.is_shared() && lock::is_held(&self.dir) {
            let (name, every) = (self.config.name(), duration::exact(self.interval_in_force()?));
            let (devices, sites) = (unattended.drain(..).map(|site| site.devices).sum(), Vec::new());
            let overload = self.overloaded_verifiers()?.pop().map(|overloaded| overloaded.overload);
            verifiers.push(Verifier {
                name,
                state: "running",
                devices,
                sites,
                every,
                version: None,
                since: None,
                overload,
            });
        }
        verifiers.sort_by(|one, other| one.name.cmp(&other.name));
        unattended.sort_by(|one, other| one.site.cmp(&other.site));
        Ok(ClusterStatus { verifiers, unattended })
    }
}
