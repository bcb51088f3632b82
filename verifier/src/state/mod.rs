//! A device's state, and the only rules by which it changes. Nothing here does I/O or reads a clock.
//!
//! | File | Decides |
//! |---|---|
//! | `pass` | How long a pass lasts, and what renews it |
//! | `end_of_pass` | When a pass ends |
//! | `late_answers` | Which answers come too late to count |
//! | `boots` | Whether the key answers from two boots at once |
//! | `transition` | The next state, and the events that go with it |
//! | `batch` | Which writes can wait, or be merged |

mod batch;
mod boots;
mod device_state;
mod end_of_pass;
mod late_answers;
mod observation;
mod pass;
#[cfg(test)]
pub(crate) mod tests;
mod transition;

pub(crate) use self::batch::{BatchPlacement, WriteBatch};
pub(crate) use self::boots::Boots;
pub(crate) use self::device_state::{AppraisalSummary, DeviceState, withhold_pass};
pub(crate) use self::late_answers::OtherVerifiers;
pub(crate) use self::observation::{Evidence, Observation, Origin, ReceivedToken, RoundOutcome};
pub(crate) use self::pass::{CLOCK_SLACK, LastRound, Renewal, Validity, pass_lifetime};
pub(crate) use self::transition::{AppraisalContext, ObservationResult, RecordEffect, Transition};
