//! A challenge for a device at another site goes through the database to a verifier there, and its answer comes back.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use avow_host::process;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::gateway::Gateway;
use crate::protocol::pull::{Answer, Target};
use crate::store::{Errand, Store};
use crate::time::Time;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// For the way there and back.
const ALLOWANCE: Duration = Duration::from_secs(5);
const MOST_AT_ONCE: usize = 32;

/// Fails, rather than report silence, if no verifier has asked the device.
pub(crate) async fn ask_through_site(store: &mut Store, site: &str, errand: Errand) -> Result<Answer> {
    let members = store.read(|view| view.members())?;
    ensure!(
        members.iter().any(|member| !member.has_lapsed && member.reaches(site)),
        "the device is at the site {site}, where no verifier runs; start one with `run --site`"
    );
    let deadline = Instant::now() + errand.timeout + ALLOWANCE;
    store.aside(|store| store.post_errand(errand, site, ALLOWANCE))?;
    while Instant::now() < deadline {
        tokio::time::sleep(LOOK_EVERY / 4).await;
        if let Some(answer) = store.aside(|store| store.collect_errand(&errand.nonce))? {
            return Ok(answer);
        }
    }
    bail!("no verifier at the site {site} has passed the challenge on; see `status --verifiers`")
}

/// Runs the errands for this verifier's sites, until it is dropped.
pub(crate) struct Relay {
    _stop: oneshot::Sender<()>,
}

impl Relay {
    pub(crate) fn start(gateway: &Gateway) -> Result<Self> {
        let (sites, (stop, stopped)) = (gateway.config.sites.clone(), oneshot::channel());
        if !sites.is_empty() {
            let store = gateway.store.another()?.with_patience(ALLOWANCE);
            std::thread::Builder::new()
                .name("relay".into())
                .spawn(move || process::block_on(run(store, &sites, stopped)))?;
        }
        Ok(Self { _stop: stop })
    }
}

async fn run(mut store: Store, sites: &[String], mut stopped: oneshot::Receiver<()>) -> Result<()> {
    let (mut open, mut looks) = (JoinSet::new(), tokio::time::interval(LOOK_EVERY));
    looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let outcome = tokio::select! {
            _ = &mut stopped => return Ok(()),
            _ = looks.tick() => start_errands(&mut store, sites, &mut open),
            Some(Ok((errand, answer))) = open.join_next() => {
                store.aside(|store| store.answer_errand(&errand.nonce, &answer))
            }
        };
        // Whoever has asked is told, when their wait is over.
        let _logged = outcome.inspect_err(|error| tracing::debug!("cannot pass challenges on: {error:#}"));
    }
}

fn start_errands(store: &mut Store, sites: &[String], open: &mut JoinSet<(Errand, Answer)>) -> Result<()> {
    while open.len() < MOST_AT_ONCE
        && let Some(errand) = store.aside(|store| store.take_errand(sites))?
    {
        let device = store.read(|view| view.device(errand.device))?;
        open.spawn(async move {
            let answer = match device.as_ref().and_then(|device| Target::of(device, Time::now())) {
                Some(target) => target.ask(&errand.nonce, errand.timeout).await,
                None => Err("it has no address any more".into()),
            };
            (errand, answer)
        });
    }
    Ok(())
}
