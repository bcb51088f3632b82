//! Gives the next turn at the store to the writer that has waited longest, in whatever process or thread.
//!
//! SQLite's writers only poll for its lock, so one that writes again at once can starve the others. Here a writer that
//! finds the store busy leaves a claim in a small file, and later writers stand back while that claim is renewed.
//! SQLite's lock alone keeps writers apart: if the file cannot be used, only the order is lost.

use std::fs::{File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, Transaction, TransactionBehavior};
use rustix::fs::{Mode, OFlags};
use rustix::time::{ClockId, clock_gettime};

const FILE: &str = "store.queue";
/// How long a writer waits for its turn, and any other statement for a lock.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(2);
/// A writer that was stopped or killed while it waited holds up the others for this long, once.
const CLAIM_LIFETIME: Duration = Duration::from_secs(1);

pub(super) struct Queue {
    store: PathBuf,
    path: PathBuf,
    claim_lifetime: Duration,
}

/// The whole content of the file. Its times are the machine's monotonic clock, in nanoseconds.
#[derive(Default)]
struct Claim {
    waiting_since: u64,
    renewed_at: u64,
}

impl Queue {
    pub(super) fn of(store: &Path) -> Self {
        Self { store: store.into(), path: store.with_file_name(FILE), claim_lifetime: CLAIM_LIFETIME }
    }

    /// Waits for a turn, and begins a transaction that writes.
    pub(super) fn begin<'a>(&self, connection: &'a Connection) -> rusqlite::Result<Transaction<'a>> {
        connection.busy_timeout(Duration::ZERO)?;
        let begun = self.take_turn(connection);
        connection.busy_timeout(LONGEST_WAIT)?;
        begun
    }

    fn take_turn<'a>(&self, connection: &'a Connection) -> rusqlite::Result<Transaction<'a>> {
        let waiting_since = now();
        loop {
            let is_last_try = Duration::from_nanos(now() - waiting_since) >= LONGEST_WAIT;
            let claim = self.read();
            let is_behind = claim.waiting_since < waiting_since && self.is_live(&claim);
            if !is_behind || is_last_try {
                match Transaction::new_unchecked(connection, TransactionBehavior::Immediate) {
                    Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) && !is_last_try => {
                        self.write(&Claim { waiting_since, renewed_at: now() });
                    }
                    outcome => {
                        if claim.waiting_since == waiting_since {
                            self.write(&Claim::default());
                        }
                        return outcome;
                    }
                }
            }
            std::thread::sleep(POLL);
        }
    }

    /// A claim from before the machine started may lie in the future.
    fn is_live(&self, claim: &Claim) -> bool {
        let age = now().checked_sub(claim.renewed_at).map(Duration::from_nanos);
        claim.renewed_at != 0 && age.is_some_and(|age| age < self.claim_lifetime)
    }

    fn read(&self) -> Claim {
        let mut fields = [[0; 8]; 2];
        match self.open(OFlags::RDONLY).and_then(|file| file.read_exact_at(fields.as_flattened_mut(), 0)) {
            Ok(()) => Claim { waiting_since: u64::from_le_bytes(fields[0]), renewed_at: u64::from_le_bytes(fields[1]) },
            Err(_) => Claim::default(),
        }
    }

    fn write(&self, claim: &Claim) {
        let fields = [claim.waiting_since.to_le_bytes(), claim.renewed_at.to_le_bytes()];
        let file = self.open(OFlags::WRONLY).or_else(|_| self.create());
        let _only_the_order_is_lost = file.and_then(|file| file.write_all_at(fields.as_flattened(), 0));
    }

    /// The file gets the store's owner and mode, so that a command run by root does not shut the daemon out of it.
    fn create(&self) -> std::io::Result<File> {
        let store = self.store.metadata()?;
        let file = self.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        file.set_permissions(Permissions::from_mode(store.mode() & 0o666))?;
        if fchown(&file, Some(store.uid()), Some(store.gid())).is_err() {
            // Only root may give a file away.
            let _not_in_that_group = fchown(&file, None, Some(store.gid()));
        }
        Ok(file)
    }

    /// It follows no link, since root may be working in another user's folder.
    fn open(&self, flags: OFlags) -> std::io::Result<File> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(rustix::fs::open(&self.path, flags, Mode::RUSR | Mode::WUSR)?.into())
    }
}

fn now() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default().as_nanos() as u64
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::store::{Setting, Store};

    /// A store, and a queue whose claims outlast any pause of a busy machine.
    fn patient_queue(dir: &Path) -> Queue {
        drop(Store::open(dir).unwrap());
        Queue { claim_lifetime: Duration::from_secs(600), ..Queue::of(&dir.join(crate::store::FILE)) }
    }

    fn await_claim(queue: &Queue) {
        let start = Instant::now();
        while queue.read().renewed_at == 0 {
            assert!(start.elapsed() < LONGEST_WAIT, "nobody waits");
            std::thread::sleep(POLL);
        }
    }

    #[test]
    fn a_writer_that_waits_goes_before_one_that_writes_again_at_once() {
        let dir = tempfile::tempdir().unwrap();
        let queue = patient_queue(dir.path());
        let (busy, mut waiting) = (Connection::open(&queue.store).unwrap(), Store::open(dir.path()).unwrap());
        for round in 0..5 {
            let turn = queue.begin(&busy).unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| waiting.write(|store| store.set(Setting::Policy, [round])).unwrap());
                await_claim(&queue);
                turn.commit().unwrap();
                let next_turn = queue.begin(&busy).unwrap();
                let sql = "SELECT value FROM settings WHERE name = 'policy'";
                assert_eq!(next_turn.query_row(sql, [], |row| row.get(0)), Ok([round]));
            });
        }
    }

    #[test]
    fn a_claim_that_is_not_renewed_or_a_file_that_cannot_be_used_stops_nobody() {
        let dir = tempfile::tempdir().unwrap();
        let (queue, mut store) = (patient_queue(dir.path()), Store::open(dir.path()).unwrap());
        for renewed_at in [now(), u64::MAX] {
            queue.write(&Claim { waiting_since: 1, renewed_at });
            store.write(|store| store.set(Setting::Policy, "")).unwrap();
            assert!(!Queue::of(&queue.store).is_live(&queue.read()));
        }
        std::fs::remove_file(&queue.path).unwrap();
        std::os::unix::fs::symlink("elsewhere", &queue.path).unwrap();
        queue.write(&Claim::default());
        store.write(|store| store.set(Setting::Policy, "")).unwrap();
        assert!(!dir.path().join("elsewhere").exists());
    }

    #[test]
    fn the_file_is_made_only_by_a_writer_that_waits_and_belongs_to_the_owner_of_the_store() {
        let dir = tempfile::tempdir().unwrap();
        let queue = patient_queue(dir.path());
        Store::open(dir.path()).unwrap().write(|store| store.set(Setting::Policy, "")).unwrap();
        assert!(!queue.path.exists());
        let _unless_root = std::os::unix::fs::chown(&queue.store, Some(4321), Some(4321));
        queue.write(&Claim::default());
        let access = |path: &Path| path.metadata().map(|file| (file.uid(), file.gid(), file.mode())).unwrap();
        assert_eq!(access(&queue.path), access(&queue.store));
    }
}
