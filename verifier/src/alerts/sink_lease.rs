//! Of the verifiers that have the same sink, one at a time delivers to it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::cluster::{LeaseTerm, Membership};
use crate::model::DeviceId;
use crate::store::{Cursor, Store, Withheld};

pub(super) struct SinkLease {
    sink: String,
    timeout: Duration,
    membership: Membership,
    /// The term in which the sink became ours.
    term: Option<LeaseTerm>,
    /// Set if a delivery may have arrived after another verifier had gone on: the ID of the event before it.
    overtaken: Option<i64>,
}

pub(super) enum DeliveryTurn {
    Theirs,
    Begins(Cursor),
    GoesOn,
}

impl SinkLease {
    pub(super) fn new(sink: String, timeout: Duration, membership: Membership) -> Self {
        Self { sink, timeout, membership, term: None, overtaken: None }
    }

    fn is_ours(&self) -> bool {
        self.term.is_some() && self.term == self.membership.term(Instant::now())
    }

    fn require_ours(&self) -> Result<()> {
        ensure!(self.is_ours(), "this verifier's leases have run out");
        Ok(())
    }

    /// Takes the sink if nobody has it.
    pub(super) fn look(&mut self, store: &mut Store) -> Result<DeliveryTurn> {
        store.autocommit(|store| {
            if let Some(event) = self.overtaken {
                store.rewind_sink(&self.sink, event)?;
            }
            self.overtaken = None;
            if self.is_ours() && store.keeps_sink(&self.sink, &self.membership.id)? {
                return Ok(DeliveryTurn::GoesOn);
            }
            self.term = None;
            let term = self.membership.term(Instant::now());
            let cursor =
                term.map(|_| store.claim_sink(&self.sink, &self.membership.id, self.timeout)).transpose()?.flatten();
            self.term = cursor.and(term);
            Ok(cursor.map_or(DeliveryTurn::Theirs, DeliveryTurn::Begins))
        })
    }

    /// Delivers an event only while the sink is ours. If that ends meanwhile, whoever has the sink then repeats what
    /// follows the event, so that the receiver is not left with an old state.
    pub(super) fn guard(&mut self, event: i64, deliver: impl FnOnce() -> Result<()>) -> Result<()> {
        self.require_ours()?;
        let outcome = deliver();
        if !self.is_ours() {
            self.overtaken = Some(event - 1);
        }
        outcome
    }

    /// Saves what is held back and the cursor, unless the sink is no longer ours.
    pub(super) fn save(
        &self,
        store: &mut Store,
        delivered: i64,
        withheld: &[(DeviceId, Option<Withheld>)],
    ) -> Result<()> {
        self.require_ours()?;
        let is_saved =
            store.autocommit(|store| store.save_sink(&self.sink, &self.membership.id, delivered, withheld))?;
        ensure!(is_saved, "another verifier has taken this receiver over");
        Ok(())
    }

    /// Lets another verifier go on at once.
    pub(super) fn resign(&mut self, store: &mut Store) {
        if self.term.take().is_some() {
            let _claimed_again = store.autocommit(|store| store.release_sink(&self.sink, &self.membership.id));
        }
    }
}
