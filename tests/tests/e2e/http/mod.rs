//! Everything behind `run --http`.

mod access;
mod api;
mod browser;
mod changes;
mod dashboard;
mod dashboard_truth;
mod limits;
mod metrics;
mod overload;
mod several;
mod veraison_clients;
mod veraison_verdicts;

use avow_host::key::Key;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::ear::{self, Claims};
use avow_proto::{Profile, psa};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::*;

const NEW_SESSION: &str = "/challenge-response/v1/newSession";
const PSA: &str = "application/psa-attestation-token";

/// Types, and the byte that fills each digest.
type Software<'a> = &'a [(&'a str, u8)];
const V1: Software<'_> = &[("BL", 1), ("App", 2)];
const V2: Software<'_> = &[("BL", 3), ("App", 4)];

/// A device of model `pump` with no address, which signs whatever it is told to.
struct Board(SecretKey, [u8; 33]);

impl Board {
    fn new(number: u8) -> Self {
        let key = SecretKey::new(Algorithm::Es256, &[number; 32]).unwrap();
        let instance_id = key.public_key().instance_id();
        Self(key, instance_id)
    }

    fn record(&self, name: &str) -> Value {
        let (key, id) = (Key::Public(self.0.public_key()).to_text(), hex::encode(self.1));
        json!({"name": name, "model": "pump", "instance_id": id, "key": key, "implementation_id": hex::encode([7; 32])})
    }

    fn enrol(number: u8, name: &str, admin: &Web) -> Self {
        let board = Self::new(number);
        admin.post("/api/v1/devices", board.record(name)).json(201);
        board
    }

    fn token(&self, nonce: &[u8], software: Software<'_>) -> Vec<u8> {
        self.token_with(Profile::Psa, nonce, software, |claims| claims)
    }

    fn token_with(
        &self,
        profile: Profile,
        nonce: &[u8],
        software: Software<'_>,
        change: impl FnOnce(psa::Claims<'_>) -> psa::Claims<'_>,
    ) -> Vec<u8> {
        let digests: Vec<_> = software.iter().map(|(_, byte)| [*byte; 32]).collect();
        let components: Vec<_> = (software.iter().zip(&digests))
            .map(|((kind, _), digest)| (kind, psa::Component::new(digest).with_signer_id(&[5; 32])))
            .map(|(kind, component)| if kind.is_empty() { component } else { component.with_kind(kind) })
            .collect();
        let claims = psa::Claims::new(profile, &self.1, &[7; 32]).with_nonce(nonce).with_boot_seed(&[6; 32]);
        let claims = change(if software.is_empty() { claims } else { claims.with_components(&components) });
        let mut token = vec![0; claims.signed_size(Algorithm::Es256).unwrap()];
        claims.sign(&self.0, &mut token).unwrap();
        token
    }

    /// Shows its software in a session, and returns the gist of the result.
    fn show(&self, web: &Web, software: Software<'_>) -> String {
        let session = Session::open(web, "");
        session.judge(&self.token(&session.nonce, software))
    }
}

fn approve(admin: &Web, name: &str, software: Software<'_>) {
    let component = |(kind, byte): &(&str, u8)| json!({"type": kind, "digest": hex::encode([*byte; 32])});
    let components: Value = software.iter().map(component).collect();
    admin.post("/api/v1/releases", json!({"name": name, "model": "pump", "components": components})).json(201);
}

fn state_of(admin: &Web, device: &str) -> String {
    summary(&admin.get(&format!("/api/v1/devices/{device}")).json(200))
}

/// Checks a result with the published key.
#[track_caller]
fn verified(web: &Web, result: &[u8]) -> Claims {
    let jwk = web.anonymous().get("/.well-known/jwks.json").json(200)["keys"][0].to_string();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    ear::verify(result, &Key::parse(jwk.as_bytes(), None).unwrap().public().unwrap(), now).unwrap()
}

#[derive(Clone)]
struct Session {
    web: Web,
    path: String,
    nonce: Vec<u8>,
}

impl Session {
    fn open(web: &Web, query: &str) -> Self {
        let reply = web.anonymous().post(&format!("{NEW_SESSION}{query}"), "");
        let nonce = BASE64_STANDARD.decode(reply.json(201)["nonce"].as_str().unwrap()).unwrap();
        Self { web: web.anonymous(), path: format!("/challenge-response/v1/{}", reply.header("location")), nonce }
    }

    fn submit(&self, kind: &str, evidence: &[u8]) -> Reply {
        self.web.with("content-type", kind).send("POST", &self.path, evidence)
    }

    #[track_caller]
    fn result(&self, evidence: &[u8]) -> Claims {
        let session = self.submit(PSA, evidence).json(200);
        assert_eq!(session["status"], "complete");
        verified(&self.web, session["result"].as_str().unwrap().as_bytes())
    }

    /// The result's status and reasons, such as "contraindicated replay".
    #[track_caller]
    fn judge(&self, evidence: &[u8]) -> String {
        let result = self.result(evidence);
        let appraisal = result.appraisal("PSA_IOT").unwrap();
        let reasons = appraisal.remarks().filter(|(name, _)| *name == "reasons").map(|(_, codes)| codes);
        [appraisal.status().name()].into_iter().chain(reasons).collect::<Vec<_>>().join(" ")
    }
}
