//! What must hold for any input. `scripts/fuzz` searches for one for which it does not.
//!
//! Each module has `seeds`, made by our own writers, and `check`. That panics if a property fails, and returns whether
//! the input was accepted.

pub mod aiss;
mod board;
pub mod bound;
pub mod cbor;
pub mod corim;
pub mod cose;
pub mod dumps;
pub mod eat;
pub mod endpoint;
pub mod fleet_file;
pub mod json;
pub mod keys;
pub mod listings;
pub mod mcuboot;
pub mod psa;
pub mod x509;

type Target = (&'static str, fn() -> Vec<Vec<u8>>, fn(&[u8]) -> bool);

macro_rules! targets {
    ($($name:ident)*) => { &[$((stringify!($name), $name::seeds, $name::check)),*] };
}

const TARGETS: &[Target] =
    targets!(aiss bound cbor corim cose dumps eat endpoint fleet_file json keys listings mcuboot psa x509);

/// Puts a target's seeds into the folder that `AVOW_CORPUS` names, if it is set.
pub fn write_seeds(target: &str) {
    let Some(folder) = std::env::var_os("AVOW_CORPUS").map(std::path::PathBuf::from) else { return };
    let seeds = TARGETS.iter().filter(|entry| entry.0 == target).flat_map(|entry| entry.1());
    for (number, seed) in seeds.enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), seed).expect("AVOW_CORPUS is no folder");
    }
}

#[cfg(test)]
mod tests {
    /// A seed that is refused would leave the properties untried.
    #[test]
    fn every_seed_is_accepted() {
        for (name, seeds, check) in super::TARGETS {
            for (number, seed) in seeds().iter().enumerate() {
                assert!(check(seed), "seed {number} of {name}");
            }
        }
    }
}
