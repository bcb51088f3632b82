//! The daemon's parts on one thread and a given clock. It is for `avow-netsim` alone, and may change in any release.

mod running;

use std::num::{NonZeroU32, NonZeroUsize};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use avow_appraisal::policy::Policy;
use avow_appraisal::time::Time;
use avow_proto::binding::answer::{Fingerprint, fingerprint};
use avow_transport::{DtlsEngine, Instant, Uri};
use p256::pkcs8::{EncodePrivateKey, LineEnding};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub use self::running::{Activity, Running};
use crate::clock::Clock;
use crate::config::{Config, policy_file};
use crate::fleet::{Gateway, Mode, NamedScope, NewCa, NewInvite, NewSecret, USUAL_TRUST_DOMAIN};
use crate::model::public::Release;
use crate::model::{CaRules, Device, DeviceId, Labels, State, Terms};
use crate::store::{Setting, Store};

/// The link on which devices push in the clear.
pub const PLAIN_LINK: u16 = 0;
/// The link on which devices push over DTLS.
pub const SECURE_LINK: u16 = 1;
/// The link on which devices are challenged.
pub const CHALLENGE_LINK: u16 = 2;

/// The wall clock at the start of every simulation.
pub const START: Duration = Duration::from_secs(1_798_761_600);

fn wall(now: Instant) -> Time {
    Time::default() + START + (now - Instant::ZERO)
}

fn instant(time: Time) -> Instant {
    Instant::ZERO + (time - wall(Instant::ZERO))
}

/// The store gives IDs from 1 on, and the simulator numbers devices from 0.
fn number(id: DeviceId) -> usize {
    id.0 as usize - 1
}

/// A verifier's folder, as an operator's commands see it.
pub struct SimulatedFolder {
    gateway: Gateway,
    machine: Machine,
}

impl SimulatedFolder {
    /// Fills an empty folder. Its secrets follow from `seed`.
    pub fn create(dir: &Path, config: Settings, policy: &str, seed: [u8; 32]) -> Result<Self> {
        let (mut rng, mut store) = (StdRng::from_seed(seed), Store::scratch(dir)?);
        let result_key = p256::SecretKey::from_slice(&rng.random::<[u8; 32]>())?.to_pkcs8_pem(LineEnding::LF)?;
        store.write(|store| {
            store.set(Setting::NonceSecret, rng.random::<[u8; 32]>())?;
            store.set(Setting::ResultKey, result_key.as_str())
        })?;
        policy_file::create(dir, policy)?;
        let mut settings = Config::default();
        settings.every = Some(config.every);
        settings.timeout = config.timeout;
        settings.dtls_sessions = config.dtls_sessions;
        settings.dtls_engine = config.dtls_engine;
        let mut gateway = Gateway::new(dir, settings, store, Clock::manual(wall(Instant::ZERO)))?;
        gateway.apply_policy(policy, Mode::Commit)?;
        gateway.stop_reading_policy_file();
        Ok(Self { gateway, machine: config.machine })
    }

    /// Enrols devices.
    pub fn enrol(&mut self, mut devices: impl Iterator<Item = Result<Device>>) -> Result<()> {
        self.gateway.update_states(|tx| devices.try_for_each(|device| tx.enrol(&device?.0).map(drop)))
    }

    /// Makes an invite that never expires, and returns its line.
    pub fn invite(
        &mut self,
        name: &str,
        address: Uri,
        model: &str,
        every: Duration,
        uses: u32,
        secret: [u8; 16],
    ) -> Result<String> {
        let terms = Terms::new(model.into(), Labels::default(), None, Some(every))?;
        let new = NewInvite { name: name.into(), address, terms, uses, until: Time::NEVER, hold: false };
        Ok(self.gateway.add_invite(new, secret, Mode::Commit)?.1)
    }

    /// Grants the devices of this model a generated secret and certificates. Its keys follow from `seed`.
    pub fn grant_credentials(&mut self, model: &str, secret: &str, seed: [u8; 32]) -> Result<()> {
        let mut rng = StdRng::from_seed(seed);
        self.gateway.data_key_or(rng.random(), Mode::Commit)?;
        let (scope, conditions) =
            (NamedScope { model: Some(model.into()), ..NamedScope::default() }, Default::default());
        let new = NewSecret { name: secret.into(), scope, conditions, value: None, replace: false };
        self.gateway.add_secret(new, Mode::Commit)?;
        let rules = CaRules { models: vec![model.into()], ..CaRules::default() };
        let new = NewCa { trust_domain: USUAL_TRUST_DOMAIN.into(), rules, intermediate: None };
        self.gateway.init_ca(new, rng.random(), Mode::Commit).map(drop)
    }

    /// That of the key which signs answers.
    pub fn fingerprint(&self) -> Fingerprint {
        fingerprint(self.gateway.result_keys().get().public_key.as_bytes())
    }

    /// Revokes a device.
    pub fn revoke_device(&mut self, now: Instant, name: &str) -> Result<()> {
        self.gateway.clock().set(wall(now));
        self.gateway.revoke_device(name)
    }

    /// How often all invites have been used.
    pub fn invite_uses(&mut self) -> Result<u32> {
        Ok(self.gateway.invites()?.iter().map(|invite| invite.used).sum())
    }

    /// Approves a release.
    pub fn approve(&mut self, now: Instant, release: &Release) -> Result<()> {
        self.gateway.clock().set(wall(now));
        self.gateway.add_release(release).map(drop)
    }

    /// Revokes a release.
    pub fn revoke(&mut self, now: Instant, model: &str, name: &str) -> Result<()> {
        self.gateway.clock().set(wall(now));
        self.gateway.revoke_release(model, name)
    }

    /// What `status` would say of a device, and when its pass ends.
    pub fn state(&mut self, now: Instant, device: usize) -> Result<(State, Option<Instant>)> {
        let standing = self.gateway.read(|view| view.standing(DeviceId(device as i64 + 1), wall(now)))?;
        Ok((standing.state, standing.expires.map(instant)))
    }

    /// Starts the verifier. Dropping it is a power cut.
    pub fn start(&self, now: Instant, seed: [u8; 32]) -> Result<Running> {
        self.gateway.clock().set(wall(now));
        Running::start(&self.gateway, self.machine, now, seed)
    }
}

/// What a simulation may set of a verifier.
#[derive(Clone, Copy)]
pub struct Settings {
    /// `every`.
    pub every: Duration,
    /// `timeout`.
    pub timeout: Option<Duration>,
    /// `dtls_sessions`.
    pub dtls_sessions: Option<NonZeroUsize>,
    /// The library that does DTLS.
    pub dtls_engine: DtlsEngine,
    /// What it runs on.
    pub machine: Machine,
}

/// What gives the verifier's work a cost in time.
#[derive(Clone, Copy)]
pub struct Machine {
    /// How many passes its processor can renew in a second.
    pub rounds_per_second: NonZeroU32,
    /// How long its disk takes for a commit.
    pub sync_time: Duration,
}

/// Fails unless the text is a good `policy.toml`.
pub fn check_policy(text: &str) -> Result<()> {
    Policy::parse(text)?;
    Ok(())
}
