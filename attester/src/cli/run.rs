//! `run`

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use avow_host::link::MaxDatagram;
use avow_host::{duration, output, process, service};
use avow_proto::cose::Message;
use avow_proto::ear::{Claims, Tier};
use avow_transport::Uri;
use serde_json::json;

use super::{credentials, is_authentic, join, trial_challenge, trial_token};
use crate::daemon::{NoVerdict, SignerFailure};
use crate::device::pending_invite;
use crate::{Attester, Daemon, Network, PushError, Responder};

#[derive(clap::Args)]
pub(super) struct Run {
    /// An address to serve on; repeat for more [default: coaps:// on all addresses, and coap:// on loopback, or on
    /// all with --allow]
    #[arg(long, value_name = "URI")]
    listen: Vec<Uri>,
    /// A network that may ask over plain CoAP, besides loopback; repeat for more
    #[arg(long, value_name = "CIDR")]
    allow: Vec<Network>,
    /// Send evidence to this verifier; nothing is served then, unless --listen or --allow is given
    #[arg(long, value_name = "URI")]
    push: Option<Uri>,
    /// How often to push, such as 30s or 5m [default: 60s]
    #[arg(long, value_name = "T", value_parser = duration::parse)]
    every: Option<Duration>,
    /// The longest UDP payload that the link to the verifier carries, for pushing
    #[arg(long, value_name = "BYTES")]
    max_datagram: Option<MaxDatagram>,
    /// Push once, waiting up to an interval (--every), and exit with 0 if the device is trusted or has a warning, 1 if it is untrusted, and 3 with no verdict
    #[arg(long, conflicts_with_all = ["listen", "allow"])]
    pub(super) once: bool,
    #[command(flatten)]
    root: join::Root,
}

/// The daemon, with the verifier and the interval if it pushes. It does not listen yet.
fn daemon_for(attester: Arc<Attester>, run: &Run, allowed: &[Network]) -> Result<(Daemon, Option<(Uri, Duration)>)> {
    let config = attester.config();
    let (push, result_path) = (run.push.clone().or(config.push.clone()), attester.result_path());
    ensure!(push.is_some() || run.every.is_none(), "--every says how often to push; name the verifier with --push");
    ensure!(
        push.is_some() || run.max_datagram.is_none(),
        "--max-datagram is for pushing; for challenges, give it to `avow-verifier device set`"
    );
    let max_datagram = run.max_datagram.or(config.max_datagram).map_or(u16::MAX, |size| size.0);
    let interval = run.every.or(config.every).unwrap_or(Duration::from_secs(60));
    let responder = Responder::new(config.content_format(), rand::random())
        .with_rate_limit(config.rate_limit.map_or(Responder::DEFAULT_RATE, u32::from));
    let (responder, psk) =
        (allowed.iter().copied().fold(responder, Responder::with_allowed_network), attester.psk().clone());
    let mut daemon = Daemon::new(responder, attester).with_psk(psk).with_max_datagram(max_datagram);
    if let Some(verifier) = &push {
        daemon.push(verifier, interval, Some(&result_path))?;
    }
    Ok((daemon, push.map(|verifier| (verifier, interval))))
}

