use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How many times as many rounds fall due as a verifier can run.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Overload(f64);

impl Overload {
    pub(crate) fn new(factor: f64) -> Self {
        Self((factor * 10.0).round() / 10.0)
    }

    pub(crate) fn factor(self) -> f64 {
        self.0
    }
}

/// It follows the verifier's name.
impl fmt::Display for Overload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "is overloaded: {:.1} times as many rounds fall due as it can run, so devices may be pending or unreachable \
             through no fault of theirs; raise --every, or give it more processor time",
            self.0
        )
    }
}
