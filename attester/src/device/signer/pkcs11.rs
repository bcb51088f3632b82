//! A key in a TPM or secure element.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use avow_host::files;
use avow_host::key::Key;
use avow_host::record::KeyHolder;
use avow_proto::cose::{Algorithm, PublicKey};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::TokenInfo;
use sha2::{Digest, Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use super::uri::Pkcs11Uri;

const WAITING_JOBS: usize = 16;

struct Job {
    digest: Vec<u8>,
    deadline: Instant,
    reply: SyncSender<Result<Vec<u8>>>,
}

/// One thread makes every call, so that a library that hangs holds up nothing else.
pub(super) struct Worker(SyncSender<Job>);

impl Worker {
    pub(super) fn start(uri: Pkcs11Uri, pin_file: Option<PathBuf>) -> Result<Self> {
        let (jobs, queue) = mpsc::sync_channel::<Job>(WAITING_JOBS);
        std::thread::Builder::new().name("pkcs11".into()).spawn(move || {
            let mut locator = KeyLocator { uri, pin_file, refused_pin: None };
            let mut open = None;
            for job in queue.into_iter().filter(|job| Instant::now() < job.deadline) {
                let _caller_gone = job.reply.send(locator.sign(&mut open, &job.digest));
            }
        })?;
        Ok(Self(jobs))
    }

    pub(super) fn sign(&self, algorithm: Algorithm, message: &[u8], timeout: Duration) -> Result<Vec<u8>> {
        let digest = match algorithm {
            Algorithm::Es256 => Sha256::digest(message).to_vec(),
            Algorithm::Es384 => Sha384::digest(message).to_vec(),
            Algorithm::Es512 => Sha512::digest(message).to_vec(),
            _ => bail!("a pkcs11: key must be for ECDSA, not {algorithm}"),
        };
        let (reply, answer) = mpsc::sync_channel(1);
        let sent = self.0.try_send(Job { digest, deadline: Instant::now() + timeout, reply });
        sent.ok().and_then(|()| answer.recv_timeout(timeout).ok()).context("the PKCS#11 token took too long")?
    }
}

/// The public half of the key, and how safe the private one is.
pub(in crate::device) fn inspect(uri: &Pkcs11Uri, pin_file: Option<PathBuf>) -> Result<(Key, KeyHolder)> {
    let open = KeyLocator { uri: uri.clone(), pin_file, refused_pin: None }.open()?;
    let kinds = [AttributeType::NeverExtractable, AttributeType::AlwaysSensitive];
    let history = open.session.get_attributes(open.key, &kinds).map_err(explain)?;
    let is_emulated = open.token.manufacturer_id().starts_with("SoftHSM") || open.token.model().starts_with("SW ");
    // An imported key has existed outside the token, so a copy of it may exist.
    let can_be_copied = is_emulated || history != [Attribute::NeverExtractable(true), Attribute::AlwaysSensitive(true)];
    Ok((open.public_key()?, if can_be_copied { KeyHolder::Software } else { KeyHolder::HardwareKey }))
}

/// The library's own text runs to a paragraph.
fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Pkcs11(code, function) => anyhow!("the PKCS#11 call {function:?} gave {code:?}"),
        other => anyhow!("{other}"),
    }
}

struct KeyLocator {
    uri: Pkcs11Uri,
    pin_file: Option<PathBuf>,
    /// A token locks itself after a few wrong tries, so a PIN gets just one.
    refused_pin: Option<Zeroizing<String>>,
}

impl KeyLocator {
    fn sign(&mut self, open: &mut Option<OpenKey>, digest: &[u8]) -> Result<Vec<u8>> {
        // The token may have been reset since the last time, and then needs a new session.
        if let Some(signature) = open.as_ref().and_then(|open| open.sign(digest).ok()) {
            return Ok(signature);
        }
        *open = None;
        open.insert(self.open()?).sign(digest)
    }

