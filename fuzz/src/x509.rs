//! The input is a device's chain, a CRL, or a list of serial numbers.

use avow_verifier::fuzzing::{certified_serial, listed_serials, revoked_serials};

/// OpenSSL has made these. The authority has issued one certificate, with the serial a001, and has revoked that.
const AUTHORITY: &[u8] = include_bytes!("../seeds/authority.der");
const DEVICE: &[u8] = include_bytes!("../seeds/device.der");
const CRL: &[u8] = include_bytes!("../seeds/crl.der");

/// One of each.
pub fn seeds() -> Vec<Vec<u8>> {
    vec![[DEVICE, AUTHORITY].concat(), CRL.into(), b"serial\n00:A0:01\nCN=chip\n".into()]
}

/// Nothing passes as the authority's word that it has not signed, and a list reads back as itself.
pub fn check(input: &[u8]) -> bool {
    let chain = certified_serial(AUTHORITY, input).inspect(|serial| assert_eq!(serial, "a001"));
    let crl = revoked_serials(AUTHORITY, input).inspect(|serials| assert_eq!(serials, &["a001"]));
    let list = listed_serials(&String::from_utf8_lossy(input));
    if let Some(list) = list.as_ref().ok().filter(|list| list.iter().all(|one| !one.starts_with("CN="))) {
        assert_eq!(&listed_serials(&list.join("\n")).unwrap(), list);
    }
    chain.is_ok() || crl.is_ok() || list.is_ok()
}
