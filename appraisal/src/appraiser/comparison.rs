//! A device's components beside those of a release, for people. No verdict rests on it.

use avow_proto::psa::Component;

use super::Appraiser;
use super::matching::Matching;
use super::reported::read_signed;
use super::software::own_digest;
use crate::attester::Attester;
use crate::freshness::Freshness;
use crate::input::{AppraisalInput, ExpectedAttester};
use crate::release::{ReferenceValue, is_unmeasured};
use crate::rollback::RollbackState;
use crate::time::Time;

pub struct Comparison {
    pub model: String,
    /// None if the model has no release.
    pub release: Option<String>,
    /// Those that differ come first.
    pub lines: Vec<Line>,
    /// What the device lists, in its own order.
    pub running: Vec<ReferenceValue>,
}

pub struct Line {
    pub running: Option<ReferenceValue>,
    /// A per-device component has the device's own digest here, if one is recorded.
    pub wanted: Option<ReferenceValue>,
    pub is_met: bool,
}

impl Line {
    fn new(running: Option<&Component<'_>>, wanted: Option<&ReferenceValue>, is_met: bool) -> Self {
        let running = running.filter(|component| wanted.is_none() || !is_unmeasured(component));
        Self { running: running.copied().map(ReferenceValue::from), wanted: wanted.cloned(), is_met }
    }
}

impl Appraiser {
    /// Compares with the release `matched`, or else the nearest. None unless the device has signed a list of software.
    #[doc(hidden)]
    pub fn compare(
        &self,
        device: &Attester<'_>,
        token: &[u8],
        matched: Option<&str>,
        rollback: &RollbackState,
        now: Time,
    ) -> Option<Comparison> {
        let input = AppraisalInput::new(ExpectedAttester::Device(device), token, Freshness::Unchecked, now);
        let compared = read_signed(&input, device, |device, claims| {
            let components = claims.components.as_deref().filter(|components| !components.is_empty())?;
            let model = claims.model_of(device).into_owned();
            let releases = self.releases.get(&model).map_or(&[][..], super::ModelReleases::all);
            let matched = releases.iter().find(|release| Some(release.name.as_str()) == matched);
            let newest = rollback.newest_release(device.instance_id());
            let matching = Matching::nearest(matched.map_or(releases, std::slice::from_ref), components, newest);
            let alone = || components.iter().map(|component| Line::new(Some(component), None, false)).collect();
            Some(Comparison {
                model,
                release: matching.as_ref().map(|matching| matching.release.name.clone()),
                lines: matching.as_ref().map_or_else(alone, |matching| lines(matching, device)),
                running: components.iter().copied().map(ReferenceValue::from).collect(),
            })
        });
        compared.ok().flatten()
    }
}

fn lines(matching: &Matching<'_>, device: &Attester<'_>) -> Vec<Line> {
    let (unmatched, absent) = matching.unmatched();
    let mut lines: Vec<_> =
        unmatched.into_iter().map(|(component, wanted)| Line::new(Some(component), wanted, false)).collect();
    lines.extend(absent.into_iter().map(|wanted| Line::new(None, Some(wanted), false)));
    for (component, wanted) in matching.pairs() {
        let mut wanted = wanted.clone();
        if wanted.per_device {
            wanted.digest = own_digest(device.own_digests, component).cloned();
        }
        let is_met = !wanted.per_device || wanted.digest.as_ref().is_some_and(|own| own.0 == component.digest());
        lines.push(Line::new(Some(component), Some(&wanted), is_met));
    }
    lines.sort_by_key(|line| line.is_met);
    lines
}
