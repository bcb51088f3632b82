//! Signed results.

use avow_proto::cbor::Value;
use avow_proto::cose::{self, Algorithm, SecretKey};
use avow_proto::ear::{self, Appraisal, Category, Claims, Dialect, Tier};
use avow_proto::{Error, jwt};

fn key(byte: u8) -> SecretKey {
    SecretKey::new(Algorithm::Es256, &[byte; 32]).unwrap()
}

fn result(dialect: Dialect) -> Claims {
    let appraisal = Appraisal::new(Tier::Warning).with_trust(Category::Executables, 32).with_remark("release", "1.0");
    Claims::new(dialect, 100, "Acme", "1").with_expiry(200).with_nonce(&[9; 32]).with_appraisal("pump", appraisal)
}

#[test]
fn each_form_comes_back_until_it_expires_and_only_with_its_key() {
    for claims in Dialect::ALL.iter().map(|dialect| result(*dialect)) {
        for token in [claims.to_cwt(&key(1)).unwrap(), claims.to_jwt(&key(1)).unwrap().into_bytes()] {
            let verify = |byte: u8, now: i64| ear::verify(&token, &key(byte).public_key(), now);
            assert_eq!(
                [verify(1, 199), verify(1, 200), verify(2, 199)],
                [Ok(claims.clone()), Err(Error::Expired), Err(Error::BadSignature)]
            );
        }
    }
}

#[test]
fn the_dialects_have_their_own_names() {
    for (dialect, name) in
        [(Dialect::Draft04, r#""ear_status":"warning""#), (Dialect::Veraison2023, r#""ear.status":"warning""#)]
    {
        let token = jwt::Message::parse(result(dialect).to_jwt(&key(1)).unwrap().as_bytes()).unwrap();
        assert!(str::from_utf8(token.unverified_payload()).unwrap().contains(name));
    }
}

#[test]
fn a_status_is_no_better_than_its_vector() {
    for (category, value, tier) in
        [("hardware", 31, Tier::Affirming), ("hardware", -33, Tier::Warning), ("novel", 96, Tier::Contraindicated)]
    {
        let text = format!(
            r#"{{"eat_profile": "{}", "iat": 1, "ear_verifier_id": {{"developer": "a", "build": "b"}},
                "submods": {{"x": {{"ear_status": "affirming", "ear_trustworthiness_vector": {{"{category}": {value}}}}}}}}}"#,
            Dialect::Draft04.profile()
        );
        assert_eq!(Claims::from_json(text.as_bytes()).unwrap().appraisal("x").unwrap().status(), tier);
    }
}

#[test]
fn other_signed_claims_are_no_result() {
    let token = cose::sign_to_vec(&key(1), &Value::Map(vec![(6.into(), 1.into())]).encode()).unwrap();
    assert_eq!(ear::verify(&token, &key(1).public_key(), 0), Err(Error::UnknownProfile));
    assert!(Claims::new(Dialect::Draft04, 1, "a", "b").to_cwt(&key(1)).is_err());
    assert!(result(Dialect::Draft04).with_nonce(&[1; 7]).to_cwt(&key(1)).is_err());
}
