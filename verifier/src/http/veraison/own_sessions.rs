//! A lone verifier's sessions. Anyone can make one, so they have a lifetime and a cap, past which the oldest end early.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use axum::body::Bytes;

use crate::model::{Progress, Session, SessionId};

#[derive(Default)]
struct Table {
    sessions: HashMap<SessionId, Session>,
    by_age: BTreeSet<(Instant, SessionId)>,
    size: usize,
}

impl Table {
    fn insert(&mut self, id: SessionId, session: Session, now: Instant) {
        self.size += session.size();
        self.by_age.insert((session.opened, id));
        self.sessions.insert(id, session);
        while let Some((opened, oldest)) = self.by_age.first().copied()
            && (self.size > Session::MOST_BYTES || now >= opened + Session::LIFETIME)
        {
            self.remove(oldest);
        }
    }

    fn remove(&mut self, id: SessionId) -> Option<Session> {
        let session = self.sessions.remove(&id)?;
        self.size -= session.size();
        self.by_age.remove(&(session.opened, id));
        Some(session)
    }
}

#[derive(Default)]
pub(super) struct OwnSessions {
    waiting: Table,
    used: Table,
}

impl OwnSessions {
    pub(super) fn open(&mut self, id: SessionId, session: Session, now: Instant) {
        self.waiting.insert(id, session, now);
    }

    pub(super) fn get(&self, id: SessionId, now: Instant) -> Option<&Session> {
        self.waiting
            .sessions
            .get(&id)
            .or(self.used.sessions.get(&id))
            .filter(|session| now < session.opened + Session::LIFETIME)
    }

    /// Gives a waiting session its evidence. This succeeds once: no session goes back to waiting.
    pub(super) fn spend(&mut self, id: SessionId, evidence: (String, Bytes), now: Instant) -> Option<Session> {
        let session = self.waiting.remove(id).filter(|session| now < session.opened + Session::LIFETIME)?;
        let session = Session { evidence: Some(evidence), progress: Progress::Processing, ..session };
        self.used.insert(id, session.clone(), now);
        Some(session)
    }

    pub(super) fn conclude(&mut self, id: SessionId, progress: Progress) {
        if let Some(session) = self.used.sessions.get_mut(&id) {
            self.used.size -= session.size();
            session.progress = progress;
            self.used.size += session.size();
        }
    }

    pub(super) fn delete(&mut self, id: SessionId) {
        self.waiting.remove(id);
        self.used.remove(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(sessions: &mut OwnSessions, number: u128, now: Instant) -> SessionId {
        let id = number.to_be_bytes();
        sessions.open(id, Session::new(vec![], true, now, Default::default()), now);
        id
    }

    #[test]
    fn a_session_is_spent_once_and_only_within_its_lifetime() {
        let (mut sessions, now) = (OwnSessions::default(), Instant::now());
        let [first, late] = [1, 2].map(|number| open(&mut sessions, number, now));
        let mut spend = |id, at| sessions.spend(id, Default::default(), at).is_some();
        assert_eq!([spend(first, now), spend(first, now), spend(late, now + Session::LIFETIME)], [true, false, false]);
        assert_eq!([now, now + Session::LIFETIME].map(|at| sessions.get(first, at).is_some()), [true, false]);
    }

    #[test]
    fn a_deleted_session_takes_no_evidence() {
        let (mut sessions, now) = (OwnSessions::default(), Instant::now());
        let id = open(&mut sessions, 1, now);
        sessions.delete(id);
        assert!(sessions.spend(id, Default::default(), now).is_none());
    }

    #[test]
    fn large_tokens_stay_within_the_cap_and_push_out_no_waiting_session() {
        let (mut sessions, now) = (OwnSessions::default(), Instant::now());
        let patient = open(&mut sessions, 0, now);
        for number in 1..500 {
            let id = open(&mut sessions, number, now);
            sessions.spend(id, (String::new(), vec![0; 65536].into()), now).unwrap();
        }
        assert!(sessions.used.sessions.len() < 128 && sessions.get(patient, now).is_some());
        (500..40_000).for_each(|number| _ = open(&mut sessions, number, now));
        assert_eq!((sessions.waiting.sessions.len(), sessions.get(patient, now).is_some()), (32_768, false));
    }
}
