//! A capture at the verifier's interface, in the pcap format with raw IPv4.

use std::io::{Result, Write};

use avow_transport::Instant;
use avow_verifier::simulation::START;

use super::network::{Datagram, HEADERS};

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION_2_4: u32 = 0x0004_0002;
const LINKTYPE_RAW: u32 = 101;
const UDP: u16 = 17;

pub(super) fn write_header(file: &mut dyn Write) -> Result<()> {
    file.write_all([MAGIC, VERSION_2_4, 0, 0, 65_535, LINKTYPE_RAW].map(u32::to_le_bytes).as_flattened())
}

pub(super) fn write_packet(file: &mut dyn Write, at: Instant, Datagram { from, to, bytes }: &Datagram) -> Result<()> {
    let (time, size) = (START + (at - Instant::ZERO), (bytes.len() + HEADERS) as u16);
    let record = [time.as_secs() as u32, time.subsec_micros(), size.into(), size.into()];
    let [source, target] = [from, to].map(|end| [(end.ip().to_bits() >> 16) as u16, end.ip().to_bits() as u16]);
    let mut ip = [0x4500, size, 0, 0, 64 << 8 | UDP, 0, source[0], source[1], target[0], target[1]];
    let sum: u32 = ip.into_iter().map(u32::from).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    ip[5] = !((folded + (folded >> 16)) as u16);
    file.write_all(record.map(u32::to_le_bytes).as_flattened())?;
    file.write_all(ip.map(u16::to_be_bytes).as_flattened())?;
    // Over IPv4, a UDP checksum of zero means that there is none.
    file.write_all([from.port(), to.port(), size - 20, 0].map(u16::to_be_bytes).as_flattened())?;
    file.write_all(bytes)
}
