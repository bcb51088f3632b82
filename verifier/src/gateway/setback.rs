//! The marks that a finding could not be stored. While one is there, no stored pass counts.
//!
//! Each is an empty file, which a full disk still has room for.

use std::path::Path;

use crate::model::{ReasonCode, Standing, State};

pub(crate) struct Mark(&'static str);

/// The daemon holds findings that it will write as soon as it can.
pub(crate) const BEHIND: Mark = Mark("store.behind");
/// A command has ended without storing its finding. Only ending every pass makes up for that.
pub(crate) const LOST: Mark = Mark("store.lost");

impl Mark {
    pub(crate) fn set(&self, dir: &Path) {
        if let Err(error) = std::fs::File::create(dir.join(self.0)) {
            tracing::debug!("cannot create {}: {error}", self.0);
        }
    }

    pub(crate) fn clear(&self, dir: &Path) {
        let _not_marked = std::fs::remove_file(dir.join(self.0));
    }
}

pub(crate) fn is_marked(dir: &Path) -> bool {
    [BEHIND, LOST].iter().any(|mark| dir.join(mark.0).exists())
}

pub(crate) fn clear_all(dir: &Path) {
    [BEHIND, LOST].iter().for_each(|mark| mark.clear(dir));
}

pub(super) fn withhold_pass(standing: &mut Standing) {
    if standing.state.is_pass() {
        let reason =
            ReasonCode::NoEvidence.because("newer evidence could not be stored; free some space on the store's disk");
        (standing.state, standing.reasons, standing.expires) = (State::Unreachable, vec![reason], None);
    }
}
