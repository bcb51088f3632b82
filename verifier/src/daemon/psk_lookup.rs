//! Finds the pre-shared key of a device that calls.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use avow_transport::Keys;

use crate::clock::Clock;
use crate::cluster::Membership;
use crate::fleet::lookup_device;
use crate::store::Store;

/// How long a handshake waits for a database that has just stopped answering. Soon after, it is not asked at all.
pub(super) const TIMEOUT: Duration = Duration::from_secs(1);

/// It reads on the socket's thread, but only for a handshake that has passed its cookie, and never waits for a writer.
pub(super) struct StoredKeys {
    pub(super) store: Mutex<Store>,
    pub(super) clock: Clock,
    pub(super) membership: Arc<OnceLock<Membership>>,
}

impl Keys for StoredKeys {
    fn key_of(&self, identity: &[u8]) -> Option<Vec<u8>> {
        if self.membership.get().is_some_and(|membership| !membership.is_in_touch(Instant::now())) {
            return None;
        }
        let (name, mut store) =
            (str::from_utf8(identity).ok()?, self.store.lock().unwrap_or_else(PoisonError::into_inner));
        let found = store.read(|view| lookup_device(view, name));
        let (_, device) =
            found.inspect_err(|error| tracing::debug!(cause = format!("{error:#}"), "cannot look up a key")).ok()??;
        device.key_under(identity, self.clock.now())
    }
}
