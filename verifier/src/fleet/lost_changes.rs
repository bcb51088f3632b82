//! What a restore would undo: each way in which a backup trusts more than the store that it replaces.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use avow_appraisal::time::Time;

use super::data_key::sealed_data_key;
use crate::clock::Clock;
use crate::formats::fleet_file::rules_of;
use crate::model::{Action, Enrolment};
use crate::store::{AuditFilter, Setting, Transaction};

/// The names and instance IDs of revoked devices that were removed or got a successor. Only the audit log still has them.
fn revoked_and_gone(store: &Transaction<'_>, since: Option<Time>) -> Result<HashSet<String>> {
    let mut gone = HashSet::new();
    for action in [Action::DeviceRemove, Action::DeviceSucceed] {
        let filter = AuditFilter { since, action: Some(action.name().into()), ..AuditFilter::default() };
        for entry in store.audit_entries(&filter, usize::MAX)? {
            if entry.before["revoked"] == true {
                gone.extend(entry.before["instance_id"].as_str().map(String::from));
                gone.insert(entry.subject);
            }
        }
    }
    Ok(gone)
}

/// What has happened to a device or submodule that may have made it less trusted.
fn changes_to(earlier: &Enrolment, later: &Enrolment, time: Time) -> Vec<&'static str> {
    if later.revoked {
        return vec!["was revoked"];
    }
    if later.key != earlier.key {
        return vec!["got a new key"];
    }
    let mut changes = Vec::new();
    if let Some(former) = earlier.former_key.as_ref().filter(|former| time < former.until)
        && later.former_key.as_ref().is_none_or(|kept| kept.key != former.key || kept.until < former.until)
    {
        changes.push("had the grace of its old key cut short");
    }
    if later.may_get_less_than(earlier) {
        changes.push("got another model or key holder, lost a label, or was barred from secrets");
    }
    if later.psk != earlier.psk {
        changes.push("got another pre-shared key");
    }
    let is_new = |part: &Enrolment| !earlier.submodules.iter().any(|old| part.has_instance_id(&old.instance_id.0));
    if later.submodules.iter().any(is_new) {
        changes.push("got a further submodule");
    }
    let has_same_claims = (&later.instance_id, later.client_id, &later.implementation_id, later.accepted_profile())
        == (&earlier.instance_id, earlier.client_id, &earlier.implementation_id, earlier.accepted_profile());
    if !has_same_claims || (&later.own_digests, &later.watermark) != (&earlier.own_digests, &earlier.watermark) {
        changes.push("got another ID, profile, watermark or per-device digest");
    }
    changes
}

/// How the devices of `then` are trusted more than in `now`, and which it lacks.
fn lost_device_changes(now: &Transaction<'_>, then: &Transaction<'_>, since: Option<Time>) -> Result<Vec<String>> {
    let (mut lost, devices, gone) = (Vec::new(), now.devices()?, revoked_and_gone(now, since)?);
    let time = Clock::system().now();
    let parts = devices.iter().flat_map(|device| device.with_submodules());
    let by_id: HashMap<_, _> = parts.flat_map(|part| part.instance_ids().map(move |id| (&id.0, part))).collect();
    let earlier_devices = then.devices()?;
    let names: HashSet<_> = earlier_devices.iter().map(|device| &device.name).collect();
    let ids: HashSet<_> = earlier_devices.iter().map(|device| &device.instance_id.0).collect();
    let mut added = devices.iter().filter(|one| !names.contains(&one.name) && !ids.contains(&one.instance_id.0));
    if let Some(first) = added.next() {
        let others = Some(added.count()).filter(|count| *count > 0).map(|count| format!(", like {count} more"));
        lost.push(format!("device {} was enrolled{}", first.name, others.unwrap_or_default()));
    }
    for device in earlier_devices.iter().filter(|device| !device.revoked) {
        for part in device.with_submodules().into_iter().filter(|part| !part.revoked) {
            let name = if part.instance_id == device.instance_id {
                part.name.clone()
            } else {
                format!("{}/{}", device.name, part.name)
            };
            let was_revoked = gone.contains(&name) || gone.contains(&part.instance_id.to_string());
            match by_id.get(&part.instance_id.0) {
                _ if was_revoked => lost.push(format!("device {name} was revoked, and then removed or replaced")),
                None => lost.push(format!("device {name} was removed, or got a new key")),
                Some(later) => {
                    lost.extend(changes_to(part, later, time).iter().map(|change| format!("device {name} {change}")));
                }
            }
        }
    }
    Ok(lost)
}

