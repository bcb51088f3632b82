//! Keeps count of the scorer's rulings.

use avow_verifier::State;
use serde::Serialize;

use super::meter::Census;
use super::score::Ruling;

const EXAMPLES: usize = 10;

#[derive(Serialize)]
pub(super) struct Mistake {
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
    pub(super) wrong: Census,
    pub(super) first_wrong: Vec<Mistake>,
    pub(super) framed: u32,
}

impl Verdicts {
    pub(super) fn count(&mut self, state: State, ruling: Ruling, at: f64, name: impl FnOnce() -> String) {
        match ruling {
            Ruling::Right => {}
            Ruling::Framed => self.framed += 1,
            Ruling::Wrong(deserved) => {
                *self.wrong.of(state) += 1;
                if self.first_wrong.len() < EXAMPLES {
                    self.first_wrong.push(Mistake { at, device: name(), state, deserved });
                }
            }
        }
    }

    pub(super) fn wrong_in_all(&self) -> u32 {
        self.wrong.counts().map(|(_, count)| count).sum()
    }
}
