//! What people mistake for a token. A refusal that names the form saves a search for a fault that is not there.

const STARTS: [(&[u8], &str); 8] = [
    (b"\x3d\xb8\xf3\x96", "this is an MCUboot image; `inspect` explains it, and `release add --image` approves it"),
    (b"\x7fELF", "this is a program in ELF, and no token"),
    (b"-----BEGIN", "this is a key or a certificate, and no token; a key goes with --key"),
    (b"\xd9\x01\x8f", "this is an Arm CCA token, which is not supported"),
    (b"\xffTCG", "this is a TPM quote, which is not supported"),
    (b"\xd9\xd9\xf7\x85\x01\x50", NRF91),
    (b"2dn3hQF", NRF91),
    (b"%ATTESTTOKEN", NRF91),
];
const NRF91: &str = "this is the identity token of an nRF91 modem, which only Nordic's cloud can check; ask the \
    application core's TF-M for a PSA token";
const ESP_TEE: &str = "this is ESP-TEE's own signed JSON, which is neither COSE nor a JWT, and is not supported";

/// Says what the bytes are, if they have a known form that is no token of ours.
pub fn describe(bytes: &[u8]) -> Option<&'static str> {
    let start = bytes[..bytes.len().min(512)].trim_ascii_start();
    let has = |text: &[u8]| start.windows(text.len()).any(|window| window == text);
    if has(b"\"44fef7cc\"") && has(b"\"sign_alg\"") {
        return Some(ESP_TEE);
    }
    if has(b"\"2dn3hQF") {
        return Some(NRF91);
    }
    STARTS.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, description)| *description)
}
