//! `[[group]]`: devices that are alike.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use avow_host::config::{ByName, Named, choose};
use avow_proto::Profile;
use serde::Deserialize;
use toml::Spanned;

use super::link::{Link, Preset, RawLink};
use super::values::{Period, Span, Version, Within, choice};
use super::{MAX_DEVICES, Source};
use crate::firmware::{MODEL, UNGRANTED_MODEL};

choice!(Mode "mode" { Pull "pull", Push "push", });
choice!(AttesterVersion "attester" { Present "present", First "0.1.0", });

pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) count: u32,
    pub(crate) link: Link,
    /// Its devices take these in turn.
    pub(crate) profiles: Vec<Profile>,
    pub(crate) pushes: bool,
    pub(crate) dtls: bool,
    /// Whether its devices enrol themselves, by an invite with a use for each.
    pub(crate) joins: bool,
    /// Whether its devices ask for a secret and a certificate in turn, in place of each push.
    pub(crate) asks: bool,
    /// Whether its model is the one that has those grants.
    pub(crate) is_granted: bool,
    /// Whether its devices sign a bound challenge for a caller, as those of release 0.1.0 do.
    pub(crate) signs_any_challenge: bool,
    /// Whether their enrolment says that they do not.
    pub(crate) is_enrolled_as_refusing: bool,
    /// The time between its attestations.
    pub(crate) interval: Duration,
    pub(crate) sign_time: Duration,
    pub(crate) sleep: Option<Sleep>,
    pub(crate) reboot_every: Option<Duration>,
    pub(crate) boot_time: Duration,
    pub(crate) block_size: usize,
    pub(crate) release: Version,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Sleep {
    pub(crate) awake: Period,
    pub(crate) asleep: Period,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawGroup {
    pub(super) name: Spanned<String>,
    pub(super) count: Spanned<Within<1, MAX_DEVICES>>,
    link: Option<Spanned<String>>,
    #[serde(default)]
    profiles: Vec<ByName<Profile>>,
    mode: Option<ByName<Mode>>,
    #[serde(default)]
    dtls: bool,
    join: Option<Spanned<bool>>,
    credentials: Option<Spanned<bool>>,
    granted: Option<bool>,
    attester: Option<Spanned<ByName<AttesterVersion>>>,
    refuses_bound_challenges: Option<bool>,
    every: Option<Period>,
    push_every: Option<Spanned<Period>>,
    #[serde(default)]
    sign_time: Span,
    sleep: Option<Sleep>,
    reboot_every: Option<Period>,
    boot_time: Option<Span>,
    block_size: Option<Spanned<Within<16, 1024>>>,
    release: Option<Version>,
}

impl Group {
    pub(crate) fn model(&self) -> &'static str {
        if self.is_granted { MODEL } else { UNGRANTED_MODEL }
    }
}

impl RawGroup {
    pub(super) fn check(&self, source: Source, links: &BTreeMap<String, RawLink>, every: Duration) -> Result<Group> {
        let name = self.name.get_ref();
        let is_plain = name.chars().all(|c| c.is_alphanumeric() || is_combining_accent(c) || "-_".contains(c));
        if !is_plain
            || !(1..=32).contains(&name.chars().count())
            || name.len() > 96
            || !name.starts_with(char::is_alphanumeric)
        {
            return Err(source.error_at(&self.name, "a group's name has 1 to 32 letters, digits, - and _"));
        }
        let pushes = self.mode == Some(ByName(Mode::Push));
        if let Some(push_every) = self.push_every.as_ref().filter(|_| !pushes) {
            return Err(source.error_at(push_every, "push_every needs mode = \"push\"; use every"));
        }
        if let Some(push_every) = self.push_every.as_ref().filter(|_| self.every.is_some()) {
            return Err(source.error_at(push_every, "every and push_every mean the same here; give only one"));
        }
        let joins = self.join.as_ref().filter(|join| *join.get_ref());
        if let Some(join) = joins.filter(|_| !pushes || !name.is_ascii()) {
            return Err(source.error_at(join, "a group that joins needs mode = \"push\", and a name in ASCII"));
        }
        let asks = self.credentials.as_ref().filter(|asks| *asks.get_ref());
        if let Some(asks) = asks.filter(|_| !pushes || !name.is_ascii()) {
            return Err(source.error_at(asks, "a group with credentials needs mode = \"push\", and a name in ASCII"));
        }
        let old_attester = self.attester.as_ref().filter(|version| version.get_ref().0 == AttesterVersion::First);
        if let Some(version) = old_attester.filter(|_| joins.is_some()) {
            return Err(source.error_at(version, "an attester of release 0.1.0 cannot join"));
        }
        if let Some(size) = self.block_size.as_ref().filter(|size| !size.get_ref().0.is_power_of_two()) {
            return Err(source.error_at(size, "block_size is 16, 32, 64, 128, 256, 512 or 1024"));
        }
        let profiles = self.profiles.iter().map(|profile| profile.0);
        Ok(Group {
            name: name.clone(),
            count: self.count.get_ref().0,
            link: self.link.as_ref().map_or(Ok(Preset::Ethernet.link()), |name| find_link(source, links, name))?,
            profiles: profiles.chain(self.profiles.is_empty().then_some(Profile::Psa)).collect(),
            pushes,
            dtls: self.dtls,
            joins: joins.is_some(),
            asks: asks.is_some(),
            is_granted: self.granted.unwrap_or(true),
            signs_any_challenge: old_attester.is_some(),
            is_enrolled_as_refusing: joins.is_some() || self.refuses_bound_challenges.unwrap_or(old_attester.is_none()),
            interval: self
                .push_every
                .as_ref()
                .map(Spanned::get_ref)
                .or(self.every.as_ref())
                .map_or(every, |period| period.0),
            sign_time: self.sign_time.0,
            sleep: self.sleep,
            reboot_every: self.reboot_every.map(|period| period.0),
            boot_time: self.boot_time.map_or(Duration::from_secs(5), |span| span.0),
            block_size: self.block_size.as_ref().map_or(1024, |size| size.get_ref().0 as usize),
            release: self.release.unwrap_or(Version::FIRST),
        })
    }
}

/// macOS writes an accented letter as the letter and one of these.
fn is_combining_accent(c: char) -> bool {
    ('\u{300}'..='\u{36f}').contains(&c)
}

fn find_link(source: Source, links: &BTreeMap<String, RawLink>, name: &Spanned<String>) -> Result<Link> {
    let found = links.get(name.get_ref()).map(RawLink::link);
    found.or(choose(name.get_ref()).ok().map(Preset::link)).ok_or_else(|| {
        let known = links.keys().map(String::as_str).chain(Preset::CHOICES.iter().map(|preset| preset.label()));
        let known = known.collect::<Vec<_>>().join(", ");
        source.error_at(name, format!("unknown link {:?}; choose one of {known}", name.get_ref()))
    })
}
