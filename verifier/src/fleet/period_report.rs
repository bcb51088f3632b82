//! Sums up a period for each device.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_appraisal::time::Time;
use avow_host::binary::Hex;

use super::Gateway;
use crate::lock;
use crate::model::{
    DeviceMap, DevicePeriod, Gap, GapCause, Incident, Labels, PeriodReport, Seconds, Span, State, Text, sort_key,
};
use crate::store::{Identity, Transaction};

/// A verifier that runs has noted so within this time.
const NOTED_WITHIN: Duration = Duration::from_secs(90);

#[derive(Debug, Clone)]
pub(crate) struct ReportRequest {
    pub(crate) since: Time,
    /// With None, now.
    pub(crate) until: Option<Time>,
    pub(crate) labels: Labels,
    pub(crate) model: Option<String>,
}

/// One device, while its spans are read.
struct Tally {
    identity: Identity,
    removed: bool,
    /// From when its first span began to when its latest ended. None before the first.
    known: Option<Range<Time>>,
    /// Whether it was enrolled before the record begins.
    is_older_than_record: bool,
    /// By state.
    millis: [i64; 5],
    releases: Vec<Text>,
    incidents: Vec<Incident>,
}

/// Gives equal texts one place in memory.
#[derive(Default)]
struct Texts(HashSet<Arc<str>>);

impl Texts {
    fn get(&mut self, text: &str) -> Text {
        if let Some(known) = self.0.get(text) {
            return Text(known.clone());
        }
        let text = Arc::<str>::from(text);
        self.0.insert(text.clone());
        Text(text)
    }
}

impl Tally {
    fn new(identity: Identity, removed: bool) -> Self {
        Self {
            identity,
            removed,
            known: None,
            is_older_than_record: false,
            millis: [0; 5],
            releases: Vec::new(),
            incidents: Vec::new(),
        }
    }

    /// `period` is the part of the report's period that is on record.
    fn add(&mut self, span: Span<'_>, period: &Range<Time>, texts: &mut Texts) {
        self.is_older_than_record |= span.since < period.start;
        let start = self.known.as_ref().map_or(span.since, |known| known.end.max(span.since));
        // After the clock has been set back, a span can end before it starts.
        let end = span.ended.max(start);
        self.known = Some(self.known.as_ref().map_or(start, |known| known.start)..end);
        if start >= period.end {
            return;
        }
        self.millis[span.state as usize] += (end.min(period.end).0 - start.max(period.start).0).max(0);
        // An unreachable device has shown nothing lately.
        if let Some(release) = span.release.filter(|_| span.state != State::Unreachable)
            && self.releases.iter().all(|known| *known.0 != *release)
        {
            self.releases.push(texts.get(release));
        }
        if matches!(span.state, State::Untrusted | State::Unreachable) {
            self.add_incident(span, (end < period.end).then_some(end), texts);
        }
    }

    fn add_incident(&mut self, span: Span<'_>, until: Option<Time>, texts: &mut Texts) {
        const MOST_CAUSES: usize = 16;
        match self.incidents.last_mut().filter(|last| (last.state, last.from) == (span.state, span.since)) {
            Some(last) => {
                let mut causes: Vec<_> = last.causes.0.lines().collect();
                causes.extend(span.causes.lines().filter(|cause| !last.causes.0.lines().any(|known| known == *cause)));
                causes.truncate(MOST_CAUSES);
                *last = Incident { until, causes: texts.get(&causes.join("\n")), ..last.clone() };
            }
            None => self.incidents.push(Incident {
                state: span.state,
                from: span.since,
                until,
                causes: texts.get(span.causes),
            }),
        }
    }

