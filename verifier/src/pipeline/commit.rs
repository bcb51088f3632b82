//! Puts observations into the store, ends the passes that run out, and answers those who wait.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_appraisal::{Status, Verdict};

use super::admit::unknown_device;
use super::expiry_queue::ExpiryQueue;
use super::{Accepted, NotAccepted, PendingWrite, Reply};
use crate::fleet::{FaultMarker, Gateway, StateTransaction};
use crate::lock;
use crate::metrics::Metrics;
use crate::model::{DeviceId, Enrolment, Event, State};
use crate::state::{
    AppraisalSummary, BatchPlacement, CLOCK_SLACK, DeviceState, Observation, ObservationResult, Origin, OtherVerifiers,
    RecordEffect, RoundOutcome, Validity, WriteBatch, pass_lifetime,
};

/// However long the passes are, renewals wait no longer.
const LONGEST_RENEWAL_DELAY: Duration = Duration::from_secs(30);
/// A renewal is written this long before the stored pass would end, so that a slow turn is still in time.
const RENEWAL_MARGIN: Duration = Duration::from_millis(500);
/// Under overload every renewal is pressing, and a write for each few would take much of the processor.
const RENEWAL_SPACING_UNDER_OVERLOAD: Duration = Duration::from_millis(100);
/// On a database, renewals are written as soon as this many wait, since each write holds up all other verifiers.
const MOST_SHARED_RENEWALS: usize = 16_384;
/// Other observations are written as soon as this many devices have some.
const MOST_QUEUED_DEVICES: usize = 4096;

/// So many changes in a tick have a write of their own. Any more are written together, which spares the disk.
const PROMPT_WRITES_IN_A_TICK: u32 = 2;
/// After a write that has taken this fraction of an interval, renewals do not wait for the disk for some intervals.
const SLOW_WRITE: u32 = 4;
const SLOW_DISK_INTERVALS: u32 = 20;

/// Proof that a verdict is in the store. For a renewal, it is the verdict on the stored evidence, which says the same.
pub(super) struct Committed(AppraisalSummary);

impl Committed {
    pub(super) fn into_summary(self) -> AppraisalSummary {
        self.0
    }
}

/// A caller that awaits its result.
struct Waiter {
    id: DeviceId,
    device: Arc<Enrolment>,
    token: bytes::Bytes,
    nonce: Vec<u8>,
    reply: Reply,
}

/// What one transaction has done.
struct TransactionReport {
    transitions: Vec<Event>,
    /// For each queue, unless its device is gone: what each observation did, and the state after them.
    applied: HashMap<DeviceId, (Vec<ObservationResult>, DeviceState)>,
    /// The devices whose stored state has changed in any other way.
    outdated: HashSet<DeviceId>,
    /// The passes that are to be watched for their end.
    ending: Vec<(DeviceId, Validity)>,
    /// How many passes it has ended, and those that have run out too but are left to a later one.
    ended: usize,
    postponed: Vec<(Time, DeviceId)>,
}

pub(crate) struct Committer {
    batch: WriteBatch<Option<Waiter>>,
    expiry: ExpiryQueue,
    interval: Duration,
    /// This verifier's ID among those on a database.
    member_id: Option<String>,
    /// Since when devices have been able to push, if they are.
    serving_since: Option<Time>,
    /// Whether a caller awaits a queued observation.
    has_waiter: bool,
    /// Whether a queued observation should not wait for the next tick.
    has_news: bool,
    writes_since_tick: u32,
    slow_disk_until: Time,
    /// When all renewals were last written. None if they are to be written at the next tick.
    renewed_at: Option<Time>,
    answers: Vec<(Waiter, Committed)>,
}

impl Committer {
    pub(crate) fn new(gateway: &Gateway, is_serving: bool, member_id: Option<String>) -> Self {
        Self {
            batch: WriteBatch::default(),
            expiry: ExpiryQueue::default(),
            interval: gateway.config().interval(),
            member_id,
            serving_since: is_serving.then_some(gateway.now()),
            has_waiter: false,
            has_news: false,
            writes_since_tick: 0,
            slow_disk_until: Time::default(),
            renewed_at: Some(gateway.now()),
            answers: Vec::new(),
        }
    }

    pub(crate) fn reserve(&mut self, devices: usize) {
        self.batch.reserve(devices);
    }

