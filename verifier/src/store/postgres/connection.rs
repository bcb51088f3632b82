//! One connection, for callers that block.
//!
//! The caller's own thread drives it. The crate `postgres` does the same, but cannot be called inside a tokio runtime,
//! and would wait for ever on a server that has frozen.
//!
//! Nothing on the server outlasts a transaction, neither a setting nor a prepared statement. So a pooler may give each
//! transaction another session.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use crossbeam_channel::{Receiver, TryRecvError};
use futures_util::{FutureExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, RowStream, SimpleQueryMessage};

use super::connector::{ConnectionTask, Link, Primary};
use super::{Database, SqlValue, errors};
use crate::store::StoreError;
use crate::store::transaction::Row;

/// After this long with no answer, the server is checked for life, and again after each check.
const CHECK_AFTER: Duration = Duration::from_secs(2);
/// How often a caller that waits looks at that check, and at whether the primary has changed.
const LOOK_EVERY: Duration = Duration::from_millis(250);

/// The statements that begin a transaction in this mode.
///
/// A writer that is paused loses its turn after five seconds.
macro_rules! begin {
    ($mode:literal) => {
        concat!(
            "BEGIN ISOLATION LEVEL ",
            $mode,
            "; SET LOCAL search_path = avow; SET LOCAL idle_in_transaction_session_timeout = '5s';
            SET LOCAL lock_timeout = '30s'; SET LOCAL tcp_user_timeout = '10s';
            SET LOCAL jit = off; SET LOCAL random_page_cost = 1.1"
        )
    };
}

pub(super) const BEGIN: &str = begin!("READ COMMITTED");
pub(super) const BEGIN_READING: &str = begin!("REPEATABLE READ READ ONLY");

/// Its one thread makes connections, and wakes whoever waits on a socket.
static REACTOR: LazyLock<std::io::Result<Handle>> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("database".into()).spawn(run).map(|_| handle)
});

/// The work goes on even if nobody waits for it any more.
fn in_background<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Result<Receiver<T>> {
    let reactor = REACTOR.as_ref().map_err(|error| anyhow!("cannot start a thread: {error}"))?;
    let (report, outcome) = crossbeam_channel::bounded(1);
    reactor.spawn(async move { report.send(work.await).is_ok() });
    Ok(outcome)
}

pub(super) struct Connection {
    database: Arc<Database>,
    primary: Primary,
    client: Client,
    /// None after any failure, so that nothing can follow a statement that has failed.
    task: RefCell<Option<ConnectionTask>>,
    statements: RefCell<HashMap<String, Arc<Statement>>>,
    pub(super) timeout: Duration,
}

/// A statement as PostgreSQL writes it, with the types that it has found for the parameters.
struct Statement {
    sql: String,
    types: Vec<Type>,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

thread_local! {
    static WAKER: Waker = Arc::new(Unpark(std::thread::current())).into();
}

/// Queues a request now, behind those before it. What it returns gives the answer.
fn queue<T>(request: impl Future<Output = T>) -> impl Future<Output = T> {
    let mut request = Box::pin(request);
    let early = request.as_mut().now_or_never();
    async move {
        match early {
            Some(outcome) => outcome,
            None => request.await,
        }
    }
}

/// A caller's wait for one answer.
struct Wait {
    since: Instant,
    check_at: Instant,
    check: Option<Receiver<Result<(), StoreError>>>,
}

impl Connection {
    /// If the time runs out, the search for the primary goes on, and the next caller gains by it.
    pub(super) fn open(database: &Arc<Database>, timeout: Duration) -> Result<Self> {
        let shared = database.clone();
        let outcome = in_background(async move { shared.connect().await })?.recv_timeout(timeout);
        let Link { primary, client, task } = outcome.map_err(|_| database.fault(errors::silence(timeout)))??;
        let task = RefCell::new(Some(task));
        Ok(Self { database: database.clone(), primary, client, task, statements: RefCell::default(), timeout })
    }

    /// Whether it is open, and to the server that is the primary as far as is known.
    pub(super) fn is_usable(&self) -> bool {
        if let Some(watch) = self.database.watch() {
            let _runs_since_this_was_opened = in_background(watch);
        }
        self.database.is_chosen(&self.primary) && self.is_open()
    }

