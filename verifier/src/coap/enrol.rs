//! `/enrol` and `/key`. It does no I/O.

use avow_proto::binding::{answer, request};
use avow_transport::{Code, Incoming, Request, Response};
use bytes::Bytes;

use super::push::require;
use crate::clock::Moment;
use crate::fleet::ResultKeys;
use crate::model::JoinOutcome;
use crate::pipeline::EnrolRequest;

/// The request to enrol, or else the response to it.
pub(crate) fn receive(now: Moment, incoming: &Incoming) -> Result<EnrolRequest, Response> {
    let request = incoming.request();
    require_bound_request(request)?;
    let source = incoming.peer().address().ip().to_canonical();
    Ok(EnrolRequest { message: Bytes::copy_from_slice(request.payload()), source, received: now })
}

pub(super) fn require_bound_request(request: &Request) -> Result<(), Response> {
    require(request.method() == Code::POST, Code::METHOD_NOT_ALLOWED, "use POST")?;
    require(
        request.content_format().is_none_or(|format| format == request::FORMAT),
        Code::UNSUPPORTED_FORMAT,
        "send CBOR, format 60",
    )?;
    require(request.accepts(answer::FORMAT), Code::NOT_ACCEPTABLE, "answers have format 18")
}

pub(super) fn signed(message: Vec<u8>) -> Response {
    Response::new(Code::CHANGED).with_content_format(answer::FORMAT).with_max_age(0).with_payload(message)
}

pub(crate) fn response(outcome: Result<Vec<u8>, JoinOutcome>) -> Response {
    use JoinOutcome::{BadToken, CertificateExpired, Malformed, Replay, StaleNonce, UnknownAuthority, UnknownInvite};
    match outcome {
        Ok(answer) => signed(answer),
        // A stranger can get these, and must not fill the table of remembered responses.
        Err(
            refusal @ (Malformed | BadToken | StaleNonce | Replay | UnknownInvite | UnknownAuthority
            | CertificateExpired),
        ) => Response::error(Code::FORBIDDEN, refusal.name()).repeatable(),
        Err(refusal) => Response::error(Code::FORBIDDEN, refusal.name()),
    }
}

/// Tells a device that has pinned a replaced key which one follows it.
pub(crate) fn handover(request: &Request, keys: &ResultKeys) -> Response {
    let response = match keys.handover_from(request.payload()) {
        _ if request.method() != Code::POST => Response::error(Code::METHOD_NOT_ALLOWED, "use POST"),
        Some(message) => signed(message.into()),
        None => Response::error(Code::NOT_FOUND, "no key with this fingerprint was replaced"),
    };
    response.repeatable()
}