    /// Adds observations to the batch. While the store `is_failing`, it is not asked, since each try could take seconds.
    pub(crate) fn take(&mut self, gateway: &mut Gateway, observed: Vec<PendingWrite>, is_failing: bool) {
        let observed = spend_shared_nonces(gateway, observed, is_failing);
        if !observed.is_empty() && gateway.metrics().overload().is_some() {
            self.expiry.count_overloaded_rounds(observed.len(), gateway.now(), self.interval);
        }
        let needs_state =
            |one: &&PendingWrite| one.reply.is_some() || self.batch.needs_stored_state(one.id, &one.observation);
        let ids: Vec<_> = observed.iter().filter(needs_state).map(|one| one.id).collect();
        let mut states = HashMap::new();
        if !ids.is_empty() && !is_failing {
            // An observation whose device has no state here is queued, so the next write reports a failure.
            let _queued_instead =
                gateway.read(|view| view.device_states_among(&ids, |id, state| _ = states.insert(id, state)));
        }
        for one in observed {
            let stored = states.get(&one.id);
            self.take_one(gateway, one, stored);
        }
    }

    fn take_one(&mut self, gateway: &Gateway, observed: PendingWrite, stored: Option<&DeviceState>) {
        let PendingWrite { id, device, observation, reply, .. } = observed;
        let (status, is_shared) = (observation.provisional_status(), self.member_id.is_some());
        if let Some(validity) = observation.validity().filter(|_| status.is_pass()) {
            self.expiry.note(validity.expires_at, id);
        }
        let waiter = reply.zip(observation.token()).map(|(reply, token)| Waiter {
            id,
            device,
            token: token.token().clone(),
            nonce: token.nonce().into(),
            reply,
        });
        let has_waiter = waiter.is_some();
        if has_waiter && stored.is_none() {
            // No result may rest on the cache alone.
            self.batch.invalidate(id);
        }
        match self.batch.add(id, observation, stored, waiter) {
            BatchPlacement::Repeated => {}
            BatchPlacement::Renewal(None, _) => gateway.metrics().count_round(State::Trusted, &[]),
            BatchPlacement::Renewal(Some(summary), waiter) => {
                gateway.metrics().count_round(summary.state, &summary.reasons);
                // Another verifier may get this device's next evidence, and must know of this.
                if is_shared && (has_waiter || summary.state == State::Warning) {
                    self.renewed_at = None;
                }
                if let Some(waiter) = waiter {
                    self.answers.push((waiter, Committed(summary)));
                }
            }
            BatchPlacement::Queued => {
                let is_bad_news = matches!(status, Status::Warning | Status::Untrusted);
                let is_known =
                    status == Status::Untrusted && stored.is_some_and(|stored| stored.state == State::Untrusted);
                // All verifiers wait for each write to a database, so there only bad news has a write of its own.
                self.has_news |= !is_known && (is_bad_news || !is_shared);
                self.has_waiter |= has_waiter;
            }
        }
    }

    /// Whether it holds observations other than renewals.
    pub(crate) fn has_queued(&self) -> bool {
        !self.batch.queues().is_empty()
    }

    /// Whether passes have run out that are not written down yet.
    pub(crate) fn has_postponed(&self) -> bool {
        self.expiry.oldest_postponed().is_some()
    }

    /// Whether to [`Self::commit`] before the next tick.
    pub(crate) fn is_urgent(&self, now: Time) -> bool {
        let is_due = if self.member_id.is_some() { self.is_renewal_pressing(now) } else { self.are_renewals_due(now) };
        let is_too_soon = self.expiry.is_overloaded(now)
            && self.renewed_at.is_some_and(|last| (last..last + RENEWAL_SPACING_UNDER_OVERLOAD).contains(&now));
        self.has_waiter
            || (self.has_news && self.writes_since_tick < PROMPT_WRITES_IN_A_TICK)
            || (is_due && !is_too_soon && self.batch.renewal_count() > 0)
            || self.batch.queues().len() >= MOST_QUEUED_DEVICES
    }

    /// Has the next commit write every renewal.
    pub(crate) fn flush_renewals(&mut self) {
        self.renewed_at = None;
    }

    /// Call it when something else may have changed a device's state.
    pub(crate) fn forget(&mut self, id: DeviceId, now: Time) {
        self.batch.forget(id);
        // It may have got a pass that ends soon, or a shorter one. Looking at it now finds out.
        self.expiry.note(now, id);
    }

    /// Call it when a change to the releases or the policy may have changed any state.
    pub(crate) fn invalidate_all(&mut self) {
        self.batch.invalidate_all();
        self.expiry.invalidate();
    }

