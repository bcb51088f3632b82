use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Passes one client's datagrams on to a server, from a port that can change. It ends when it is dropped.
pub struct Nat {
    pub address: SocketAddr,
    outside: Arc<Mutex<UdpSocket>>,
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

impl Nat {
    pub fn start(server: &str) -> Self {
        let (inside, server) = (socket(), server.to_string());
        let nat = Self { address: inside.local_addr().unwrap(), outside: Arc::new(socket().into()) };
        let (outside, mut client, mut buffer) = (Arc::downgrade(&nat.outside), nat.address, [0; 2048]);
        std::thread::spawn(move || {
            while let Some(outside) = outside.upgrade() {
                std::thread::sleep(Duration::from_millis(5));
                let outside = outside.lock().unwrap();
                if let Ok((length, from)) = inside.recv_from(&mut buffer) {
                    client = from;
                    outside.send_to(&buffer[..length], &server).unwrap();
                }
                if let Ok(length) = outside.recv(&mut buffer) {
                    inside.send_to(&buffer[..length], client).unwrap();
                }
            }
        });
        nat
    }

    pub fn change_port(&self) {
        *self.outside.lock().unwrap() = socket();
    }
}
