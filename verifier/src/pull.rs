//! One challenge on the wire. The daemon and the `challenge` command both use this.

use std::time::Duration;

use anyhow::{Result, ensure};
use avow_transport::{Code, Config, Driver, Failure, OCTET_STREAM, Request, Response, Uri};
use bytes::Bytes;

/// How long a person is kept waiting, unless the configuration says otherwise.
pub(crate) const MANUAL_TIMEOUT: Duration = Duration::from_secs(10);

/// A token, or why none came.
pub(crate) type Answer = Result<Bytes, String>;

/// What a response means.
pub(crate) enum Step {
    Done(Answer),
    /// The device has no FETCH.
    RepeatWithPost,
}

pub(crate) fn check_address(address: &Uri) -> Result<()> {
    ensure!(!address.is_secure(), "{address}: DTLS is not supported; use coap://");
    ensure!(address.literal().is_none_or(|socket| socket.port() != 0), "{address}: no device listens on port 0");
    Ok(())
}

pub(crate) fn request(address: &Uri, method: Code, wants_watermark: bool, nonce: &[u8]) -> Request {
    let request = address.request(method, "/attest").with_body(OCTET_STREAM, Bytes::copy_from_slice(nonce));
    if wants_watermark { request.with_query("watermark") } else { request }
}

pub(crate) fn interpret(address: &Uri, method: Code, outcome: Result<Response, Failure>) -> Step {
    Step::Done(match outcome {
        Ok(response) if response.code().is_success() => Ok(response.into_payload()),
        Ok(response) if response.code() == Code::METHOD_NOT_ALLOWED && method == Code::FETCH => {
            return Step::RepeatWithPost;
        }
        Ok(response) => {
            let diagnostic: String = String::from_utf8_lossy(response.payload()).chars().take(100).collect();
            let remedy = match response.code() {
                Code::UNAUTHORIZED => "; let this verifier in with `avow-attester run --allow`",
                _ => "",
            };
            Err(format!("{address} answered {} {diagnostic:?}{remedy}", response.code()))
        }
        Err(Failure::TimedOut) => Err(format!("no answer from {address}")),
        Err(failure) => Err(format!("{address}: {failure}")),
    })
}

pub(crate) fn unresolved(address: &Uri, error: &std::io::Error) -> String {
    format!("cannot reach {address}: {error}")
}

/// Runs one challenge on a socket of its own.
pub(crate) async fn ask(address: &Uri, wants_watermark: bool, nonce: &[u8], timeout: Duration) -> Answer {
    let mut driver = Driver::new(Config::default());
    let peer = address.resolve().and_then(|socket| driver.peer(socket)).map_err(|error| unresolved(address, &error))?;
    let mut method = Code::FETCH;
    loop {
        let outcome = driver.ask(peer, request(address, method, wants_watermark, nonce), timeout).await;
        match interpret(address, method, outcome) {
            Step::Done(answer) => return answer,
            Step::RepeatWithPost => method = Code::POST,
        }
    }
}
