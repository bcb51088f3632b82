//! Media types, and the wrapper that carries one beside its message.

use avow_proto::cbor::Item;
use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode, header};
use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::http::problem::Problem;
use crate::http::request::{header_text, preference};

/// The profile comes from the token and the enrolment, since evcli sends the first of these for all of PSA's.
pub(super) const EVIDENCE: &[&str] = &[
    "application/psa-attestation-token",
    "application/eat-cwt; profile=\"http://arm.com/psa/2.0.0\"",
    "application/eat+cwt; eat_profile=\"tag:psacertified.org,2023:psa#tfm\"",
    "application/eat+cwt; eat_profile=\"tag:psacertified.org,2019:psa#legacy\"",
    "application/eat+cwt",
    "application/eat+jwt",
    "application/eat-bun+cbor",
    "application/eat-bun+json",
];

pub(super) const CORIM: &[&str] = &[
    "application/rim+cbor; profile=\"tag:arm.com,2025:psa#1.0.0\"",
    "application/rim+cbor; profile=\"http://arm.com/psa/iot/1\"",
    "application/rim+cose; profile=\"tag:arm.com,2025:psa#1.0.0\"",
    "application/rim+cose; profile=\"http://arm.com/psa/iot/1\"",
    "application/corim-unsigned+cbor; profile=\"http://arm.com/psa/iot/1\"",
    "application/rim+cbor",
    "application/rim+cose",
    "application/corim-unsigned+cbor",
];

/// Reads base64url with or without its padding.
pub(super) const BASE64URL: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new().with_encode_padding(false).with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Debug, PartialEq)]
pub(super) struct MediaType<'a> {
    /// In lower case.
    pub(super) essence: String,
    /// The parameter `profile` or `eat_profile`.
    pub(super) profile: Option<&'a str>,
}

impl<'a> MediaType<'a> {
    /// It takes a URL without quotes, as cocli's help writes it.
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let mut parts = text.split(';').map(str::trim);
        let essence = parts.next()?.to_ascii_lowercase();
        let is_token =
            |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'/');
        essence.split_once('/').filter(|(kind, subtype)| is_token(kind) && is_token(subtype))?;
        let mut profile = None;
        for parameter in parts.filter(|part| !part.is_empty()) {
            let (name, value) = parameter.split_once('=')?;
            if ["profile", "eat_profile"].iter().any(|known| known.eq_ignore_ascii_case(name.trim())) {
                profile = Some(value.trim().trim_matches(['"', '\'']));
            }
        }
        Some(Self { essence, profile })
    }

    /// Parses `text`, which must be one of `supported`.
    pub(super) fn among(text: &'a str, supported: &[&str]) -> Result<Self, Problem> {
        let given = Self::parse(text).ok_or_else(|| Problem::bad_request(format!("{text:?} is no media type")))?;
        if supported.contains(&text)
            || supported.iter().any(|one| MediaType::parse(one).is_some_and(|one| one == given))
        {
            return Ok(given);
        }
        let detail = format!("the media type {text:?} is not supported; the Accept header lists those that are");
        Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail).with(header::ACCEPT, &supported.join(", ")))
    }
}

pub(super) fn content_type(headers: &HeaderMap) -> &str {
    header_text(headers, header::CONTENT_TYPE).unwrap_or_default()
}

pub(super) fn require_accepted(headers: &HeaderMap, kind: &str) -> Result<(), Problem> {
    let refusal = || Problem::new(StatusCode::NOT_ACCEPTABLE, format!("the only form of the answer is {kind}"));
    (preference(headers, kind) > 0.0).then_some(()).ok_or_else(refusal)
}

/// The media type and the message: those of the request, or those in its conceptual message wrapper.
pub(super) fn unwrap(kind: &str, body: Bytes) -> Result<(String, Bytes), Problem> {
    let is_wrapper = MediaType::parse(kind).is_some_and(|kind| {
        let bare = kind.essence.trim_end_matches("+json").trim_end_matches("+cbor");
        matches!(bare, "application/cmw" | "application/vnd.veraison.cmw")
    });
    if !is_wrapper {
        return Ok((kind.into(), body));
    }
    let record = if body.trim_ascii_start().starts_with(b"[") { json_record(&body) } else { cbor_record(&body) };
    record.ok_or_else(|| {
        Problem::bad_request("the CMW must be one record or tag with evidence; collections are not read")
    })
}

fn json_record(body: &[u8]) -> Option<(String, Bytes)> {
    let record: Vec<serde_json::Value> = serde_json::from_slice(body).ok()?;
    let ([kind, value] | [kind, value, _]) = &record[..] else { return None };
    Some((kind.as_str()?.into(), BASE64URL.decode(value.as_str()?).ok()?.into()))
}

fn cbor_record(body: &[u8]) -> Option<(String, Bytes)> {
    const FORMATS: [(u64, usize); 6] = [(10003, 2), (10004, 3), (263, 4), (264, 5), (265, 6), (266, 7)];
    let (item, _) = Item::parse(body).ok()?;
    // RFC 9277 derives a tag from each Content-Format.
    let tagged = |(format, index): (u64, usize)| {
        Some((EVIDENCE[index], item.untag(0x6374_0101 + format / 255 * 256 + format % 255)?))
    };
    let (kind, value) = FORMATS.into_iter().find_map(tagged).or_else(|| {
        let [kind, value] = item.array().or(item.array().map(|[kind, value, _]| [kind, value]))?;
        let numbered = FORMATS.iter().find(|(format, _)| kind.int() == Some(*format as i64));
        Some((kind.text().or(numbered.map(|(_, index)| EVIDENCE[*index]))?, value))
    })?;
    Some((kind.into(), Bytes::copy_from_slice(value.bytes()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn media_types_are_compared_by_essence_and_profile() {
        let status = |text| MediaType::among(text, CORIM).map_or_else(|problem| problem.status.as_u16(), |_| 200);
        let good = [
            "application/corim-unsigned+cbor; profile=http://arm.com/psa/iot/1",
            "Application/RIM+CBOR;PROFILE=\"tag:arm.com,2025:psa#1.0.0\";",
        ];
        assert_eq!(good.map(status), [200; 2]);
        assert_eq!(["application/rim+cbor; profile=http://arm.com/cca/ssd/1", "text/plain"].map(status), [415; 2]);
        assert_eq!(["", "rim", "a/b/c", "application/rim+cbor; profile"].map(status), [400; 4]);
    }

    #[test]
    fn a_wrapper_is_opened_in_each_of_its_forms() {
        let open = |body: &[u8]| unwrap("application/cmw", Bytes::copy_from_slice(body)).ok();
        let inside = |kind: &str| Some((kind.to_string(), Bytes::from_static(b"\xfb\xff")));
        assert_eq!(open(br#" ["a/b", "-_8", 4]"#), inside("a/b"));
        assert_eq!(open(b"\x83\x63a/b\x42\xfb\xff\x04"), inside("a/b"));
        assert_eq!(open(b"\x82\x19\x27\x13\x42\xfb\xff"), inside(EVIDENCE[2]));
        assert_eq!(open(b"\xda\x63\x74\x02\x09\x42\xfb\xff"), inside("application/eat+cwt"));
        assert_eq!([&b"\xa1\x00\x82\x63a/b\x40"[..], b"[]", b"\x82\x00\x40"].map(open), [None, None, None]);
    }
}
