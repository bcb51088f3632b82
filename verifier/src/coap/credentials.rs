//! `/secret`, `/certificate` and `/result`. It does no I/O.

use avow_proto::binding::request::{BoundRequest, Statement, challenge_of};
use avow_transport::{Code, Incoming, Request, Response};

use super::enrol::{require_bound_request, signed};
use super::push::{ReplyTo, Wanted};
use crate::clock::Moment;
use crate::pipeline::{CredentialRequest, NotGranted, Push};

pub(crate) fn is_for_credential(request: &Request) -> bool {
    ["/secret", "/certificate", "/result"].iter().any(|path| request.is_for(path))
}

/// The evidence in a bound request, or else the response to it.
pub(crate) fn receive(now: Moment, incoming: &Incoming) -> Result<(Push, ReplyTo), Response> {
    let request = incoming.request();
    require_bound_request(request)?;
    let parse = || {
        let message = BoundRequest::parse(request.payload()).ok()?;
        let statement = Statement::parse(&message.statement).ok()?;
        request.is_for(&format!("/{}", statement.purpose.name())).then_some((message, statement))
    };
    let (message, Statement { purpose, nonce, key }) =
        parse().ok_or_else(|| Response::error(Code::FORBIDDEN, "malformed").repeatable())?;
    let (challenge, source) = (challenge_of(&message.statement), incoming.peer().address().ip().to_canonical());
    let (token, session) = (message.token.into(), request.psk().cloned());
    let wanted = Wanted::Credential(CredentialRequest { purpose, key, challenge, source }.into());
    let push = Push { token, binding: Some((nonce, challenge)), source, session, received: now };
    Ok((push, ReplyTo { request: incoming.id(), wanted }))
}

pub(crate) fn response(outcome: Result<Vec<u8>, NotGranted>) -> Response {
    match outcome {
        Ok(answer) => signed(answer),
        Err(NotGranted { denial, codes }) if denial.is_temporary() => {
            Response::new(Code::SERVICE_UNAVAILABLE).with_max_age(2).with_payload(codes)
        }
        Err(NotGranted { codes, .. }) => Response::new(Code::FORBIDDEN).with_payload(codes),
    }
}