    /// None if the device was not enrolled in the period.
    fn finish(self, gaps: &[Gap], period: &Range<Time>) -> Option<DevicePeriod> {
        let known = self.known.filter(|known| known.start < period.end || self.is_older_than_record)?;
        let seconds = |millis: i64| millis as f64 / 1000.0;
        let in_gaps = |cause: GapCause, within: &Range<Time>| {
            seconds(gaps.iter().filter(|gap| gap.cause == cause).map(|gap| gap.overlap(within)).sum())
        };
        let [trusted, warning, untrusted, unreachable, pending] = self.millis.map(seconds);
        let no_record = if self.is_older_than_record { in_gaps(GapCause::NoRecord, period) } else { 0.0 };
        let no_verifier = in_gaps(GapCause::NoVerifier, &known);
        let Identity { name, instance_id, model, labels, .. } = self.identity;
        let seconds = Seconds { trusted, warning, untrusted, unreachable, pending, no_record, no_verifier };
        Some(DevicePeriod {
            name,
            instance_id,
            model,
            labels,
            removed: self.removed,
            seconds,
            releases: self.releases,
            incidents: self.incidents,
        })
    }
}

impl Gateway {
    pub(crate) fn period_report(&mut self, request: ReportRequest) -> Result<PeriodReport> {
        let is_locked = lock::is_held(&self.dir);
        self.store.read(|view| {
            let now = self.clock.now();
            let period = request.since..request.until.map_or(now, |until| until.min(now));
            ensure!(
                !period.is_empty(),
                "the period from {} to {} is empty; give an earlier start",
                period.start,
                period.end
            );
            let recorded = view.spans_since()?.map_or(period.start, |start| start.max(period.start))..period.end;
            let is_running =
                if view.is_shared() { view.members()?.iter().any(|member| !member.has_lapsed) } else { is_locked };
            let gaps = gaps(view, &period, recorded.start, is_running.then_some(now))?;

            let (mut tallies, mut texts) = (tallies(view, &request)?, Texts::default());
            view.spans_after(recorded.start, now, |span| {
                if let Some(tally) = tallies.get_mut(&span.device) {
                    tally.add(span, &recorded, &mut texts);
                }
            })?;
            let mut tallies: Vec<_> = tallies.into_values().collect();
            tallies.sort_by_cached_key(|tally| (sort_key(&tally.identity.name), tally.identity.device));
            let devices = tallies.into_iter().filter_map(|tally| tally.finish(&gaps, &period)).collect();
            Ok(PeriodReport {
                since: period.start,
                until: period.end,
                labels: request.labels,
                model: request.model,
                gaps,
                devices,
            })
        })
    }
}

/// One for each device that the request covers, enrolled or removed.
fn tallies(view: &Transaction<'_>, request: &ReportRequest) -> Result<DeviceMap<Tally>> {
    let is_covered = |labels: &str, model: Option<&str>| {
        request.labels.are_in(labels) && (request.model.is_none() || request.model.as_deref() == model)
    };
    let mut tallies = DeviceMap::default();
    for identity in view.removed_after(request.since)? {
        tallies.insert(identity.device, Tally::new(identity, true));
    }
    tallies.retain(|_, tally| is_covered(tally.identity.labels.as_str(), tally.identity.model.as_deref()));
    view.walk_names("", u32::MAX, |device, row| {
        if is_covered(row.labels()?, row.model()?) {
            let (name, instance_id, model) =
                (row.name()?.into(), Hex(row.instance_id()?.into()), row.model()?.map(String::from));
            tallies.insert(
                device,
                Tally::new(Identity { device, name, instance_id, model, labels: row.labels()?.parse()? }, false),
            );
        }
        Ok(())
    })?;
    Ok(tallies)
}

/// `running_at` is now, if a verifier runs.
fn gaps(
    view: &Transaction<'_>,
    period: &Range<Time>,
    recorded_from: Time,
    running_at: Option<Time>,
) -> Result<Vec<Gap>> {
    let mut gaps = vec![Gap { from: period.start, until: recorded_from.min(period.end), cause: GapCause::NoRecord }];
    let mut covered_until = recorded_from;
    for (started_at, alive_at) in view.runs_after(recorded_from.back(NOTED_WITHIN))? {
        gaps.push(Gap { from: covered_until, until: started_at.min(period.end), cause: GapCause::NoVerifier });
        covered_until = covered_until.max(alive_at);
    }
    if running_at.is_none_or(|now| now - covered_until > NOTED_WITHIN) {
        gaps.push(Gap { from: covered_until, until: period.end, cause: GapCause::NoVerifier });
    }
    gaps.retain(|gap| gap.from < gap.until);
    Ok(gaps)
}
