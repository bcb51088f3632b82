//! One CoAP message. `coap-lite` does the framing; this adds the checks that it leaves out, and numeric options.

use alloc::vec::Vec;

use coap_lite::{CoapOption, MessageType, Packet};

use crate::block::Block;
use crate::{Code, Request, Response};

pub(crate) const URI_HOST: u16 = 3;
pub(crate) const ETAG: u16 = 4;
pub(crate) const URI_PORT: u16 = 7;
pub(crate) const URI_PATH: u16 = 11;
pub(crate) const CONTENT_FORMAT: u16 = 12;
pub(crate) const MAX_AGE: u16 = 14;
pub(crate) const URI_QUERY: u16 = 15;
pub(crate) const ACCEPT: u16 = 17;
pub(crate) const BLOCK2: u16 = 23;
pub(crate) const BLOCK1: u16 = 27;
pub(crate) const SIZE2: u16 = 28;
pub(crate) const PROXY_URI: u16 = 35;
pub(crate) const PROXY_SCHEME: u16 = 39;
pub(crate) const SIZE1: u16 = 60;
pub(crate) const ECHO: u16 = 252;
pub(crate) const REQUEST_TAG: u16 = 292;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Type {
    Confirmable,
    NonConfirmable,
    Acknowledgement,
    Reset,
}

pub(crate) enum Parsed {
    Message(Message),
    /// A confirmable message with a format error, which gets a Reset with this ID.
    Reject(u16),
    Ignore,
}

pub(crate) struct Message(Packet);

/// Steps over each option. One byte on the wire can take fifty in memory, so they are counted before they are read.
fn options_of(datagram: &[u8]) -> impl Iterator<Item = ()> {
    let mut rest = datagram.first().and_then(|first| datagram.get(4 + usize::from(first & 15)..)).unwrap_or_default();
    core::iter::from_fn(move || {
        let (head, tail) = rest.split_first().filter(|(head, _)| **head != 0xff)?;
        let tail = tail.get(usize::from(head >> 4).saturating_sub(12)..)?;
        let length = match (head & 15, tail) {
            (13, [more, ..]) => 1 + 13 + usize::from(*more),
            (14, [high, low, ..]) => 2 + 269 + usize::from(u16::from_be_bytes([*high, *low])),
            (length, _) => length.into(),
        };
        rest = tail.get(length..)?;
        Some(())
    })
}

impl Message {
    pub(crate) fn parse(datagram: &[u8], max_options: usize) -> Parsed {
        let &[first @ 0x40..=0x7f, code, id_high, id_low, ..] = datagram else { return Parsed::Ignore };
        let reject =
            if first & 0x30 == 0 { Parsed::Reject(u16::from_be_bytes([id_high, id_low])) } else { Parsed::Ignore };
        if options_of(datagram).nth(max_options).is_some() {
            return reject;
        }
        let Ok(packet) = Packet::from_bytes(datagram) else { return reject };
        // Options have one encoding only, so a longer datagram than its re-encoding ends in a bare payload marker.
        let bare_marker = datagram.last() == Some(&0xff)
            && packet.payload.is_empty()
            && packet.to_bytes_unlimited().is_ok_and(|bytes| bytes.len() < datagram.len());
        if bare_marker || code == 0 && datagram.len() > 4 { reject } else { Parsed::Message(Self(packet)) }
    }

    pub(crate) fn new(code: Code) -> Self {
        let mut packet = Packet::new();
        packet.header.code = code.0.into();
        Self(packet)
    }

    /// An empty acknowledgement or reset.
    pub(crate) fn empty(kind: Type, id: u16) -> Vec<u8> {
        Self::new(Code::EMPTY).encode(kind, id, &[])
    }

    pub(crate) fn encode(mut self, kind: Type, id: u16, token: &[u8]) -> Vec<u8> {
        self.0.header.set_type(match kind {
            Type::Confirmable => MessageType::Confirmable,
            Type::NonConfirmable => MessageType::NonConfirmable,
            Type::Acknowledgement => MessageType::Acknowledgement,
            Type::Reset => MessageType::Reset,
        });
        self.0.header.message_id = id;
        self.0.set_token(token.into());
        // Without a size limit, encoding cannot fail.
        self.0.to_bytes_unlimited().unwrap_or_default()
    }

    pub(crate) fn kind(&self) -> Type {
        match self.0.header.get_type() {
            MessageType::Confirmable => Type::Confirmable,
            MessageType::NonConfirmable => Type::NonConfirmable,
            MessageType::Acknowledgement => Type::Acknowledgement,
            MessageType::Reset => Type::Reset,
        }
    }

