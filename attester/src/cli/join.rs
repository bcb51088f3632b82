//! `join`, and the same at the start of `run`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use avow_host::{output, process};
use avow_proto::binding::invite::InviteLine;
use avow_proto::binding::request::{NAME_RULE, is_valid_name};
use avow_transport::Failure;
use serde_json::json;

use crate::daemon::RequestTask;
use crate::device::{InitOptions, begin_joining, has_joined, keep_invite, read_invite};
use crate::joiner::{JoinError, Membership, join_request};
use crate::requester::RequestError;
use crate::{Attester, PushError};

#[derive(clap::Args)]
pub(super) struct Join {
    /// The file with the line that `avow-verifier invite add` has printed; - is standard input
    file: PathBuf,
    /// The name to ask for [default: the one in the folder, else the host's name and a serial number]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    root: Root,
}

#[derive(clap::Args)]
pub(super) struct Root {
    /// Where /proc and /boot are looked for, by a device that is not set up yet
    #[arg(long, value_name = "DIR", env = "AVOW_ROOT", default_value = "/")]
    pub(super) root: PathBuf,
}

/// Makes whatever the folder lacks.
fn prepare(dir: &Path, name: Option<String>, root: &Path, invite: &InviteLine) -> Result<(Arc<Attester>, RequestTask)> {
    let attester = Arc::new(InitOptions::for_joining(name, root).init(dir)?);
    // A first measurement may take longer than a nonce lasts.
    drop(attester.measure());
    let key = attester.key_for_joining()?;
    let request = |now| join_request(now, invite.clone(), attester.name(), key.as_bytes(), rand::random());
    let task = RequestTask::new(attester.clone(), attester.config().max_datagram(), request)?;
    Ok((attester, task))
}

/// Stores what the verifier gives. The outer error is the device's own.
async fn join_once(
    attester: &Attester,
    task: RequestTask,
    invite: &InviteLine,
) -> Result<Result<Membership, JoinError>> {
    match task.once(Duration::ZERO).await?.map(Membership::from) {
        Ok(membership) => attester.keep_membership(invite, &membership).map(|()| Ok(membership)),
        Err(error) => Ok(Err(JoinError(error))),
    }
}

/// The status that `join` reports, and its exit code.
fn status_of(error: &JoinError) -> (&'static str, u8) {
    match error.0 {
        _ if error.is_waiting() => ("waiting", 3),
        RequestError::NoAnswer(PushError::Exchange(Failure::KeyRefused | Failure::KeyUnanswered))
        | RequestError::Refused(_)
        | RequestError::FalseVerifier => ("refused", 1),
        RequestError::NoAnswer(_) | RequestError::Unresolved(_) => ("unreachable", 3),
    }
}

impl Join {
    /// Returns the exit code.
    pub(super) async fn run(self, dir: &Path, as_json: bool) -> Result<u8> {
        let invite = read_invite(&self.file)?;
        if let Some(name) = &self.name {
            ensure!(is_valid_name(name), "choose another name than {name:?}: {NAME_RULE}");
        }
        if !has_joined(dir) {
            begin_joining(dir, &invite)?;
        }
        let (attester, task) = prepare(dir, self.name, &self.root.root, &invite)?;
        let error = match join_once(&attester, task, &invite).await? {
            Ok(membership) => {
                let (name, verifier) = (output::printable(&membership.name), &invite.address);
                let sentence = format!("Enrolled as {name}. From now on, `avow-attester run` pushes to {verifier}.");
                let report = json!({"status": "enrolled", "name": membership.name, "verifier": verifier});
                return output::report(as_json, &report, &sentence).map(|()| 0);
            }
            Err(error) => error,
        };
        let (status, code) = status_of(&error);
        if error.is_waiting() && has_joined(dir) {
            process::remark(
                "This device has joined before, and keeps those settings. Once it is approved, repeat `join`.",
            );
        } else if error.is_waiting() {
            keep_invite(dir, &invite)?;
            process::remark("The invite is kept in the folder, and `avow-attester run` goes on asking.");
        }
        let sentence = format!("Not enrolled at {}: {error}.", invite.address);
        let reasons: Vec<_> = error.0.codes().map(|code| json!({"code": code, "message": error.to_string()})).collect();
        output::report(as_json, &json!({"status": status, "name": attester.name(), "reasons": reasons}), &sentence)
            .map(|()| code)
    }
}

/// For `run --once`. Returns why the device is not enrolled, if so.
pub(super) async fn try_joining(dir: &Path, root: &Path, invite: &InviteLine) -> Result<Option<JoinError>> {
    let (attester, task) = prepare(dir, None, root, invite)?;
    Ok(join_once(&attester, task, invite).await?.err())
}

/// Keeps trying until the device is enrolled.
pub(super) async fn until_joined(dir: &Path, root: &Path, invite: &InviteLine) -> Result<()> {
    let (attester, task) = prepare(dir, None, root, invite)?;
    tracing::info!("joining {} as {}", invite.address, attester.name());
    let membership = Membership::from(task.until_granted(|error| JoinError(error).to_string()).await);
    attester.keep_membership(invite, &membership)?;
    tracing::info!("enrolled as {}", output::printable(&membership.name));
    Ok(())
}
