//! A challenge for a device at another site goes through the database to a verifier there, and its answer comes back.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use avow_appraisal::time::Time;
use avow_host::process;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::clock::Clock;
use crate::coap::pull::Target;
use crate::fleet::Gateway;
use crate::model::Answer;
use crate::model::ModelLinks;
use crate::store::{RelayedChallenge, Store};

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// For the way there and back.
const ALLOWANCE: Duration = Duration::from_secs(5);
const MOST_AT_ONCE: usize = 32;

/// Fails, rather than report silence, if no verifier has asked the device.
pub(crate) async fn ask_through_site(gateway: &mut Gateway, site: &str, challenge: RelayedChallenge) -> Result<Answer> {
    let members = gateway.read(|view| view.members())?;
    ensure!(
        members.iter().any(|member| !member.has_lapsed && member.reaches(site)),
        "the device is at the site {site}, where no verifier runs; start one with `run --site`"
    );
    let deadline = Instant::now() + challenge.timeout + ALLOWANCE;
    gateway.autocommit(|store| store.post_relayed_challenge(challenge, site, ALLOWANCE))?;
    while Instant::now() < deadline {
        tokio::time::sleep(LOOK_EVERY / 4).await;
        if let Some(answer) = gateway.autocommit(|store| store.collect_relayed_answer(&challenge.nonce))? {
            return Ok(answer);
        }
    }
    bail!("no verifier at the site {site} has passed the challenge on; see `status --verifiers`")
}

/// Runs the relayed challenges for this verifier's sites, until it is dropped.
pub(crate) struct Relay {
    _stop: oneshot::Sender<()>,
}

impl Relay {
    pub(crate) fn start(gateway: &Gateway) -> Result<Self> {
        let (sites, (stop, stopped)) = (gateway.config().sites.clone(), oneshot::channel());
        if !sites.is_empty() {
            let store = gateway.connect_again()?.with_timeout(ALLOWANCE);
            let (clock, links) = (gateway.clock().clone(), gateway.config().links.clone());
            std::thread::Builder::new()
                .name("relay".into())
                .spawn(move || process::block_on(run(store, &sites, &links, &clock, stopped)))?;
        }
        Ok(Self { _stop: stop })
    }
}

async fn run(
    mut store: Store,
    sites: &[String],
    links: &ModelLinks,
    clock: &Clock,
    mut stopped: oneshot::Receiver<()>,
) -> Result<()> {
    let (mut open, mut looks) = (JoinSet::new(), tokio::time::interval(LOOK_EVERY));
    looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let outcome = tokio::select! {
            _ = &mut stopped => return Ok(()),
            _ = looks.tick() => start_challenges(&mut store, sites, links, clock.now(), &mut open),
            Some(Ok((challenge, answer))) = open.join_next() => {
                store.autocommit(|store| store.answer_relayed_challenge(&challenge.nonce, &answer))
            }
        };
        // Whoever has asked gets an error when their wait is over.
        if let Err(error) = outcome {
            tracing::debug!(cause = format!("{error:#}"), "cannot pass challenges on");
        }
    }
}

fn start_challenges(
    store: &mut Store,
    sites: &[String],
    links: &ModelLinks,
    now: Time,
    open: &mut JoinSet<(RelayedChallenge, Answer)>,
) -> Result<()> {
    while open.len() < MOST_AT_ONCE
        && let Some(challenge) = store.autocommit(|store| store.take_relayed_challenge(sites))?
    {
        let device = store.read(|view| view.device(challenge.device))?;
        let links = links.clone();
        open.spawn(async move {
            let answer = match device.as_ref().and_then(|device| Target::of(device, &links, now)) {
                Some(target) => target.ask(&challenge.nonce, challenge.timeout).await,
                None => Err("it has no address any more".into()),
            };
            (challenge, answer)
        });
    }
    Ok(())
}
