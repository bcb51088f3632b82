//! Logs refused clients sparingly, since anyone can be one.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use super::{HandshakeCause, HandshakeError};
use crate::{Instant, Peer};

const INTERVAL: Duration = Duration::from_secs(10);

/// The first refusal is logged whole. Those that follow within the interval are logged as a count at its end.
pub(super) struct RefusalLog {
    quiet_until: Instant,
    /// By the name of the cause.
    unlogged: BTreeMap<&'static str, u64>,
}

impl RefusalLog {
    pub(super) fn new() -> Self {
        Self { quiet_until: Instant::ZERO, unlogged: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, now: Instant, peer: Peer, error: &HandshakeError) {
        self.handle_timeout(now);
        let (peer, cause) = (peer.address(), error.cause().name());
        if now < self.quiet_until {
            *self.unlogged.entry(cause).or_default() += 1;
            return;
        }
        self.quiet_until = now + INTERVAL;
        let verb = if error.cause() == HandshakeCause::Abandoned { "gave up" } else { "refused" };
        tracing::warn!(%peer, cause, "{verb} a DTLS handshake from {peer}: {error}");
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        if self.poll_timeout().is_some_and(|due| due <= now) {
            let causes: Vec<_> = self.unlogged.iter().map(|(cause, count)| format!("{count} {cause}")).collect();
            let count: u64 = core::mem::take(&mut self.unlogged).values().sum();
            let plural = if count == 1 { "" } else { "s" };
            tracing::warn!(count, "refused {count} more DTLS handshake{plural}: {}", causes.join(", "));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        (!self.unlogged.is_empty()).then_some(self.quiet_until)
    }
}
