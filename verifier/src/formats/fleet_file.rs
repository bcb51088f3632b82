//! The fleet file: releases and the policy as one TOML file, which `apply` reads and `release export` writes.

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_appraisal::Release;
use avow_appraisal::policy::Policy;
use avow_appraisal::release::ReferenceValue;
use avow_appraisal::time::Time;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use toml::{Spanned, Table, Value};

use crate::clock::parse_fixed_end;
use crate::model::{check_components, check_note};

pub(crate) struct FleetFile {
    /// In the file's order.
    pub(crate) releases: Vec<ReleaseEntry>,
    /// As the text of a `policy.toml`. None if the file says nothing of the policy.
    pub(crate) policy: Option<String>,
    /// The SHA-256 of its text, in hex.
    pub(crate) digest: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Approved,
    Deprecated,
    Revoked,
    Removed,
}

pub(crate) struct ReleaseEntry {
    pub(crate) line: usize,
    pub(crate) model: String,
    pub(crate) name: String,
    pub(crate) note: Option<String>,
    status: Status,
    until: Option<Time>,
    expires: Option<Time>,
    components: Option<Vec<ReferenceValue>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RawFile<R> {
    format: Option<u32>,
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    release: Vec<R>,
    policy: Option<Table>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RawRelease {
    model: String,
    name: String,
    status: Option<Status>,
    until: Option<Value>,
    expires: Option<Value>,
    note: Option<String>,
    components: Option<Vec<ReferenceValue>>,
}

impl FleetFile {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let raw: RawFile<Spanned<RawRelease>> = avow_host::config::parse(text)?;
        ensure!(
            !raw.release.is_empty() || raw.policy.is_some(),
            "it has no [[release]] and no [policy]; check that it is the right file, and whole"
        );
        let (mut releases, mut names, mut position) = (Vec::new(), HashSet::new(), (0, 1));
        for entry in raw.release {
            let start = entry.span().start;
            position = (start, position.1 + text.get(position.0..start).unwrap_or_default().matches('\n').count());
            let (line, entry) = (position.1, entry.into_inner());
            let is_first = names.insert((entry.model.clone(), entry.name.clone()));
            ensure!(is_first, "line {line}: release {} of model {} is there twice; keep one", entry.name, entry.model);
            releases.push(ReleaseEntry::check(entry, line).with_context(|| format!("line {line}"))?);
        }
        Ok(Self {
            releases,
            policy: raw.policy.map(policy_text).transpose()?,
            digest: hex::encode(Sha256::digest(text)),
        })
    }
}

fn policy_text(mut rules: Table) -> Result<String> {
    rules.entry("format").or_insert(1.into());
    let text = toml::to_string(&rules)?;
    let Err(error) = Policy::parse(&text) else { return Ok(text) };
    // The number would be that of a line in `text`, which the user has never seen.
    let message = error.to_string();
    let located = message.strip_prefix("line ").and_then(|rest| {
        let (number, problem) = rest.split_once(": ")?;
        Some(anyhow!("at `{}`: {problem}", text.lines().nth(number.parse::<usize>().ok()?.checked_sub(1)?)?))
    });
    Err(located.unwrap_or(error.into()).context("under [policy]"))
}

/// The rules of a policy, whatever their layout and comments.
pub(crate) fn rules_of(policy: &str) -> Result<Table> {
    let mut rules: Table = toml::from_str(policy)?;
    rules.remove("format");
    Ok(rules)
}

fn date(value: Option<Value>) -> Result<Option<Time>> {
    match value {
        None => Ok(None),
        Some(Value::String(text)) => parse_fixed_end(&text).map(Some),
        Some(Value::Datetime(moment)) => parse_fixed_end(&moment.to_string()).map(Some),
        Some(other) => bail!("{other} is no date; write it like 2027-01-31"),
    }
}

impl ReleaseEntry {
    fn check(raw: RawRelease, line: usize) -> Result<Self> {
        let RawRelease { model, name, status, until, expires, note, components } = raw;
        let (until, expires) = (date(until).context("until")?, date(expires).context("expires")?);
        let status = status.unwrap_or(if until.is_some() { Status::Deprecated } else { Status::Approved });
        ensure!(status != Status::Deprecated || until.is_some(), "a deprecated release needs `until`, its last day");
        ensure!(status != Status::Approved || until.is_none(), "a release with `until` has the status \"deprecated\"");
        check_note(note.as_deref())?;
        if let Some(components) = &components {
            check_components(components)?;
            Release { components: components.clone(), ..Release::new(&model, &name) }.check()?;
        }
        Ok(Self { line, model, name, note, status, until, expires, components })
    }

    /// What the `stored` release of this name is to become. None if there is to be none.
    pub(crate) fn wanted(&self, stored: Option<&Release>) -> Result<Option<Release>> {
        if self.status == Status::Removed {
            return Ok(None);
        }
        let (model, name) = (&self.model, &self.name);
        let listed = self.components.clone().map(|components| Release { components, ..Release::new(model, name) });
        if let Some((listed, stored)) = listed.as_ref().zip(stored) {
            ensure!(
                listed.content()? == stored.content()?,
                "model {model} has a release {name} with other components; choose another name, or copy them from `release export`"
            );
        }
        let release = stored.cloned().or(listed);
        let release =
            release.with_context(|| format!("model {model} has no release {name} yet; give its components"))?;
        let revoked = self.status == Status::Revoked;
        let deprecated_until = self.until.or(release.deprecated_until.filter(|_| revoked));
        Ok(Some(Release { revoked, deprecated_until, expires: self.expires.or(release.expires), ..release }))
    }
}

/// A file that leaves these releases and this policy as they are.
pub(crate) fn write(releases: &[Release], policy: &str) -> Result<String> {
    let moment = |time: Option<Time>| time.map(Value::try_from).transpose();
    let mut entries = Vec::new();
    for release in releases {
        let deprecated = release.deprecated_until.map(|_| Status::Deprecated);
        entries.push(RawRelease {
            model: release.model.clone(),
            name: release.name.clone(),
            status: if release.revoked { Some(Status::Revoked) } else { deprecated },
            until: moment(release.deprecated_until)?,
            expires: moment(release.expires)?,
            note: None,
            components: Some(release.components.clone()),
        });
    }
    let policy = Some(rules_of(policy)?).filter(|rules| !rules.is_empty());
    Ok(toml::to_string(&RawFile { format: Some(1), release: entries, policy })?)
}
