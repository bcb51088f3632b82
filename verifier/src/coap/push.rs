//! `/nonce` and `/evidence`: from requests to pushes, and from outcomes to responses. It does no I/O.

use anyhow::Result;
use avow_appraisal::Reason;
use avow_appraisal::reason::code_list;
use avow_appraisal::time::Time;
use avow_proto::binding::request::{CWT, JWT};
use avow_transport::{Code, Incoming, OCTET_STREAM, Request, RequestId, Response};
use bytes::Bytes;

use crate::clock::Moment;
use crate::model::State;
use crate::pipeline::{Accepted, CredentialRequest, Issuer, NotAccepted, Push, PushNonceIssuer, ResultFormat};

const EVIDENCE_FORMATS: [u16; 11] = [10003, 10004, 263, 264, 265, 266, 267, 268, 17, 18, 61];
const LINKS: [&str; 7] = [
    "</nonce>;rt=\"avow.nonce\";ct=42",
    "</evidence>;rt=\"avow.evidence\";ct=\"10003 10004 263 264 265 266 267 268 17 18 61\"",
    "</enrol>;rt=\"avow.enrol\";ct=18",
    "</key>;rt=\"avow.key\";ct=18",
    "</secret>;rt=\"avow.secret\";ct=18",
    "</certificate>;rt=\"avow.certificate\";ct=18",
    "</result>;rt=\"avow.bound-result\";ct=18",
];

/// A request that awaits its result.
pub(crate) struct ReplyTo {
    pub(crate) request: RequestId,
    pub(crate) wanted: Wanted,
}

/// What a device asks for in exchange for its evidence.
pub(crate) enum Wanted {
    Result(ResultFormat),
    Credential(Box<CredentialRequest>),
}

/// The evidence in a request, or else the response to it. `serial` must differ from call to call.
pub(crate) fn receive(
    now: Moment,
    incoming: &Incoming,
    push_nonces: &PushNonceIssuer,
    serial: u64,
) -> Result<(Push, ReplyTo), Response> {
    let request = incoming.request();

    if !request.is_for("/evidence") {
        return Err(serve(now, request, push_nonces, serial).unwrap_or_else(|refusal| refusal).repeatable());
    }
    require(request.method() == Code::POST, Code::METHOD_NOT_ALLOWED, "use POST")?;
    let is_token = request.content_format().is_none_or(|format| EVIDENCE_FORMATS.contains(&format));
    require(is_token, Code::UNSUPPORTED_FORMAT, "not the format of a token")?;
    require(request.accepts(CWT) || request.accepts(JWT), Code::NOT_ACCEPTABLE, "results have format 263 or 264")?;
    let format = if request.accepts(CWT) { ResultFormat::Cwt } else { ResultFormat::Jwt };
    let push = Push {
        source: incoming.peer().address().ip().to_canonical(),
        token: Bytes::copy_from_slice(request.payload()),
        binding: None,
        session: request.psk().cloned(),
        received: now,
    };
    Ok((push, ReplyTo { request: incoming.id(), wanted: Wanted::Result(format) }))
}

fn serve(now: Moment, request: &Request, push_nonces: &PushNonceIssuer, serial: u64) -> Result<Response, Response> {
    if request.is_for("/.well-known/core") {
        return Ok(Response::discovery(request, &LINKS));
    }
    require(request.is_for("/nonce"), Code::NOT_FOUND, "try /nonce")?;
    require(request.method() == Code::POST, Code::METHOD_NOT_ALLOWED, "use POST")?;
    require(request.accepts(OCTET_STREAM), Code::NOT_ACCEPTABLE, "nonces have format 42")?;
    let nonce = push_nonces.issue(now, serial).ok_or_else(unavailable)?;
    let lifetime = push_nonces.lifetime().as_secs().try_into().unwrap_or(u32::MAX);
    Ok(Response::new(Code::CHANGED)
        .with_content_format(OCTET_STREAM)
        .with_max_age(lifetime)
        .with_payload(nonce.to_vec()))
}

pub(super) fn require(holds: bool, code: Code, diagnostic: &'static str) -> Result<(), Response> {
    holds.then_some(()).ok_or_else(|| Response::error(code, diagnostic).repeatable())
}

pub(crate) fn unavailable() -> Response {
    Response::error(Code::SERVICE_UNAVAILABLE, "try again later").with_max_age(2)
}

fn refusal(reasons: &[Reason]) -> Response {
    Response::new(Code::FORBIDDEN).with_payload(code_list(reasons))
}

pub(crate) fn not_accepted(cause: NotAccepted) -> Response {
    match cause {
        NotAccepted::Refused(reason) => refusal(&[reason]).repeatable(),
        NotAccepted::Unavailable => unavailable().repeatable(),
    }
}

/// A signed result for a device that passes, and else the codes of the reasons.
pub(crate) fn result(accepted: &Accepted, format: ResultFormat, issuer: &Issuer, now: Time) -> Response {
    let outcome = accepted.outcome();
    if accepted.state() == State::Untrusted {
        return refusal(outcome.reasons());
    }
    let signed = accepted.state().is_pass().then(|| issuer.sign(outcome, format, now));
    let Some(Ok(result)) = signed else { return unavailable() };
    Response::new(Code::CHANGED)
        .with_content_format(if format == ResultFormat::Jwt { JWT } else { CWT })
        .with_max_age((outcome.expires_at() - now).as_secs().try_into().unwrap_or(u32::MAX))
        .with_payload(result)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use avow_appraisal::ReasonCode;
    use avow_transport::{Config, Instant, Peer, Psk, Server};

    use super::*;
    use crate::fleet::DeviceLookup;
    use crate::model::DeviceId;
    use crate::pipeline::admit_push;
    use crate::testing::{Board, V1};

    #[test]
    fn a_push_is_admitted_once_and_over_no_session_but_its_own() {
        let (board, now) = (Board::new(1), Moment { instant: Instant::ZERO, time: Time::default() });
        let push_nonces = PushNonceIssuer::new([1; 32], Duration::from_secs(60)).unwrap();
        let mut server = Server::new(Config::default(), [1; 32]);
        let token = board.token(&push_nonces.issue(now, 1).unwrap(), V1);
        let post = [b"\x40\x02\0\0\xb8evidence\xff", &token[..]].concat();
        server.handle_datagram(now.instant, Peer::new(([127, 0, 0, 1], 1).into()), &post);
        let incoming = server.poll_request().unwrap();
        let admit = |(identity, key): (&str, u8)| {
            let session = Psk::new(identity.as_bytes(), &[key; 16]).ok();
            let push = Push { session, ..receive(now, &incoming, &push_nonces, 2).ok().unwrap().0 };
            let found = DeviceLookup::Enrolled(DeviceId(1), board.device().with_psk(&[4; 16]).0.into());
            admit_push(&push, found, &push_nonces).err().map(|refusal| refusal.reason.code())
        };
        let (wrong, replay) = (Some(ReasonCode::WrongDevice), Some(ReasonCode::Replay));
        assert_eq!(
            [("pump-2", 4), ("pump-1", 5), ("pump-1", 4), ("pump-1", 4)].map(admit),
            [wrong, wrong, None, replay]
        );
    }
}
