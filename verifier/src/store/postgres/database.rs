//! A database, and which of its servers is the primary. All connections of a process go to the same one.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::join_all;

use super::connector::{Connector, Failure, Link, Primary};
use super::errors;
use crate::clock::Clock;
use crate::config::{DatabaseServer, DatabaseUrl};
use crate::store::StoreError;

/// How often the other servers are asked whether one has been promoted.
const WATCH_EVERY: Duration = Duration::from_secs(2);

/// All that it takes to connect.
pub(crate) struct Database {
    pub(crate) url: DatabaseUrl,
    /// Stands for this process among the verifiers, and names its connections.
    pub(crate) run_id: String,
    /// It is kept in line with the database's.
    pub(super) clock: Clock,
    connector: Connector,
    choice: Mutex<Choice>,
}

struct Choice {
    /// The last good one. It is kept while it is away, so that an older one is still known for what it is.
    primary: Option<Primary>,
    /// When to ask the other servers next. None while they are being asked.
    watch_at: Option<Instant>,
    /// Whether the log has said, since the primary was chosen, that an old one still takes writes.
    has_warned: bool,
}

type Attempt = (DatabaseServer, Result<Link, Failure>);

impl Database {
    /// Reads the files that the URL names. Nothing is contacted.
    pub(crate) fn load(url: &DatabaseUrl, clock: &Clock) -> Result<Self> {
        for variable in &url.unread_variables {
            if std::env::var_os(variable).is_some_and(|value| !value.is_empty()) {
                tracing::warn!("{variable} is set, but Avow does not read it; put the setting in the database's URL");
            }
        }
        let run_id = hex::encode(rand::random::<[u8; 8]>());
        let connector = Connector::load(url, &format!("avow {run_id}"))?;
        let choice = Choice { primary: None, watch_at: Some(Instant::now() + WATCH_EVERY), has_warned: false };
        Ok(Self { url: url.clone(), run_id, clock: clock.clone(), connector, choice: choice.into() })
    }

    pub(super) fn fault(&self, message: impl std::fmt::Display) -> StoreError {
        StoreError::Failed(format!("the database {}: {message}", self.url))
    }

    fn choice(&self) -> MutexGuard<'_, Choice> {
        self.choice.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_chosen(&self, primary: &Primary) -> bool {
        self.choice().primary.as_ref() == Some(primary)
    }

    /// Connects to the last good server, or else to the best of all.
    pub(super) async fn connect(&self) -> Result<Link, StoreError> {
        let mut attempts = Vec::new();
        let last_good = self.choice().primary.as_ref().map(|primary| primary.server.clone());
        if let Some(server) = last_good.clone() {
            match self.attempt(server).await {
                (_, Ok(link)) if self.is_chosen(&link.primary) => return Ok(link),
                other => attempts.push(other),
            }
        }
        // The first to answer will not do: it may be an old primary that has woken.
        let others = self.url.servers.iter().map(|server| async {
            match self.connector.resolve(server).await {
                Ok(mut addresses) => {
                    addresses.retain(|address| Some(address) != last_good.as_ref());
                    self.attempt_all(addresses).await
                }
                Err(failure) => vec![(server.clone(), Err(failure))],
            }
        });
        attempts.extend(join_all(others).await.into_iter().flatten());
        self.choose(attempts)
    }

    async fn attempt_all(&self, servers: Vec<DatabaseServer>) -> Vec<Attempt> {
        join_all(servers.into_iter().map(|server| self.attempt(server))).await
    }

    /// A promoted server is chosen here and now, so that no other caller waits for the silent ones.
    async fn attempt(&self, server: DatabaseServer) -> Attempt {
        let outcome = self.connector.connect(&server).await;
        let mut choice = self.choice();
        if let (Ok(link), Some(chosen)) = (&outcome, &choice.primary) {
            if link.primary.supersedes(chosen) {
                choice.set(&link.primary);
            } else if chosen.supersedes(&link.primary) {
                choice.warn_of(&link.primary);
            }
        }
        (server, outcome)
    }

    /// Takes the chosen primary if it has answered, or else the first that no other has superseded.
    fn choose(&self, attempts: Vec<Attempt>) -> Result<Link, StoreError> {
        let mut choice = self.choice();
        let links = attempts.iter().filter_map(|(_, outcome)| outcome.as_ref().ok());
        let known: Vec<_> = links.map(|link| link.primary.clone()).chain(choice.primary.clone()).collect();
        let (mut best, mut old, mut failures) = (None, None, Vec::new());
        for (server, outcome) in attempts {
            match outcome {
                Ok(link) if known.iter().any(|other| other.supersedes(&link.primary)) => {
                    failures.push((server, Failure::refusal(errors::SUPERSEDED)));
                    old = Some(link.primary);
                }
                Ok(link) if best.is_none() || choice.primary.as_ref() == Some(&link.primary) => best = Some(link),
                Ok(_) => {}
                Err(failure) => failures.push((server, failure)),
            }
        }
        let best = best.ok_or_else(|| self.explain(&failures))?;
        choice.set(&best.primary);
        if let Some(old) = old {
            choice.warn_of(&old);
        }
        Ok(best)
    }

    fn explain(&self, failures: &[(DatabaseServer, Failure)]) -> StoreError {
        if let [(_, only)] = failures {
            return self.fault(&only.message);
        }
        let mut causes: Vec<_> =
            failures.iter().map(|(server, failure)| format!("{server}: {}", failure.message)).collect();
        causes.dedup();
        self.fault(format!("no server can be used. {}", causes.join(". ")))
    }

    /// Fails if the server does not answer a new connection. That tells one that has frozen from one that is busy.
    pub(super) async fn check_alive(&self, server: DatabaseServer) -> Result<(), StoreError> {
        match self.attempt(server).await {
            (_, Err(failure)) if !failure.has_answered => Err(self.fault(failure.message)),
            _ => Ok(()),
        }
    }

    /// If it is time, returns the work of asking the other servers whether one has been promoted. An old primary does
    /// not know that, and would go on answering with no word of what has been revoked since.
    pub(super) fn watch(self: &Arc<Self>) -> Option<impl Future<Output = ()> + use<>> {
        let mut choice = self.choice();
        let chosen = choice.primary.as_ref().filter(|_| choice.watch_at.is_some_and(|at| at <= Instant::now()))?;
        let (database, chosen) = (self.clone(), chosen.server.clone());
        choice.watch_at = None;
        Some(async move {
            let others = database.url.servers.iter().map(|server| async {
                // A name's other addresses are most likely the same machine's.
                if let Ok(addresses) = database.connector.resolve(server).await
                    && !addresses.contains(&chosen)
                {
                    database.attempt_all(addresses).await;
                }
            });
            join_all(others).await;
            database.choice().watch_at = Some(Instant::now() + WATCH_EVERY);
        })
    }
}

impl Choice {
    fn set(&mut self, primary: &Primary) {
        if self.primary.replace(primary.clone()).is_some_and(|before| before != *primary) {
            tracing::warn!("the database's primary is now {}", primary.server);
            self.has_warned = false;
        }
    }

    fn warn_of(&mut self, old: &Primary) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("the server {} still takes writes, but {}", old.server, errors::SUPERSEDED);
        }
    }
}
