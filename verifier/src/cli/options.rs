//! The flags that every command takes, and the gateway that they name.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use avow_host::process;

use crate::config::{DatabaseUrl, policy_file};
use crate::fleet::{Gateway, Mode, database_of, has_file};
use crate::model::{Actor, Labels};

#[derive(clap::Args)]
pub(super) struct GlobalOptions {
    /// The folder with the store and verifier.toml [default: /var/lib/avow-verifier, else ~/.local/share/avow-verifier]
    #[arg(long, global = true, env = "AVOW_DIR")]
    dir: Option<PathBuf>,
    /// Keep the store in PostgreSQL, for several verifiers: postgres://USER:PASSWORD@HOST/DATABASE
    // It is parsed later, since clap would repeat the password in its error.
    #[arg(long, global = true, env = "AVOW_DATABASE", hide_env_values = true, value_name = "URL")]
    database: Option<String>,
    /// Report as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Keep this text in the audit log, with the change that the command makes
    #[arg(long, global = true, value_name = "TEXT")]
    note: Option<String>,
}

impl GlobalOptions {
    pub(super) fn dir(&self) -> Result<PathBuf> {
        avow_host::config::directory(self.dir.clone(), "avow-verifier")
    }

    pub(super) fn actor(&self) -> Result<Actor> {
        Actor::user().with_note(self.note.as_deref())
    }

    fn acting(&self, mut gateway: Gateway) -> Result<Gateway> {
        gateway.set_actor(Some(self.actor()?));
        Ok(gateway)
    }

    fn given_database(&self) -> Result<Option<DatabaseUrl>> {
        self.database.as_deref().map(str::parse).transpose().context("--database or AVOW_DATABASE")
    }

    pub(super) fn database(&self) -> Result<Option<DatabaseUrl>> {
        database_of(&self.dir()?, self.given_database()?.as_ref())
    }

    /// Whether the store is in a database. That needs no folder to tell.
    pub(super) fn is_shared(&self) -> Result<bool> {
        Ok(self.database.is_some() || (self.dir().is_ok() && self.database()?.is_some()))
    }

    /// Where the store is, for people.
    pub(super) fn place(&self) -> Result<String> {
        Ok(self.database()?.map_or(self.dir()?.display().to_string(), |url| url.to_string()))
    }

    /// The gateway, for a command that adds to it.
    pub(super) fn create(&self) -> Result<Gateway> {
        let (dir, database) = (self.dir()?, self.given_database()?);
        if let Some(gateway) = Gateway::find(&dir, database.as_ref())? {
            return self.acting(gateway);
        }
        let gateway = Gateway::create(&dir, database.as_ref())?;
        process::remark(&format!(
            "Starting a new store in {}. If you meant another, pass {}.",
            self.place()?,
            self.flag()?
        ));
        self.acting(gateway)
    }

    /// Like [`Self::create`], but a dry run makes no store.
    pub(super) fn create_for(&self, mode: Mode) -> Result<Gateway> {
        if mode == Mode::DryRun { self.open() } else { self.create() }
    }

    pub(super) fn find(&self) -> Result<Option<Gateway>> {
        let found = Gateway::find(&self.dir()?, self.given_database()?.as_ref())?;
        if let Some(Err(retired)) = found.as_ref().map(|gateway| gateway.ensure_in_service()) {
            process::remark(&format!("Note: {retired}."));
        }
        found.map(|gateway| self.acting(gateway)).transpose()
    }

    /// The gateway, for a command that has no reason to make one. If it is not there, it reads as empty.
    pub(super) fn open(&self) -> Result<Gateway> {
        if let Some(gateway) = self.find()? {
            return Ok(gateway);
        }
        process::remark(&format!(
            "There is no store in {}. Pass {}, or start with `device add`.",
            self.place()?,
            self.flag()?
        ));
        Gateway::blank(&self.dir()?)
    }

    pub(super) fn require(&self) -> Result<Gateway> {
        let missing = format!("there is no store in {}; pass {}", self.place()?, self.flag()?);
        self.find()?.context(missing)
    }

    /// The text of the policy for a token that is checked against a key alone. That needs no folder, so one which
    /// is missing, or that this user may not read, draws a remark and no error.
    pub(super) fn policy(&self) -> Result<String> {
        if self.database.is_none() {
            let unreadable = match self.dir() {
                Ok(dir) if is_forbidden(&dir) => Some(format!("you may not read {}", dir.display())),
                Ok(dir) if self.dir.is_some() && !dir.exists() => Some(format!("there is no folder {}", dir.display())),
                Ok(_) => None,
                Err(error) => Some(format!("{error:#}")),
            };
            if let Some(cause) = unreadable {
                process::remark(&format!("The verifier's policy was not applied: {cause}."));
                return Ok(String::new());
            }
        }
        // A folder's store is opened only if its policy.toml is missing.
        if !self.is_shared()? {
            match policy_file::read(&self.dir()?)? {
                None if has_file(&self.dir()?) => {}
                text => return Ok(text.unwrap_or_default()),
            }
        }
        self.open()?.read(|view| view.policy())
    }

    fn flag(&self) -> Result<&'static str> {
        Ok(if self.is_shared()? { "another --database" } else { "--dir or --database" })
    }
}

#[derive(Clone, Copy, clap::Args)]
pub(super) struct DryRun {
    /// Only list the devices whose state would change
    #[arg(long)]
    dry_run: bool,
}

impl DryRun {
    pub(super) fn mode(self) -> Mode {
        Mode::of(self.dry_run)
    }
}

#[derive(clap::Args)]
pub(super) struct LabelFilter {
    /// Only devices with this label; repeat for those that have all
    #[arg(long, value_name = "KEY=VALUE")]
    label: Vec<Labels>,
}

impl LabelFilter {
    pub(super) fn labels(&self) -> Result<Labels> {
        Labels::join(&self.label)
    }
}

/// Whether this user lacks the right to look into the folder.
fn is_forbidden(dir: &Path) -> bool {
    dir.join(policy_file::FILE)
        .symlink_metadata()
        .is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
}
