//! The little of DTLS's framing (RFC 6347) that must be read or written before a peer has a session.

use alloc::vec::Vec;

pub(super) const CHANGE_CIPHER_SPEC: u8 = 20;
pub(super) const ALERT: u8 = 21;
pub(super) const HANDSHAKE: u8 = 22;
pub(super) const APPLICATION_DATA: u8 = 23;
/// A protected record of any type, with a connection ID in its header (RFC 9146).
pub(super) const WITH_CONNECTION_ID: u8 = 25;
/// As a server we ask for the session's number as its connection ID. As a client we ask for none.
pub(super) const CONNECTION_ID_LENGTH: usize = 4;

/// Our answer to data for a session that we do not have.
pub(super) const UNEXPECTED_MESSAGE: u8 = 10;
pub(super) const BAD_RECORD_MAC: u8 = 20;
pub(super) const HANDSHAKE_FAILURE: u8 = 40;
pub(super) const DECRYPT_ERROR: u8 = 51;
pub(super) const PROTOCOL_VERSION: u8 = 70;
pub(super) const UNKNOWN_PSK_IDENTITY: u8 = 115;

const LONGEST_FLIGHT: usize = 1280;
const MOST_RECORDS_IN_FLIGHT: usize = 4;
/// RFC 5246 section 6.2.3.
const LONGEST_RECORD: usize = HEADER + (1 << 14) + 2048;
pub(super) const HEADER: usize = 13;
const MESSAGE_HEADER: usize = 12;
const FATAL: u8 = 2;
const CLIENT_HELLO: u8 = 1;
pub(super) const HELLO_VERIFY_REQUEST: u8 = 3;
const CLIENT_KEY_EXCHANGE: u8 = 16;
pub(super) const DTLS_1_2: [u8; 2] = [0xfe, 0xfd];

/// One whole record, with its header.
#[derive(Clone, Copy)]
pub(super) struct Record<'a>(pub(super) &'a [u8]);

pub(super) fn records(mut datagram: &[u8]) -> impl Iterator<Item = Record<'_>> {
    core::iter::from_fn(move || {
        let header = if *datagram.first()? == WITH_CONNECTION_ID { HEADER + CONNECTION_ID_LENGTH } else { HEADER };
        let length = u16::from_be_bytes(*datagram.get(..header)?.last_chunk()?);
        let record;
        (record, datagram) = datagram.split_at_checked(header + usize::from(length))?;
        Some(Record(record))
    })
}

/// Cuts a datagram between its records, into parts of at most `limit` bytes. A longer record is a part of its own.
pub(super) fn split(datagram: &[u8], limit: usize) -> Vec<Vec<u8>> {
    let mut parts: Vec<Vec<u8>> = Vec::new();
    let mut rest = datagram;
    while !rest.is_empty() {
        // The peer chooses the length of its connection ID, so such a record cannot be read. It ends its flight.
        let record = records(rest).next().filter(|record| record.kind() != WITH_CONNECTION_ID);
        let bytes;
        (bytes, rest) = rest.split_at(record.map_or(rest.len(), |record| record.0.len()));
        match parts.last_mut().filter(|part| part.len() + bytes.len() <= limit) {
            Some(part) => part.extend_from_slice(bytes),
            None => parts.push(bytes.into()),
        }
    }
    parts
}

/// The description of the fatal alert in this datagram, if it has one in the clear.
pub(super) fn fatal_alert_in(datagram: &[u8]) -> Option<u8> {
    records(datagram).find_map(Record::fatal_alert)
}

/// Whether an honest peer could send this datagram. An engine buffers its input, so unauthenticated input must be small.
pub(super) fn is_plausible(datagram: &[u8]) -> bool {
    let is_flight = records(datagram).any(|record| !record.is_traffic());
    let is_in_clear = |record: Record<'_>| record.kind() >= APPLICATION_DATA && !record.is_protected();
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

    /// The epoch and the sequence number as one value, which is higher for a newer record.
    pub(super) fn number(self) -> u64 {
        self.0[3..11].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
    }

    pub(super) fn connection_id(self) -> Option<u32> {
        let bytes = self.0[11..].first_chunk().filter(|_| self.kind() == WITH_CONNECTION_ID)?;
        Some(u32::from_be_bytes(*bytes))
    }

    pub(super) fn fatal_alert(self) -> Option<u8> {
        match self.0[HEADER..] {
            [FATAL, description] if self.kind() == ALERT && !self.is_protected() => Some(description),
            _ => None,
        }
    }

    pub(super) fn client_hello(self) -> Option<Fragment<'a>> {
        self.fragment_of(CLIENT_HELLO)
    }

    pub(super) fn client_key_exchange(self) -> Option<Fragment<'a>> {
        self.fragment_of(CLIENT_KEY_EXCHANGE)
    }

    /// Whether it asks for a cookie in answer to a hello that has had one already.
    pub(super) fn is_second_verify_request(self) -> bool {
        self.fragment_of(HELLO_VERIFY_REQUEST).is_some_and(|request| request.message_number > 0)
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

/// A fatal alert, numbered past any record of a handshake so that it is not taken for a copy.
pub(super) fn alert(description: u8) -> Vec<u8> {
    unprotected(ALERT, DTLS_1_2, &[0, 0, 0, 0, 1, 0], &[FATAL, description])
}

pub(super) fn unprotected(kind: u8, version: [u8; 2], number: &[u8], content: &[u8]) -> Vec<u8> {
    [&[kind][..], &version, &[0, 0], number, &(content.len() as u16).to_be_bytes(), content].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_is_split_between_its_records_alone() {
        let record = |length: usize| unprotected(HANDSHAKE, DTLS_1_2, &[0; 6], &alloc::vec![7; length - HEADER]);
        let with_long_id = [&[WITH_CONNECTION_ID][..], &[0; 59]].concat();
        let flight = [record(93), record(14), with_long_id].concat();
        let lengths = |limit| split(&flight, limit).iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!((lengths(167), lengths(140), lengths(80)), ([167].into(), [107, 60].into(), [93, 74].into()));
        assert_eq!(split(&flight, 20).concat(), flight);
    }
}
