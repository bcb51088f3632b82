//! The lock that a running daemon holds on its folder. The kernel frees it however the daemon ends.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};

const FILE: &str = "run.lock";

pub(crate) fn take(dir: &Path) -> Result<File> {
    let path = dir.join(FILE);
    let file = File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
    // A command that looks at the lock holds it for an instant.
    for _ in 0..10 {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            locked => return locked.map(|()| file).with_context(|| format!("cannot lock {}", path.display())),
        }
    }
    bail!("another verifier is running on {}; stop it first", dir.display())
}

pub(crate) fn is_held(dir: &Path) -> bool {
    File::open(dir.join(FILE)).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