    fn is_open(&self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop())).is_ok() && self.task.borrow().is_some()
    }

    /// Sends and receives what it can without waiting.
    fn drive(&self, context: &mut Context<'_>) -> Result<(), Error> {
        let mut task = self.task.borrow_mut();
        let Some(Poll::Ready(end)) = task.as_mut().map(|open| open.poll_unpin(context)) else { return Ok(()) };
        *task = None;
        end
    }

    fn wait<T>(&self, future: impl Future<Output = Result<T, Error>>) -> Result<T> {
        let (mut future, mut wait) = (pin!(future), None);
        let explain = |error: Error| anyhow::Error::from(self.database.fault(errors::explain(&error)));
        let outcome = WAKER.with(|waker| {
            let context = &mut Context::from_waker(waker);
            loop {
                if let Poll::Ready(outcome) = future.as_mut().poll(context) {
                    return outcome.map_err(explain);
                }
                let driven = self.drive(context);
                match (future.as_mut().poll(context), driven) {
                    // A server may say why before it closes the connection.
                    (Poll::Ready(Err(error)), _) if error.as_db_error().is_some() => return Err(explain(error)),
                    (Poll::Ready(Ok(value)), _) => return Ok(value),
                    (_, Err(error)) | (Poll::Ready(Err(error)), _) => return Err(explain(error)),
                    (Poll::Pending, Ok(())) => {}
                }
                let now = Instant::now();
                let wait = wait.get_or_insert(Wait { since: now, check_at: now + CHECK_AFTER, check: None });
                self.ensure_worth_waiting(wait, now)?;
                std::thread::park_timeout(LOOK_EVERY);
            }
        });
        outcome.inspect_err(|_| drop(self.task.take()))
    }

    /// A writer may wait long for its turn, but not for a server that has frozen or been replaced.
    fn ensure_worth_waiting(&self, wait: &mut Wait, now: Instant) -> Result<()> {
        let database = &self.database;
        ensure!(now - wait.since < self.timeout, database.fault(errors::silence(self.timeout)));
        ensure!(database.is_chosen(&self.primary), database.fault("another server has become its primary; try again"));
        match wait.check.as_ref().map(Receiver::try_recv) {
            None if now >= wait.check_at => {
                let (database, server) = (database.clone(), self.primary.server.clone());
                wait.check = Some(in_background(async move { database.check_alive(server).await })?);
            }
            None | Some(Err(TryRecvError::Empty)) => {}
            Some(Ok(Err(fault))) => return Err(fault.into()),
            Some(_) => {
                wait.check = None;
                wait.check_at = now + CHECK_AFTER;
            }
        }
        Ok(())
    }

    /// Runs statements that take no parameters, in one round trip. Returns the numbers in the rows that they give.
    pub(super) fn batch(&self, sql: &str) -> Result<Vec<i64>> {
        let mut numbers = Vec::new();
        for message in self.wait(self.client.simple_query(sql))? {
            if let SimpleQueryMessage::Row(row) = message {
                numbers.extend((0..row.len()).filter_map(|column| row.get(column)?.parse::<i64>().ok()));
            }
        }
        Ok(numbers)
    }

    /// Ends the transaction, and does not wait for the answer.
    pub(super) fn roll_back(&self) {
        let _never_answered_at_once = self.client.batch_execute("ROLLBACK").now_or_never();
        let _closing_ends_it_too = self.is_open();
    }

    /// Call it in a transaction.
    fn statement(&self, sql: &str) -> Result<Arc<Statement>> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let translated = sql.replace('?', "$");
        let types = self.wait(self.client.prepare(&translated))?.params().to_vec();
        let statement = Arc::new(Statement { sql: translated, types });
        self.statements.borrow_mut().insert(sql.into(), statement.clone());
        Ok(statement)
    }

    async fn request(&self, statement: &Statement, parameters: &[SqlValue]) -> Result<RowStream, Error> {
        self.client.query_typed_raw(&statement.sql, parameters.iter().zip(statement.types.iter().cloned())).await
    }

    fn receive(&self, rows: RowStream, mut visit: impl FnMut(&Row<'_>) -> Result<()>) -> Result<usize> {
        let mut rows = pin!(rows);
        while let Some(row) = self.wait(rows.try_next())? {
            visit(&Row::Postgres(&row))?;
        }
        Ok(rows.rows_affected().unwrap_or(0) as usize)
    }

    /// Runs a statement in the open transaction. Returns how many rows it has changed or given.
    pub(super) fn query(
        &self,
        sql: &str,
        parameters: &[SqlValue],
        visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        let statement = self.statement(sql)?;
        self.receive(self.wait(self.request(&statement, parameters))?, visit)
    }

    /// Like [`Self::query`], in a transaction of its own. All of that is sent at once, so it takes one round trip, and
    /// a process that is paused holds no lock.
    pub(super) fn query_alone(
        &self,
        sql: &str,
        parameters: &[SqlValue],
        visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        if !self.statements.borrow().contains_key(sql) {
            self.batch(BEGIN)?;
            self.statement(sql)?;
            self.roll_back();
        }
        let statement = self.statement(sql)?;
        let begun = queue(self.client.batch_execute(BEGIN));
        let rows = queue(self.request(&statement, parameters));
        let committed = queue(self.client.batch_execute("COMMIT"));
        self.wait(begun)?;
        let count = self.receive(self.wait(rows)?, visit)?;
        self.wait(committed)?;
        Ok(count)
    }
}
