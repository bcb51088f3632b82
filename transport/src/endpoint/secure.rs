//! Joins the client and the server to DTLS.

use alloc::sync::Arc;

use super::Endpoint;
use crate::dtls::News;
use crate::{Failure, Instant, Keys};

impl Endpoint {
    /// Serves DTLS, and nothing else, on this link.
    pub fn serve_dtls(&mut self, link: u16, keys: Arc<dyn Keys>) {
        self.dtls.serve(link, keys);
    }

    /// Ends every DTLS session, and tells its peer so.
    pub fn close_sessions(&mut self) {
        self.dtls.close();
    }

    /// How many DTLS handshakes have succeeded.
    pub fn handshakes(&self) -> u64 {
        self.dtls.handshakes
    }

    /// Passes messages between the layers until neither has more. No secure one is left for `poll_transmit` to find.
    pub(super) fn settle(&mut self, now: Instant) {
        loop {
            while let Some(message) = self.poll_message() {
                let key = message.peer.is_secure().then(|| self.client.key_for(message.peer)).flatten();
                self.dtls.send(now, message, key);
            }
            match self.dtls.poll_news() {
                Some(News::Message(peer, psk, message)) => {
                    let earlier = self.server.incoming.len();
                    self.handle_message(now, peer, &message);
                    if let Some(incoming) = self.server.incoming.get_mut(earlier) {
                        (incoming.request.is_secure, incoming.request.psk) = (true, Some(psk));
                    }
                }
                Some(News::StartAgain(peer)) => self.client.start_again(now, peer),
                Some(News::Failed(peer, failure)) => self.client.fail(now, peer, failure),
                None => return,
            }
        }
    }

    pub(super) fn handle_dtls_timeout(&mut self, now: Instant, ended_before: usize) {
        for (_, peer, outcome) in self.client.finished.range_mut(ended_before..) {
            if peer.is_secure() && *outcome == Err(Failure::TimedOut) {
                *outcome = Err(self.dtls.give_up(now, peer.plain()));
            }
        }
        self.dtls.handle_timeout(now);
    }
}
