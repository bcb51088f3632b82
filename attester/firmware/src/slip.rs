//! Datagrams on a serial line (RFC 1055).

const END: u8 = 0xc0;
const ESCAPE: u8 = 0xdb;
const ESCAPED_END: u8 = 0xdc;
const ESCAPED_ESCAPE: u8 = 0xdd;

/// Waits for the next datagram. One that is too long or badly escaped is dropped whole.
pub fn receive(buffer: &mut [u8], mut next_byte: impl FnMut() -> u8) -> &[u8] {
    let mut length = 0;
    let mut is_escaped = false;
    let mut is_corrupt = false;
    loop {
        let byte = match (next_byte(), core::mem::take(&mut is_escaped)) {
            (END, false) if length > 0 && !is_corrupt => return &buffer[..length],
            (END, _) => {
                length = 0;
                is_corrupt = false;
                continue;
            }
            (ESCAPE, false) => {
                is_escaped = true;
                continue;
            }
            (ESCAPED_END, true) => Some(END),
            (ESCAPED_ESCAPE, true) => Some(ESCAPE),
            (byte, was_escaped) => Some(byte).filter(|_| !was_escaped),
        };
        match (byte, buffer.get_mut(length)) {
            (Some(byte), Some(place)) => {
                *place = byte;
                length += 1;
            }
            _ => is_corrupt = true,
        }
    }
}

/// The first `END` cuts off any noise that came before.
pub fn send(datagram: &[u8], mut send_byte: impl FnMut(u8)) {
    send_byte(END);
    for byte in datagram {
        match *byte {
            END => {
                send_byte(ESCAPE);
                send_byte(ESCAPED_END);
            }
            ESCAPE => {
                send_byte(ESCAPE);
                send_byte(ESCAPED_ESCAPE);
            }
            byte => send_byte(byte),
        }
    }
    send_byte(END);
}
