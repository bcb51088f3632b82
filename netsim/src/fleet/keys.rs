//! The keys and addresses of a fleet's devices.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, anyhow};
use avow_proto::cose::{Algorithm, Signer};
use avow_proto::{Error, Lifecycle, Profile};
use avow_transport::Keys;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_STANDARD, Engine};
use sha2::{Digest, Sha256};

use crate::firmware::{MODEL, Software, TokenClaims, derive};
use crate::progress::Progress;

const FIRST_ADDRESS: u32 = Ipv4Addr::new(127, 1, 0, 1).to_bits();

/// One device's key. It signs with `aws-lc`, since the attester's portable code is too slow to keep a verifier busy.
struct DeviceKey(EcdsaKeyPair);

impl DeviceKey {
    fn new(secret: [u8; 32]) -> Result<Self> {
        // An ECPrivateKey of RFC 5915, with P-256's OID.
        let der = [&b"\x30\x31\x02\x01\x01\x04\x20"[..], &secret, b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];
        let key = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, &der.concat());
        key.map(Self).map_err(|error| anyhow!("cannot make a key ({error}); try another --seed"))
    }

    fn instance_id(&self) -> Vec<u8> {
        [&[1], &Sha256::digest(self.0.public_key())[..]].concat()
    }
}

impl Signer for DeviceKey {
    fn algorithm(&self) -> Algorithm {
        Algorithm::Es256
    }

    fn sign(&self, message: &[&[u8]], signature: &mut [u8]) -> Result<(), Error> {
        let made = self.0.sign(&SystemRandom::new(), &message.concat()).map_err(|_| Error::Signer)?;
        signature.copy_from_slice(made.as_ref());
        Ok(())
    }
}

/// Each identity's pre-shared key follows from this seed.
pub(super) struct Psks(pub(super) u64);

impl Keys for Psks {
    fn key_of(&self, identity: &[u8]) -> Option<Vec<u8>> {
        Some(derive(self.0, "psk", identity)[..16].into())
    }
}

pub(super) struct FleetKeys(Vec<DeviceKey>);

impl FleetKeys {
    pub(super) fn new(seed: u64, count: u32) -> Result<Self> {
        let mut progress = Progress::new("making keys", count.into());
        let device_key = |number: u32| {
            progress.set(number.into());
            DeviceKey::new(derive(seed, "key", &number.to_be_bytes()))
        };
        (0..count).map(device_key).collect::<Result<_>>().map(Self)
    }

    pub(super) fn number_of(&self, address: IpAddr) -> Option<u32> {
        let IpAddr::V4(address) = address else { return None };
        address.to_bits().checked_sub(FIRST_ADDRESS).filter(|number| (*number as usize) < self.0.len())
    }

    /// Keys are in base64, so that a million rows stay within what `device import` takes.
    pub(super) fn list(&self, port: u16, psks: Option<&Psks>) -> String {
        let mut list = String::from("name,instance_id,key,model,address,psk\n");
        for (device_key, number) in self.0.iter().zip(0..) {
            let (id, key) = (hex::encode(device_key.instance_id()), BASE64_STANDARD.encode(device_key.0.public_key()));
            let psk = psks.and_then(|psks| psks.key_of(id.as_bytes())).map(hex::encode);
            let (scheme, ip) = (if psk.is_some() { "coaps" } else { "coap" }, Ipv4Addr::from(FIRST_ADDRESS + number));
            list += &format!(
                "{MODEL}-{},{id},{key},{MODEL},{scheme}://{ip}:{port},{}\n",
                number + 1,
                psk.unwrap_or_default()
            );
        }
        list
    }

    pub(super) fn token(&self, number: u32, software: Software, nonce: &[u8]) -> Result<Vec<u8>> {
        let device_key = &self.0[number as usize];
        let (profile, lifecycle) = (Profile::Psa, Lifecycle::Secured);
        TokenClaims { profile, instance_id: &device_key.instance_id(), software, lifecycle, boot_count: 1, nonce }
            .sign(device_key)
    }
}