    /// Frees what is remembered of devices that another verifier has taken over.
    pub(crate) fn forget_where(&mut self, is_outdated: impl Fn(DeviceId) -> bool) {
        self.batch.forget_where(is_outdated);
    }

    /// Whether a stored pass is about to end, though its renewal is here.
    fn is_renewal_pressing(&self, now: Time) -> bool {
        // Another verifier ends a pass by its own clock.
        let margin = if self.member_id.is_some() { RENEWAL_MARGIN + 2 * CLOCK_SLACK } else { RENEWAL_MARGIN };
        self.batch.renewals_needed_by().is_some_and(|end| end <= now + margin)
    }

    fn are_renewals_due(&self, now: Time) -> bool {
        let has_waited = self.renewed_at.is_none_or(|last| !(last..last + LONGEST_RENEWAL_DELAY).contains(&now));
        has_waited
            || self.batch.renewals_due_at().is_some_and(|due| due <= now)
            || self.is_renewal_pressing(now)
            || (self.member_id.is_some() && self.batch.renewal_count() >= MOST_SHARED_RENEWALS)
    }

    /// Writes what is due, and returns the changes of state. At a tick, it also looks for releases and keys that have
    /// reached their end. After an error, the next call tries again.
    pub(crate) fn commit(&mut self, gateway: &mut Gateway, is_tick: bool) -> Result<Vec<Event>> {
        let now = gateway.now();
        self.writes_since_tick = if is_tick { 0 } else { self.writes_since_tick + 1 };
        if now < self.slow_disk_until && self.batch.renewal_count() > 0 && self.are_renewals_due(now) {
            self.renew_without_syncing(gateway)?;
        }
        let has_dates_due = is_tick && !gateway.read(|view| view.due_for_review(now))?.is_empty();
        let allowance = self.expiry.allowance(now);
        let (must_search, expired) = (self.expiry.is_outdated(now), self.expiry.due(now, allowance));
        let must_renew = self.batch.renewal_count() > 0 && (must_search || has_dates_due || self.are_renewals_due(now));
        if self.batch.queues().is_empty() && expired.is_empty() && !must_renew && !must_search && !has_dates_due {
            return Ok(Vec::new());
        }

        let mut written = gateway.update_states(|tx| {
            let mut outdated = tx.renew(self.batch.renewals(must_renew))?;
            let applied = self.apply_queues(tx)?;
            let mut ending = if must_search {
                self.give_up_on_silent(tx)?;
                tx.store().passes_ending_by(tx.now(), tx.now() + self.interval)?
            } else {
                tx.store().passes_among(&expired)?
            };
            // The wait for the store may have been long, and a renewal that is still here may be due by now.
            let has_ended = |(id, validity): &mut (DeviceId, Validity)| {
                !validity.is_current(tx.now()) && (must_renew || !self.batch.has_renewal(*id))
            };
            let mut run_out: Vec<_> =
                ending.extract_if(.., has_ended).map(|(id, pass)| (pass.expires_at, id)).collect();
            run_out.sort_unstable();
            let postponed = run_out.split_off(allowance.min(run_out.len()));
            let mut changed: Vec<_> = run_out.iter().map(|(_, id)| *id).collect();
            if has_dates_due {
                changed.extend(tx.store().due_for_review(tx.now())?);
            }
            tx.advance_all(&changed)?;
            outdated.extend(changed);
            Ok(TransactionReport {
                transitions: tx.take_transitions(),
                applied,
                outdated,
                ending,
                ended: run_out.len(),
                postponed,
            })
        })?;

        if must_search {
            self.expiry.begin(now, self.interval);
        } else if !expired.is_empty() {
            self.expiry.forget_due(now, allowance);
        }
        self.expiry.postpone(now, written.ended, written.postponed);
        gateway.metrics().note_expiry_lag(self.expiry.oldest_postponed().map_or(Duration::ZERO, |end| now - end));
        for (id, validity) in &written.ending {
            self.expiry.note(validity.expires_at, *id);
        }
        if must_renew {
            self.renewed_at = Some(now);
        }
        if gateway.now() - now > self.interval / SLOW_WRITE && self.member_id.is_none() {
            self.slow_disk_until = now + self.interval * SLOW_DISK_INTERVALS;
        }
        self.has_waiter = false;
        self.has_news = false;
        gateway.metrics().count_write(written.applied.len() + written.outdated.len());
        for (id, queue) in self.batch.take_written(must_renew) {
            self.conclude(gateway.metrics(), id, queue, written.applied.remove(&id));
        }
        for id in written.outdated {
            self.batch.forget(id);
        }
        Ok(written.transitions)
    }

