//! What a verifier knows of its own leases, without asking the database.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A stretch of time in which the leases have not run out, named by its start.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct LeaseTerm(Instant);

#[derive(Clone)]
pub(crate) struct Membership {
    pub(crate) id: String,
    pub(crate) lease: Duration,
    contact: Arc<Mutex<DatabaseContact>>,
}

struct DatabaseContact {
    term: LeaseTerm,
    /// When the leases end. It counts from before each renewal was sent, so it is no later than in the database.
    ends: Instant,
    has_failed: bool,
    /// Since when evidence could not be written, if so.
    stuck_since: Option<Instant>,
    /// When the others have had a whole lease to come back from whatever has kept us away.
    settled_at: Instant,
}

impl Membership {
    /// For a verifier that has sent its first renewal at `sent`.
    pub(crate) fn new(id: String, lease: Duration, sent: Instant) -> Self {
        let contact = DatabaseContact {
            term: LeaseTerm(sent),
            ends: sent + lease,
            has_failed: false,
            stuck_since: None,
            settled_at: sent,
        };
        Self { id, lease, contact: Arc::new(contact.into()) }
    }

    fn contact(&self) -> MutexGuard<'_, DatabaseContact> {
        self.contact.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn note_renewal(&self, sent: Instant, answered: Instant) {
        let mut contact = self.contact();
        let has_lapsed = answered >= contact.ends;
        if has_lapsed {
            contact.term = LeaseTerm(answered);
        }
        if has_lapsed || contact.has_failed {
            contact.settled_at = answered + self.lease;
        }
        contact.ends = sent + self.lease;
        contact.has_failed = false;
    }

    pub(super) fn note_failure(&self) {
        self.contact().has_failed = true;
    }

    pub(crate) fn note_writing(&self, works: bool, now: Instant) {
        let mut contact = self.contact();
        contact.stuck_since = (!works).then(|| contact.stuck_since.unwrap_or(now));
    }

    /// Whether to stop renewing the leases. A verifier that has been unable to write for a whole lease, though the
    /// database answers, should leave its devices to others.
    pub(super) fn should_resign(&self, now: Instant) -> bool {
        let mut contact = self.contact();
        let is_stuck = contact.stuck_since.is_some_and(|since| now >= since + self.lease);
        if is_stuck {
            contact.has_failed = false;
            contact.settled_at = now + self.lease;
        }
        is_stuck
    }

    /// Whether the last attempt to renew the leases has failed.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.contact().has_failed
    }

    /// None while the leases may have run out.
    pub(crate) fn term(&self, now: Instant) -> Option<LeaseTerm> {
        let contact = self.contact();
        (now < contact.ends).then_some(contact.term)
    }

    pub(crate) fn is_in_touch(&self, now: Instant) -> bool {
        let contact = self.contact();
        now < contact.ends && !contact.has_failed
    }

    /// After an outage every lease has run out, and the first to be back must not take the whole fleet.
    pub(crate) fn may_evict(&self, now: Instant) -> bool {
        self.is_in_touch(now) && now >= self.contact().settled_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_ends_the_term_and_an_outage_gives_the_others_a_lease_to_come_back() {
        let start = Instant::now();
        let at = |second: u64| start + Duration::from_secs(second);
        let own = Membership::new(String::new(), Duration::from_secs(10), start);
        let first = own.term(start);
        own.note_renewal(at(5), at(9));
        assert_eq!((own.term(at(14)), own.term(at(15)), own.may_evict(at(9))), (first, None, true));
        own.note_failure();
        assert!(!own.is_in_touch(at(10)) && own.term(at(10)) == first);
        for second in [12, 20] {
            own.note_renewal(at(second), at(second));
        }
        assert_eq!([21, 22].map(|second| own.may_evict(at(second))), [false, true]);
        own.note_renewal(at(29), at(30));
        assert!(own.term(at(30)).is_some_and(|term| Some(term) != first) && !own.may_evict(at(30)));
    }
}
