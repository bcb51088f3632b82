//! The endpoint on a virtual clock, and the driver on loopback.

mod blocks;
mod client;
mod dtls;
mod server;
mod sockets;

use std::time::Duration;

use avow_transport::{Code, Config, Endpoint, Event, Failure, Incoming, Instant, Peer, Request, Response};
use coap_lite::{CoapOption, Packet};

const PATIENT: Duration = Duration::from_secs(300);

fn peer(port: u16) -> Peer {
    Peer::new(([127, 0, 0, 1], port).into())
}

fn at(millis: u64) -> Instant {
    Instant::from_micros(millis * 1000)
}

fn endpoint(seed: u8) -> Endpoint {
    Endpoint::new(Config::default(), [seed; 32])
}

fn sent(endpoint: &mut Endpoint) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| endpoint.poll_transmit()).map(|transmit| transmit.datagram().into()).collect()
}

/// Hands over a datagram written in hex, and returns the replies in hex.
fn feed(endpoint: &mut Endpoint, datagram: &str) -> Vec<String> {
    endpoint.handle_datagram(at(0), peer(1), &hex::decode(datagram.replace(' ', "")).unwrap());
    sent(endpoint).iter().map(hex::encode).collect()
}

fn request_of(endpoint: &mut Endpoint) -> Option<Incoming> {
    endpoint.poll_event().map(|event| if let Event::Request(incoming) = event { incoming } else { panic!("{event:?}") })
}

fn outcome_of(endpoint: &mut Endpoint) -> Option<Result<Response, Failure>> {
    endpoint
        .poll_event()
        .map(|event| if let Event::Response(_, outcome) = event { outcome } else { panic!("{event:?}") })
}

fn option(datagram: &[u8], number: u16) -> Option<u32> {
    let packet = Packet::from_bytes(datagram).unwrap();
    let value = packet.get_first_option(CoapOption::from(number))?;
    Some(value.iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte)))
}

struct Conversation {
    outcome: Result<Response, Failure>,
    served: Vec<Request>,
    up: Vec<Vec<u8>>,
    down: Vec<Vec<u8>>,
}

/// Runs one exchange. `copies` says how often each datagram in turn arrives.
fn converse(
    [client, server]: [Config; 2],
    request: Request,
    mut answer: impl FnMut(&Request) -> Response,
    mut copies: impl FnMut() -> usize,
) -> Conversation {
    let (mut client, mut server, mut now) = (Endpoint::new(client, [1; 32]), Endpoint::new(server, [2; 32]), at(0));
    let (mut served, mut up, mut down) = (Vec::new(), Vec::new(), Vec::new());
    client.request(now, peer(2), request, 10 * PATIENT);
    loop {
        let outgoing = sent(&mut client);
        for datagram in &outgoing {
            (0..copies()).for_each(|_| server.handle_datagram(now, peer(1), datagram));
        }
        while let Some(incoming) = request_of(&mut server) {
            server.respond(now, incoming.id(), answer(incoming.request()));
            served.push(incoming.request().clone());
        }
        for datagram in sent(&mut server) {
            (0..copies()).for_each(|_| client.handle_datagram(now, peer(2), &datagram));
            down.push(datagram);
        }
        if outgoing.is_empty() {
            now = client.poll_timeout().into_iter().chain(server.poll_timeout()).min().unwrap_or(now);
            client.handle_timeout(now);
            server.handle_timeout(now);
        }
        up.extend(outgoing);
        if let Some(outcome) = outcome_of(&mut client) {
            return Conversation { outcome, served, up, down };
        }
    }
}

fn content(payload: impl Into<Vec<u8>>) -> Response {
    Response::new(Code::CONTENT).with_payload(payload.into())
}
