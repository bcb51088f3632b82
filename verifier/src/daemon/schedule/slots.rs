//! Each device's place in its interval. It follows from the ID and the time alone, so it is the same after a restart,
//! and at every verifier.

use std::time::Duration;

use avow_appraisal::time::{Time, to_millis};

use crate::model::DeviceId;

/// Devices with neighbouring IDs share pages of the store, so a busy verifier asks several of them together. They may
/// share a slow link too, so these are few, and no more than it asks in [`BLOCK_TIME`] anyway.
const LARGEST_BLOCK: i64 = 16;
const BLOCK_TIME: Duration = Duration::from_millis(32);

#[derive(Clone, Copy)]
pub(super) struct Slots {
    /// How many neighbours are asked together.
    block: i64,
}

/// Steps of the golden ratio spread any run of numbers evenly over `span`.
pub(super) fn spread(number: i64, span: Duration) -> Duration {
    let fraction = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    Duration::from_millis(((span.as_millis() * u128::from(fraction)) >> 32) as u64)
}

impl Slots {
    /// For a verifier that has to run this many rounds a second.
    pub(super) fn for_rate(rate: f64) -> Self {
        let fitting = ((rate * BLOCK_TIME.as_secs_f64()).round() as i64).clamp(1, LARGEST_BLOCK);
        Self { block: 1 << fitting.ilog2() }
    }

    /// The device's first slot after `time`.
    pub(super) fn after(self, time: Time, id: DeviceId, interval: Duration) -> Time {
        let within_block = (id.0 % self.block) * to_millis(BLOCK_TIME) / self.block;
        let phase = to_millis(spread(id.0 / self.block, interval)) + within_block;
        Time(time.0 + 1 + (phase - time.0 - 1).rem_euclid(to_millis(interval).max(1)))
    }
}
