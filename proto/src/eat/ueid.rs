//! The three ways to make a Universal Entity ID.

use alloc::vec::Vec;

use crate::{ClaimFault, Error, Profile};

fn typed(kind: u8, id: &[u8], is_right: bool, form: &'static str) -> Result<Vec<u8>, Error> {
    let fault = Error::Claim { profile: Profile::Eat, claim: "instance_id", fault: ClaimFault::MustBe(form) };
    is_right.then(|| [&[kind], id].concat()).ok_or(fault)
}

/// From 16, 24 or 32 random bytes.
pub fn from_random(random: &[u8]) -> Result<Vec<u8>, Error> {
    typed(1, random, matches!(random.len(), 16 | 24 | 32), "made of 16, 24 or 32 random bytes")
}

/// From an IEEE EUI of 6 or 8 bytes, such as a MAC address.
pub fn from_eui(eui: &[u8]) -> Result<Vec<u8>, Error> {
    typed(2, eui, matches!(eui.len(), 6 | 8), "made of an EUI of 6 or 8 bytes")
}

/// From the digits of an IMEI. A check digit or software version after the first 14 is left out.
pub fn from_imei(imei: &str) -> Result<Vec<u8>, Error> {
    let digits: Vec<u8> = imei.bytes().take(14).map(|digit| digit.wrapping_sub(b'0')).collect();
    let is_right = (14..=16).contains(&imei.len()) && imei.bytes().all(|digit| digit.is_ascii_digit());
    typed(3, &digits, is_right, "made of an IMEI of 14 to 16 digits")
}
