//! The established sessions, and the ways to find one: by number, by address, and by a record from a new port.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::hash::BuildHasher;
use core::net::IpAddr;
use core::time::Duration;

use rand::{Rng, RngExt};

use super::Psk;
use super::connection::{Connection, Established};
use crate::peer::{FIRST_SERVED_SESSION, PeerIdentity};
use crate::table::{Map, keyed_hasher};
use crate::{Instant, Peer};

/// Long enough for a device that wakes once a week.
const IDLE_LIFETIME: Duration = Duration::from_secs(8 * 86_400);
/// For a client with no connection ID. By then, a new handshake is quicker than finding that the session is gone.
const SHORT_IDLE_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// The sessions that were used last stay ready, so that a request and its response load theirs only once.
const MOST_ACTIVE: usize = 512;
/// A session cannot be suspended until its client has sent data, and takes as much memory as a handshake meanwhile.
const MOST_UNCONFIRMED: usize = 4096;
/// A client that reconnects from a new port leaves its old session behind. Past this many, the idle ones are dropped,
/// since they would use up the trials of a record from their IP address.
const SESSIONS_PER_IDENTITY: usize = 4;
/// Devices may share an identity, so a session that was heard within this time is never dropped for a newer one.
const IN_USE: Duration = Duration::from_secs(120);
/// How many of a client's records may have been lost in a row when its port changes.
const MOST_SKIPPED_RECORDS: u64 = 16;
/// The number of the Finished that ends a handshake: the first of epoch 1.
const FIRST_PROTECTED_RECORD: u64 = 1 << 48;

/// Names a session in the table. If we are its server, this is its number for CoAP and its connection ID, too.
pub(super) type SessionId = u32;

pub(super) struct Session {
    pub(super) connection: Connection,
    pub(super) psk: Psk,
    /// The random value of the peer's hello, if the peer is the client.
    pub(super) hello: Option<[u8; 32]>,
    /// Requests that were sent since the peer was last heard.
    pub(super) unanswered: u8,
    last_heard: Instant,
    /// The number of the newest authentic record.
    newest_record: u64,
    /// False while another session has taken its address, as when a NAT gives the port to another device.
    has_address: bool,
    is_active: bool,
}

impl Session {
    pub(super) fn has_address(&self) -> bool {
        self.has_address
    }

    fn is_served(&self) -> bool {
        self.hello.is_some()
    }

    fn has_expired(&self, now: Instant) -> bool {
        let lasts_long = self.is_served() || self.connection.engine.has_connection_id();
        now - self.last_heard >= if lasts_long { IDLE_LIFETIME } else { SHORT_IDLE_LIFETIME }
    }

    fn address(&self) -> PeerIdentity {
        self.connection.peer.plain().identity()
    }

    /// None unless a record from a new port could be this session's.
    fn record_key(&self, id: SessionId) -> Option<RecordKey> {
        let peer = self.connection.peer;
        let key = (peer.link(), peer.address().ip(), self.newest_record, Reverse(self.last_heard), id);
        (self.is_served() && !self.connection.engine.has_connection_id()).then_some(key)
    }
}

/// The link, the peer's IP address, its newest record, and when that came.
type RecordKey = (u16, IpAddr, u64, Reverse<Instant>, SessionId);

pub(super) struct Sessions {
    by_id: Map<SessionId, Box<Session>>,
    by_address: Map<PeerIdentity, SessionId>,
    by_last_heard: BTreeSet<(Instant, SessionId)>,
    by_record: BTreeSet<RecordKey>,
    /// The sessions that we serve, by a hash of their link and identity.
    by_identity: BTreeSet<(u64, SessionId)>,
    /// The sessions that may not be suspended, oldest first.
    active: VecDeque<SessionId>,
    unconfirmed: VecDeque<SessionId>,
    capacity: usize,
    last_id: SessionId,
}