/// What `then` allows and `now` does not, and the devices that `then` lacks. `since` is when `then` was backed up.
pub(super) fn lost_restrictions(
    now: &Transaction<'_>,
    then: &Transaction<'_>,
    since: Option<Time>,
) -> Result<Vec<String>> {
    let (mut lost, time) = (lost_device_changes(now, then, since)?, Clock::system().now());
    let (releases, earlier) = (now.releases()?, then.releases()?);
    let is_same = |one: &avow_appraisal::Release, other: &avow_appraisal::Release| {
        (&one.model, &one.name) == (&other.model, &other.name) && one.content().ok() == other.content().ok()
    };
    for release in &releases {
        let (old, name) = (
            earlier.iter().find(|old| is_same(old, release)),
            format!("release {} of model {}", release.name, release.model),
        );
        if release.revoked && old.is_none_or(|old| !old.revoked) {
            lost.push(format!("{name} was revoked"));
        } else if let Some(end) =
            release.end().filter(|end| old.is_some_and(|old| !old.revoked && old.end().is_none_or(|old| *end < old)))
        {
            lost.push(format!("{name} was deprecated until {end}"));
        }
    }
    for old in earlier.iter().filter(|old| !old.revoked && !releases.iter().any(|release| is_same(old, release))) {
        lost.push(format!("release {} of model {} was removed", old.name, old.model));
    }
    let tokens = now.access_tokens()?;
    for old in then.access_tokens()? {
        if !tokens.iter().any(|token| (&token.name, token.created) == (&old.name, old.created)) {
            lost.push(format!("the access token {} was revoked", old.name));
        }
    }
    for old in then.invites()?.iter().filter(|old| !old.revoked) {
        match now.invite_named(&old.name)? {
            Some(later) if later.revoked => lost.push(format!("the invite {} was revoked", old.name)),
            Some(later) if later.used > old.used => lost.push(format!("the invite {} was used further", old.name)),
            _ => {}
        }
    }
    let authorities = now.authorities()?;
    for old in then.authorities()?.iter().filter(|old| !authorities.contains(old)) {
        lost.push(format!("the authority {} was removed, or got CRLs or other settings", old.name));
    }
    let (secrets, earlier) = (now.secrets()?, then.secrets()?);
    for (old, device) in earlier.into_iter().filter(|(old, _)| secrets.iter().all(|(later, _)| later != old)) {
        let report = old.report(device);
        lost.push(format!("the secret {} for {} was removed or replaced", report.name, report.audience()));
    }
    let data_key = sealed_data_key(now)?;
    if data_key.is_some() && data_key != sealed_data_key(then)? {
        lost.push("the first secret or `ca init` came later, so generated secrets cannot be made again".into());
    }
    if then.ca()?.is_some() && then.ca()? != now.ca()? {
        lost.push("the certificate authority was changed or removed".into());
    }
    if now.ca()?.is_some_and(|ca| ca.rules.lifetime.is_some()) {
        lost.push("certificates that were issued since can no longer be revoked, and last their lifetime".into());
    }
    let listed: HashSet<_> = then.revoked_certificates(time)?.into_iter().map(|one| one.serial).collect();
    if now.revoked_certificates(time)?.iter().any(|one| !listed.contains(&one.serial)) {
        lost.push("certificates were revoked, which count again until they end".into());
    }
    if now.setting::<String>(Setting::ResultKey)? != then.setting(Setting::ResultKey)? {
        lost.push("the result key was replaced".into());
    }
    if rules_of(&now.policy()?)? != rules_of(&then.policy()?)? {
        lost.push("the policy was changed".into());
    }
    Ok(lost)
}
