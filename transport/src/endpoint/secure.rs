//! Joins the client and the server to DTLS.

use alloc::collections::VecDeque;
use alloc::sync::Arc;

use super::Endpoint;
use crate::dtls::{DtlsEvent, KeySource};
use crate::{ExchangeId, Failure, HandshakeCause, HandshakeError, Instant, KeyRequest, Keys};

/// The handshakes that have ended requests.
#[derive(Default)]
pub(super) struct HandshakeErrors {
    /// In the order of the requests' events.
    unpolled: VecDeque<(ExchangeId, HandshakeError)>,
    last_polled: Option<HandshakeError>,
}

impl HandshakeErrors {
    pub(super) fn advance_to(&mut self, polled: ExchangeId) {
        let has_error = self.unpolled.front().is_some_and(|(id, _)| *id == polled);
        self.last_polled = has_error.then(|| self.unpolled.pop_front()).flatten().map(|(_, error)| error);
    }
}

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

    /// How many DTLS handshakes have failed, for each cause.
    pub fn failed_handshakes(&self) -> impl Iterator<Item = (HandshakeCause, u64)> {
        self.dtls.failed_handshakes()
    }

    /// How many DTLS sessions are kept.
    pub fn sessions(&self) -> usize {
        self.dtls.sessions()
    }

    /// The failed handshake behind the last [`Event::Response`](crate::Event::Response) that was polled, if there was one.
    /// It says more than the [`Failure`].
    pub fn handshake_error(&self) -> Option<&HandshakeError> {
        self.handshake_errors.last_polled.as_ref()
    }

    /// Passes messages between CoAP and DTLS until neither has more, so that `poll_transmit` never finds a secure
    /// message unencrypted.
    pub(super) fn pump(&mut self, now: Instant) {
        loop {
            while let Some(message) = self.poll_message() {
                let request = message.peer.is_secure().then(|| self.client.request_to(message.peer)).flatten();
                let (key, max_datagram) =
                    request.map_or((None, u16::MAX), |request| (request.psk(), request.max_datagram));
                self.dtls.send(now, message, key, max_datagram);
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
                Some(DtlsEvent::Failed(peer, error)) => {
                    if let Some(id) = self.client.fail(now, peer, error.failure) {
                        self.handshake_errors.unpolled.push_back((id, error));
                    }
                }
                None => return,
            }
        }
    }

    pub(super) fn handle_dtls_timeout(&mut self, now: Instant, ended_before: usize) {
        for (id, peer, outcome) in self.client.finished.range_mut(ended_before..) {
            if peer.is_secure()
                && *outcome == Err(Failure::TimedOut)
                && let Some(error) = self.dtls.request_timed_out(now, peer.plain())
            {
                *outcome = Err(error.failure);
                self.handshake_errors.unpolled.push_back((*id, error));
            }
        }
        self.dtls.handle_timeout(now);
    }
}
