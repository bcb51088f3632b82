//! The markers that evidence is not being stored. While one is there, no stored pass counts on this machine.
//!
//! Each is an empty file, which a full disk still has room for.

use std::path::{Path, PathBuf};

use crate::lock;
use crate::model::Standing;
use crate::state::withhold_pass;

#[derive(Clone, Copy)]
pub(crate) enum FaultMarker {
    /// The daemon holds evidence that it will write as soon as it can.
    Behind,
    /// A command has ended without storing its evidence. Only ending every pass makes up for that.
    Lost,
    /// The daemon cannot renew its leases.
    Away,
}

/// With a database, a marker counts only while its daemon runs: the others take over, and challenge its devices anew.
/// Ending every pass would let one machine take the whole fleet down.
#[derive(Clone)]
pub(crate) struct FaultMarkers {
    dir: PathBuf,
    is_shared: bool,
}

const ALL: [FaultMarker; 3] = [FaultMarker::Behind, FaultMarker::Lost, FaultMarker::Away];

impl FaultMarkers {
    pub(crate) fn new(dir: &Path, is_shared: bool) -> Self {
        Self { dir: dir.into(), is_shared }
    }

    fn path(&self, marker: FaultMarker) -> Option<PathBuf> {
        Some(self.dir.join(match (marker, self.is_shared) {
            (FaultMarker::Behind, false) => "store.behind",
            (FaultMarker::Lost, false) => "store.lost",
            (FaultMarker::Behind, true) => "database.behind",
            (FaultMarker::Away, true) => "database.away",
            (FaultMarker::Away, false) | (FaultMarker::Lost, true) => return None,
        }))
    }

    pub(crate) fn note(&self, marker: FaultMarker) {
        if let Some(Err(error)) = self.path(marker).map(std::fs::File::create) {
            tracing::debug!(cause = %error, "cannot leave a marker in {}", self.dir.display());
        }
    }

    pub(crate) fn clear(&self, marker: FaultMarker) {
        let _not_marked = self.path(marker).map(std::fs::remove_file);
    }

    pub(crate) fn clear_all(&self) {
        for marker in ALL {
            self.clear(marker);
        }
    }

    pub(crate) fn has(&self, marker: FaultMarker) -> bool {
        self.path(marker).is_some_and(|path| path.exists()) && (!self.is_shared || lock::is_held(&self.dir))
    }

    pub(crate) fn any(&self) -> bool {
        ALL.into_iter().any(|marker| self.has(marker))
    }

    /// Whether evidence may have been lost, so that every pass must end before any counts again. A daemon whose own
    /// writes are failing does not ask, since it still holds its evidence.
    pub(crate) fn must_end_passes(&self) -> bool {
        !self.is_shared && self.any()
    }

    /// What is wrong and what to do, if there is a marker.
    pub(crate) fn explain(&self) -> Option<&'static str> {
        self.any().then_some(if self.is_shared {
            "this verifier cannot reach the database or write to it; its log says why"
        } else {
            "newer evidence could not be stored; free some space on the store's disk"
        })
    }

    pub(super) fn withhold_passes(&self, standings: &mut [Standing]) {
        let Some(cause) = self.explain() else { return };
        for standing in standings {
            withhold_pass(standing, cause);
        }
    }
}