    /// Readers see a write only once the disk has it, so passes would end meanwhile. A power cut that takes these
    /// renewals back only ends passes sooner.
    fn renew_without_syncing(&mut self, gateway: &mut Gateway) -> Result<()> {
        let clock = gateway.clock().clone();
        for id in gateway.write_without_syncing(|store| store.renew(self.batch.renewals(true), clock.now()))? {
            self.batch.forget(id);
        }
        self.batch.clear_renewals();
        self.renewed_at = Some(clock.now());
        Ok(())
    }

    fn apply_queues(
        &self,
        tx: &mut StateTransaction<'_>,
    ) -> Result<HashMap<DeviceId, (Vec<ObservationResult>, DeviceState)>> {
        let (store, queues) = (tx.store(), self.batch.queues());
        let ids: Vec<_> = queues.keys().copied().collect();
        // Leases change only in a writer's turn, so they cannot change before this is committed.
        let leases = self.member_id.as_ref().map(|own| store.held_since(own, &ids)).transpose()?;
        let mut applied = HashMap::with_capacity(ids.len());
        store.with_each(&ids, |id| {
            let others = leases.as_ref().map_or(OtherVerifiers::None, |leases| OtherVerifiers::OnDatabase {
                leased_at: leases.get(&id).copied(),
            });
            let outcome = tx.update(id, |device, now| {
                let mut steps = Vec::with_capacity(queues[&id].len());
                for (observation, _) in &queues[&id] {
                    let mut step = device.observe(observation, others, now);
                    let is_unrecorded = step.effect == RecordEffect::Refused && device.state.state != State::Untrusted;
                    if is_unrecorded && step.round_outcome == State::Untrusted {
                        let (device, cause) = (device.name(), code_list(&step.round_reasons));
                        tracing::warn!(
                            device,
                            cause,
                            "a round failed at {}, but newer evidence is on record",
                            observation.seen_at
                        );
                    }
                    // Verdicts are large, and a batch may have thousands.
                    step.verdict = None;
                    steps.push(step);
                }
                device.advance(now);
                (steps, device.state.clone())
            })?;
            if let Some(outcome) = outcome {
                applied.insert(id, outcome);
            }
            Ok(())
        })?;
        Ok(applied)
    }

    /// Makes those devices unreachable that have had as long to push as a pass lasts, and never have.
    fn give_up_on_silent(&self, tx: &mut StateTransaction<'_>) -> Result<()> {
        let Some(serving_since) = self.serving_since else { return Ok(()) };
        let mut silent = Vec::new();
        for (id, enrolled_at, own_interval) in tx.store().awaited()? {
            if enrolled_at.max(serving_since) + pass_lifetime(own_interval, self.interval) <= tx.now() {
                silent.push(id);
            }
        }
        let outcome = RoundOutcome::NoResponse("it has no address, and has never pushed evidence".into());
        let silence = Observation { origin: Origin::Schedule, asked_at: tx.now(), seen_at: tx.now(), outcome };
        tx.store().with_each(&silent, |id| {
            tx.update(id, |device, now| device.observe(&silence, OtherVerifiers::None, now)).map(drop)
        })
    }

    /// Counts a device's observations that have been written, and prepares the answers to them.
    fn conclude(
        &mut self,
        metrics: &Metrics,
        id: DeviceId,
        queue: Vec<(Observation, Option<Waiter>)>,
        applied: Option<(Vec<ObservationResult>, DeviceState)>,
    ) {
        let Some((steps, state)) = applied else {
            self.batch.forget(id);
            for waiter in queue.into_iter().filter_map(|(_, waiter)| waiter) {
                (waiter.reply)(Err(NotAccepted::Refused(unknown_device())));
            }
            return;
        };
        self.batch.remember(id, &state);
        for ((observation, waiter), step) in queue.into_iter().zip(steps) {
            count(metrics, &observation, &step);
            if let Some(waiter) = waiter {
                self.answers.push((waiter, Committed(step.summary)));
            }
        }
    }

    /// Answers every caller that waits. Unless the store `is_healthy`, a failure may be missing from it, so none gets a
    /// result. Their evidence is still written as soon as that is possible.
    pub(crate) fn answer(&mut self, gateway: &Gateway, is_healthy: bool) {
        if !is_healthy {
            for waiter in self.batch.extras().filter_map(Option::take) {
                (waiter.reply)(Err(NotAccepted::Unavailable));
            }
        }
        if self.answers.is_empty() {
            return;
        }
        let is_healthy = is_healthy && !gateway.fault_markers().any();
        for (Waiter { id, device, token, nonce, reply }, committed) in self.answers.drain(..) {
            reply(if is_healthy {
                Ok(Accepted::new(committed, id, device, &token, nonce, gateway.now()))
            } else {
                Err(NotAccepted::Unavailable)
            });
        }
    }

