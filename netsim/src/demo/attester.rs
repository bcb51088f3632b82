//! A real attester with real files, and the means to tamper with it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use avow_attester::{Attester, Challenge, Daemon, Responder, Setup, TokenSource};
use avow_host::files;
use avow_proto::{Lifecycle, Profile};
use avow_verifier::Device;
use tokio::task::JoinHandle;

use super::devices::Script;

pub(super) const MODEL: &str = "pump";
pub(super) const COMPONENTS: [&str; 2] = ["BL", "App"];

/// Writes one component of a firmware version into `dir`, and returns its path.
pub(super) fn install(dir: &Path, kind: &str, version: &str) -> Result<PathBuf> {
    let path = dir.join(format!("{kind}.bin"));
    files::replace(&path, format!("{kind} {version}\n").repeat(4096).as_bytes(), files::SHARED)?;
    Ok(path)
}

/// Whatever answers at the device's address.
struct AttesterState {
    attester: Attester,
    last_token: Option<Vec<u8>>,
    replays: bool,
}

/// Lets the demo replace the attester while its daemon runs.
struct SharedAttester(Mutex<AttesterState>);

impl TokenSource for SharedAttester {
    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !state.replays {
            state.last_token = Some(state.attester.token(challenge)?);
        }
        state.last_token.clone().context("there is no token to replay")
    }
}

pub(super) struct DemoDevice {
    dir: PathBuf,
    setup: Setup,
    shared: Arc<SharedAttester>,
    server: JoinHandle<()>,
}

impl DemoDevice {
    /// Installs `version`, starts the attester, and returns what the verifier must enrol.
    pub(super) fn start(root: &Path, name: &str, profile: Profile, version: &str) -> Result<(Self, Device)> {
        let dir = root.join(name);
        files::create_private_dir(&dir)?;
        let mut setup = Setup::new(name, MODEL).with_profile(profile);
        for kind in COMPONENTS {
            setup = setup.with_component(kind, &install(&dir, kind, version)?);
        }
        let attester = setup.init(&dir)?;
        let enrolment = Device::from_record(attester.record()?.as_bytes())?;
        let shared = Arc::new(SharedAttester(Mutex::new(AttesterState { attester, last_token: None, replays: false })));
        let mut daemon = Daemon::new(Responder::new(profile.content_format(), rand::random()), shared.clone());
        let address = daemon.listen(&"coap://127.0.0.1:0".parse()?)?;
        let server = tokio::spawn(daemon.run(std::future::pending()));
        Ok((Self { dir, setup, shared, server }, enrolment.with_address(address.to_string().parse()?)))
    }

    pub(super) fn apply(&self, script: Script) -> Result<()> {
        // No token is made while the files are half changed.
        let mut state = self.shared.0.lock().unwrap_or_else(PoisonError::into_inner);
        let app = self.dir.join("App.bin");
        let install_all =
            |version: &str| COMPONENTS.iter().try_for_each(|kind| install(&self.dir, kind, version).map(drop));
        match script {
            Script::Healthy => {}
            Script::Updated => install_all("1.1")?,
            Script::RevokedRelease => install_all("0.9")?,
            Script::HalfUpdated => drop(install(&self.dir, "App", "1.1")?),
            Script::Modified => std::fs::write(&app, [std::fs::read(&app)?, vec![0]].concat())?,
            Script::FileDeleted => std::fs::remove_file(&app)?,
            Script::Cloned => state.attester = self.setup.init(&self.dir.join("clone"))?,
            Script::Replaying => state.replays = true,
            Script::Debugging => state.attester = self.restart_in(Lifecycle::NonRotDebug)?,
            Script::RootDebugging => state.attester = self.restart_in(Lifecycle::RecoverableRotDebug)?,
            Script::SwitchedOff => self.server.abort(),
        }
        Ok(())
    }

    fn restart_in(&self, lifecycle: Lifecycle) -> Result<Attester> {
        let path = self.dir.join("attester.toml");
        std::fs::write(&path, format!("lifecycle = \"{lifecycle}\"\n{}", files::read_text(&path)?))?;
        Attester::open(&self.dir)
    }
}