    pub(crate) fn code(&self) -> Code {
        Code(self.0.header.code.into())
    }

    pub(crate) fn id(&self) -> u16 {
        self.0.header.message_id
    }

    pub(crate) fn token(&self) -> &[u8] {
        self.0.get_token()
    }

    pub(crate) fn payload(&self) -> &[u8] {
        &self.0.payload
    }

    pub(crate) fn set_payload(&mut self, payload: &[u8]) {
        self.0.payload = payload.into();
    }

    pub(crate) fn values(&self, option: u16) -> impl Iterator<Item = &Vec<u8>> {
        self.0.get_option(CoapOption::from(option)).into_iter().flatten()
    }

    /// A numeric option. One that is too long counts as unrecognised (RFC 7252 section 5.4.3).
    pub(crate) fn number(&self, option: u16) -> Option<u32> {
        let longest = if matches!(option, CONTENT_FORMAT | ACCEPT) { 2 } else { 4 };
        let value = self.values(option).next().filter(|value| value.len() <= longest)?;
        Some(value.iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte)))
    }

    pub(crate) fn block(&self, option: u16) -> Option<Block> {
        self.number(option).map(Block::from_value)
    }

    pub(crate) fn add(&mut self, option: u16, value: &[u8]) {
        self.0.add_option(option.into(), value.into());
    }

    pub(crate) fn add_number(&mut self, option: u16, value: Option<u32>) {
        if let Some(value) = value {
            self.add(option, &value.to_be_bytes()[value.leading_zeros() as usize / 8..]);
        }
    }

    /// Whether a critical option is unknown, repeated though it may not be, or of a wrong length.
    pub(crate) fn has_bad_critical_option(&self) -> bool {
        let request = self.code().is_request();
        self.0.options().filter(|(option, _)| *option & 1 == 1).any(|(option, values)| {
            let (repeatable, lengths) = match *option {
                BLOCK1 | BLOCK2 => (false, 0..=3),
                URI_HOST if request => (false, 1..=255),
                URI_PORT | ACCEPT if request => (false, 0..=2),
                URI_PATH | URI_QUERY if request => (true, 0..=255),
                _ => return true,
            };
            values.len() > 1 && !repeatable || values.iter().any(|value| !lengths.contains(&value.len()))
        })
    }

    fn echo(&self) -> Option<Vec<u8>> {
        self.values(ECHO).next().filter(|echo| (1..=40).contains(&echo.len())).cloned()
    }

    /// The options of `request`, without its body.
    pub(crate) fn from_request(request: &Request) -> Self {
        let mut message = Self::new(request.method);
        if let Some(host) = &request.host {
            message.add(URI_HOST, host.as_bytes());
        }
        for segment in &request.path {
            message.add(URI_PATH, segment);
        }
        for parameter in &request.query {
            message.add(URI_QUERY, parameter);
        }
        if let Some(echo) = &request.echo {
            message.add(ECHO, echo);
        }
        message.add_number(CONTENT_FORMAT, request.content_format.map(u32::from));
        message.add_number(ACCEPT, request.accept.map(u32::from));
        message
    }

    pub(crate) fn to_request(&self, payload: Vec<u8>) -> Request {
        Request {
            confirmable: self.kind() == Type::Confirmable,
            path: self.values(URI_PATH).map(|segment| segment[..].into()).collect(),
            query: self.values(URI_QUERY).map(|parameter| parameter[..].into()).collect(),
            content_format: self.number(CONTENT_FORMAT).map(|format| format as u16),
            accept: self.number(ACCEPT).map(|format| format as u16),
            echo: self.echo(),
            payload: payload.into(),
            ..Request::new(self.code(), "")
        }
    }

    /// The options of `response`, with `payload` as its body or a block of it.
    pub(crate) fn from_response(response: &Response, payload: &[u8]) -> Self {
        let mut message = Self::new(response.code);
        message.add_number(CONTENT_FORMAT, response.content_format.map(u32::from));
        message.add_number(MAX_AGE, response.max_age);
        message.add_number(SIZE1, response.size_limit);
        if let Some(echo) = &response.echo {
            message.add(ECHO, echo);
        }
        message.set_payload(payload);
        message
    }

    pub(crate) fn into_response(self) -> Response {
        Response {
            is_repeatable: false,
            code: self.code(),
            content_format: self.number(CONTENT_FORMAT).map(|format| format as u16),
            max_age: self.number(MAX_AGE),
            size_limit: self.number(SIZE1),
            echo: self.echo(),
            payload: self.0.payload.into(),
        }
    }
}
