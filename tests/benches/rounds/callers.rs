//! Devices that bring their own evidence, by a push or a session. They run on the fleet's core.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use avow_proto::cose::{Algorithm, SecretKey};
use avow_proto::{Profile, psa};
use avow_transport::Psk;
use sha2::{Digest, Sha256};

use crate::rig::{Fleet, Verifier, stand_aside, yardstick};
use crate::{TURNS, median};

pub const CALLERS: usize = 10_000;
pub const APPROVED: &str = "approved";

pub struct Caller {
    key: SecretKey,
    instance_id: [u8; 33],
}

impl Caller {
    pub fn psk(&self) -> Result<Psk> {
        Ok(Psk::new(hex::encode(self.instance_id).as_bytes(), &self.instance_id[..16])?)
    }

    /// `firmware` is the content of its application.
    pub fn token(&self, nonce: &[u8], firmware: &str) -> Result<Vec<u8>> {
        let digests = [("BL", Sha256::digest(APPROVED)), ("App", Sha256::digest(firmware))];
        let software = digests
            .each_ref()
            .map(|(kind, digest)| psa::Component::new(digest).with_kind(kind).with_signer_id(&[3; 32]));
        let claims =
            psa::Claims::new(Profile::Psa, &self.instance_id, &[4; 32]).with_components(&software).with_nonce(nonce);
        let mut token = vec![0; claims.signed_size(Algorithm::Es256)?];
        claims.sign(&self.key, &mut token)?;
        Ok(token)
    }
}

pub struct Callers {
    devices: Vec<Caller>,
    calls: AtomicUsize,
}

impl Callers {
    pub fn enrol(fleet: &Fleet) -> Result<Self> {
        Self::enrol_many(fleet, CALLERS)
    }

    /// Enrols them in the fleet's store, and approves their firmware.
    pub fn enrol_many(fleet: &Fleet, count: usize) -> Result<Self> {
        let (mut devices, mut list) =
            (Vec::new(), String::from("name,instance_id,key,psk,model,refuses_bound_challenges\n"));
        for number in 0..count {
            let key = SecretKey::new(Algorithm::Es256, &Sha256::digest(number.to_be_bytes()))?;
            let instance_id = key.public_key().instance_id();
            let (public_key, caller) = (hex::encode(key.public_key().as_bytes()), Caller { key, instance_id });
            list += &format!(
                "caller-{number},{},{public_key},{},caller,true\n",
                hex::encode(instance_id),
                hex::encode(caller.psk()?.key())
            );
            devices.push(caller);
        }
        fleet.write("callers.csv", &list)?;
        fleet.write("firmware", APPROVED)?;
        fleet.command("device import callers.csv")?;
        fleet.command("release add 1.0 --model caller --component BL=firmware --component App=firmware")?;
        Ok(Self { devices, calls: AtomicUsize::new(0) })
    }

    pub fn devices(&self) -> &[Caller] {
        &self.devices
    }

    /// Has `clients` threads make `count` calls between them. Each is given the devices that it is to call for.
    pub fn call(
        &self,
        clients: usize,
        count: usize,
        client: impl Fn(&mut dyn Iterator<Item = &Caller>) -> Result<()> + Sync,
    ) -> Result<()> {
        let goal = self.calls.load(Ordering::Relaxed) + count;
        let next = || {
            let increment = |done| (done < goal).then_some(done + 1);
            let number = self.calls.fetch_update(Ordering::Relaxed, Ordering::Relaxed, increment).ok()?;
            // Real devices do not call in the order of their enrolment.
            Some(&self.devices[number * 7919 % self.devices.len()])
        };
        together(clients, || client(&mut std::iter::from_fn(next)))
    }
}

/// Runs `work` in each of `count` threads, and waits for all.
pub fn together(count: usize, work: impl Fn() -> Result<()> + Sync) -> Result<()> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(|| stand_aside().and_then(|()| work()))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().ok().context("a client has failed")?)
    })
}

/// Calls for the verifier's processor time, over the yardstick. In each `lap`, every device calls once.
pub fn time_laps(verifier: &Verifier, lap: impl Fn() -> Result<()>) -> Result<f64> {
    let (mut ratios, mut processor, mut wall, mut rate) = (Vec::new(), 0.0, 0.0, yardstick()?);
    for _ in 0..TURNS {
        let (before, started) = (verifier.processor_seconds()?, Instant::now());
        lap()?;
        let used = verifier.processor_seconds()? - before;
        (processor, wall) = (processor + used, wall + started.elapsed().as_secs_f64());
        let checks = used * (std::mem::replace(&mut rate, yardstick()?) + rate) / 2.0;
        ratios.push(CALLERS as f64 / checks);
    }
    let count = (TURNS * CALLERS) as f64;
    println!("    {:.0} calls/s, {:.0} µs each; turns {ratios:.2?}", count / wall, 1e6 * processor / count);
    Ok(median(ratios))
}
