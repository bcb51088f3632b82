//! Living as a system service: with systemd, and under a user of one's own.

use std::ffi::CString;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result};
use nix::unistd::{self, User};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_keep_capabilities};
use sd_notify::NotifyState;

/// Like `stop`, but tells systemd that the service is ready when it is first awaited, and then feeds the watchdog. So
/// await it in the main loop: if that hangs, the watchdog starves.
pub async fn supervised(stop: impl Future<Output = ()>) {
    let tell = |state: NotifyState<'_>| _ = sd_notify::notify(&[state]);
    tell(NotifyState::Ready);
    let mut stop = std::pin::pin!(stop);
    match sd_notify::watchdog_enabled() {
        Some(limit) => {
            while tokio::time::timeout(limit / 2, &mut stop).await.is_err() {
                tell(NotifyState::Watchdog);
            }
        }
        None => stop.await,
    }
    tell(NotifyState::Stopping);
}

/// The name of the account that this process had at the first call, or its number if it has no name.
pub fn starting_user() -> &'static str {
    static NAME: LazyLock<String> = LazyLock::new(|| {
        let uid = unistd::getuid();
        User::from_uid(uid).ok().flatten().map_or(uid.to_string(), |user| user.name)
    });
    &NAME
}

/// What is kept of root's rights. A command that the program starts gets none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Nothing: the rights are the service's own.
    Service,
    /// Reading any file, so that the user can name their own.
    ReadsAll,
}

/// Runs `work`, as the service's user if we are root and `dir` is that user's home under `/var/lib`.
///
/// Root would leave files there that the service cannot open, and would run commands that the service can rewrite.
/// No other thread may exist yet.
pub fn as_owner<T>(dir: Option<PathBuf>, reach: Reach, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(user) = dir.as_deref().and_then(service_user) else { return work() };
    // The audit log must name who came, and not the service.
    starting_user();
    switch_to(&user, reach).with_context(|| format!("cannot become the user {}", user.name))?;
    work().map_err(|error| {
        let is_denied = |cause: &(dyn std::error::Error + 'static)| {
            cause.downcast_ref::<std::io::Error>().is_some_and(|cause| cause.kind() == ErrorKind::PermissionDenied)
        };
        match error.chain().any(is_denied) {
            true => {
                anyhow::anyhow!("{error:#}; this runs as the user {}, so choose a place that it may use", user.name)
            }
            false => error,
        }
    })
}

fn service_user(dir: &Path) -> Option<User> {
    let dir = dir.canonicalize().ok().filter(|dir| unistd::geteuid().is_root() && dir.starts_with("/var/lib"))?;
    let user = User::from_uid(dir.metadata().ok()?.uid().into()).ok()??;
    (!user.uid.is_root() && dir.starts_with(&user.dir)).then_some(user)
}

fn switch_to(user: &User, reach: Reach) -> Result<()> {
    set_keep_capabilities(reach == Reach::ReadsAll)?;
    unistd::initgroups(&CString::new(user.name.as_str())?, user.gid)?;
    unistd::setgid(user.gid)?;
    unistd::setuid(user.uid)?;
    // Root in a container may not have it to keep.
    let kept = rustix::thread::capabilities(None)?.permitted & CapabilitySet::DAC_READ_SEARCH;
    Ok(set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() },
    )?)
}
