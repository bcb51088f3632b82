//! `/nonce` and `/evidence`. It does no I/O: it is given the time, and a way to look devices up.

mod nonces;

use std::net::IpAddr;

use anyhow::Result;
use avow_transport::{Code, Incoming, OCTET_STREAM, Psk, Request, RequestId, Response};
use bytes::Bytes;

pub(crate) use self::nonces::Dispenser;
use crate::appraisal::{Receipts, signed_nonces};
use crate::gateway::{Author, Round, author, unknown_device};
use crate::model::{Enrolment, Reason, ReasonCode, code_list};
use crate::store::DeviceId;
use crate::time::{Moment, Time};

const CWT: u16 = 263;
const JWT: u16 = 264;
const EVIDENCE_FORMATS: [u16; 11] = [10003, 10004, 263, 264, 265, 266, 267, 268, 17, 18, 61];
const LINKS: [&str; 2] = [
    "</nonce>;rt=\"avow.nonce\";ct=42",
    "</evidence>;rt=\"avow.evidence\";ct=\"10003 10004 263 264 265 266 267 268 17 18 61\"",
];

/// A request that awaits its result.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) request: RequestId,
    pub(crate) wants_jwt: bool,
}

/// Evidence from anyone.
pub(crate) struct Push {
    pub(crate) ticket: Ticket,
    pub(crate) source: IpAddr,
    token: Bytes,
    /// The key of the DTLS session that brought it.
    session: Option<Psk>,
    pub(crate) received: Moment,
}

pub(crate) enum Admission {
    /// The device has signed it, with a fresh nonce of ours. Only this may change a state.
    Admitted(Round, Receipts),
    Refused(Reason),
    /// It names an instance ID that is not enrolled.
    Unknown(Vec<u8>),
}

/// The evidence in a request, or else the response to it. `serial` must differ from call to call.
pub(crate) fn receive(now: Moment, incoming: &Incoming, dispenser: &Dispenser, serial: u64) -> Result<Push, Response> {
    let request = incoming.request();
    if !dispenser.is_open() {
        return Err(unavailable().repeatable());
    }
    if !request.is_for("/evidence") {
        return Err(serve(now, request, dispenser, serial).unwrap_or_else(|refusal| refusal).repeatable());
    }
    require(request.method() == Code::POST, Code::METHOD_NOT_ALLOWED, "use POST")?;
    let is_token = request.content_format().is_none_or(|format| EVIDENCE_FORMATS.contains(&format));
    require(is_token, Code::UNSUPPORTED_FORMAT, "not the format of a token")?;
    require(request.accepts(CWT) || request.accepts(JWT), Code::NOT_ACCEPTABLE, "results have format 263 or 264")?;
    Ok(Push {
        ticket: Ticket { request: incoming.id(), wants_jwt: !request.accepts(CWT) },
        source: incoming.peer().address().ip().to_canonical(),
        token: Bytes::copy_from_slice(request.payload()),
        session: request.psk().cloned(),
        received: now,
    })
}

fn serve(now: Moment, request: &Request, dispenser: &Dispenser, serial: u64) -> Result<Response, Response> {
    if request.is_for("/.well-known/core") {
        return Ok(Response::discovery(request, &LINKS));
    }
    require(request.is_for("/nonce"), Code::NOT_FOUND, "try /nonce")?;
    require(request.method() == Code::POST, Code::METHOD_NOT_ALLOWED, "use POST")?;
    require(request.accepts(OCTET_STREAM), Code::NOT_ACCEPTABLE, "nonces have format 42")?;
    let nonce = dispenser.issue(now, serial).ok_or_else(unavailable)?;
    let lifetime = dispenser.lifetime().as_secs().try_into().unwrap_or(u32::MAX);
    Ok(Response::new(Code::CHANGED)
        .with_content_format(OCTET_STREAM)
        .with_max_age(lifetime)
        .with_payload(nonce.to_vec()))
}

fn require(holds: bool, code: Code, diagnostic: &'static str) -> Result<(), Response> {
    holds.then_some(()).ok_or_else(|| Response::error(code, diagnostic).repeatable())
}

