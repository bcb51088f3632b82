use std::sync::Arc;
use std::time::{Duration, Instant};

use avow_appraisal::time::Time;
use bytes::Bytes;

pub(crate) type SessionId = [u8; 16];

/// One challenge and its response on Veraison's routes.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) nonce: Vec<u8>,
    /// Whether we made the nonce.
    pub(crate) is_ours: bool,
    pub(crate) opened: Instant,
    pub(crate) expiry: Time,
    /// The media type and the token.
    pub(crate) evidence: Option<(String, Bytes)>,
    pub(crate) progress: Progress,
}

#[derive(Clone)]
pub(crate) enum Progress {
    Waiting,
    Processing,
    Complete(Arc<str>),
    Failed,
}

impl Session {
    pub(crate) const LIFETIME: Duration = Duration::from_secs(150);
    /// For those that wait, and as much again for those with evidence, so that large tokens push out no waiting one.
    pub(crate) const MOST_BYTES: usize = 8 << 20;
    pub(crate) const OVERHEAD: usize = 256;

    pub(crate) fn new(nonce: Vec<u8>, is_ours: bool, opened: Instant, now: Time) -> Self {
        Self { nonce, is_ours, opened, expiry: now + Self::LIFETIME, evidence: None, progress: Progress::Waiting }
    }

    pub(crate) fn size(&self) -> usize {
        let evidence = self.evidence.as_ref().map_or(0, |(kind, token)| kind.len() + token.len());
        Self::OVERHEAD + evidence + self.progress.result().map_or(0, str::len)
    }
}

impl Progress {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Processing => "processing",
            Self::Complete(_) => "complete",
            Self::Failed => "failed",
        }
    }

    pub(crate) fn result(&self) -> Option<&str> {
        if let Self::Complete(result) = self { Some(result) } else { None }
    }
}