impl Sessions {
    pub(super) fn new(capacity: usize, rng: &mut impl Rng) -> Self {
        Self {
            by_id: Map::with_hasher(keyed_hasher(rng)),
            by_address: Map::with_hasher(keyed_hasher(rng)),
            by_last_heard: BTreeSet::new(),
            by_record: BTreeSet::new(),
            by_identity: BTreeSet::new(),
            active: VecDeque::new(),
            unconfirmed: VecDeque::new(),
            capacity,
            // A connection ID from before a restart should name no session.
            last_id: rng.random(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn next_id(&mut self) -> SessionId {
        self.last_id = self.last_id.wrapping_add(1).max(FIRST_SERVED_SESSION);
        self.last_id
    }

    pub(super) fn get_mut(&mut self, now: Instant, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(Box::as_mut).filter(|session| !session.has_expired(now))
    }

    /// The session that was last heard from this address.
    pub(super) fn at(&mut self, now: Instant, peer: Peer) -> Option<(SessionId, &mut Session)> {
        let id = *self.by_address.get(&peer.plain().identity())?;
        Some((id, self.get_mut(now, id)?))
    }

    /// Up to `limit` sessions at the peer's IP address whose next record could have this number. The likeliest come
    /// first: those that would have lost the fewest records, and of these, the one that has slept longest.
    pub(super) fn expecting(&self, peer: Peer, record: u64, limit: usize) -> Vec<SessionId> {
        let first_at = |record| (peer.link(), peer.address().ip(), record, Reverse(Instant::from_micros(u64::MAX)), 0);
        let keys = self.by_record.range(first_at(record.saturating_sub(MOST_SKIPPED_RECORDS + 1))..first_at(record));
        keys.rev().take(limit).map(|key| key.4).collect()
    }

    pub(super) fn insert(&mut self, now: Instant, id: SessionId, Established { connection, psk, hello }: Established) {
        self.remove(id);
        if let Some(&replaced) = self.by_address.get(&connection.peer.plain().identity())
            && let Some(session) = self.by_id.get(&replaced)
            && (!session.is_served() || session.psk.identity() == psk.identity())
        {
            self.remove(replaced);
        }
        if hello.is_some() {
            let identity = self.identity_hash(connection.peer, &psk);
            self.remove_abandoned(now, identity);
            self.by_identity.insert((identity, id));
        }
        while let Some(&(last_heard, oldest)) = self.by_last_heard.first()
            && (self.by_id.len() >= self.capacity || now - last_heard >= IDLE_LIFETIME)
        {
            self.remove(oldest);
        }
        let session = Session {
            connection,
            psk,
            hello,
            unanswered: 0,
            last_heard: now,
            newest_record: FIRST_PROTECTED_RECORD,
            has_address: false,
            is_active: false,
        };
        self.by_last_heard.insert((now, id));
        self.by_record.extend(session.record_key(id));
        self.by_id.insert(id, session.into());
        self.take_address(id);
        self.note_use(id);
    }

    fn identity_hash(&self, peer: Peer, psk: &Psk) -> u64 {
        self.by_id.hasher().hash_one((peer.link(), psk.identity()))
    }

    /// Makes room for one more session of this identity.
    fn remove_abandoned(&mut self, now: Instant, identity: u64) {
        let all = self.by_identity.range((identity, 0)..=(identity, SessionId::MAX));
        let oldest =
            all.take(2 * SESSIONS_PER_IDENTITY).filter_map(|(_, id)| Some((self.by_id.get(id)?.last_heard, *id)));
        let mut sessions: Vec<_> = oldest.collect();
        sessions.sort_unstable();
        sessions.truncate((sessions.len() + 1).saturating_sub(SESSIONS_PER_IDENTITY));
        for (last_heard, id) in sessions {
            if now - last_heard >= IN_USE {
                self.remove(id);
            }
        }
    }

    fn take_address(&mut self, id: SessionId) {
        let Some(session) = self.by_id.get_mut(&id) else { return };
        session.has_address = true;
        if let Some(former) = self.by_address.insert(session.address(), id)
            && let Some(former) = self.by_id.get_mut(&former)
        {
            former.has_address = false;
        }
    }

    pub(super) fn remove(&mut self, id: SessionId) {
        let Some(session) = self.by_id.remove(&id) else { return };
        self.by_last_heard.remove(&(session.last_heard, id));
        self.by_identity.remove(&(self.identity_hash(session.connection.peer, &session.psk), id));
        if let Some(key) = session.record_key(id) {
            self.by_record.remove(&key);
        }
        if session.has_address {
            self.by_address.remove(&session.address());
        }
    }

    /// Notes an authentic record. Only one that is newer than all before moves the session to where it came from, since
    /// anyone can send an older one again (RFC 9146 section 6). Returns the session.
    pub(super) fn note_record(&mut self, now: Instant, id: SessionId, from: Peer, record: u64) -> Option<&Session> {
        let session = self.by_id.get_mut(&id)?;
        self.by_last_heard.remove(&(session.last_heard, id));
        if let Some(key) = session.record_key(id) {
            self.by_record.remove(&key);
        }
        let is_newest = record > session.newest_record;
        let moves = is_newest && !(session.has_address && session.address() == from.identity());
        if moves && session.has_address {
            self.by_address.remove(&session.address());
        }
        if is_newest {
            session.newest_record = record;
            session.connection.peer = from.in_session(session.connection.peer.session());
        }
        (session.last_heard, session.unanswered) = (now, 0);
        self.by_last_heard.insert((now, id));
        self.by_record.extend(session.record_key(id));
        if moves {
            self.take_address(id);
        }
        self.by_id.get(&id).map(Box::as_ref)
    }

    /// To be called after a session's engine was used. It suspends the session that has been active longest.
    pub(super) fn note_use(&mut self, id: SessionId) {
        let Some(session) = self.by_id.get_mut(&id).filter(|session| !session.is_active) else { return };
        session.is_active = true;
        self.active.push_back(id);
        if self.active.len() > MOST_ACTIVE.min(self.capacity / 8)
            && let Some(oldest) = self.active.pop_front()
            && let Some(session) = self.by_id.get_mut(&oldest)
        {
            session.is_active = false;
            if !session.connection.engine.suspend() {
                self.add_unconfirmed(oldest);
            }
        }
    }

    fn add_unconfirmed(&mut self, id: SessionId) {
        self.unconfirmed.push_back(id);
        if self.unconfirmed.len() > MOST_UNCONFIRMED
            && let Some(oldest) = self.unconfirmed.pop_front()
            && self.by_id.get_mut(&oldest).is_some_and(|session| !session.connection.engine.suspend())
        {
            self.remove(oldest);
        }
    }

    /// Empties the table, and returns the sessions whose peers can be reached.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = Box<Session>> {
        self.by_address.clear();
        self.by_last_heard.clear();
        self.by_record.clear();
        self.by_identity.clear();
        self.by_id.drain().map(|(_, session)| session).filter(|session| session.has_address)
    }
}