    /// Keeps the batch from growing without bound while the store fails.
    pub(crate) fn shed(&mut self) {
        let dropped = self.batch.shed();
        if dropped > 0 {
            tracing::debug!(
                dropped,
                "too many rounds wait for the store; each device keeps those that decide its state"
            );
        }
    }
}

/// Counts a round that the first appraisal has let pass, by the verdict that was committed.
fn count(metrics: &Metrics, observation: &Observation, applied: &ObservationResult) {
    if observation.provisional_status().is_pass() {
        metrics.count_round(applied.round_outcome, &applied.round_reasons);
    }
}

/// Answers the pushes whose nonce cannot be spent in the database, and returns all other observations.
fn spend_shared_nonces(gateway: &mut Gateway, observed: Vec<PendingWrite>, is_failing: bool) -> Vec<PendingWrite> {
    let nonces: Vec<_> = observed.iter().filter_map(|one| one.shared_nonce).collect();
    if nonces.is_empty() {
        return observed;
    }
    let mut spent = Vec::new();
    if !is_failing {
        let clock = gateway.clock().clone();
        match gateway.write(|store| store.spend_nonces(&nonces, clock.now())) {
            Ok(refusals) => spent = refusals,
            Err(error) => tracing::error!(cause = format!("{error:#}"), "cannot spend the nonces of pushes"),
        }
    }
    let (mut refusals, mut admitted) = (spent.into_iter(), Vec::new());
    for mut one in observed {
        if one.shared_nonce.is_none() {
            admitted.push(one);
            continue;
        }
        let Some(refusal) = refusals.next() else {
            if let Some(reply) = one.reply.take() {
                reply(Err(NotAccepted::Unavailable));
            }
            // Nobody knows whether it is a replay. A failure that the device has signed must not be lost for that.
            if one.observation.provisional_status() == Status::Untrusted {
                admitted.push(one);
            }
            continue;
        };
        match (refusal, one.reply.take()) {
            (None, reply) => admitted.push(one.with_reply(reply)),
            (Some(code), Some(reply)) => reply(Err(NotAccepted::Refused(code.because("the nonce cannot be spent")))),
            (Some(_), None) => {}
        }
    }
    admitted
}

/// For a round that an operator has asked for, and that the store's `error` has kept out. Its evidence may have been bad.
pub(crate) fn lose_round(gateway: &Gateway, error: anyhow::Error) -> anyhow::Error {
    gateway.fault_markers().note(FaultMarker::Lost);
    error.context("the device's answer is not stored, so challenge it again")
}

/// Commits a round that an operator has asked for, in a transaction of its own. Only a token can be accepted.
pub(crate) fn commit_now(gateway: &mut Gateway, observed: PendingWrite) -> Result<(Verdict, Option<Accepted>)> {
    let PendingWrite { id, device, observation, .. } = observed;
    // A running daemon ends the passes and clears the markers itself.
    let ends_passes = gateway.fault_markers().must_end_passes() && !lock::is_held(gateway.dir());
    let written = gateway.change(|tx| {
        if ends_passes {
            tx.end_passes()?;
        }
        tx.store().bump_revision(id)?;
        tx.update(id, |device, now| {
            let applied = device.observe(&observation, OtherVerifiers::None, now);
            device.advance(now);
            applied
        })
    });
    let applied = written.map_err(|error| lose_round(gateway, error))?;
    if ends_passes {
        gateway.fault_markers().clear_all();
    }
    let applied = applied.with_context(|| format!("{} has just been removed", device.name))?;
    count(gateway.metrics(), &observation, &applied);
    let ObservationResult { verdict, summary, .. } = applied;
    Ok(match (observation.outcome, verdict) {
        (RoundOutcome::NoResponse(cause), _) => {
            (Verdict::unreachable(&cause).naming(Some(&device.name), Some(&device.instance_id.0)), None)
        }
        (RoundOutcome::Token(token), verdict) => {
            let accepted =
                Accepted::new(Committed(summary), id, device, token.token(), token.nonce().into(), gateway.now());
            (*verdict.context("the store lost the evidence")?, Some(accepted))
        }
    })
}
