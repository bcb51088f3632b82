//! Where the sessions are kept: in memory, or for several verifiers in their database.

use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;
use axum::body::Bytes;

use super::batcher::Batcher;
use super::own_sessions::OwnSessions;
use crate::fleet::Gateway;
use crate::http::app::{Pool, lock};
use crate::http::problem::Problem;
use crate::model::{Progress, Session, SessionId};
use crate::store::SessionChange;

const CONNECTIONS: usize = 2;
/// Each verifier may take the database this far past the cap before it prunes.
const PRUNE_EVERY: usize = Session::MOST_BYTES / 8;

pub(super) enum Sessions {
    Own(Mutex<OwnSessions>),
    Shared(SharedSessions),
}

pub(super) struct SharedSessions {
    /// For the steps that every session takes.
    changes: Batcher<SessionChange, Option<Session>>,
    /// For reading and deleting.
    pool: Pool,
}

impl SharedSessions {
    fn new(gateway: &Gateway) -> Result<Self> {
        let mut added_bytes = PRUNE_EVERY;
        let write = move |gateway: &mut Gateway, changes: Vec<SessionChange>| {
            if added_bytes >= PRUNE_EVERY {
                gateway.autocommit(|store| store.prune_sessions())?;
                added_bytes = 0;
            }
            added_bytes += changes.iter().map(SessionChange::added_bytes).sum::<usize>();
            gateway.autocommit(|store| store.change_sessions(&changes))
        };
        Ok(Self { changes: Batcher::start("sessions", gateway, write)?, pool: Pool::new(gateway, CONNECTIONS) })
    }
}

impl Sessions {
    pub(super) fn new(gateway: &Gateway) -> Result<Self> {
        Ok(if gateway.is_shared() { Self::Shared(SharedSessions::new(gateway)?) } else { Self::Own(Mutex::default()) })
    }

    pub(super) async fn open(&self, id: SessionId, session: Session) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).open(id, session, Instant::now()),
            Self::Shared(shared) => drop(shared.changes.run(SessionChange::Open(id, session)).await?),
        }
        Ok(())
    }

    pub(super) async fn get(&self, id: SessionId) -> Result<Option<Session>, Problem> {
        match self {
            Self::Own(own) => Ok(lock(own).get(id, Instant::now()).cloned()),
            Self::Shared(shared) => shared.pool.run(move |gateway| gateway.autocommit(|store| store.session(id))).await,
        }
    }

    /// Gives a waiting session its evidence. This succeeds once.
    pub(super) async fn spend(&self, id: SessionId, evidence: (String, Bytes)) -> Result<Option<Session>, Problem> {
        match self {
            Self::Own(own) => Ok(lock(own).spend(id, evidence, Instant::now())),
            Self::Shared(shared) => shared.changes.run(SessionChange::Spend(id, evidence)).await,
        }
    }

    pub(super) async fn conclude(&self, id: SessionId, progress: Progress) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).conclude(id, progress),
            Self::Shared(shared) => drop(shared.changes.run(SessionChange::Conclude(id, progress)).await?),
        }
        Ok(())
    }

    pub(super) async fn delete(&self, id: SessionId) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).delete(id),
            Self::Shared(shared) => {
                shared.pool.run(move |gateway| gateway.autocommit(|store| store.delete_session(id))).await?
            }
        }
        Ok(())
    }
}
