//! Where the sessions are kept: in memory, or for several verifiers in their database.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::Result;
use axum::body::Bytes;

use super::own_sessions::OwnSessions;
use crate::fleet::Gateway;
use crate::http::app::{Pool, lock};
use crate::http::problem::Problem;
use crate::model::{Progress, Session, SessionId};
use crate::store::Transaction;

const CONNECTIONS: usize = 4;
/// Each verifier may take the database this far past the cap before it prunes.
const PRUNE_EVERY: usize = Session::MOST_BYTES / 8;

pub(super) enum Sessions {
    Own(Mutex<OwnSessions>),
    Shared(SharedSessions),
}

pub(super) struct SharedSessions {
    pub(super) pool: Pool,
    /// How many bytes this verifier has added since it pruned.
    added: AtomicUsize,
}

impl SharedSessions {
    /// `work` adds this many bytes.
    async fn run<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce(&Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let prunes = self.added.fetch_add(bytes, Ordering::Relaxed) >= PRUNE_EVERY;
        if prunes {
            self.added.store(bytes, Ordering::Relaxed);
        }
        let both = move |store: &Transaction<'_>| {
            if prunes {
                store.prune_sessions()?;
            }
            work(store)
        };
        self.pool.run(move |gateway| gateway.autocommit(both)).await
    }
}

impl Sessions {
    pub(super) fn new(gateway: &Gateway) -> Self {
        if gateway.is_shared() {
            Self::Shared(SharedSessions { pool: Pool::new(gateway, CONNECTIONS), added: PRUNE_EVERY.into() })
        } else {
            Self::Own(Mutex::default())
        }
    }

    pub(super) async fn open(&self, id: SessionId, session: Session) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).open(id, session, Instant::now()),
            Self::Shared(shared) => shared.run(session.size(), move |store| store.open_session(id, &session)).await?,
        }
        Ok(())
    }

    pub(super) async fn get(&self, id: SessionId) -> Result<Option<Session>, Problem> {
        match self {
            Self::Own(own) => Ok(lock(own).get(id, Instant::now()).cloned()),
            Self::Shared(shared) => shared.run(0, move |store| store.session(id)).await,
        }
    }

    /// Gives a waiting session its evidence. This succeeds once.
    pub(super) async fn spend(&self, id: SessionId, evidence: (String, Bytes)) -> Result<Option<Session>, Problem> {
        match self {
            Self::Own(own) => Ok(lock(own).spend(id, evidence, Instant::now())),
            Self::Shared(shared) => {
                shared.run(evidence.0.len() + evidence.1.len(), move |store| store.spend_session(id, &evidence)).await
            }
        }
    }

    pub(super) async fn conclude(&self, id: SessionId, progress: Progress) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).conclude(id, progress),
            Self::Shared(shared) => {
                let bytes = progress.result().map_or(0, str::len);
                shared.run(bytes, move |store| store.conclude_session(id, &progress)).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn delete(&self, id: SessionId) -> Result<(), Problem> {
        match self {
            Self::Own(own) => lock(own).delete(id),
            Self::Shared(shared) => shared.run(0, move |store| store.delete_session(id)).await?,
        }
        Ok(())
    }
}
