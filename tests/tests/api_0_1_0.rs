//! A program written against release 0.1.0. Every later release must compile and pass it.
//!
//! Never edit this file: a change that needs an edit here breaks a user's program. What a later release adds belongs in
//! a file of its own.
//!
//! It pins every documented item of `avow-verifier`, and the main ones of the other crates. It leaves out what
//! docs/compatibility.md lets change: messages, hidden items, `avow-host`, `utoipa`, and the order of an enum's values.

// Later compilers and releases may bring new warnings, and this file cannot follow them.
#![allow(warnings, clippy::all)]

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::process::ExitCode;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use avow_attester::{Attester, Challenge, Decision, Network, PushError, Pusher, Responder, Setup, TokenSource};
use avow_proto::cbor::{Item, Value};
use avow_proto::cose::{self, Algorithm, HmacKey, Message, PublicKey, SecretKey, Signer};
use avow_proto::{Lifecycle, Note, Notes, Profile, aiss, ear, eat, jwt, psa};
use avow_transport::{
    Code, Config, Driver, Endpoint, Event, ExchangeId, Failure, Incoming, Instant, Keys, Peer, Psk, PskError, Request,
    RequestId, Response, Server, Transmit, Uri, UriError,
};
use avow_verifier::{
    Appraiser, Daemon, Device, Gateway, Reason, ReasonCode, Release, Role, Standing, State, Status, Verdict,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

/// Compiles only if each type has all the bounds.
macro_rules! implements {
    ($($type:ty),+: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

const NONCE: [u8; 32] = [9; 32];
const DIGEST: [u8; 32] = [1; 32];
const SIGNER_ID: [u8; 32] = [2; 32];
const IMPLEMENTATION_ID: [u8; 32] = [3; 32];
const PSK: [u8; 16] = [4; 16];
const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn the_verifier_keeps_its_signatures() {
    let _: fn() -> ExitCode = avow_verifier::main;

    let _: fn(Appraiser, Release) -> Appraiser = Appraiser::with_release;
    let _: fn(Appraiser, &str) -> Result<Appraiser> = Appraiser::with_policy;
    let _: fn(Appraiser) -> Appraiser = Appraiser::strict;
    let _: fn(&Appraiser, &Device, &[u8], Option<&[u8]>, SystemTime) -> Verdict = Appraiser::appraise;

    let _: fn(&str, &[u8], &[u8]) -> Result<Device> = Device::new;
    let _: fn(&[u8]) -> Result<Device> = Device::from_record;
    let _: fn(Device, &str) -> Device = Device::with_model;
    let _: fn(Device, Profile) -> Device = Device::with_profile;
    let _: fn(Device, Uri) -> Device = Device::with_address;
    let _: fn(Device, &str) -> Device = Device::with_site;
    let _: fn(Device, &[u8]) -> Device = Device::with_psk;
    let _: fn(&Device) -> &str = Device::name;

    let _: fn(&str, &str) -> Release = Release::new;
    let _: fn(Release, &str, &[u8]) -> Release = Release::with_component;
    let _: fn(Release, &str, &[u8], &str) -> Result<Release> = Release::with_signer;
    let _: fn(&Release) -> &str = Release::name;
    let _: fn(&Release) -> &str = Release::model;

    let _: fn(&Verdict) -> Status = Verdict::status;
    let _: fn(&Verdict) -> Option<&str> = Verdict::release;
    let _: fn(&Verdict) -> &[Reason] = Verdict::reasons;
    let _: fn(&Verdict) -> Notes = Verdict::notes;
    fn submodules(verdict: &Verdict) -> impl Iterator<Item = (&str, &Verdict)> + Send + Sync {
        Verdict::submodules(verdict)
    }

    let _: fn(&Reason) -> ReasonCode = Reason::code;
    let _: fn(&Reason) -> &str = Reason::message;
    let _: fn(&Reason) -> Option<&str> = Reason::subject;
    let _: fn(&Reason) -> Option<&str> = Reason::expected;
    let _: fn(&Reason) -> Option<&str> = Reason::observed;

    let _: fn(&Standing) -> &str = Standing::name;
    let _: fn(&Standing) -> State = Standing::state;
    let _: fn(&Standing) -> Option<&str> = Standing::release;
    let _: fn(&Standing) -> &[Reason] = Standing::reasons;

    let _: fn(ReasonCode) -> &'static str = ReasonCode::name;
    let _: fn(ReasonCode) -> bool = ReasonCode::is_warning;
    let _: fn(Role) -> &'static str = Role::name;
    let _: fn(State) -> &'static str = State::name;
    let _: fn(State) -> bool = State::is_pass;
    let _: fn(Status) -> &'static str = Status::name;
    let _: fn(Status) -> bool = Status::is_pass;

    let _: fn(&Path) -> Result<Gateway> = Gateway::open;
    let _: fn(&Path, &str) -> Result<Gateway> = Gateway::connect;
    let _: fn(&mut Gateway, &Path) -> Result<()> = Gateway::backup;
    let _: fn(&mut Gateway, &Device) -> Result<bool> = Gateway::add_device;
    let _: fn(&mut Gateway, &str, &Device) -> Result<bool> = Gateway::add_submodule;
    let _: fn(&mut Gateway, &str) -> Result<()> = Gateway::revoke_device;
    let _: fn(&mut Gateway, &str) -> Result<()> = Gateway::remove_device;
    let _: fn(&mut Gateway, &str, &Device, Duration) -> Result<Device> = Gateway::rotate_key;
    let _: fn(&mut Gateway, &Release) -> Result<bool> = Gateway::add_release;
    let _: fn(&mut Gateway, &str, &str, SystemTime) -> Result<()> = Gateway::deprecate_release;
    let _: fn(&mut Gateway, &str, &str) -> Result<()> = Gateway::revoke_release;
    let _: fn(&mut Gateway, &str, &str) -> Result<()> = Gateway::remove_release;
    let _: fn(&mut Gateway, &str, Role) -> Result<String> = Gateway::add_access_token;
    let _: fn(&mut Gateway, &str) -> Result<()> = Gateway::revoke_access_token;
    let _: fn(&mut Gateway) -> Result<Vec<Standing>> = Gateway::standings;
    let _: fn(&mut Gateway, &str) -> Result<Standing> = Gateway::standing;
    fn challenge(gateway: &mut Gateway, device: &str) -> impl Future<Output = Result<Verdict>> + Send {
        Gateway::challenge(gateway, device)
    }

    let _: fn(Gateway) -> Daemon = Daemon::new;
    let _: fn(Daemon, Duration) -> Daemon = Daemon::with_interval;
    let _: fn(Daemon, Duration) -> Daemon = Daemon::with_timeout;
    let _: fn(Daemon, &str) -> Daemon = Daemon::with_name;
    let _: fn(Daemon, &str) -> Daemon = Daemon::with_site;
    let _: fn(&mut Daemon, &Uri) -> Result<SocketAddr> = Daemon::listen;
    let _: fn(&mut Daemon, SocketAddr) -> Result<SocketAddr> = Daemon::listen_http;
    // `stop` need be neither `Send` nor `'static`. If it is both, the daemon can be spawned.
    fn run(daemon: Daemon, stop: impl Future<Output = ()>) -> impl Future<Output = Result<()>> {
        Daemon::run(daemon, stop)
    }
    fn run_spawned(
        daemon: Daemon,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> impl Future<Output = Result<()>> + Send + 'static {
        Daemon::run(daemon, stop)
    }
}

#[test]
fn the_verifier_keeps_its_traits() {
    implements!(Appraiser, Device, Release, Verdict, Reason, Standing, ReasonCode, Role, State, Status:
        Debug + Clone + Send + Sync + Unpin + 'static);
    implements!(Appraiser, Release, Verdict, Reason, Standing, ReasonCode, Role, State, Status:
        UnwindSafe + RefUnwindSafe);
    implements!(Appraiser: Default);
    implements!(Device: PartialEq);
    implements!(Release: Eq);
    implements!(Verdict, Standing: Serialize);
    implements!(Reason: Eq + Hash + Display + Serialize + DeserializeOwned);
    implements!(ReasonCode, Role, State, Status: Copy + Ord + Hash + Display + Serialize + DeserializeOwned);
    implements!(Gateway, Daemon: Send + Unpin + 'static);
}

fn assert_named<T>(value: T, name_of: fn(T) -> &'static str, name: &str)
where
    T: Copy + Debug + Display + PartialEq + Serialize + DeserializeOwned,
{
    assert_eq!(name_of(value), name);
    assert_eq!(value.to_string(), name);
    assert_eq!(json!(value), name);
    assert_eq!(serde_json::from_value::<T>(json!(name)).unwrap(), value);
}

#[test]
fn the_verifier_keeps_the_names_of_its_enums() {
    assert_named(Role::ReadOnly, Role::name, "read-only");
    assert_named(Role::Admin, Role::name, "admin");
    for (state, name, is_pass) in [
        (State::Trusted, "trusted", true),
        (State::Warning, "warning", true),
        (State::Untrusted, "untrusted", false),
        (State::Unreachable, "unreachable", false),
        (State::Pending, "pending", false),
    ] {
        assert_named(state, State::name, name);
        assert_eq!(state.is_pass(), is_pass);
    }
    for (status, name, is_pass) in [
        (Status::Trusted, "trusted", true),
        (Status::Warning, "warning", true),
        (Status::Valid, "valid", false),
        (Status::Untrusted, "untrusted", false),
        (Status::Unreachable, "unreachable", false),
    ] {
        assert_named(status, Status::name, name);
        assert_eq!(status.is_pass(), is_pass);
    }
    for (code, name, is_warning) in [
        (ReasonCode::Malformed, "malformed", false),
        (ReasonCode::UnknownProfile, "unknown-profile", false),
        (ReasonCode::WrongProfile, "wrong-profile", false),
        (ReasonCode::ProfileViolation, "profile-violation", false),
        (ReasonCode::Unprotected, "unprotected", false),
        (ReasonCode::Algorithm, "algorithm", false),
        (ReasonCode::BadSignature, "bad-signature", false),
        (ReasonCode::UnknownDevice, "unknown-device", false),
        (ReasonCode::RevokedDevice, "revoked-device", false),
        (ReasonCode::WrongDevice, "wrong-device", false),
        (ReasonCode::NonceMismatch, "nonce-mismatch", false),
        (ReasonCode::NonceExpired, "nonce-expired", false),
        (ReasonCode::Replay, "replay", false),
        (ReasonCode::Expired, "expired", false),
        (ReasonCode::Lifecycle, "lifecycle", false),
        (ReasonCode::ClientId, "client-id", false),
        (ReasonCode::ImplementationId, "implementation-id", false),
        (ReasonCode::NoRelease, "no-release", false),
        (ReasonCode::NoMeasurements, "no-measurements", false),
        (ReasonCode::UnknownComponent, "unknown-component", false),
        (ReasonCode::MissingComponent, "missing-component", false),
        (ReasonCode::MixedRelease, "mixed-release", false),
        (ReasonCode::RevokedRelease, "revoked-release", false),
        (ReasonCode::BootCount, "boot-count", false),
        (ReasonCode::Watermark, "watermark", false),
        (ReasonCode::Submodule, "submodule", false),
        (ReasonCode::Policy, "policy", false),
        (ReasonCode::Debug, "debug", true),
        (ReasonCode::DeprecatedRelease, "deprecated-release", true),
        (ReasonCode::Rollback, "rollback", true),
        (ReasonCode::TestKey, "test-key", true),
        (ReasonCode::FreshnessUnchecked, "freshness-unchecked", true),
        (ReasonCode::NoEvidence, "no-evidence", false),
    ] {
        assert_named(code, ReasonCode::name, name);
        assert_eq!(code.is_warning(), is_warning);
    }
}

/// A device that runs one component, `App` 1.2.0.
struct Pump(SecretKey);

impl Pump {
    fn new(seed: u8) -> Self {
        Self(SecretKey::new(Algorithm::Es256, &[seed; 32]).unwrap())
    }

    fn device(&self, name: &str) -> Device {
        let key = self.0.public_key();
        Device::new(name, &key.instance_id(), key.as_bytes()).unwrap().with_model("pump").with_profile(Profile::Psa)
    }

    fn sign(&self, nonce: &[u8]) -> Result<Vec<u8>> {
        let instance_id = self.0.public_key().instance_id();
        let software = [psa::Component::new(&DIGEST).with_kind("App").with_version("1.2.0").with_signer_id(&SIGNER_ID)];
        let claims = psa::Claims::new(Profile::Psa, &instance_id, &IMPLEMENTATION_ID)
            .with_lifecycle(Lifecycle::Secured.to_psa())
            .with_client_id(-1)
            .with_components(&software);
        let attestation = psa::Attestation::new(claims, &self.0);
        let mut token = vec![0; attestation.get_token_size(nonce.len())?];
        let length = attestation.get_token(nonce, &mut token)?;
        token.truncate(length);
        Ok(token)
    }
}

impl TokenSource for Pump {
    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        self.sign(challenge.nonce())
    }
}

fn release() -> Release {
    Release::new("pump", "1.0").with_component("App", &DIGEST)
}

fn codes(reasons: &[Reason]) -> Vec<ReasonCode> {
    reasons.iter().map(Reason::code).collect()
}

fn coap(scheme: &str, address: SocketAddr) -> Uri {
    format!("{scheme}://{address}").parse().unwrap()
}

/// Serves the source's tokens on loopback, until the runtime ends.
fn serve(source: impl TokenSource + 'static, scheme: &str, psk: Psk) -> Result<Uri> {
    let responder = Responder::new(Profile::Psa.content_format(), [5; 32]);
    let mut daemon = avow_attester::Daemon::new(responder, Arc::new(source)).with_psk(psk);
    let address = daemon.listen(&format!("{scheme}://127.0.0.1:0").parse()?)?;
    tokio::spawn(daemon.run(std::future::pending()));
    Ok(coap(scheme, address))
}

/// The limit only keeps a failure from hanging.
async fn await_state(gateway: &mut Gateway, device: &str, state: State) -> Standing {
    for _ in 0..3000 {
        let standing = gateway.standing(device).unwrap();
        if standing.state() == state {
            return standing;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("expected {state}, found {:?}", gateway.standing(device));
}

#[test]
fn a_token_is_appraised() -> Result<()> {
    let pump = Pump::new(7);
    let device = pump.device("pump-7");
    let token = pump.sign(&NONCE)?;
    let now = SystemTime::now();
    let appraiser = Appraiser::default().with_release(release());
    assert_eq!((device.name(), release().model(), release().name()), ("pump-7", "pump", "1.0"));

    let verdict = appraiser.clone().strict().appraise(&device, &token, Some(&NONCE), now);
    assert_eq!((verdict.status(), verdict.release()), (Status::Trusted, Some("1.0")));
    assert!(verdict.reasons().is_empty());
    assert_eq!(verdict.notes(), Notes::default());
    assert_eq!(verdict.submodules().count(), 0);
    let shown = json!(verdict);
    assert_eq!(shown["status"], "trusted");
    assert_eq!(shown["device"], "pump-7");
    assert_eq!(shown["profile"], "psa");
    assert_eq!(shown["release"], "1.0");
    assert_eq!(shown["software_judged"], true);
    for field in ["instance_id", "reasons", "notes", "claims", "submodules"] {
        assert!(!shown[field].is_null(), "{field}");
    }

    let unchecked = appraiser.appraise(&device, &token, None, now);
    assert_eq!(unchecked.status(), Status::Warning);
    assert_eq!(codes(unchecked.reasons()), [ReasonCode::FreshnessUnchecked]);

    let stale = appraiser.appraise(&device, &token, Some(&[8; 32]), now);
    assert_eq!(stale.status(), Status::Untrusted);
    assert_eq!(codes(stale.reasons()), [ReasonCode::NonceMismatch]);

    let forged = appraiser.appraise(&device, &Pump::new(8).sign(&NONCE)?, Some(&NONCE), now);
    assert_eq!(forged.status(), Status::Untrusted);
    assert!(codes(forged.reasons()).contains(&ReasonCode::BadSignature));

    let noise = appraiser.appraise(&device, b"noise", Some(&NONCE), now);
    assert_eq!(codes(noise.reasons()), [ReasonCode::Malformed]);

    let other = Appraiser::default().with_release(Release::new("pump", "2.0").with_component("App", &[6; 32]));
    let modified = other.appraise(&device, &token, Some(&NONCE), now);
    let reason = &modified.reasons()[0];
    assert_eq!((reason.code(), reason.subject()), (ReasonCode::UnknownComponent, Some("App")));
    assert!(!reason.message().is_empty() && reason.expected().is_some() && reason.observed().is_some());
    assert_eq!(serde_json::from_value::<Reason>(json!(reason))?, *reason);

    for (min_version, status) in [("1.0.0", Status::Trusted), ("2.0.0", Status::Untrusted)] {
        let signed = Release::new("pump", "signed").with_signer("App", &SIGNER_ID, min_version)?;
        let verdict = Appraiser::default().with_release(signed).appraise(&device, &token, Some(&NONCE), now);
        assert_eq!(verdict.status(), status);
    }
    assert!(Release::new("pump", "signed").with_signer("App", &[0; 32], "1.0.0").is_err());

    let with_policy = appraiser.clone().with_policy("[model.pump]\nclient_ids = [5]")?;
    assert_eq!(codes(with_policy.appraise(&device, &token, Some(&NONCE), now).reasons()), [ReasonCode::ClientId]);
    assert!(appraiser.with_policy("no_such_rule = true").is_err());
    Ok(())
}

#[tokio::test]
async fn a_gateway_keeps_a_fleet() -> Result<()> {
    let root = tempfile::tempdir()?;
    let dir = root.path().join("gateway");
    let mut gateway = Gateway::open(&dir)?;
    let address = serve(Pump::new(7), "coaps", Psk::new(b"pump-7", &PSK)?)?;
    let device = Pump::new(7).device("pump-7").with_address(address).with_psk(&PSK);
    assert!(gateway.add_device(&device)?);
    assert!(!gateway.add_device(&device)?);
    assert!(gateway.add_release(&release())?);
    assert!(!gateway.add_release(&release())?);
    assert_eq!(gateway.standing("pump-7")?.state(), State::Pending);
    assert!(gateway.standing("pump-8").is_err());

    assert_eq!(gateway.challenge("pump-7").await?.status(), Status::Trusted);
    let standing = gateway.standing("pump-7")?;
    assert_eq!((standing.name(), standing.state(), standing.release()), ("pump-7", State::Trusted, Some("1.0")));
    let shown = json!(standing);
    for field in ["name", "state", "instance_id", "model", "release", "reasons", "since", "last_seen", "expires"] {
        assert!(!shown[field].is_null(), "{field}");
    }

    // The old key counts until the end of the grace period.
    let rotated = gateway.rotate_key("pump-7", &Pump::new(8).device("successor"), HOUR)?;
    assert_eq!(rotated.name(), "pump-7");
    assert!(gateway.challenge("pump-7").await?.status().is_pass());

    gateway.deprecate_release("pump", "1.0", SystemTime::now() + HOUR)?;
    let standing = gateway.standing("pump-7")?;
    assert_eq!((standing.state(), codes(standing.reasons())), (State::Warning, vec![ReasonCode::DeprecatedRelease]));
    gateway.remove_release("pump", "1.0")?;
    assert_eq!(codes(gateway.standing("pump-7")?.reasons()), [ReasonCode::NoRelease]);

    let restored = root.path().join("restored");
    std::fs::create_dir(&restored)?;
    gateway.backup(&restored.join("store.db"))?;
    assert_eq!(Gateway::open(&restored)?.standings()?.len(), 1);

    assert!(gateway.add_device(&Pump::new(10).device("hub").with_profile(Profile::Eat).with_site("north"))?);
    assert!(gateway.add_submodule("hub", &Pump::new(11).device("radio"))?);
    assert!(!gateway.add_submodule("hub", &Pump::new(11).device("radio"))?);
    assert_eq!(gateway.standings()?.iter().map(Standing::name).collect::<Vec<_>>(), ["hub", "pump-7"]);

    gateway.revoke_device("pump-7")?;
    let standing = gateway.standing("pump-7")?;
    assert_eq!(standing.state(), State::Untrusted);
    assert!(codes(standing.reasons()).contains(&ReasonCode::RevokedDevice));
    gateway.remove_device("pump-7")?;
    assert_eq!(Gateway::open(&dir)?.standings()?.len(), 1);

    assert!(!gateway.add_access_token("viewer", Role::ReadOnly)?.is_empty());
    gateway.revoke_access_token("viewer")?;
    assert!(gateway.revoke_access_token("viewer").is_err());
    assert!(Gateway::connect(&root.path().join("shared"), "no URL").is_err());
    Ok(())
}

#[tokio::test]
async fn a_daemon_attests_until_a_release_is_revoked() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let mut gateway = Gateway::open(dir.path())?;
    gateway.add_release(&release())?;
    let address = serve(Pump::new(7), "coap", Psk::new(b"pump-7", &PSK)?)?;
    gateway.add_device(&Pump::new(7).device("challenged").with_address(address))?;
    gateway.add_device(&Pump::new(8).device("pushing"))?;

    let interval = Duration::from_secs(1);
    let mut daemon = Daemon::new(Gateway::open(dir.path())?).with_interval(interval).with_timeout(5 * interval);
    let verifier = coap("coap", daemon.listen(&"coap://127.0.0.1:0".parse()?)?);
    assert_ne!(daemon.listen_http("127.0.0.1:0".parse()?)?.port(), 0);

    let responder = Responder::new(Profile::Psa.content_format(), [5; 32]);
    let mut pushing = avow_attester::Daemon::new(responder, Arc::new(Pump::new(8)));
    pushing.push(&verifier, interval, None)?;
    tokio::spawn(pushing.run(std::future::pending()));

    let mut has_finished = false;
    let operator = async {
        for device in ["challenged", "pushing"] {
            assert_eq!(await_state(&mut gateway, device, State::Trusted).await.release(), Some("1.0"));
        }
        gateway.revoke_release("pump", "1.0").unwrap();
        has_finished = true;
    };
    daemon.run(operator).await?;
    assert!(has_finished);
    for device in ["challenged", "pushing"] {
        let standing = gateway.standing(device)?;
        assert_eq!((standing.state(), codes(standing.reasons())), (State::Untrusted, vec![ReasonCode::RevokedRelease]));
    }
    Ok(())
}

#[test]
fn proto_writes_and_verifies_tokens() -> Result<()> {
    type Outcome<T> = Result<T, avow_proto::Error>;
    let _: fn(Algorithm, &[u8]) -> Outcome<SecretKey> = SecretKey::new;
    let _: fn(Algorithm, &[u8]) -> Outcome<PublicKey> = PublicKey::new;
    let _: fn(&PublicKey) -> [u8; 33] = PublicKey::instance_id;
    let _: fn(&dyn Signer, &[u8], &mut [u8]) -> Outcome<usize> = cose::sign;
    let _: fn(&dyn Signer, &[u8]) -> Outcome<Vec<u8>> = cose::sign_to_vec;
    let _: fn(&dyn Signer, &[u8]) -> Outcome<String> = jwt::sign;
    let _: fn(&[u8], &dyn cose::Verifier, i64) -> Outcome<ear::Claims> = ear::verify;
    let _: fn(Notes, Note) -> bool = Notes::contains;
    let _: [usize; 2] = [avow_proto::MAX_TOKEN_SIZE, avow_proto::MAX_COMPONENTS];
    implements!(avow_proto::Error, psa::Status: Error + Copy + Eq + Send + Sync + 'static);
    implements!(Algorithm, Profile: Debug + Copy + Eq + Hash + Display);
    implements!(SecretKey, HmacKey<'static>: Signer + Debug + Clone + Send + Sync);
    implements!(PublicKey, HmacKey<'static>: cose::Verifier + Debug + Clone + Send + Sync);

    /// A user's own key store.
    struct External(SecretKey);

    impl Signer for External {
        fn algorithm(&self) -> Algorithm {
            Algorithm::Es256
        }

        fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), avow_proto::Error> {
            self.0.sign(message, signature)
        }
    }

    let key = External(Pump::new(7).0);
    let public = key.0.public_key();
    let instance_id = public.instance_id();

    let token = Pump::new(7).sign(&NONCE)?;
    let message = Message::parse(&token)?;
    assert_eq!(message.algorithm()?, Algorithm::Es256);
    assert!(message.verify(&Pump::new(8).0.public_key()).is_err());
    let payload = message.verify(&public)?.payload();
    let claims = psa::Claims::parse(payload)?;
    assert_eq!((claims.profile(), claims.nonce(), claims.instance_id()), (Profile::Psa, &NONCE[..], &instance_id[..]));
    assert_eq!(Lifecycle::from_psa(claims.lifecycle()), Some(Lifecycle::Secured));
    let component = claims.components().unwrap().next().unwrap();
    assert_eq!((component.kind(), component.digest()), (Some("App"), &DIGEST[..]));
    assert_eq!(Item::parse(payload)?.0.get(10).and_then(Item::bytes), Some(&NONCE[..]));
    assert_eq!(Value::parse(payload)?.encode(), payload);

    let mut buffer = [0; 512];
    let claims = aiss::Claims::new(&instance_id[..17], &IMPLEMENTATION_ID, 5).with_nonce(&NONCE);
    let length = claims.sign(&key, &mut buffer)?;
    assert_eq!(aiss::Claims::parse(Message::parse(&buffer[..length])?.verify(&public)?.payload())?, claims);

    let mut claims = eat::Claims::default();
    claims.nonce = Some(vec![NONCE.to_vec()]);
    claims.boot_count = Some(5);
    let mac = HmacKey::new(Algorithm::Hs256, &[6; 32])?;
    let token = cose::sign_to_vec(&mac, &claims.to_cbor(eat::Labels::Rfc9711)?)?;
    assert_eq!(eat::Claims::from_cbor(Message::parse(&token)?.verify(&mac)?.payload(), eat::Labels::Rfc9711)?, claims);
    let token = jwt::sign(&key, claims.to_json(eat::Labels::Rfc9711)?.as_bytes())?;
    let message = jwt::Message::parse(token.as_bytes())?;
    assert_eq!(eat::Claims::from_json(message.verify(&public)?.payload(), eat::Labels::Rfc9711)?.boot_count, Some(5));

    let appraisal = ear::Appraisal::new(ear::Tier::Affirming).with_trust(ear::Category::Executables, 2);
    let result = ear::Claims::new(ear::Dialect::Draft04, 1000, "developer", "build")
        .with_expiry(2000)
        .with_appraisal("pump-7", appraisal);
    let token = result.to_cwt(&key)?;
    assert_eq!(ear::verify(&token, &public, 1500)?.appraisal("pump-7").unwrap().status(), ear::Tier::Affirming);
    assert!(ear::verify(&token, &public, 9000).is_err());
    Ok(())
}

#[test]
fn transport_runs_an_exchange_without_sockets() -> Result<()> {
    let _: fn(Config, [u8; 32]) -> Endpoint = Endpoint::new;
    let _: fn(&mut Endpoint, Instant, Peer, Request, Duration) -> ExchangeId = Endpoint::request;
    let _: fn(&mut Endpoint, Instant, RequestId, Response) = Endpoint::respond;
    let _: fn(&mut Endpoint, Instant, Peer, &[u8]) = Endpoint::handle_datagram;
    let _: fn(&mut Endpoint, Instant) = Endpoint::handle_timeout;
    let _: fn(&Endpoint) -> Option<Instant> = Endpoint::poll_timeout;
    let _: fn(&mut Endpoint) -> Option<Transmit> = Endpoint::poll_transmit;
    let _: fn(&mut Endpoint) -> Option<Event> = Endpoint::poll_event;
    let _: fn(&mut Endpoint, u16, Arc<dyn Keys>) = Endpoint::serve_dtls;
    let _: fn(Config, [u8; 32]) -> Server = Server::new;
    let _: fn(&mut Server) -> Option<Incoming> = Server::poll_request;
    let _: fn(&[u8], &[u8]) -> Result<Psk, PskError> = Psk::new;
    let _: fn(&Uri, Code, &str) -> Request = Uri::request;
    let _: fn(&mut Driver, SocketAddr) -> std::io::Result<SocketAddr> = Driver::listen;
    let _: fn(&mut Driver, SocketAddr, Arc<dyn Keys>) -> std::io::Result<SocketAddr> = Driver::listen_secure;
    fn turn(driver: &mut Driver, wake: Option<Instant>) -> impl Future<Output = ()> + Send {
        driver.turn(wake)
    }
    implements!(Endpoint, Server, Driver: Send + 'static);
    implements!(Failure, PskError, UriError: Error + Copy + Eq + Send + Sync + 'static);
    implements!(Request, Response, Psk, Uri: Debug + Clone + Eq + Send + Sync);
    implements!(Code, Peer, ExchangeId, RequestId: Debug + Copy + Eq + Hash);
    implements!(Uri: Display + FromStr<Err = UriError>);

    let here = Peer::new("127.0.0.1:1".parse()?);
    let there = Peer::new("127.0.0.1:2".parse()?);
    let now = Instant::ZERO;
    let mut client = Endpoint::new(Config::default().with_ack_timeout(Duration::from_secs(1)), [1; 32]);
    let mut server = Server::new(Config::default().with_block_size(512), [2; 32]);

    let request = Request::new(Code::POST, "/echo").with_body(avow_transport::OCTET_STREAM, b"hello".to_vec());
    let id = client.request(now, there, request, HOUR);
    server.handle_datagram(now, here, client.poll_transmit().unwrap().datagram());
    let incoming = server.poll_request().unwrap();
    assert!(incoming.request().is_for("/echo") && incoming.peer() == here);
    let response = Response::new(Code::CHANGED).with_payload(incoming.request().payload().to_vec());
    server.respond(now, incoming.id(), response);
    client.handle_datagram(now, there, server.poll_transmit().unwrap().datagram());
    let Some(Event::Response(ended, Ok(response))) = client.poll_event() else { panic!("no response") };
    assert_eq!((ended, response.code(), response.payload()), (id, Code::CHANGED, &b"hello"[..]));

    client.request(now, there, Request::new(Code::GET, "/silent"), Duration::from_secs(5));
    while let Some(deadline) = client.poll_timeout() {
        client.handle_timeout(deadline);
    }
    assert!(matches!(client.poll_event(), Some(Event::Response(_, Err(Failure::TimedOut)))));
    Ok(())
}

#[test]
fn the_responder_and_the_pusher_run_without_sockets() -> Result<()> {
    let _: fn(u16, [u8; 32]) -> Responder = Responder::new;
    let _: fn(Responder, Network) -> Responder = Responder::with_allowed_network;
    let _: fn(&mut Responder, Instant, Peer, &Request) -> Decision = Responder::handle;
    let _: fn(&Responder, &Challenge, Option<Vec<u8>>) -> Response = Responder::answer;
    let _: fn(Instant, Uri, u16, Duration, [u8; 32]) -> Pusher = Pusher::new;
    let _: fn(&mut Pusher, Instant, Result<Response, Failure>) -> Result<Challenge, PushError> = Pusher::take_nonce;
    let _: fn(&mut Pusher, Instant, Result<Response, Failure>) -> Result<Response, PushError> = Pusher::take_result;
    implements!(Responder, Pusher, Challenge: Send + Sync + 'static);
    implements!(PushError: Error + Clone + Eq + Send + Sync + 'static);

    let now = Instant::ZERO;
    let format = Profile::Psa.content_format();
    let mut responder = Responder::new(format, [5; 32]).with_rate_limit(Responder::DEFAULT_RATE);
    let request = Request::new(Code::FETCH, "/attest").with_body(avow_transport::OCTET_STREAM, NONCE.to_vec());
    let peer = Peer::new("192.0.2.1:40000".parse()?);
    // `Decision` is exhaustive.
    match responder.handle(now, peer, &request) {
        Decision::Respond(response) => assert_eq!(response.code(), Code::UNAUTHORIZED),
        Decision::Attest(_) => panic!("the network is not allowed"),
    }
    let mut responder = responder.with_allowed_network("192.0.2.0/24".parse()?);
    let Decision::Attest(challenge) = responder.handle(now, peer, &request) else { panic!("the network is allowed") };
    assert_eq!(challenge.nonce(), NONCE);
    assert_eq!(responder.answer(&challenge, Some(b"token".to_vec())).payload(), b"token");

    let mut pusher = Pusher::new(now, "coap://127.0.0.1".parse()?, format, HOUR, [6; 32]);
    assert!(pusher.nonce_request().is_for("/nonce"));
    let challenge = pusher.take_nonce(now, Ok(Response::new(Code::CHANGED).with_payload(NONCE.to_vec())))?;
    assert_eq!(challenge.nonce(), NONCE);
    assert!(pusher.evidence_request(b"token".to_vec()).is_for("/evidence"));
    assert_eq!(pusher.take_result(now, Err(Failure::TimedOut)), Err(PushError::Exchange(Failure::TimedOut)));
    assert!(pusher.due() > now);
    Ok(())
}

#[tokio::test]
async fn an_attester_is_set_up_enrolled_and_asked() -> Result<()> {
    let _: fn() -> ExitCode = avow_attester::main;
    let _: fn(&Setup, &Path) -> Result<Attester> = Setup::init;
    let _: fn(&Path) -> Result<Attester> = Attester::open;
    let _: fn(&Attester) -> Result<String> = Attester::record;

    let root = tempfile::tempdir()?;
    let app = root.path().join("app.bin");
    let dir = root.path().join("attester");
    std::fs::write(&app, "abc")?;
    Setup::new("pump-7", "pump").with_profile(Profile::Psa).with_component("App", &app).init(&dir)?;
    let attester = Attester::open(&dir)?;
    let device = Device::from_record(attester.record()?.as_bytes())?;
    let psk = attester.psk().clone();
    let address = serve(attester, "coaps", psk.clone())?;

    let mut driver = Driver::new(Config::default());
    let peer = driver.peer(address.resolve()?)?;
    let request = address.request(Code::FETCH, "/attest").with_body(avow_transport::OCTET_STREAM, NONCE.to_vec());
    let response = driver.ask(peer, request.with_psk(psk), Duration::from_secs(60)).await?;
    driver.close();

    let sha256_of_abc = hex::decode("ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad")?;
    let appraiser =
        Appraiser::default().with_release(Release::new("pump", "1.0").with_component("App", &sha256_of_abc));
    let verdict = appraiser.appraise(&device, response.payload(), Some(&NONCE), SystemTime::now());
    assert_eq!((device.name(), verdict.status()), ("pump-7", Status::Trusted));
    Ok(())
}

#[test]
fn netsim_plays_a_scenario() -> Result<()> {
    let _: fn() -> ExitCode = avow_netsim::main;
    let _: fn(&str, u64) -> Result<String> = avow_netsim::play;

    let report = avow_netsim::play("duration = '2m'\n[[group]]\nname = 'pump'\ncount = 3", 1)?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    assert_eq!(report["correct"], true);
    assert_eq!(report["states"]["trusted"], 3);
    Ok(())
}
