//! Of the verifiers that have the same sink, one at a time delivers to it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::cluster::{Membership, Term};
use crate::store::{Cursor, Store};

pub(super) struct Duty {
    sink: String,
    timeout: Duration,
    membership: Membership,
    /// In which the sink has become ours.
    term: Option<Term>,
    /// The event before one that may have arrived after another verifier had gone on.
    overtaken: Option<i64>,
}

pub(super) enum Turn {
    Theirs,
    Begins(Cursor),
    GoesOn,
}

impl Duty {
    pub(super) fn new(sink: String, timeout: Duration, membership: Membership) -> Self {
        Self { sink, timeout, membership, term: None, overtaken: None }
    }

    fn is_ours(&self) -> bool {
        self.term.is_some() && self.term == self.membership.term(Instant::now())
    }

    /// Takes the sink if nobody has it.
    pub(super) fn look(&mut self, store: &mut Store) -> Result<Turn> {
        store.aside(|store| {
            self.overtaken.iter().try_for_each(|event| store.rewind_sink(&self.sink, *event))?;
            self.overtaken = None;
            if self.is_ours() && store.keeps_sink(&self.sink, &self.membership.id)? {
                return Ok(Turn::GoesOn);
            }
            self.term = None;
            let term = self.membership.term(Instant::now());
            let cursor =
                term.map(|_| store.claim_sink(&self.sink, &self.membership.id, self.timeout)).transpose()?.flatten();
            self.term = cursor.and(term);
            Ok(cursor.map_or(Turn::Theirs, Turn::Begins))
        })
    }

    /// Delivers an event only while the sink is ours. If that ends meanwhile, whoever has the sink then repeats what
    /// follows the event, so that the receiver is not left with an old state.
    pub(super) fn guard(&mut self, event: i64, deliver: impl FnOnce() -> Result<()>) -> Result<()> {
        ensure!(self.is_ours(), "this verifier's leases have run out");
        let outcome = deliver();
        if !self.is_ours() {
            self.overtaken = Some(event - 1);
        }
        outcome
    }

    pub(super) fn save(&self, store: &mut Store, delivered: i64) -> Result<()> {
        store.aside(|store| store.set_delivered_by(&self.sink, &self.membership.id, delivered))
    }

    /// Lets another verifier go on at once.
    pub(super) fn resign(&mut self, store: &mut Store) {
        if self.term.take().is_some() {
            let _claimed_again = store.aside(|store| store.release_sink(&self.sink, &self.membership.id));
        }
    }
}
