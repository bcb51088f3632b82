//! The instance IDs that PSA firmware derives from a key. An update may change from one derivation to the other.

use avow_proto::cbor::Value;
use avow_proto::cose::{Algorithm, Verifier};
use sha2::{Digest, Sha256};

use super::TrustedKey;

fn random_ueid(identity: &[u8]) -> [u8; 33] {
    let mut id = [1; 33];
    id[1..].copy_from_slice(&Sha256::digest(identity));
    id
}

impl TrustedKey {
    /// The hash of the point, as up to TF-M 2.1, and the hash of the COSE_Key, as from TF-M 2.2. Only for ECDSA.
    #[doc(hidden)]
    pub fn derived_instance_ids(&self) -> Option<[[u8; 33]; 2]> {
        let curve: i64 = match self.algorithm() {
            Algorithm::Es256 => 1,
            Algorithm::Es384 => 2,
            Algorithm::Es512 => 3,
            _ => return None,
        };
        let coordinates = self.bytes.get(1..)?;
        let (x, y) = coordinates.split_at(coordinates.len() / 2);
        let entries = [(1, 2.into()), (-1, curve.into()), (-2, Value::Bytes(x.into())), (-3, Value::Bytes(y.into()))];
        let cose_key = Value::Map(entries.map(|(label, value): (i64, Value)| (label.into(), value)).into());
        Some([random_ueid(&self.bytes), random_ueid(&cose_key.encode())])
    }

    /// If `instance_id` is derived from this key, the ID that the other derivation gives.
    #[doc(hidden)]
    pub fn other_instance_id(&self, instance_id: &[u8]) -> Option<[u8; 33]> {
        let [of_point, of_cose_key] = self.derived_instance_ids()?;
        if instance_id == of_point { Some(of_cose_key) } else { (instance_id == of_cose_key).then_some(of_point) }
    }
}
