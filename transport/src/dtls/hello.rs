//! A ClientHello, read far enough to check its cookie and to say why it cannot be served.

use alloc::vec::Vec;

use super::record::{DTLS_1_2, Fragment, HANDSHAKE, HEADER, HELLO_VERIFY_REQUEST, Record, unprotected};

pub(super) const PSK_WITH_AES_128_CCM_8: u16 = 0xc0a8;
/// CCM_8, which CoAP requires, then CCM and GCM.
pub(super) const SUITES: [u16; 3] = [PSK_WITH_AES_128_CCM_8, 0xc0a4, 0x00a8];
const EMPTY_RENEGOTIATION_INFO_SCSV: u16 = 0x00ff;
const RENEGOTIATION_INFO: u16 = 0xff01;
const EXTENDED_MASTER_SECRET: u16 = 23;
const DTLS_1_0: [u8; 2] = [0xfe, 0xff];
/// Where a handshake message's own sequence number lies in its record.
const MESSAGE_NUMBER: usize = HEADER + 4;

pub(super) struct ClientHello<'a> {
    pub(super) record: Record<'a>,
    /// How many hellos came before it in this handshake.
    pub(super) number: u16,
    pub(super) random: [u8; 32],
    pub(super) cookie: &'a [u8],
    version: [u8; 2],
    suites: &'a [u8],
    extensions: &'a [u8],
}

/// Splits off a field that starts with its length in `WIDTH` bytes.
fn prefixed<const WIDTH: usize>(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk::<WIDTH>()?;
    rest.split_at_checked(length.iter().fold(0, |length, byte| length << 8 | usize::from(*byte)))
}

impl<'a> ClientHello<'a> {
    /// None unless the message is whole in this record. Reassembling one would take state.
    pub(super) fn parse(record: Record<'a>, message: &Fragment<'a>) -> Option<Self> {
        if message.offset != 0 || message.bytes.len() != message.message_length {
            return None;
        }
        let (version, rest) = message.bytes.split_first_chunk()?;
        let (random, rest) = rest.split_first_chunk()?;
        let (_session_id, rest) = prefixed::<1>(rest)?;
        let (cookie, rest) = prefixed::<1>(rest)?;
        let (suites, rest) = prefixed::<2>(rest)?;
        let (_compression_methods, rest) = prefixed::<1>(rest)?;
        let (extensions, _) = prefixed::<2>(rest).unwrap_or_default();
        let number = message.message_number;
        Some(Self { record, number, random: *random, cookie, version: *version, suites, extensions })
    }

    /// The numbers of DTLS versions fall as the versions rise.
    pub(super) fn reaches_version_1_2(&self) -> bool {
        self.version <= DTLS_1_2
    }

    pub(super) fn offers(&self, suite: u16) -> bool {
        self.suites.chunks(2).any(|offered| offered == suite.to_be_bytes())
    }

    fn has_extension(&self, wanted: u16) -> bool {
        let mut rest = self.extensions;
        while let Some((kind, body)) = rest.split_first_chunk() {
            if u16::from_be_bytes(*kind) == wanted {
                return true;
            }
            (_, rest) = prefixed::<2>(body).unwrap_or_default();
        }
        false
    }

    /// RFC 7627.
    pub(super) fn has_extended_master_secret(&self) -> bool {
        self.has_extension(EXTENDED_MASTER_SECRET)
    }

    /// RFC 5746.
    pub(super) fn has_renegotiation_signal(&self) -> bool {
        self.offers(EMPTY_RENEGOTIATION_INFO_SCSV) || self.has_extension(RENEGOTIATION_INFO)
    }

    /// A stand-in for a hello that came before this one.
    pub(super) fn renumbered(&self, number: u16) -> Vec<u8> {
        let mut earlier = self.record.0.to_vec();
        earlier[MESSAGE_NUMBER..][..2].copy_from_slice(&number.to_be_bytes());
        earlier
    }

    /// RFC 6347 section 4.2.1 asks for the version 1.0 here, and for the number of the hello's record. The message has
    /// the hello's number too, or a client would take a second request for a copy of the first.
    pub(super) fn verify_request(&self, cookie: &[u8; 32]) -> Vec<u8> {
        let length = [0, 0, 3 + 32];
        let header = [&[HELLO_VERIFY_REQUEST][..], &length, &self.number.to_be_bytes(), &[0; 3], &length].concat();
        unprotected(HANDSHAKE, DTLS_1_0, &self.record.0[5..11], &[&header[..], &DTLS_1_0, &[32], cookie].concat())
    }
}