/// Returns the exit code that the verifier's own commands have for the verdict.
pub(super) async fn push_once(dir: &Path, run: Run, as_json: bool) -> Result<u8> {
    if let Some(invite) = pending_invite(dir, &run.root.root)?
        && let Some(error) = join::try_joining(dir, &run.root.root, &invite).await?
    {
        process::remark(&format!("Not enrolled at {}: {error}.", invite.address));
        return report_verdict("unreachable", Some("no-evidence".into()), as_json).map(|()| 3);
    }
    let attester = Attester::open(dir)?;
    // The device has no key to check the result with, so the channel must vouch for it.
    if let Some(verifier) = run.push.as_ref().or(attester.config().push.as_ref()) {
        ensure!(is_authentic(verifier), "over plain CoAP, anyone could give the verdict of --once; use coaps://");
    }
    // A first measurement may take longer than a nonce lasts.
    drop(attester.measure());
    let (status, reasons, code) = match daemon_for(attester.into(), &run, &[])?.0.push_once().await {
        Ok(response) => {
            let result =
                Message::parse(response.payload()).and_then(|message| Claims::from_cbor(message.unverified_payload()));
            let result = result.context("the verifier's answer is no result")?;
            let (_, appraisal) = result.appraisals().next().context("the result has no appraisal")?;
            let reasons = appraisal.remarks().find(|(name, _)| *name == "reasons").map(|(_, codes)| codes.to_string());
            match appraisal.status() {
                Tier::Affirming => ("trusted", reasons, 0),
                Tier::Warning => ("warning", reasons, 0),
                _ => ("untrusted", reasons, 1),
            }
        }
        Err(error) => match error.downcast_ref() {
            Some(PushError::Untrusted(codes)) => ("untrusted", Some(codes.clone()), 1),
            _ if error.is::<NoVerdict>() => {
                process::remark(&format!("{error:#}"));
                ("unreachable", Some("no-evidence".into()), 3)
            }
            _ => return Err(error),
        },
    };
    report_verdict(status, reasons, as_json).map(|()| code)
}

fn report_verdict(status: &str, reasons: Option<String>, as_json: bool) -> Result<()> {
    let codes: Vec<_> = reasons.iter().flat_map(|codes| codes.split(", ")).map(|code| json!({"code": code})).collect();
    let sentence = reasons.map_or(status.into(), |codes| format!("{status}: {codes}"));
    output::report(as_json, &json!({"status": status, "reasons": codes}), &sentence)
}

pub(super) async fn serve(dir: &Path, run: Run) -> Result<()> {
    let mut stop = std::pin::pin!(service::supervised(process::stop_signal()?));
    if let Some(invite) = pending_invite(dir, &run.root.root)? {
        tokio::select! {
            joined = join::until_joined(dir, &run.root.root, &invite) => joined?,
            () = &mut stop => {
                tracing::info!("stopped");
                return Ok(());
            }
        }
    }
    let attester = Arc::new(Attester::open(dir)?);
    let renewal = credentials::Renewal::new(&attester, run.push.as_ref())?;
    match trial_token(&attester, &trial_challenge()) {
        Err(error) if error.is::<SignerFailure>() => tracing::error!("{error:#}; it is tried again at each challenge"),
        outcome => drop(outcome?),
    }
    let config = attester.config();
    let allowed = if run.allow.is_empty() { config.allow.clone() } else { run.allow.clone() };
    let listen = if run.listen.is_empty() { config.listen.clone() } else { run.listen.clone() };
    let (mut daemon, push) = daemon_for(attester, &run, &allowed)?;

    let mut open = |uri: &Uri| {
        let address = daemon.listen(uri)?;
        if !uri.is_secure() && allowed.is_empty() && !address.ip().is_loopback() {
            tracing::warn!("only loopback is answered on {address}; use coaps://, or name a network with --allow");
        }
        tracing::info!("listening on {}://{address}", uri.scheme());
        anyhow::Ok(())
    };
    for uri in &listen {
        open(uri)?;
    }
    if listen.is_empty() && (push.is_none() || !allowed.is_empty()) {
        let plain = if allowed.is_empty() { ["127.0.0.1", "[::1]"] } else { ["0.0.0.0", "[::]"] };
        for [ipv4, ipv6] in [["coaps://0.0.0.0", "coaps://[::]"], plain] {
            open(&ipv4.parse()?)?;
            let _many_small_systems_have_no_ipv6 = open(&ipv6.parse()?);
        }
    }
    if let Some((verifier, interval)) = push {
        tracing::info!("pushing to {verifier} every {}", duration::brief(interval));
    }
    if let Some(renewal) = renewal {
        tokio::spawn(renewal.run());
    }
    daemon.run(stop).await;
    tracing::info!("stopped");
    Ok(())
}
