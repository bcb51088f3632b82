//! Asks a device which files it has.

use std::time::Duration;

use avow_host::measure::query::Query;
use avow_transport::{Code, Config, Driver, OCTET_STREAM, Peer};

use super::fallback::Preference;
use super::pull::{Round, Step, Target, unresolved};
use crate::model::Answer;

/// Asks one device for parts of its listings, over one session. It blocks.
pub(crate) struct ListingClient<'a> {
    target: Target<'a>,
    driver: Driver,
    peer: Peer,
    preference: Preference,
    timeout: Duration,
    runtime: tokio::runtime::Runtime,
}

impl<'a> ListingClient<'a> {
    pub(crate) fn connect(target: Target<'a>, timeout: Duration) -> Result<Self, String> {
        let (address, mut driver) = (target.address, Driver::new(Config::default()));
        let failed = |error: std::io::Error| unresolved(address, &error);
        let socket = address.resolve().map_err(failed)?;
        if !address.is_secure() && !socket.ip().to_canonical().is_loopback() {
            return Err("file names travel only over DTLS or loopback; give it a coaps:// address".into());
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let peer = runtime.block_on(async { driver.peer(socket) }).map_err(failed)?;
        Ok(Self { target, driver, peer, preference: Preference::default(), timeout, runtime })
    }

    pub(crate) fn ask(&mut self, query: Vec<u8>) -> Answer {
        let (target, mut round) = (&self.target, Round::new(self.preference));
        let request = target.address.request(Code::POST, "/listing").with_body(OCTET_STREAM, query);
        loop {
            let asking = self.driver.ask(self.peer, target.prepare(&round, request.clone()), self.timeout);
            let outcome = self.runtime.block_on(asking);
            // Firmware has no such resource, and says so in one of these ways.
            let is_unknown =
                |code: Code| [Code::NOT_FOUND, Code::METHOD_NOT_ALLOWED, Code::BAD_REQUEST].contains(&code);
            if outcome.as_ref().is_ok_and(|response| is_unknown(response.code())) {
                return Ok(Query::NO_NODE.into());
            }
            match round
                .interpret(target.address, outcome, self.driver.endpoint().handshake_error(), || target.psk_options())
            {
                Step::Done(answer, preference) => {
                    self.preference = preference;
                    return answer;
                }
                Step::Repeat(next) => round = next,
            }
        }
    }
}

impl Drop for ListingClient<'_> {
    /// Tells the device that the session has ended, since it has room for only a few.
    fn drop(&mut self) {
        let _inside = self.runtime.enter();
        std::mem::replace(&mut self.driver, Driver::new(Config::default())).close();
    }
}
