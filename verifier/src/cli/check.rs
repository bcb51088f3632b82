//! `check`

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use avow_appraisal::policy::Policy;
use avow_appraisal::release::Approval;
use avow_host::{duration, process};
use avow_proto::Profile;
use avow_transport::DtlsEngine;
use serde_json::json;

use super::storage_key::storage_key_advice;
use super::{GlobalOptions, remark_all, show};
use crate::alerts;
use crate::config::Config;
use crate::fleet::any_caller_warning;
use crate::model::Enrolment;

const CA_NOTICE: std::time::Duration = std::time::Duration::from_secs(60 * 86_400);

/// Fails if the folder cannot be used, and lists what would keep devices from being trusted.
pub(super) fn run(options: &GlobalOptions) -> Result<()> {
    let dir = options.dir()?;
    anyhow::ensure!(
        dir.exists() || options.is_shared()?,
        "there is no folder {}; pass --dir, or start with `device add`",
        dir.display()
    );
    let mut gateway = options.open()?;
    let now = gateway.now();
    let (devices, releases) = gateway.read(|view| {
        view.check_integrity()?;
        view.standings(now)?;
        Ok((view.devices()?, view.releases()?))
    })?;
    let unadopted = gateway.unadopted_policy()?;
    let policy = match &unadopted {
        Some(text) => Policy::parse(text)?,
        None => gateway.policy_in_force()?,
    };
    let parts: Vec<_> = devices.iter().flat_map(|device| device.with_submodules()).collect();
    let usable = releases.iter().filter(|release| release.approval(now) <= Approval::Deprecated);
    let with_release: BTreeSet<_> = usable.map(|release| &release.model).collect();
    let lacks_release = |model: &&String| !with_release.contains(model) && !policy.allows_no_measurements(model);
    let measured = parts.iter().filter(|part| part.profile.0 != Profile::Aiss);
    let models: BTreeSet<_> = measured.filter_map(|part| part.model.as_ref()).collect();
    let mut advice: Vec<_> = (models.into_iter().filter(lacks_release))
        .map(|model| format!("model {model} has no approved release; add one with `release add`"))
        .collect();
    advice.extend(gateway.policy_warnings(&policy)?);
    advice.extend(gateway.shared_key_warning()?);
    advice.extend(any_caller_warning(parts.iter().copied(), &policy));
    advice.extend(shared_identities(&devices));
    advice.extend(unused_links(gateway.config(), &devices));
    advice.extend(gateway.config().warning().map(String::from));
    let published = parts.iter().filter(|part| part.key.is_known_test_key()).count();
    advice.extend((published > 0).then(|| {
        format!(
            "{} a published test key; replace it with `device rotate-key`",
            show::count(published, "device") + if published == 1 { " has" } else { " have" }
        )
    }));
    advice.extend(gateway.fault_markers().explain().map(|cause| format!("no pass counts, since {cause}")));
    advice.extend(gateway.check_policy_file()?);
    for authority in gateway.authorities()? {
        if let Some(due) = authority.next_crl.filter(|due| *due <= now) {
            let name = authority.name;
            advice
                .push(format!("a CRL of the authority {name} was to be replaced by {due}; use `authority set --crl`"));
        }
    }
    gateway.storage_key_source()?;
    gateway.data_key()?;
    let (ca, secrets) = gateway.read(|view| Ok((view.ca()?, view.secrets()?.len())))?;
    if let Some(ca) = ca.filter(|ca| ca.until <= now + CA_NOTICE) {
        advice.push(format!("the CA's certificate ends at {}; give it a new one with `ca set --cert`", ca.until));
    }
    remark_all(storage_key_advice(&mut gateway)?);
    if unadopted.is_some() {
        process::remark("policy.toml is not in force yet; `policy apply` puts it in force.");
    }
    if gateway.is_shared() {
        advice.extend(
            gateway.cluster_status()?.unattended.iter().filter(|group| group.site.is_some()).map(ToString::to_string),
        );
    }
    gateway.config().check_cluster(options.is_shared()?)?;
    crate::http::check(&gateway)?;
    let sinks = alerts::sinks(&mut gateway)?;
    let backlogs = sinks.iter().zip(alerts::undelivered(&mut gateway)?);
    let alerts: Vec<_> = backlogs.map(|(sink, behind)| json!({"to": sink.label(), "events_behind": behind})).collect();
    let report = json!({
        "ok": true,
        "dir": gateway.dir().to_string_lossy(),
        "database": options.database()?.map(|url| url.to_string()),
        "every": duration::brief(gateway.config().interval()),
        "dtls_engine": DtlsEngine::default().to_string(),
        "models_with_rules": policy.models().count(),
        "has_default_rules": policy.has_default_rules(),
        "devices": devices.len(),
        "releases": releases.len(),
        "secrets": secrets,
        "storage_key": gateway.needed_storage_key()?.map(|source| source.to_string()),
        "alerts": alerts,
        "advice": advice,
    });
    show::details(options, &report)
}

/// A caller's key is found by its identity, so only one of these can push.
fn shared_identities(devices: &[Enrolment]) -> Vec<String> {
    let (mut first_with, mut advice) = (BTreeMap::new(), BTreeMap::new());
    // A name or an instance ID goes before an identity that was given to another device.
    for device in devices.iter().filter(|device| device.psk.is_some()) {
        first_with.extend([(device.name.clone(), device), (device.instance_id.to_string(), device)]);
    }
    for device in devices.iter().filter(|device| device.address.is_none() && !device.revoked) {
        let Some(identity) = &device.psk_identity else { continue };
        let first: &Enrolment = first_with.entry(identity.clone()).or_insert(device);
        if first.psk != device.psk {
            let (one, other) = (&first.name, &device.name);
            let text = format!("{one} and {other} both push as {identity:?}; give each its own --psk-identity");
            advice.entry(identity).or_insert(text);
        }
    }
    advice.into_values().collect()
}

fn unused_links(config: &Config, devices: &[Enrolment]) -> Vec<String> {
    let is_unused = |model: &&String| devices.iter().all(|device| device.model.as_ref() != Some(model));
    let advise = |model| format!("verifier.toml has settings for the model {model:?}, and no device has that model");
    config.links.keys().filter(is_unused).map(advise).collect()
}