    fn open(&mut self) -> Result<OpenKey> {
        let library = Library::load(&self.uri.module)?;
        let slots = library.0.get_slots_with_initialized_token().map_err(explain)?;
        let tokens: Vec<_> =
            slots.into_iter().filter_map(|slot| Some((slot, library.0.get_token_info(slot).ok()?))).collect();
        let labels = tokens.iter().map(|(_, token)| token.label()).collect::<Vec<_>>().join(", ");
        let mut named = tokens.into_iter().filter(|(_, token)| self.uri.names(token));
        let (slot, token) = named.next().with_context(|| {
            if labels.is_empty() {
                "the library finds no token; check that it is connected, and that this user may use it".into()
            } else {
                format!("no token fits the URI; those that are there have the labels {labels}")
            }
        })?;
        ensure!(named.next().is_none(), "several tokens fit the URI; add token= with one of {labels}");
        let session = library.0.open_ro_session(slot).map_err(explain)?;
        self.log_in(&session, &token)?;
        let wanted = [self.uri.label.clone().map(Attribute::Label), self.uri.id.clone().map(Attribute::Id)];
        match find(&session, ObjectClass::PRIVATE_KEY, wanted.into_iter().flatten())?[..] {
            [key] => Ok(OpenKey { session, key, token, _library: library }),
            [] => bail!("the token has no such private key; make one with the token's own tools, or correct the URI"),
            _ => bail!("several private keys fit the URI; add object= or id="),
        }
    }

    fn log_in(&mut self, session: &Session, token: &TokenInfo) -> Result<()> {
        let Some(path) = &self.pin_file else {
            ensure!(!token.login_required(), "the token needs a PIN; put it in a file, for --pin-file");
            return Ok(());
        };
        let pin = Zeroizing::new(Zeroizing::new(files::read_text(path)?).trim_end_matches(['\r', '\n']).to_string());
        if self.refused_pin.as_ref() != Some(&pin) {
            match session.login(UserType::User, Some(&pin.as_str().into())) {
                Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => return Ok(()),
                Err(Error::Pkcs11(RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange, _)) => {
                    self.refused_pin = Some(pin);
                }
                Err(error) => return Err(explain(error)),
            }
        }
        bail!("the token has refused the PIN; correct it in {}", path.display())
    }
}

fn find(session: &Session, class: ObjectClass, more: impl Iterator<Item = Attribute>) -> Result<Vec<ObjectHandle>> {
    session.find_objects(&more.chain([Attribute::Class(class)]).collect::<Vec<_>>()).map_err(explain)
}

/// Finalized when it is dropped, so that the next try looks at the hardware afresh.
struct Library(Pkcs11);

impl Library {
    fn load(path: &Path) -> Result<Self> {
        let library = Pkcs11::new(path).map_err(explain).with_context(|| format!("cannot load {}", path.display()))?;
        match library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => Ok(Self(library)),
            Err(error) => Err(explain(error).context("cannot reach the token; check that this user may use it")),
        }
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        let _nothing_to_be_done = self.0.clone().finalize();
    }
}

/// A session with the token, and the key in it. The order of the fields drops the session before the library.
struct OpenKey {
    session: Session,
    key: ObjectHandle,
    token: TokenInfo,
    _library: Library,
}

impl OpenKey {
    fn sign(&self, digest: &[u8]) -> Result<Vec<u8>> {
        self.session.sign(&Mechanism::Ecdsa, self.key, digest).map_err(explain)
    }

    /// From the public key or the certificate that has the private key's ID, or else its label.
    fn public_key(&self) -> Result<Key> {
        let read =
            |object: ObjectHandle, kinds: &[AttributeType]| self.session.get_attributes(object, kinds).map_err(explain);
        let names = read(self.key, &[AttributeType::Id, AttributeType::Label])?;
        let name = names.into_iter().find(|name| !matches!(name, Attribute::Id(id) if id.is_empty()));
        let sources =
            [(ObjectClass::PUBLIC_KEY, AttributeType::EcPoint), (ObjectClass::CERTIFICATE, AttributeType::Value)];
        for (class, kind) in sources {
            for object in find(&self.session, class, name.clone().into_iter())? {
                match read(object, &[kind])?.pop() {
                    Some(Attribute::Value(certificate)) => return Key::parse(&certificate, None),
                    Some(Attribute::EcPoint(point)) => return from_point(&point).context(NOT_ECDSA),
                    _ => {}
                }
            }
        }
        bail!("{NOT_ECDSA}, with a public key or certificate of the same ID")
    }
}

const NOT_ECDSA: &str = "the key must be on P-256, P-384 or P-521";

/// PKCS#11 wraps the point in an octet string, and some libraries do not.
fn from_point(point: &[u8]) -> Option<Key> {
    let curves = [(Algorithm::Es256, 65), (Algorithm::Es384, 97), (Algorithm::Es512, 133)];
    let read = |(algorithm, length): (Algorithm, usize)| {
        PublicKey::new(algorithm, &point[point.len().checked_sub(length).filter(|header| *header <= 3)?..]).ok()
    };
    curves.into_iter().find_map(read).map(Key::Public)
}
