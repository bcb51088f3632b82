//! Finds a clone that has the device's key. A boot never comes back, so a boot seed that does is another machine's.

use std::time::Duration;

use avow_appraisal::time::Time;
use avow_appraisal::{Reason, ReasonCode};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Validity;

const MOST_REPLACED: usize = 4;

/// The starts of the hashes of a token's instance ID and boot seed. A device chooses how long those are.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct BootId {
    instance: u32,
    seed: u64,
}

impl BootId {
    pub(super) fn new(instance_id: &[u8], seed: &[u8]) -> Self {
        let start =
            |bytes: &[u8]| Sha256::digest(bytes).iter().take(8).fold(0, |start, byte| start << 8 | u64::from(*byte));
        Self { instance: start(instance_id) as u32, seed: start(seed) }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Boot {
    id: BootId,
    address: String,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Boots {
    latest: Option<Boot>,
    /// Each with the time at which another boot's evidence came.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    replaced: Vec<(Boot, Time)>,
    /// The addresses of two boots that take turns, and when one last came back.
    #[serde(skip_serializing_if = "Option::is_none")]
    clones: Option<([String; 2], Time)>,
}

impl Boots {
    /// Takes in fresh evidence of the device. The warning lasts until no boot has come back for `lifetime`.
    pub(super) fn learn(&mut self, id: BootId, address: &str, validity: Validity, lifetime: Duration) {
        let (boot, now) = (Boot { id, address: address.into() }, validity.seen_at);
        let is_recent = |time: Time| (now - time).max(time - now) < lifetime;
        self.clones.take_if(|(_, time)| !is_recent(*time));
        let Some(previous) = self.latest.replace(boot.clone()).filter(|previous| previous.id != id) else {
            return;
        };
        if let Some(index) = self.replaced.iter().position(|(earlier, _)| earlier.id == id) {
            // With an older nonce, it may have been signed before the other boot began.
            let is_back = validity.asked_at >= self.replaced.remove(index).1;
            // While an old key still works, the machine with the new one may answer beside it.
            if is_back && previous.id.instance == id.instance {
                let mut addresses = [boot.address, previous.address.clone()];
                addresses.sort();
                // The first pair stays, so that the reason does not change at each round.
                self.clones = Some((self.clones.take().map_or(addresses, |(first, _)| first), now));
            }
        }
        // Recent boots stay, or many clones that take turns would each be forgotten before they came back.
        if self.replaced.len() == MOST_REPLACED && !is_recent(self.replaced[0].1) {
            self.replaced.remove(0);
        }
        if self.replaced.len() < MOST_REPLACED {
            self.replaced.push((previous, now));
        }
    }

    pub(super) fn warning(&self) -> Option<Reason> {
        let ([one, other], _) = self.clones.as_ref()?;
        let places = if one == other { format!("both at {one}") } else { format!("at {one} and at {other}") };
        let message = format!("its key answers from two boots at once, {places}; give each machine a key of its own");
        Some(ReasonCode::Cloned.because(message).seeing(format!("{one}, {other}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays a round each second, in which the boot with this number answers. Returns where the warning holds.
    fn play(seeds: &[u8], lifetime: u64, nonce_age: i64) -> String {
        let (mut boots, lifetime) = (Boots::default(), Duration::from_secs(lifetime));
        let round = |(seed, second): (&u8, i64)| {
            let validity = Validity::new(Time(second * 1000 - nonce_age), Time(second * 1000), lifetime);
            boots.learn(BootId::new(b"id", &[*seed]), &format!("192.0.2.{seed}"), validity, lifetime);
            if boots.warning().is_some() { '!' } else { '.' }
        };
        seeds.iter().zip(10..).map(round).collect()
    }

    #[test]
    fn a_boot_that_comes_back_is_a_warning_until_it_stays_away() {
        assert_eq!(play(&[1, 1, 2, 1, 2, 2, 2, 2, 2], 3, 10), "...!!!!..");
        assert_eq!(play(&[1, 2, 2, 2, 2, 2, 1], 3, 10), "......!");
    }

    #[test]
    fn reboots_and_late_answers_are_none() {
        assert_eq!(play(&[1, 2, 3, 4, 5, 6, 7, 7], 3, 10), "........");
        assert_eq!(play(&[1, 2, 1], 3, 1500), "...");
    }

    #[test]
    fn many_clones_that_take_turns_are_found() {
        let seeds: Vec<u8> = (0..20).chain(0..20).collect();
        assert_eq!(play(&seeds, 60, 10), ".".repeat(20) + &"!".repeat(20));
    }
}
