//! Ports for programs that cannot choose one themselves. `avow-tests` includes this file too.

use std::net::{TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};

/// Linux gives a port from 32768 up to whoever asks for any, so no such caller takes one of these meanwhile.
const FIRST: u32 = 20_000;
const PAIRS: u32 = 6_000;

/// A loopback port that is free for UDP and TCP, as is the one below it. No other test of this process gets either.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let is_free =
        |port: u16| UdpSocket::bind(("127.0.0.1", port)).is_ok() && TcpListener::bind(("127.0.0.1", port)).is_ok();
    // Processes that run at the same time begin far apart.
    let start = std::process::id() % PAIRS * 1009;
    for _ in 0..PAIRS {
        let pair = (start + TRIED.fetch_add(1, Ordering::Relaxed)) % PAIRS;
        let port = (FIRST + 2 * pair + 1) as u16;
        if is_free(port) && is_free(port - 1) {
            return port;
        }
    }
    panic!("no loopback port is free");
}
