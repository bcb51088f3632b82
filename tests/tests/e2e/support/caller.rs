//! A device that makes bound requests, as well or as badly as a test wants.

use std::time::Duration;

use avow_proto::binding::answer::Answer;
use avow_proto::binding::request::{BoundChallenge, BoundRequest, Purpose, Statement, challenge_of};
use avow_proto::binding::seal::FreshKey;
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};
use avow_transport::{Code, Config, Driver, Uri};

pub struct Chip {
    pub key: SecretKey,
    pub instance_id: Vec<u8>,
    pub firmware: [u8; 32],
}

impl Chip {
    pub fn new(number: u8) -> Self {
        Self::with_key(SecretKey::new(Algorithm::Es256, &[number; 32]).unwrap())
    }

    pub fn with_key(key: SecretKey) -> Self {
        Self { instance_id: key.public_key().instance_id().into(), key, firmware: [1; 32] }
    }

    pub fn token(&self, nonce: &[u8]) -> Vec<u8> {
        let software = [psa::Component::new(&self.firmware).with_kind("App").with_signer_id(&[5; 32])];
        let claims = psa::Claims::new(Profile::Psa, &self.instance_id, &[7; 32]).with_components(&software);
        let mut token = vec![0; 512];
        let length = claims.with_nonce(nonce).sign(&self.key, &mut token).unwrap();
        token.truncate(length);
        token
    }
}

/// One request, with its nonce fetched and its token still to be made.
pub struct Caller {
    pub verifier: String,
    pub key: FreshKey,
    pub statement: Statement,
}

impl Caller {
    /// The payload of a success, or else that of the refusal.
    pub fn post(verifier: &str, path: &str, payload: &[u8]) -> Result<Vec<u8>, String> {
        let uri: Uri = verifier.parse().unwrap();
        let ask = async {
            let mut driver = Driver::new(Config::default());
            let peer = driver.peer(uri.resolve()?)?;
            let request = uri.request(Code::POST, path);
            let format = if path == "/evidence" { 10003 } else { 60 };
            let request = if payload.is_empty() { request } else { request.with_body(format, payload.to_vec()) };
            Ok(driver.ask(peer, request, Duration::from_secs(40)).await?)
        };
        let response = avow_host::process::block_on(ask).unwrap();
        match response.code().is_success() {
            true => Ok(response.payload().into()),
            false => Err(String::from_utf8_lossy(response.payload()).into()),
        }
    }

    pub fn new(verifier: &str, purpose: Purpose) -> Self {
        let (key, nonce) = (FreshKey::new(&rand::random()), Self::post(verifier, "/nonce", &[]).unwrap());
        Self { verifier: verifier.into(), statement: Statement { purpose, nonce, key: *key.point() }, key }
    }

    pub fn challenge(&self) -> BoundChallenge {
        challenge_of(&self.statement.to_cbor())
    }

    pub fn request(&self, token: Vec<u8>) -> BoundRequest {
        BoundRequest { statement: self.statement.to_cbor(), token, invite_proof: None }
    }

    pub fn send(&self, request: &BoundRequest) -> Result<Answer, String> {
        let purpose = self.statement.purpose.name();
        let answer = Self::post(&self.verifier, &format!("/{purpose}"), &request.to_cbor())?;
        Ok(Answer::verify(&answer, purpose, &self.challenge()).unwrap().answer)
    }

    pub fn send_as(&self, chip: &Chip) -> Result<Answer, String> {
        self.send(&self.request(chip.token(&self.challenge())))
    }

    pub fn open(&self, answer: &Answer) -> Vec<u8> {
        self.key.open(&self.challenge(), answer.sealed.as_ref().unwrap()).unwrap()
    }
}
