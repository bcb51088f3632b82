//! The mark that a finding could not be stored. While it is there, no stored pass counts.
//!
//! It is an empty file, which a full disk still has room for.

use std::path::Path;

use crate::model::{ReasonCode, Standing, State};

const FILE: &str = "store.behind";

pub(crate) fn mark(dir: &Path) {
    if let Err(error) = std::fs::File::create(dir.join(FILE)) {
        tracing::debug!("cannot mark the store as behind: {error}");
    }
}

pub(crate) fn is_marked(dir: &Path) -> bool {
    dir.join(FILE).exists()
}

pub(crate) fn clear(dir: &Path) {
    let _not_marked = std::fs::remove_file(dir.join(FILE));
}

pub(super) fn withhold_pass(standing: &mut Standing) {
    if standing.state.is_pass() {
        let reason =
            ReasonCode::NoEvidence.because("newer evidence could not be stored; free some space on the store's disk");
        (standing.state, standing.reasons, standing.expires) = (State::Unreachable, vec![reason], None);
    }
}
