//! `check`

use std::collections::BTreeSet;

use anyhow::Result;
use avow_host::duration;
use avow_proto::Profile;
use serde_json::json;

use super::{Context, show};
use crate::alerts;
use crate::model::Approval;
use crate::policy::Policy;
use crate::time::Time;

/// Fails if the folder cannot be used, and lists what would keep devices from being trusted.
pub(super) fn run(context: &Context) -> Result<()> {
    let dir = context.dir()?;
    anyhow::ensure!(
        dir.exists() || context.is_shared()?,
        "there is no folder {}; pass --dir, or start with `device add`",
        dir.display()
    );
    let mut gateway = context.open()?;
    let (devices, releases) = gateway.store.read(|view| {
        view.check_integrity()?;
        view.standings(Time::now())?;
        Ok((view.devices()?, view.releases()?))
    })?;
    let policy = Policy::parse(&gateway.store.read(|view| view.policy())?)?;
    let parts: Vec<_> = devices.iter().flat_map(|device| device.with_submodules()).collect();
    let usable = releases.iter().filter(|release| release.approval(Time::now()) <= Approval::Deprecated);
    let with_release: BTreeSet<_> = usable.map(|release| &release.model).collect();
    let lacks_release = |model: &&String| {
        !with_release.contains(model) && !policy.for_model(Some(model)).iter().any(|rules| rules.allow_no_measurements)
    };
    let measured = parts.iter().filter(|part| part.profile.0 != Profile::Aiss);
    let models: BTreeSet<_> = measured.filter_map(|part| part.model.as_ref()).collect();
    let mut advice: Vec<_> = (models.into_iter().filter(lacks_release))
        .map(|model| format!("model {model} has no approved release; add one with `release add`"))
        .collect();
    let used: BTreeSet<_> = parts.iter().filter_map(|part| policy.section_for(part.model.as_ref()?)).collect();
    let is_unused = |model: &&String| !used.contains(model);
    advice.extend(
        policy
            .models()
            .filter(is_unused)
            .map(|model| format!("the policy has rules for model {model}, and no device is of it")),
    );
    let published = parts.iter().filter(|part| part.key.is_published()).count();
    advice.extend((published > 0).then(|| {
        format!(
            "{} a published test key; replace it with `device rotate-key`",
            show::count(published, "device") + if published == 1 { " has" } else { " have" }
        )
    }));
    advice.extend(gateway.setbacks.explain().map(|trouble| format!("no pass counts, since {trouble}")));
    advice.extend(gateway.check_policy_file()?);
    if gateway.store.is_shared() {
        advice
            .extend(gateway.roster()?.unattended.iter().filter(|group| group.site.is_some()).map(ToString::to_string));
    }
    gateway.config.check_cluster(context.is_shared()?)?;
    crate::http::check(&gateway)?;
    let sinks = alerts::sinks(&mut gateway)?;
    let backlogs = sinks.iter().zip(alerts::undelivered(&mut gateway)?);
    let alerts: Vec<_> = backlogs.map(|(sink, behind)| json!({"to": sink.label(), "events_behind": behind})).collect();
    let report = json!({
        "ok": true,
        "dir": gateway.dir.to_string_lossy(),
        "database": context.database()?.map(|url| url.to_string()),
        "every": duration::brief(gateway.config.interval()),
        "models_with_rules": policy.models().count(),
        "has_default_rules": !policy.for_model(None).is_empty(),
        "devices": devices.len(),
        "releases": releases.len(),
        "alerts": alerts,
        "advice": advice,
    });
    show::details(context, &report)
}
