//! `status` and `check`.

use std::collections::BTreeSet;

use anyhow::Result;
use avow_host::config::Named;
use avow_host::{duration, output};
use avow_proto::Profile;
use serde_json::json;

use super::Context;
use super::show::{self, cell, count};
use crate::model::{Standing, State};
use crate::policy::Policy;
use crate::time::Time;

#[derive(clap::Args)]
pub(super) struct Status {
    /// One device, by name or instance ID; the exit code then follows its state
    device: Option<String>,
}

impl Status {
    pub(super) fn run(self, context: &Context) -> Result<u8> {
        let mut gateway = context.open()?;
        let Some(device) = self.device else {
            let standings = gateway.standings()?;
            if context.json { output::json(&standings) } else { output::write(fleet(&standings).as_bytes()) }?;
            return Ok(0);
        };
        let standing = gateway.standing(&device)?;
        if context.json { output::json(&[&standing]) } else { output::write(single(&standing).as_bytes()) }?;
        Ok(match standing.state {
            State::Trusted | State::Warning => 0,
            State::Untrusted => 1,
            State::Unreachable | State::Pending => 3,
        })
    }
}

fn age(standing: &Standing) -> String {
    let whole_seconds = |seen: Time| std::time::Duration::from_secs((Time::now() - seen).as_secs());
    match standing.last_seen.map(whole_seconds) {
        None => "never".into(),
        Some(age) if age.is_zero() => "just now".into(),
        Some(age) => format!("{} ago", duration::brief(age)),
    }
}

fn single(standing: &Standing) -> String {
    let headline = show::headline(Some(&standing.name), standing.state.name(), standing.release());
    format!("{headline}{}  since {}; last seen {}\n", show::reasons(&standing.reasons), standing.since, age(standing))
}

fn fleet(standings: &[Standing]) -> String {
    let shares: Vec<_> = (State::CHOICES.iter())
        .map(|state| (standings.iter().filter(|standing| standing.state == *state).count(), state))
        .filter(|(number, _)| *number > 0)
        .map(|(number, state)| format!("{number} {state}"))
        .collect();
    if standings.is_empty() {
        return "No devices. Enrol one with `avow-verifier device add`.\n".into();
    }
    let row = |standing: &Standing| {
        let mut codes: Vec<_> = standing.reasons.iter().map(|reason| reason.code().name()).collect();
        codes.dedup();
        let (model, release) = (cell(standing.model.as_ref()), cell(standing.release()));
        [standing.name.clone(), standing.state.to_string(), model, release, age(standing), codes.join(", ")]
    };
    let table = output::table(["DEVICE", "STATE", "MODEL", "RELEASE", "SEEN", "REASONS"], standings.iter().map(row));
    let mut text = format!("{}: {}\n\n{table}", count(standings.len(), "device"), shares.join(", "));
    for standing in standings.iter().filter(|standing| !standing.reasons.is_empty()) {
        text += &format!("\n{}\n{}", standing.name, show::reasons(&standing.reasons));
    }
    text
}

/// Fails if the folder cannot be used, and lists what would keep devices from being trusted.
pub(super) fn check(context: &Context) -> Result<()> {
    let dir = context.dir()?;
    anyhow::ensure!(dir.exists(), "there is no folder {}; pass --dir, or start with `device add`", dir.display());
    let mut gateway = context.open()?;
    let (devices, releases) = gateway.store.read(|view| {
        view.check_integrity()?;
        view.standings(Time::now())?;
        Ok((view.devices()?, view.releases()?))
    })?;
    let policy = Policy::parse(&gateway.store.read(|view| view.policy())?)?;
    let parts: Vec<_> = devices.iter().flat_map(|device| device.with_submodules()).collect();
    let lacks_release = |model: &&String| {
        !releases.iter().any(|release| release.model == **model && !release.revoked)
            && !policy.for_model(Some(model)).iter().any(|rules| rules.allow_no_measurements)
    };
    let measured = parts.iter().filter(|part| part.profile.0 != Profile::Aiss);
    let models: BTreeSet<_> = measured.filter_map(|part| part.model.as_ref()).collect();
    let mut advice: Vec<_> = (models.into_iter().filter(lacks_release))
        .map(|model| format!("model {model} has no approved release; add one with `release add`"))
        .collect();
    let is_unused = |model: &&String| parts.iter().all(|part| part.model.as_ref() != Some(model));
    advice.extend(
        policy
            .models()
            .filter(is_unused)
            .map(|model| format!("the policy has rules for model {model}, and no device is of it")),
    );
    let report = json!({
        "ok": true,
        "dir": gateway.dir.to_string_lossy(),
        "every": duration::brief(gateway.config.interval()),
        "models_with_rules": policy.models().count(),
        "has_default_rules": !policy.for_model(None).is_empty(),
        "devices": devices.len(),
        "releases": releases.len(),
        "advice": advice,
    });
    show::details(context, &report)
}
