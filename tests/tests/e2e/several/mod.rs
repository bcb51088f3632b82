//! Several verifiers on one PostgreSQL database.

mod connecting;
mod failover;
mod outage;
mod pooler;
mod sites;
mod standby;

use serde_json::Value;

use crate::support::*;

/// Waits until these verifiers run, and have as many devices each as `fits` allows.
#[track_caller]
fn await_roster(site: &Site, names: &[&str], fits: impl Fn(&[u64]) -> bool) -> Value {
    let roster = || site.json("avow-verifier status --verifiers");
    let is_settled = |roster: &Value| {
        let running = roster["verifiers"].as_array().unwrap().iter().filter(|one| one["state"] == "running");
        let (found, shares): (Vec<_>, Vec<_>) =
            running.map(|one| (one["name"].as_str().unwrap(), one["devices"].as_u64().unwrap())).unzip();
        found == names && fits(&shares)
    };
    eventually(|| Some(roster()).filter(is_settled)).unwrap_or_else(|| panic!("{names:?}: {}", roster()))
}

/// Gives the verifier `name` a folder whose settings have this receiver.
fn add_webhook(site: &Site, name: &str, receiver: &Receiver, more: &str) {
    std::fs::create_dir_all(site.path(name)).unwrap();
    site.write(&format!("{name}/secret"), nonce(1));
    let alert = format!("[[alert]]\nwebhook = '{}'\nsecret_file = 'secret'\n{more}", receiver.url);
    site.write(&format!("{name}/verifier.toml"), alert);
}
