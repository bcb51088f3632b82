//! Where nodes come from: the store, or else the device, within a budget.

use std::time::{Duration, Instant};

use avow_host::measure::query::{self, LARGEST_ANSWER, Query, Refusal};
use avow_host::measure::{Digest, Node};

use crate::fleet::Gateway;
use crate::model::Answer;

/// Sends a query to a device, and waits for its answer.
pub(crate) type Ask<'a> = &'a mut dyn FnMut(Vec<u8>) -> Answer;

/// A bucket of a folder that the release has too is asked for whole once it is this small.
const SMALL_ANSWER: u16 = 512;

/// Why a walk through a listing ends early.
pub(super) enum Stop {
    /// The device's answers contradict the digest.
    FalseListing,
    /// The device has no such listing now.
    NoListing,
    /// It cannot be asked.
    Unreachable(String),
    /// There is more than is worth the time.
    Limit,
    Store(anyhow::Error),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Unknown => Self::NoListing,
            Refusal::Mismatch => Self::FalseListing,
        }
    }
}

/// What one device may cost in one go.
pub(super) struct Budget {
    /// Queries, and reads of the store.
    steps: usize,
    bytes: usize,
    deadline: Instant,
}

impl Budget {
    pub(super) fn for_difference() -> Self {
        Self { steps: 10_000, bytes: 16 << 20, deadline: Instant::now() + Duration::from_secs(60) }
    }

    /// Enough for about a million files.
    pub(super) fn for_whole_listing() -> Self {
        Self { steps: 500_000, bytes: 64 << 20, deadline: Instant::now() + Duration::from_secs(600) }
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Stop> {
        self.steps = self.steps.checked_sub(1).ok_or(Stop::Limit)?;
        self.bytes = self.bytes.checked_sub(bytes).ok_or(Stop::Limit)?;
        if Instant::now() < self.deadline { Ok(()) } else { Err(Stop::Limit) }
    }
}

pub(super) struct NodeSource<'a> {
    pub(super) gateway: &'a mut Gateway,
    pub(super) ask: Ask<'a>,
    pub(super) budget: Budget,
}

impl NodeSource<'_> {
    pub(super) fn stored(&mut self, digest: Digest) -> Result<Option<Vec<u8>>, Stop> {
        self.budget.spend(0)?;
        self.gateway.read(|view| view.node(&digest)).map_err(Stop::Store)
    }

    /// The node is checked against the digest. Only what `similar` lacks is asked for.
    pub(super) fn fetched(&mut self, digest: Digest, similar: Option<&Node<'_>>) -> Result<Vec<u8>, Stop> {
        let limit = if similar.is_some() { SMALL_ANSWER } else { LARGEST_ANSWER };
        let node = query::fetch(digest, similar, limit, &mut |query: &Query| {
            let answer = (self.ask)(query.encode()).map_err(Stop::Unreachable)?;
            self.budget.spend(answer.len()).map(|()| answer.to_vec())
        })?;
        Ok(node)
    }

    pub(super) fn of_device(&mut self, digest: Digest, similar: Option<&Node<'_>>) -> Result<Vec<u8>, Stop> {
        match self.stored(digest)? {
            Some(node) => Ok(node),
            None => self.fetched(digest, similar),
        }
    }
}
