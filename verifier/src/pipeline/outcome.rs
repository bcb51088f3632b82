//! What a signed result can say. These are the only ways to make one.

use std::sync::Arc;

use anyhow::Result;
use avow_appraisal::envelope::UnverifiedIdentity;
use avow_appraisal::time::Time;
use avow_appraisal::verdict::Coverage;
use avow_appraisal::{Reason, Status, Verdict};
use avow_proto::cose::PublicKey;
use avow_proto::ear::Tier;

use super::check_nonce;
use super::commit::Committed;
use crate::fleet::Gateway;
use crate::model::{DeviceId, Enrolment, Standing, State};
use crate::state::{AppraisalSummary, pass_lifetime};

/// What is held of one device or token, ready to be signed.
#[derive(Clone)]
pub(crate) struct Outcome {
    pub(super) device: Option<String>,
    pub(super) instance_id: Option<Vec<u8>>,
    /// The ID in the evidence, if the device is enrolled under another. By this a device knows its own result.
    pub(super) token_instance_id: Option<Vec<u8>>,
    pub(super) tier: Tier,
    pub(super) release: Option<String>,
    pub(super) reasons: Vec<Reason>,
    pub(super) coverage: Coverage,
    pub(super) nonce: Option<Vec<u8>>,
    pub(super) expires_at: Time,
    /// The fresh key of a bound request.
    pub(super) holder_key: Option<PublicKey>,
}

/// The outcome for fresh evidence of an enrolled device, whose verdict is in the store. It may well be a failure.
///
/// Whatever a verdict unlocks must take this type.
pub(crate) struct Accepted {
    pub(super) id: DeviceId,
    /// As it was enrolled when the evidence came.
    pub(super) device: Arc<Enrolment>,
    state: State,
    outcome: Outcome,
}

fn tier_of(state: State) -> Tier {
    match state {
        State::Trusted => Tier::Affirming,
        State::Warning => Tier::Warning,
        State::Untrusted => Tier::Contraindicated,
        State::Unreachable | State::Pending => Tier::None,
    }
}

impl Accepted {
    pub(super) fn new(
        committed: Committed,
        id: DeviceId,
        device: Arc<Enrolment>,
        token: &[u8],
        nonce: Vec<u8>,
        now: Time,
    ) -> Self {
        let claimed = UnverifiedIdentity::by(token).ok().and_then(|claimed| claimed.instance_id);
        let AppraisalSummary { state, release, reasons, coverage, expires_at } = committed.into_summary().at(now);
        let outcome = Outcome {
            device: Some(device.name.clone()),
            instance_id: Some(device.instance_id.0.clone()),
            token_instance_id: claimed
                .filter(|id| state.is_pass() && *id != device.instance_id.0 && device.has_instance_id(id)),
            tier: tier_of(state),
            release,
            reasons,
            coverage,
            nonce: Some(nonce),
            expires_at,
            holder_key: None,
        };
        Self { id, device, state, outcome }
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    pub(crate) fn outcome(&self) -> &Outcome {
        &self.outcome
    }

    pub(crate) fn into_outcome(self) -> Outcome {
        self.outcome
    }
}

impl Outcome {
    /// A device's committed state, for a relying party that asks. It carries `nonce`, or else that of the evidence.
    pub(crate) fn on_record(gateway: &mut Gateway, device: &str, nonce: Option<&[u8]>) -> Result<(Standing, Self)> {
        check_nonce(nonce)?;
        gateway.ensure_in_service()?;
        let lifetime = pass_lifetime(None, gateway.interval_in_force()?);
        let (standing, coverage, stored_nonce) = gateway.standing_with_evidence(device)?;
        let outcome = Self {
            device: Some(standing.name.clone()),
            instance_id: Some(standing.instance_id.0.clone()),
            token_instance_id: None,
            tier: tier_of(standing.state),
            release: standing.release.clone(),
            reasons: standing.reasons.clone(),
            coverage,
            nonce: nonce.map(Vec::from).or(stored_nonce),
            expires_at: standing.expires.unwrap_or(gateway.now() + lifetime),
            holder_key: None,
        };
        Ok((standing, outcome))
    }

    /// A verdict on one token that changes no state: it was refused, or its nonce is on someone else's word.
    pub(crate) fn unrecorded(verdict: &Verdict, nonce: Option<&[u8]>, expires_at: Time) -> Self {
        Self {
            device: verdict.device().map(String::from),
            instance_id: verdict.instance_id().map(Vec::from),
            token_instance_id: None,
            tier: match verdict.status() {
                Status::Trusted => Tier::Affirming,
                Status::Warning => Tier::Warning,
                Status::Untrusted => Tier::Contraindicated,
                // For `valid`, a relying party would take any better tier to cover the software.
                _ => Tier::None,
            },
            release: verdict.release().map(String::from),
            reasons: verdict.reasons().into(),
            coverage: verdict.coverage(),
            nonce: nonce.map(Vec::from),
            expires_at: verdict.next_review().map_or(expires_at, |review| review.min(expires_at)),
            holder_key: None,
        }
    }

    pub(crate) fn reasons(&self) -> &[Reason] {
        &self.reasons
    }

    pub(crate) fn expires_at(&self) -> Time {
        self.expires_at
    }
}
