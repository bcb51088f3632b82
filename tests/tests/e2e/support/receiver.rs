//! A webhook's server, which keeps what it is told.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;

#[derive(Clone)]
pub struct Receiver {
    pub url: String,
    events: Arc<Mutex<Vec<Value>>>,
    /// With this many events, it leaves its callers waiting.
    limit: Arc<AtomicUsize>,
}

impl Receiver {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let receiver = Self { url, events: Arc::default(), limit: AtomicUsize::new(usize::MAX).into() };
        let own = receiver.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (own, mut stream) = (own.clone(), BufReader::new(stream));
                std::thread::spawn(move || while own.take(&mut stream).is_some() {});
            }
        });
        receiver
    }

    fn take(&self, stream: &mut BufReader<TcpStream>) -> Option<()> {
        let head = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let length = head.filter_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok()).last();
        let mut body = vec![0; length?];
        stream.read_exact(&mut body).ok()?;
        self.events.lock().unwrap().push(serde_json::from_slice(&body).unwrap());
        while self.is_full() {
            std::thread::sleep(Duration::from_millis(10));
        }
        stream.get_mut().write_all(b"HTTP/1.1 204 X\r\n\r\n").ok()
    }

    pub fn hold_at(&self, count: usize) {
        self.limit.store(count, Ordering::Relaxed);
    }

    pub fn is_full(&self) -> bool {
        self.events.lock().unwrap().len() >= self.limit.load(Ordering::Relaxed)
    }

    /// In the order of their arrival.
    pub fn events(&self) -> Vec<Value> {
        self.events.lock().unwrap().clone()
    }
}
