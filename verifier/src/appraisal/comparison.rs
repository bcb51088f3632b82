//! A device's components beside those of a release, for people. No verdict rests on it.

use avow_proto::psa::Component;

use super::pairing::Pairing;
use super::reported::read_signed;
use super::{Appraiser, Case, Freshness, Subject};
use crate::model::{Enrolment, Reference, is_unmeasured};
use crate::time::Time;

pub(crate) struct Comparison {
    pub(crate) model: String,
    /// None if the model has no release.
    pub(crate) release: Option<String>,
    /// Those that differ come first.
    pub(crate) lines: Vec<Line>,
    /// What the device lists, in its own order.
    pub(crate) running: Vec<Reference>,
}

pub(crate) struct Line {
    pub(crate) running: Option<Reference>,
    pub(crate) wanted: Option<Reference>,
    pub(crate) is_met: bool,
}

impl Line {
    fn new(running: Option<&Component<'_>>, wanted: Option<&Reference>, is_met: bool) -> Self {
        let running = running.filter(|component| wanted.is_none() || !is_unmeasured(component));
        Self { running: running.copied().map(Reference::from), wanted: wanted.cloned(), is_met }
    }
}

impl Appraiser {
    /// Compares with the release `matched`, or else the nearest. None unless the device has signed a list of software.
    pub(crate) fn compare(
        &self,
        device: &Enrolment,
        token: &[u8],
        matched: Option<&str>,
        now: Time,
    ) -> Option<Comparison> {
        let case = Case::new(Subject::Device(device), token, Freshness::Unchecked, now);
        let compared = read_signed(&case, device, |device, verified| {
            let (facts, _) = verified.into_parts();
            let components = facts.components.as_deref().filter(|components| !components.is_empty())?;
            let model = facts.model_of(device).into_owned();
            let releases = self.releases.get(&model).map_or(&[][..], Vec::as_slice);
            let matched = releases.iter().find(|release| Some(release.name.as_str()) == matched);
            let pairing = Pairing::nearest(matched.map_or(releases, std::slice::from_ref), components);
            let alone = || components.iter().map(|component| Line::new(Some(component), None, false)).collect();
            Some(Comparison {
                model,
                release: pairing.as_ref().map(|pairing| pairing.release.name.clone()),
                lines: pairing.as_ref().map_or_else(alone, lines),
                running: components.iter().copied().map(Reference::from).collect(),
            })
        });
        compared.ok().flatten()
    }
}

fn lines(pairing: &Pairing<'_>) -> Vec<Line> {
    let (strays, absent) = pairing.leftovers();
    (strays.into_iter().map(|(component, wanted)| Line::new(Some(component), wanted, false)))
        .chain(absent.into_iter().map(|wanted| Line::new(None, Some(wanted), false)))
        .chain(pairing.pairs().map(|(component, wanted)| Line::new(Some(component), Some(wanted), true)))
        .collect()
}
