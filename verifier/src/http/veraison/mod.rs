//! Veraison's routes, so that its clients work unchanged. The wire format is theirs, and the verdicts are ours.

mod appraisal;
mod batcher;
mod discovery;
mod media;
mod own_sessions;
mod provisioning;
mod sessions;
mod throttle;
mod verification;

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use avow_appraisal::nonce::NonceKey;
use avow_host::key::Key;
use avow_proto::cose::PublicKey;
use avow_proto::ear::Dialect;
use axum::Router;
use axum::routing::{get, post};
use tokio::sync::Semaphore;

use self::appraisal::Admitter;
use self::sessions::Sessions;
use self::throttle::Throttle;
use super::app::App;
use crate::fleet::Gateway;
use crate::pipeline::{FirstAppraiser, Issuer, WriterHandle};

const NEW_SESSION: &str = "/challenge-response/v1/newSession";
const SUBMIT: &str = "/endorsement-provisioning/v1/submit";

pub(super) struct Veraison {
    app: Arc<App>,
    issuer: Issuer,
    nonce_key: NonceKey,
    first_appraiser: FirstAppraiser,
    admitter: Admitter,
    sessions: Sessions,
    throttle: Mutex<Throttle>,
    signers: Vec<PublicKey>,
    /// A CoRIM can be large, so one is held at a time.
    provisioning: Semaphore,
    /// For watermark commands, which whoever has an old token can set off.
    commands: Semaphore,
}

pub(super) fn owns(path: &str) -> bool {
    ["/challenge-response/", "/endorsement-provisioning/", "/.well-known/veraison/"]
        .iter()
        .any(|start| path.starts_with(start))
}

/// The keys in `corim_signers`.
pub(super) fn signers(gateway: &Gateway) -> Result<Vec<PublicKey>> {
    let load = |name: &std::path::PathBuf| {
        let public = Key::load(&gateway.dir().join(name), None)?.public();
        public.with_context(|| format!("{} in corim_signers must be a public key", name.display()))
    };
    gateway.config().corim_signers.iter().map(load).collect()
}

impl Veraison {
    pub(super) fn new(app: Arc<App>, gateway: &mut Gateway) -> Result<Self> {
        Ok(Self {
            app,
            issuer: Issuer::of(gateway).fast().with_dialect(Dialect::Veraison2023),
            nonce_key: gateway.nonce_key().clone(),
            first_appraiser: FirstAppraiser::new(gateway, gateway.config().interval()),
            admitter: Admitter::new(gateway)?,
            sessions: Sessions::new(gateway)?,
            throttle: Throttle::new(gateway.config().veraison_rate()).into(),
            signers: signers(gateway)?,
            provisioning: Semaphore::new(1),
            commands: Semaphore::new(2),
        })
    }

    pub(super) fn routes(self, writer: WriterHandle) -> Router {
        let submit =
            move |admitted, state, id, request| verification::submit(writer.clone(), admitted, state, id, request);
        let session = post(submit).get(verification::show).delete(verification::delete);
        Router::new()
            .route(NEW_SESSION, post(verification::open))
            .route("/challenge-response/v1/session/{id}", session)
            .route(SUBMIT, post(provisioning::submit))
            .route("/.well-known/veraison/verification", get(discovery::verification))
            .route("/.well-known/veraison/provisioning", get(discovery::provisioning))
            .with_state(Arc::new(self))
    }
}
