use minicbor::Decoder;
use minicbor::data::Type;

use super::CborFault;

/// The first step of an item: a whole scalar or string, or the opening of something with children.
#[derive(Clone, Copy)]
pub(super) enum Head<'a> {
    Int(i128),
    Bytes(&'a [u8]),
    Text(&'a str),
    ChunkedBytes,
    ChunkedText,
    Array(Option<u64>),
    Map(Option<u64>),
    Tag(u64),
    Simple(u8),
    Float(f64),
}

pub(super) const BREAK: u8 = 0xff;

/// The major type, the argument and what follows, if `bytes` open with a whole head that has an argument.
///
/// Nearly every item of a token takes this path, and going through the decoder costs a tenth of a signature check.
#[inline(always)]
pub(crate) fn split_head(bytes: &[u8]) -> Option<(u8, u64, &[u8])> {
    let (first, rest) = bytes.split_first()?;
    let (argument, rest) = match first & 0x1f {
        small @ 0..24 => (small.into(), rest),
        24 => rest.split_first().map(|(byte, rest)| ((*byte).into(), rest))?,
        25 => rest.split_first_chunk().map(|(bytes, rest)| (u16::from_be_bytes(*bytes).into(), rest))?,
        26 => rest.split_first_chunk().map(|(bytes, rest)| (u32::from_be_bytes(*bytes).into(), rest))?,
        27 => rest.split_first_chunk().map(|(bytes, rest)| (u64::from_be_bytes(*bytes), rest))?,
        _ => return None,
    };
    Some((first >> 5, argument, rest))
}

impl<'a> Head<'a> {
    #[inline(always)]
    pub(super) fn read(decoder: &mut Decoder<'a>) -> Result<Self, CborFault> {
        let input = decoder.input();
        let Some((major @ 0..=6, argument, mut rest)) = input.get(decoder.position()..).and_then(split_head) else {
            return Self::read_rare(decoder);
        };
        let mut content =
            || usize::try_from(argument).ok().and_then(|length| rest.split_off(..length)).ok_or(CborFault::Truncated);
        let head = match major {
            0 => Self::Int(argument.into()),
            1 => Self::Int(!i128::from(argument)),
            2 => Self::Bytes(content()?),
            3 => Self::Text(str::from_utf8(content()?).map_err(|_| CborFault::NotWellFormed)?),
            4 => Self::Array(Some(argument)),
            5 => Self::Map(Some(argument)),
            _ => Self::Tag(argument),
        };
        decoder.set_position(input.len() - rest.len());
        Ok(head)
    }

    /// Indefinite lengths, simple values, floats, and whatever is broken.
    fn read_rare(decoder: &mut Decoder<'a>) -> Result<Self, CborFault> {
        let start = decoder.position();
        let first = *decoder.input().get(start).ok_or(CborFault::Truncated)?;
        let mut step = |length: usize, head: Self| {
            decoder.set_position(start + length);
            Ok(head)
        };
        match first {
            0x5f => step(1, Self::ChunkedBytes),
            0x7f => step(1, Self::ChunkedText),
            0xe0..=0xf7 => step(1, Self::Simple(first & 0x1f)),
            0xf9 => match decoder.input().get(start + 1..start + 3) {
                Some(&[high, low]) => {
                    decoder.set_position(start + 3);
                    Ok(Self::Float(half_to_double(u16::from_be_bytes([high, low]))))
                }
                _ => Err(CborFault::Truncated),
            },
            _ if first < 0xe0 && first & 0x1f < 28 => Err(CborFault::Truncated),
            _ => match Self::decode(decoder) {
                Ok(head) => head.ok_or(CborFault::NotWellFormed),
                Err(error) if error.is_end_of_input() => Err(CborFault::Truncated),
                Err(_) => Err(CborFault::NotWellFormed),
            },
        }
    }

    fn decode(decoder: &mut Decoder<'a>) -> Result<Option<Self>, minicbor::decode::Error> {
        use Type::*;
        Ok(Some(match decoder.datatype()? {
            ArrayIndef => Self::Array(decoder.array()?),
            MapIndef => Self::Map(decoder.map()?),
            F32 | F64 => Self::Float(decoder.f64()?),
            // RFC 8949 section 3.3: the two-byte form starts at 32.
            Simple => return Ok(Some(decoder.simple()?).filter(|value| *value >= 32).map(Self::Simple)),
            _ => return Ok(None),
        }))
    }

    /// The length of the shortest encoding of this head, a string's content included.
    #[inline(always)]
    pub(super) fn shortest_length(self) -> Option<usize> {
        let width = |argument: u64| match argument {
            0..24 => 1,
            24..0x100 => 2,
            0x100..0x1_0000 => 3,
            0x1_0000..0x1_0000_0000 => 5,
            _ => 9,
        };
        match self {
            Self::Int(value) => Some(width(if value < 0 { !value } else { value } as u64)),
            Self::Bytes(bytes) => Some(width(bytes.len() as u64) + bytes.len()),
            Self::Text(text) => Some(width(text.len() as u64) + text.len()),
            Self::Array(Some(number)) | Self::Map(Some(number)) | Self::Tag(number) => Some(width(number)),
            Self::Float(value) if double_to_half(value).is_some() => Some(3),
            Self::Float(value) => Some(if f64::from(value as f32) == value { 5 } else { 9 }),
            _ => None,
        }
    }
}

fn half_to_double(half: u16) -> f64 {
    let (exponent, fraction) = (half >> 10 & 0x1f, f64::from(half & 0x3ff));
    let magnitude = match exponent {
        0 => fraction / f64::from(1 << 24),
        31 if half & 0x3ff == 0 => f64::INFINITY,
        31 => f64::NAN,
        _ => (fraction + 1024.0) * f64::from(1u32 << exponent) / f64::from(1 << 25),
    };
    if half >> 15 == 1 { -magnitude } else { magnitude }
}

/// The half-precision form of `value`, if that loses nothing.
pub(super) fn double_to_half(value: f64) -> Option<u16> {
    if value.is_nan() {
        return Some(0x7e00);
    }
    let bits = value.to_bits();
    let magnitude = match (bits >> 52 & 0x7ff) as i32 - 1023 {
        1024 => 0x7c00,
        exponent @ -14..=15 => ((exponent + 15) as u16) << 10 | (bits >> 42 & 0x3ff) as u16,
        _ => (value.abs() * f64::from(1 << 24)) as u16 & 0x3ff,
    };
    let half = ((bits >> 63) as u16) << 15 | magnitude;
    (half_to_double(half) == value).then_some(half)
}
