//! Counts the scores that the verifier's states get.

use avow_verifier::State;
use serde::Serialize;

use super::score::Score;
use super::stats::StateCounts;

const EXAMPLES: usize = 10;

#[derive(Serialize)]
pub(super) struct WrongVerdict {
    pub(super) at: f64,
    pub(super) device: String,
    pub(super) state: State,
    pub(super) deserved: State,
}

/// A wrong state counts once, however often it is seen before it changes.
#[derive(Default, Serialize)]
pub(super) struct Verdicts {
    /// How often a state was held against the truth.
    pub(super) checked: u64,
    /// By the state that was given.
    pub(super) wrong: StateCounts,
    pub(super) first_wrong: Vec<WrongVerdict>,
    pub(super) framed: u32,
}

impl Verdicts {
    pub(super) fn count(&mut self, state: State, score: Score, at: f64, name: impl FnOnce() -> String) {
        match score {
            Score::Right => {}
            Score::Framed => self.framed += 1,
            Score::Wrong(deserved) => {
                *self.wrong.of(state) += 1;
                if self.first_wrong.len() < EXAMPLES {
                    self.first_wrong.push(WrongVerdict { at, device: name(), state, deserved });
                }
            }
        }
    }

    pub(super) fn wrong_in_all(&self) -> u32 {
        self.wrong.counts().map(|(_, count)| count).sum()
    }
}
