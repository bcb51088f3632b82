//! The little of DTLS's framing (RFC 6347) that must be read or written before a peer has a session.

use alloc::vec::Vec;

pub(super) const CHANGE_CIPHER_SPEC: u8 = 20;
pub(super) const ALERT: u8 = 21;
pub(super) const HANDSHAKE: u8 = 22;
pub(super) const APPLICATION_DATA: u8 = 23;

/// Our answer to data for a session that we do not have.
pub(super) const UNEXPECTED_MESSAGE: u8 = 10;
pub(super) const BAD_RECORD_MAC: u8 = 20;
pub(super) const HANDSHAKE_FAILURE: u8 = 40;
pub(super) const DECRYPT_ERROR: u8 = 51;
pub(super) const UNKNOWN_PSK_IDENTITY: u8 = 115;

const LONGEST_FLIGHT: usize = 1280;
const MOST_RECORDS_IN_FLIGHT: usize = 4;
/// RFC 5246 section 6.2.3.
const LONGEST_RECORD: usize = HEADER + (1 << 14) + 2048;
const HEADER: usize = 13;
const MESSAGE_HEADER: usize = 12;
/// Where a handshake message's own sequence number lies in its record.
const MESSAGE_NUMBER: usize = HEADER + 4;
const CLIENT_HELLO: u8 = 1;
const HELLO_VERIFY_REQUEST: u8 = 3;
const CLIENT_KEY_EXCHANGE: u8 = 16;
const DTLS_1_0: [u8; 2] = [0xfe, 0xff];
const DTLS_1_2: [u8; 2] = [0xfe, 0xfd];

/// One whole record, with its header.
#[derive(Clone, Copy)]
pub(super) struct Record<'a>(pub(super) &'a [u8]);

pub(super) fn records(mut datagram: &[u8]) -> impl Iterator<Item = Record<'_>> {
    core::iter::from_fn(move || {
        let header: &[u8; HEADER] = datagram.first_chunk()?;
        let record;
        (record, datagram) =
            datagram.split_at_checked(HEADER + usize::from(u16::from_be_bytes([header[11], header[12]])))?;
        Some(Record(record))
    })
}

/// Whether an honest peer could send this datagram. `dimpl` buffers its input, so unauthenticated input must be small.
pub(super) fn is_plausible(datagram: &[u8]) -> bool {
    let is_flight = records(datagram).any(|record| !record.is_traffic());
    let is_in_clear = |record: Record<'_>| record.kind() == APPLICATION_DATA && !record.is_protected();
    let is_small =
        !is_flight || datagram.len() <= LONGEST_FLIGHT && records(datagram).count() <= MOST_RECORDS_IN_FLIGHT;
    is_small && !records(datagram).any(|record| is_in_clear(record) || record.0.len() > LONGEST_RECORD)
}

impl<'a> Record<'a> {
    pub(super) fn kind(self) -> u8 {
        self.0[0]
    }

    pub(super) fn is_protected(self) -> bool {
        self.0[3..5] != [0, 0]
    }

    /// Whether it belongs to a session in use, rather than to a handshake.
    pub(super) fn is_traffic(self) -> bool {
        self.is_protected() && self.kind() != HANDSHAKE
    }

    pub(super) fn is_alert(self, description: u8) -> bool {
        self.kind() == ALERT && !self.is_protected() && self.0[HEADER..] == [2, description]
    }

    /// A ClientHello that is whole in this record. Reassembling one would take state.
    pub(super) fn client_hello(self) -> Option<ClientHello<'a>> {
        let hello = self.fragment_of(CLIENT_HELLO)?;
        if hello.offset != 0 || hello.bytes.len() != hello.message_length {
            return None;
        }
        let (random, rest) = hello.bytes.get(2..)?.split_first_chunk()?;
        let (_session_id, rest) = prefixed(rest)?;
        Some(ClientHello { record: self, number: hello.message_number, random: *random, cookie: prefixed(rest)?.0 })
    }

    pub(super) fn client_key_exchange(self) -> Option<Fragment<'a>> {
        self.fragment_of(CLIENT_KEY_EXCHANGE)
    }

    fn fragment_of(self, message_type: u8) -> Option<Fragment<'a>> {
        let (header, body) = self.0[HEADER..].split_first_chunk::<MESSAGE_HEADER>()?;
        if self.kind() != HANDSHAKE || self.is_protected() || header[0] != message_type {
            return None;
        }
        let number_at = |at: usize| u32::from_be_bytes([0, header[at], header[at + 1], header[at + 2]]) as usize;
        Some(Fragment {
            message_length: number_at(1),
            message_number: u16::from_be_bytes([header[4], header[5]]),
            offset: number_at(6),
            bytes: body.get(..number_at(9))?,
        })
    }
}

/// A handshake message, or a part of one.
pub(super) struct Fragment<'a> {
    pub(super) message_length: usize,
    pub(super) message_number: u16,
    pub(super) offset: usize,
    pub(super) bytes: &'a [u8],
}

fn prefixed(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first()?;
    rest.split_at_checked((*length).into())
}

pub(super) struct ClientHello<'a> {
    pub(super) record: Record<'a>,
    pub(super) number: u16,
    pub(super) random: [u8; 32],
    pub(super) cookie: &'a [u8],
}

impl ClientHello<'_> {
    pub(super) fn is_first(&self) -> bool {
        self.number == 0
    }

    /// A stand-in for the hello that came before this one.
    pub(super) fn as_first(&self) -> Vec<u8> {
        let mut first = self.record.0.to_vec();
        first[MESSAGE_NUMBER..][..2].fill(0);
        first
    }

    /// RFC 6347 section 4.2.1 asks for the version 1.0 here, and for the number of the hello's record.
    pub(super) fn verify_request(&self, cookie: &[u8; 32]) -> Vec<u8> {
        let length = [0, 0, 3 + 32];
        let header = [&[HELLO_VERIFY_REQUEST][..], &length, &[0; 5], &length].concat();
        unprotected(HANDSHAKE, DTLS_1_0, &self.record.0[5..11], &[&header[..], &DTLS_1_0, &[32], cookie].concat())
    }
}

/// A fatal alert, numbered past any record of a handshake so that it is not taken for a copy.
pub(super) fn alert(description: u8) -> Vec<u8> {
    unprotected(ALERT, DTLS_1_2, &[0, 0, 0, 0, 1, 0], &[2, description])
}

fn unprotected(kind: u8, version: [u8; 2], number: &[u8], content: &[u8]) -> Vec<u8> {
    [&[kind][..], &version, &[0, 0], number, &(content.len() as u16).to_be_bytes(), content].concat()
}
