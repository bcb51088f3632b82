use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

/// Passes TCP on to a loopback port, until it is told to drop all that comes. It ends when it is dropped.
pub struct Proxy {
    pub port: u16,
    is_dropping: Arc<AtomicBool>,
}

impl Proxy {
    pub fn start(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), is_dropping: Arc::default() };
        let is_dropping = Arc::downgrade(&proxy.is_dropping);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| is_dropping.strong_count() > 0) {
                let Ok(server) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                for (from, to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)] {
                    let is_dropping = is_dropping.clone();
                    std::thread::spawn(move || pass_on(from, to, &is_dropping));
                }
            }
        });
        proxy
    }

    /// From now on neither side hears from the other, not even that it has closed.
    pub fn drop_everything(&self) {
        self.is_dropping.store(true, Ordering::Relaxed);
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, is_dropping: &Weak<AtomicBool>) {
    let passes = || is_dropping.upgrade().is_none_or(|is_dropping| !is_dropping.load(Ordering::Relaxed));
    let mut buffer = [0; 16384];
    let _already_closed = to.set_nodelay(true);
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if passes() && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if passes() {
        let _already_closed = to.shutdown(Shutdown::Both);
    }
}

impl Drop for Proxy {
    /// Wakes the listener, which then finds that it is over.
    fn drop(&mut self) {
        self.is_dropping = Arc::default();
        let _already_ended = TcpStream::connect(("127.0.0.1", self.port));
    }
}
