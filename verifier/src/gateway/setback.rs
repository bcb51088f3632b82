//! The marks that findings are not being stored. While one is there, no stored pass counts on this machine.
//!
//! Each is an empty file, which a full disk still has room for.

use std::path::{Path, PathBuf};

use super::lock;
use crate::model::{ReasonCode, Standing, State};

#[derive(Clone, Copy)]
pub(crate) enum Setback {
    /// The daemon holds findings that it will write as soon as it can.
    Behind,
    /// A command has ended without storing its finding. Only ending every pass makes up for that.
    Lost,
    /// The daemon cannot renew its leases.
    Away,
}

/// With a database, a mark counts only while its daemon runs: the others take over, and challenge its devices anew.
/// Ending every pass would let one machine take the whole fleet down.
#[derive(Clone)]
pub(crate) struct Setbacks {
    dir: PathBuf,
    is_shared: bool,
}

const ALL: [Setback; 3] = [Setback::Behind, Setback::Lost, Setback::Away];

impl Setbacks {
    pub(crate) fn new(dir: &Path, is_shared: bool) -> Self {
        Self { dir: dir.into(), is_shared }
    }

    fn mark(&self, setback: Setback) -> Option<PathBuf> {
        Some(self.dir.join(match (setback, self.is_shared) {
            (Setback::Behind, false) => "store.behind",
            (Setback::Lost, false) => "store.lost",
            (Setback::Behind, true) => "database.behind",
            (Setback::Away, true) => "database.away",
            (Setback::Away, false) | (Setback::Lost, true) => return None,
        }))
    }

    pub(crate) fn note(&self, setback: Setback) {
        if let Some(Err(error)) = self.mark(setback).map(std::fs::File::create) {
            tracing::debug!("cannot leave a mark in {}: {error}", self.dir.display());
        }
    }

    pub(crate) fn clear(&self, setback: Setback) {
        let _not_marked = self.mark(setback).map(std::fs::remove_file);
    }

    pub(crate) fn clear_all(&self) {
        ALL.into_iter().for_each(|setback| self.clear(setback));
    }

    pub(crate) fn has(&self, setback: Setback) -> bool {
        self.mark(setback).is_some_and(|mark| mark.exists()) && (!self.is_shared || lock::is_held(&self.dir))
    }

    pub(crate) fn any(&self) -> bool {
        ALL.into_iter().any(|setback| self.has(setback))
    }

    /// Whether every pass must end before any can count again. That is for a process with no failure of its own.
    pub(crate) fn need_making_up(&self) -> bool {
        !self.is_shared && self.any()
    }

    /// What is wrong and what to do, if there is a mark.
    pub(crate) fn explain(&self) -> Option<&'static str> {
        self.any().then_some(match self.is_shared {
            true => "this verifier cannot reach the database or write to it; its log says why",
            false => "newer evidence could not be stored; free some space on the store's disk",
        })
    }

    pub(super) fn withhold_passes(&self, standings: &mut [Standing]) {
        let Some(trouble) = self.explain() else { return };
        for standing in standings.iter_mut().filter(|standing| standing.state.is_pass()) {
            let reasons = vec![ReasonCode::NoEvidence.because(trouble)];
            (standing.state, standing.reasons, standing.expires) = (State::Unreachable, reasons, None);
        }
    }
}
