//! Enrols devices from their factory certificates, before they call.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;
use avow_host::config::AcceptedProfile;
use avow_host::key::Key;
use serde::Serialize;

use super::authorities::{Authorities, missing, name_by_serial, name_for, renewal};
use super::device_actions::MOST_AT_ONCE;
use super::devices::may_pass_for_another;
use super::{Gateway, SubmodulePath};
use crate::formats::x509::{Certificate, ChainError};
use crate::model::{DeviceId, Enrolment, FactoryCertificate, Labels, key_digest};
use crate::store::Transaction;

impl Gateway {
    /// Enrols the device of each certificate, or none if a chain is bad. Each comes with where it was found.
    pub(crate) fn import_certificates(
        &mut self,
        found: &[(String, Vec<u8>)],
        authority: Option<&str>,
        labels: &Labels,
    ) -> Result<Imported> {
        let now = self.now();
        let ImportPlan { devices, renewals, total } =
            self.read(|view| plan_import(view, found, authority, labels, now))?;
        for (turn, devices) in devices.chunks(MOST_AT_ONCE).enumerate() {
            let enrolled = self.change(|tx| {
                let stored = tx.store.authorities()?;
                let authorities = Authorities::new(&stored)?;
                devices.iter().try_for_each(|device| {
                    authorities.require_valid(device, tx.now)?;
                    tx.enrol(device).map(drop)
                })
            });
            enrolled
                .with_context(|| format!("{} devices are enrolled, and the others are not", turn * MOST_AT_ONCE))?;
        }
        for renewals in renewals.chunks(MOST_AT_ONCE) {
            self.change(|tx| {
                let stored = tx.store.authorities()?;
                let authorities = Authorities::new(&stored)?;
                for (id, renewed) in renewals {
                    authorities.require_valid(renewed, tx.now)?;
                    tx.renew_certificate(&mut SubmodulePath::of(tx.store, *id)?, renewed)?;
                }
                Ok(())
            })?;
        }
        Ok(Imported {
            added: devices.len(),
            renewed: renewals.len(),
            unchanged: total - devices.len() - renewals.len(),
        })
    }
}

/// Counts of devices.
#[derive(Serialize)]
pub(crate) struct Imported {
    pub(crate) added: usize,
    pub(crate) renewed: usize,
    pub(crate) unchanged: usize,
}

struct ImportPlan {
    /// Those that are not enrolled yet.
    devices: Vec<Enrolment>,
    /// Those that are, and now have a certificate that lasts longer.
    renewals: Vec<(DeviceId, Enrolment)>,
    total: usize,
}

fn plan_import(
    view: &Transaction<'_>,
    found: &[(String, Vec<u8>)],
    wanted: Option<&str>,
    labels: &Labels,
    now: Time,
) -> Result<ImportPlan> {
    const MOST_PROBLEMS: usize = 10;
    let stored = view.authorities()?;
    ensure!(!stored.is_empty(), "there is no authority to check these certificates by; name one with `authority add`");
    if let Some(name) = wanted {
        ensure!(stored.iter().any(|authority| authority.name == name), missing(name));
    }
    let (mut leaves, mut others) = (Vec::new(), Vec::new());
    for (place, der) in found {
        let certificate = Certificate::parse(der).with_context(|| place.clone())?;
        if !certificate.is_authority {
            leaves.push((place, certificate));
        } else if !others.contains(der) {
            others.push(der.clone());
        }
    }
    ensure!(
        !leaves.is_empty(),
        "there are only authorities' certificates, and no device's; for those, use `authority add`"
    );
    let authorities = Authorities::new(&stored)?;
    let (mut devices, mut problems, mut keys, mut names) = (Vec::new(), Vec::new(), HashSet::new(), HashSet::new());
    let mut renewals = Vec::new();
    // Of two certificates for one key, the one that lasts longer counts.
    leaves.sort_by_key(|(_, leaf)| std::cmp::Reverse(leaf.not_after));
    let mut seen = HashSet::new();
    leaves.retain(|(_, leaf)| seen.insert(leaf.key));
    for (place, leaf) in leaves {
        let mut device = match certified_device(&authorities, &leaf, &others, wanted, now) {
            Ok(device) => device,
            Err(error) => {
                problems.push(format!("{place} ({}): {error:#}", leaf.subject()));
                continue;
            }
        };
        let digest = key_digest(&device.key);
        if !keys.insert(digest) {
            continue;
        }
        if let Some(holder) = view.key_holders(digest, None)?.first() {
            if renewal(&SubmodulePath::of(view, holder.device)?.root, &device).is_some() {
                renewals.push((holder.device, device));
            }
            continue;
        }
        if view.is_key_replaced(digest)? {
            continue;
        }
        device.labels = device.labels.changed_by(&labels.to_changes())?;
        // Some vendors give every chip the same common name.
        if let Some(certificate) = &device.certificate
            && (names.contains(&device.name) || may_pass_for_another(view, &device)?)
        {
            device.name = name_by_serial(certificate);
        }
        if !names.insert(device.name.clone()) || may_pass_for_another(view, &device)? {
            problems.push(format!("{place}: another device has the name {} or its instance ID", device.name));
        }
        devices.push(device);
    }
    let count = problems.len();
    problems.truncate(MOST_PROBLEMS);
    ensure!(count == 0, "no device was enrolled, since {count} cannot be:\n  {}", problems.join("\n  "));
    Ok(ImportPlan { devices, renewals, total: keys.len() })
}

fn certified_device(
    authorities: &Authorities<'_>,
    leaf: &Certificate<'_>,
    others: &[Vec<u8>],
    wanted: Option<&str>,
    now: Time,
) -> Result<Enrolment> {
    let mut valid = authorities.validate(leaf.der, others, now)?;
    valid.retain(|certificate| wanted.is_none_or(|name| name == certificate.authority));
    ensure!(valid.len() <= 1, "several authorities fit it; choose one with --authority");
    let certificate = valid.pop().ok_or(ChainError::Foreign)?;
    let authority = authorities.of(&certificate).ok_or(ChainError::Foreign)?;
    let key = Key::parse(leaf.key, None)?;
    let mut device = Enrolment::new(Some(name_for(&certificate)), Hex(key.instance_id()?.into()), &key);
    authority.apply(&mut device);
    device.set_profile(AcceptedProfile::AnyPsa);
    device.certificate = Some(FactoryCertificate { is_id_assumed: true, ..certificate }.into());
    authorities.require_valid(&device, now).map(|()| device)
}
