//! Keys whose private halves anyone can look up: the dummy keys of TF-M, and the examples of the PSA, EAT and COSE
//! specifications and of Veraison and other verifiers.

use sha2::{Digest, Sha256};

/// The first eight bytes of the SHA-256 of the uncompressed point, or of the secret.
const DIGESTS: [u64; 24] = [
    0xfa58_755f_6586_27ce,
    0xfc15_d575_5428_eb71,
    0x90c7_1e80_304f_98d6,
    0x399c_843e_8d71_1670,
    0xc449_1444_35a5_b82a,
    0x3236_60cc_bbd2_afa9,
    0x9bdb_4704_56c7_c134,
    0x7b0e_4e29_c2c0_edf2,
    0x31fe_0991_2c19_a58e,
    0x452f_4e7f_9fb5_2df5,
    0x7ad1_4021_fdc8_a526,
    0xcd40_f54e_fc3e_1ca9,
    0x8231_6ad6_c659_8b75,
    0x835e_3893_bfef_7e28,
    0x42f3_788d_f56b_50ad,
    0x5626_e4c7_d895_0159,
    0x4210_ace0_6117_7e43,
    0x0f0d_0afd_6c4d_388e,
    0x2583_26b7_373f_8e45,
    0x21fe_31df_a154_a261,
    0x73ec_7445_8059_c70c,
    0xc8b3_248b_5008_7058,
    0x7812_a8e0_dba0_c13e,
    0xb7fb_2176_94ae_2d30,
];

pub(super) fn contains(key: &[u8]) -> bool {
    Sha256::digest(key).first_chunk().is_some_and(|start| DIGESTS.contains(&u64::from_be_bytes(*start)))
}
