//! Joins the client and the server to DTLS.

use alloc::sync::Arc;

use super::Endpoint;
use crate::dtls::{DtlsEvent, KeySource};
use crate::{Failure, Instant, KeyRequest, Keys};

impl Endpoint {
    /// Serves DTLS, and nothing else, on this link.
    pub fn serve_dtls(&mut self, link: u16, keys: Arc<dyn Keys>) {
        self.dtls.serve(link, KeySource::Immediate(keys));
    }

    /// Like [`Self::serve_dtls`], but each handshake asks for its key with a [`KeyRequest`], and nothing else waits.
    pub fn serve_dtls_deferred(&mut self, link: u16) {
        self.dtls.serve(link, KeySource::Deferred);
    }

    /// The next handshake that waits for its key. One that gets no answer asks again when its client retransmits.
    pub fn poll_key_request(&mut self) -> Option<KeyRequest> {
        self.dtls.poll_key_request()
    }

    /// Lets a handshake go on. With no key, the client is refused.
    pub fn provide_key(&mut self, now: Instant, request: &KeyRequest, key: Option<&[u8]>) {
        self.dtls.provide_key(now, request, key);
        self.pump(now);
    }

    /// Ends every DTLS session, and tells its peer so.
    pub fn close_sessions(&mut self) {
        self.dtls.close();
    }

    /// How many DTLS handshakes have succeeded.
    pub fn handshakes(&self) -> u64 {
        self.dtls.handshakes
    }

    /// Passes messages between CoAP and DTLS until neither has more, so that `poll_transmit` never finds a secure
    /// message unencrypted.
    pub(super) fn pump(&mut self, now: Instant) {
        loop {
            while let Some(message) = self.poll_message() {
                let key = message.peer.is_secure().then(|| self.client.key_for(message.peer)).flatten();
                self.dtls.send(now, message, key);
            }
            match self.dtls.poll_event() {
                Some(DtlsEvent::Message(peer, psk, message)) => {
                    let earlier = self.server.incoming.len();
                    self.handle_message(now, peer, &message);
                    if let Some(incoming) = self.server.incoming.get_mut(earlier) {
                        incoming.request.is_secure = true;
                        incoming.request.psk = Some(psk);
                    }
                }
                Some(DtlsEvent::Restart(peer)) => self.client.restart(now, peer),
                Some(DtlsEvent::Failed(peer, failure)) => self.client.fail(now, peer, failure),
                None => return,
            }
        }
    }

    pub(super) fn handle_dtls_timeout(&mut self, now: Instant, ended_before: usize) {
        for (_, peer, outcome) in self.client.finished.range_mut(ended_before..) {
            if peer.is_secure() && *outcome == Err(Failure::TimedOut) {
                *outcome = Err(self.dtls.request_timed_out(now, peer.plain()));
            }
        }
        self.dtls.handle_timeout(now);
    }
}
