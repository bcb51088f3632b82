//! Keeps the CRL at hand. Anyone may ask for it, and must not load the store or run the storage key's command by that.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use avow_host::key::to_pem_blocks;
use bytes::Bytes;

use super::app::{Pool, lock};
use super::problem::Problem;
use crate::fleet::{CrlSigner, Gateway, NotFound};

const REUSE: Duration = Duration::from_millis(250);
const REUSE_OF_FAILURE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Crl {
    pub(super) der: Bytes,
    pub(super) pem: Bytes,
}

pub(super) struct CrlCache {
    /// One of its own, so that a busy dashboard cannot delay a revocation.
    pool: Pool,
    cached: Arc<Mutex<Cached>>,
}

#[derive(Default)]
struct Cached {
    signer: CrlSigner,
    /// The last outcome, and until when it is given again.
    last: Option<(Instant, Result<Crl, Problem>)>,
    /// Servers ask all the time, so a lasting failure is logged once.
    logged: Option<String>,
}

impl CrlCache {
    pub(super) fn new(gateway: &Gateway) -> Self {
        Self { pool: Pool::new(gateway, 1), cached: Arc::default() }
    }

    pub(super) async fn get(&self) -> Result<Crl, Problem> {
        let cached = self.cached.clone();
        // The pool's thread keeps the outcome, since it finishes the work even if the client has gone.
        let outcome = self.pool.run(move |gateway| {
            let Cached { signer, last, logged } = &mut *lock(&cached);
            if let Some((_, outcome)) = last.as_ref().filter(|(until, _)| Instant::now() < *until) {
                return Ok(outcome.clone());
            }
            let signed = signer.current(gateway).and_then(|der| {
                Ok(Crl { pem: to_pem_blocks("X509 CRL", der)?.into(), der: Bytes::copy_from_slice(der) })
            });
            let failure =
                signed.as_ref().err().filter(|error| !error.is::<NotFound>()).map(|error| format!("{error:#}"));
            if let Some(cause) = failure.as_ref().filter(|_| failure != *logged) {
                tracing::error!(cause, "cannot give out the CRL");
            }
            *logged = failure;
            // A stranger is not told where the storage key is.
            let problem = Problem::unavailable("the verifier lacks its store or its storage key; its log says why");
            let (reuse, outcome) = match logged {
                Some(_) => (REUSE_OF_FAILURE, Err(problem)),
                None => (REUSE, signed.map_err(Problem::from)),
            };
            Ok(last.insert((Instant::now() + reuse, outcome)).1.clone())
        });
        outcome.await?
    }
}
