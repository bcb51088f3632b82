//! One connection, for callers that block.
//!
//! The caller's own thread drives it. The crate `postgres` does the same, but cannot be called inside a tokio runtime,
//! and would wait for ever on a server that has frozen.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::{Pin, pin};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use avow_host::duration;
use futures_util::{FutureExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, SimpleQueryMessage, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Database, SqlValue};
use crate::store::StoreError;
use crate::store::transaction::Row;

const LONGEST_CONNECTING: Duration = Duration::from_secs(10);

/// A writer that is paused loses its turn after five seconds. Plans are made for the tables' present sizes.
const SETTINGS: &str = "SET search_path = avow; SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '30s'; SET tcp_user_timeout = '10s';
    SET plan_cache_mode = force_custom_plan; SET jit = off; SET random_page_cost = 1.1";

/// Its one thread makes connections, and wakes whoever waits on a socket.
static REACTOR: LazyLock<std::io::Result<Handle>> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("database".into()).spawn(run).map(|_| handle)
});

type ConnectionTask = Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>;

pub(super) struct Connection {
    database: Arc<Database>,
    client: Client,
    /// None after any failure, so that nothing can follow a statement that has failed.
    task: RefCell<Option<ConnectionTask>>,
    statements: RefCell<HashMap<String, Statement>>,
    pub(super) timeout: Duration,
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

impl Connection {
    pub(super) fn open(database: &Arc<Database>, timeout: Duration) -> Result<Self> {
        let (config, tls) = (database.config(), MakeRustlsConnect::new(database.tls.clone()));
        let (limit, (report, outcome)) = (timeout.min(LONGEST_CONNECTING), crossbeam_channel::bounded(1));
        let reactor = REACTOR.as_ref().map_err(|error| anyhow!("cannot start a thread: {error}"))?;
        reactor.spawn(async move { report.send(tokio::time::timeout(limit, config.connect(tls)).await).is_ok() });
        let outcome = outcome.recv()?.map_err(|_| silent(database, limit))?;
        let (client, task) = outcome.map_err(|error| explain(database, &error))?;
        // In a task of the caller's runtime, the task's budget would otherwise stall it.
        let task = RefCell::new(Some(Box::pin(tokio::task::unconstrained(task)) as ConnectionTask));
        let connection = Self { database: database.clone(), client, task, statements: RefCell::default(), timeout };
        connection.batch(SETTINGS).map(|_| connection)
    }

    pub(super) fn is_open(&self) -> bool {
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
        let (mut future, mut deadline) = (pin!(future), None);
        let outcome = WAKER.with(|waker| {
            let context = &mut Context::from_waker(waker);
            loop {
                if let Poll::Ready(outcome) = future.as_mut().poll(context) {
                    return outcome.map_err(|error| explain(&self.database, &error));
                }
                self.drive(context).map_err(|error| explain(&self.database, &error))?;
                let deadline = deadline.get_or_insert_with(|| Instant::now() + self.timeout);
                let left = deadline.checked_duration_since(Instant::now());
                std::thread::park_timeout(left.ok_or_else(|| silent(&self.database, self.timeout))?);
            }
        });
        Ok(outcome.inspect_err(|_| drop(self.task.take()))?)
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

    fn statement(&self, sql: &str) -> Result<Statement> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.wait(self.client.prepare(&sql.replace('?', "$")))?;
        self.statements.borrow_mut().insert(sql.into(), statement.clone());
        Ok(statement)
    }

    /// Returns how many rows it has changed or given.
    pub(super) fn query(
        &self,
        sql: &str,
        parameters: &[SqlValue],
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<usize> {
        let mut rows = pin!(self.wait(self.client.query_raw(&self.statement(sql)?, parameters))?);
        while let Some(row) = self.wait(rows.try_next())? {
            visit(&Row::Postgres(&row))?;
        }
        Ok(rows.rows_affected().unwrap_or(0) as usize)
    }
}

fn silent(database: &Database, time: Duration) -> StoreError {
    database.fault(format!("no answer within {}; check the server and the network", duration::brief(time)))
}

/// Adds the place and the remedy.
fn explain(database: &Database, error: &Error) -> StoreError {
    let cause = std::error::Error::source(error).map(|cause| format!(": {cause}")).unwrap_or_default();
    let what = error.as_db_error().map_or_else(|| format!("{error}{cause}"), |error| error.message().into());
    let remedy = match error.code() {
        Some(&SqlState::INVALID_PASSWORD | &SqlState::INVALID_AUTHORIZATION_SPECIFICATION) => {
            "check the user and the password in the URL, and the server's pg_hba.conf"
        }
        Some(&SqlState::INVALID_CATALOG_NAME) => "make it with `createdb --owner USER NAME`",
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => "connect as the owner of the database, or of its schema avow",
        Some(&SqlState::DISK_FULL) => "free some space on the server's disk",
        Some(&SqlState::LOCK_NOT_AVAILABLE) => "another program holds it; try again",
        Some(&SqlState::TOO_MANY_CONNECTIONS) => "raise the server's max_connections",
        Some(&SqlState::DUPLICATE_TABLE) => "its schema avow is another program's; name another database",
        Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_FUNCTION) => "restore the store from a backup",
        _ if what.contains("password missing") => "put the password in the URL, or in PGPASSWORD",
        _ if what.contains("does not support TLS") => "turn on the server's ssl, or add ?sslmode=disable to the URL",
        _ if what.contains("CaUsedAsEndEntity") => {
            "it is an authority's; make the server's own with `openssl req … -addext basicConstraints=CA:FALSE`"
        }
        _ if what.contains("certificate") => "it must name this host, and come from the authority in ?sslrootcert=FILE",
        _ if what.contains("not allow writes") || what.contains("read-only") => "name the primary server in the URL",
        _ => "check that the server runs, and the URL",
    };
    database.fault(format!("{what}; {remedy}"))
}

impl Database {
    pub(super) fn fault(&self, message: impl std::fmt::Display) -> StoreError {
        StoreError::Failed(format!("the database {}: {message}", self.url))
    }
}