pub(crate) fn unavailable() -> Response {
    Response::error(Code::SERVICE_UNAVAILABLE, "try again later").with_max_age(2)
}

pub(crate) fn refusal(reasons: &[Reason]) -> Response {
    Response::new(Code::FORBIDDEN).with_payload(code_list(reasons))
}

impl Ticket {
    pub(crate) fn response(self, result: Vec<u8>, now: Time, expires: Time) -> Response {
        let lifetime = (expires - now).as_secs().try_into().unwrap_or(u32::MAX);
        Response::new(Code::CHANGED)
            .with_content_format(if self.wants_jwt { JWT } else { CWT })
            .with_max_age(lifetime)
            .with_payload(result)
    }
}

impl Push {
    /// Checks the signature first, so that a stranger cannot spend a device's nonce.
    pub(crate) fn admit(
        &self,
        dispenser: &Dispenser,
        mut find: impl FnMut(&[u8]) -> Result<Option<(DeviceId, Enrolment)>>,
    ) -> Result<Admission> {
        let (receipts, time) = (Receipts::default(), self.received.time);
        let author = author(&self.token, |wanted| Ok(find(wanted)?.map(|(id, device)| (id, device.into()))))?;
        Ok(match (author, &self.session) {
            (Author::Unreadable(reason), _) => Admission::Refused(reason),
            (Author::Unknown(_), Some(session)) => foreign(session),
            (Author::Unknown(id), None) => id.map_or_else(|| Admission::Refused(unknown_device()), Admission::Unknown),
            (Author::Enrolled(_, device), Some(session)) if !device.owns_session(session, time) => foreign(session),
            (Author::Enrolled(id, device), _) => signed_nonces(&device, &self.token, &receipts, time)
                .and_then(|nonces| dispenser.redeem(self.received, &nonces))
                .map_or_else(Admission::Refused, |(nonce, age)| {
                    let answer = Ok(self.token.clone());
                    let round = Round { id, device, nonce, asked_at: time.back(age), ended_at: time, answer };
                    Admission::Admitted(round, receipts)
                }),
        })
    }
}

/// No state changes: the device that the token names has had no say, and the one that sent it has signed nothing.
fn foreign(session: &Psk) -> Admission {
    let reason = ReasonCode::WrongDevice.because("the token is not of the device whose DTLS session brought it");
    Admission::Refused(reason.expecting(session.identity().escape_ascii()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use avow_transport::{Config, Instant, Peer, Server};

    use super::*;
    use crate::testing::{Board, V1};

    #[test]
    fn a_push_is_admitted_once_and_over_no_session_but_its_own() {
        let (board, now) = (Board::new(1), Moment { instant: Instant::ZERO, time: Time::default() });
        let dispenser = Dispenser::new([1; 32], Duration::from_secs(60)).unwrap();
        let mut server = Server::new(Config::default(), [1; 32]);
        let token = board.token(&dispenser.issue(now, 1).unwrap(), V1);
        let post = [b"\x40\x02\0\0\xb8evidence\xff", &token[..]].concat();
        server.handle_datagram(now.instant, Peer::new(([127, 0, 0, 1], 1).into()), &post);
        let incoming = server.poll_request().unwrap();
        let admit = |(identity, key): (&str, u8)| {
            let session = Psk::new(identity.as_bytes(), &[key; 16]).ok();
            let push = Push { session, ..receive(now, &incoming, &dispenser, 2).unwrap() };
            match push.admit(&dispenser, |_| Ok(Some((DeviceId(1), board.device().with_psk(&[4; 16]).0)))).unwrap() {
                Admission::Admitted(..) => None,
                Admission::Refused(reason) => Some(reason.code()),
                Admission::Unknown(_) => Some(ReasonCode::UnknownDevice),
            }
        };
        let (wrong, replay) = (Some(ReasonCode::WrongDevice), Some(ReasonCode::Replay));
        assert_eq!(
            [("pump-2", 4), ("pump-1", 5), ("pump-1", 4), ("pump-1", 4)].map(admit),
            [wrong, wrong, None, replay]
        );
    }
}
