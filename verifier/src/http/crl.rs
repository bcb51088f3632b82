//! Keeps the CRL at hand. Anyone may ask for it, and must not load the store or run the storage key's command by that.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use avow_host::key::to_pem_blocks;
use bytes::Bytes;

use super::app::{Pool, lock};
use super::problem::Problem;
use crate::fleet::{CrlSigner, Gateway, NotFound};

const REUSE: Duration = Duration::from_millis(250);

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
}

impl CrlCache {
    pub(super) fn new(gateway: &Gateway) -> Self {
        Self { pool: Pool::new(gateway, 1), cached: Arc::default() }
    }

    pub(super) async fn get(&self) -> Result<Crl, Problem> {
        let cached = self.cached.clone();
        // The pool's thread keeps the outcome, since it finishes the work even if the client has gone.
        let outcome = self.pool.run(move |gateway| {
            let Cached { signer, last } = &mut *lock(&cached);
            if let Some((_, outcome)) = last.as_ref().filter(|(until, _)| Instant::now() < *until) {
                return Ok(outcome.clone());
            }
            let signed = signer.current(gateway).and_then(|der| {
                Ok(Crl { pem: to_pem_blocks("X509 CRL", der)?.into(), der: Bytes::copy_from_slice(der) })
            });
            // A stranger is not told where the storage key is.
            let outcome = signed
                .map_err(|error| if error.is::<NotFound>() { error.into() } else { Problem::store_failure(&error) });
            Ok(last.insert((Instant::now() + REUSE, outcome)).1.clone())
        });
        outcome.await?
    }
}
