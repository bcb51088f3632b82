//! How much a link to a device carries.

use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use serde::{Deserialize, Serialize};

/// The longest UDP payload, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct MaxDatagram(pub u16);

/// The longest block of a CoAP body, in bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct BlockSize(pub u16);

impl TryFrom<i64> for MaxDatagram {
    type Error = Error;

    fn try_from(size: i64) -> Result<Self> {
        ensure!((64..=65_535).contains(&size), "the largest datagram must have 64 to 65535 bytes, not {size}");
        Ok(Self(size as u16))
    }
}

impl TryFrom<i64> for BlockSize {
    type Error = Error;

    fn try_from(size: i64) -> Result<Self> {
        let is_valid = (16..=1024).contains(&size) && size.count_ones() == 1;
        ensure!(is_valid, "a block has 16, 32, 64, 128, 256, 512 or 1024 bytes, not {size}");
        Ok(Self(size as u16))
    }
}

impl FromStr for MaxDatagram {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse::<i64>().ok().context("write a number of bytes, such as 140")?.try_into()
    }
}

impl FromStr for BlockSize {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        text.parse::<i64>().ok().context("write a number of bytes, such as 64")?.try_into()
    }
}
