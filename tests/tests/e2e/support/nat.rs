use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Passes one client's datagrams on to a server, from an address that can change. It ends when it is dropped.
pub struct Nat {
    pub address: SocketAddr,
    outside: Arc<Mutex<UdpSocket>>,
}

fn socket(ip: &str) -> UdpSocket {
    let socket = UdpSocket::bind((ip, 0)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

impl Nat {
    pub fn start(server: &str) -> Self {
        Self::passing(server, |_| true)
    }

    /// It drops every other datagram, in both directions.
    pub fn passing(server: &str, passes: impl Fn(&[u8]) -> bool + Send + 'static) -> Self {
        let (inside, server) = (socket("127.0.0.1"), server.to_string());
        let nat = Self { address: inside.local_addr().unwrap(), outside: Arc::new(socket("127.0.0.1").into()) };
        let (outside, mut client, mut buffer) = (Arc::downgrade(&nat.outside), nat.address, [0; 2048]);
        std::thread::spawn(move || {
            while let Some(outside) = outside.upgrade() {
                std::thread::sleep(Duration::from_millis(5));
                let outside = outside.lock().unwrap();
                if let Ok((length, from)) = inside.recv_from(&mut buffer)
                    && passes(&buffer[..length])
                {
                    client = from;
                    outside.send_to(&buffer[..length], &server).unwrap();
                }
                if let Ok(length) = outside.recv(&mut buffer)
                    && passes(&buffer[..length])
                {
                    inside.send_to(&buffer[..length], client).unwrap();
                }
            }
        });
        nat
    }

    pub fn change_port(&self) {
        self.move_to("127.0.0.1");
    }

    /// Takes a new port at another loopback address.
    pub fn move_to(&self, ip: &str) {
        *self.outside.lock().unwrap() = socket(ip);
    }
}
