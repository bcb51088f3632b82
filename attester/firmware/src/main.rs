//! Answers challenges over a serial line, with Avow's own responder and CoAP server.
#![no_std]
#![no_main]

extern crate alloc;

mod board;
mod evidence;
mod slip;

use core::net::{IpAddr, Ipv4Addr, SocketAddr};

use avow_attester::{Challenge, Decision, Responder};
use avow_transport::{Config, Peer, RequestId, Server};

use self::board::Board;
use self::evidence::{Identity, PROFILE, seed};

/// Room for the longest nonce, a token and a host name.
const LONGEST_REQUEST: usize = 128;
/// The serial line counts as loopback, so its other end must control who may ask for tokens.
const SERIAL_PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// Each step is kept out of line, so that its stack is free again while the next runs. Signing needs most of it.
#[cortex_m_rt::entry]
fn main() -> ! {
    let board = Board::take().expect("this is the first call");
    let identity = Identity::load(&board);
    // The moment of the first byte is all the randomness that there is.
    board.await_byte();
    let (mut server, mut responder) = (new_server(&board), Responder::new(PROFILE.content_format(), seed(&board, 0)));
    // Every answer rides on its acknowledgement, so the server never has a timer.
    loop {
        if let Some((id, challenge)) = receive(&board, &mut server, &mut responder) {
            let token = identity.as_ref().and_then(|identity| identity.token(&board, challenge.nonce()));
            server.respond(board.now(), id, responder.answer(&challenge, token));
        }
        while let Some(transmit) = server.poll_transmit() {
            slip::send(transmit.datagram(), |byte| board.send(byte));
        }
    }
}

#[inline(never)]
fn new_server(board: &Board) -> Server {
    let config = Config::default()
        .with_max_request_body(64)
        .with_max_options(11)
        .with_remembered_replies(1)
        .with_transfers(1)
        .with_open_requests(1);
    Server::new(config, seed(board, 1))
}

/// Takes one datagram, and answers it unless it needs a token.
#[inline(never)]
fn receive(board: &Board, server: &mut Server, responder: &mut Responder) -> Option<(RequestId, Challenge)> {
    let mut buffer = [0; LONGEST_REQUEST];
    let datagram = slip::receive(&mut buffer, || board.receive());
    server.handle_datagram(board.now(), Peer::new(SERIAL_PEER), datagram);
    let incoming = server.poll_request()?;
    match responder.handle(board.now(), incoming.peer(), incoming.request()) {
        Decision::Attest(challenge) => return Some((incoming.id(), challenge)),
        Decision::Respond(response) => server.respond(board.now(), incoming.id(), response),
    }
    None
}
