//! The token of each profile.

mod aiss;
mod eat;
mod handwritten;
mod nested;
mod psa;

use anyhow::Result;
use avow_proto::Profile;
use avow_proto::eat::Labels;

use super::Attester;
use crate::{Challenge, TokenSource};

impl TokenSource for Attester {
    fn token(&self, challenge: &Challenge) -> Result<Vec<u8>> {
        match (self.config.profile.0, Labels::of_profile(self.config.profile.0)) {
            (_, Some(labels)) => self.eat(challenge, labels),
            (Profile::Aiss, _) => self.aiss(challenge),
            _ => self.psa(challenge),
        }
    }
}
