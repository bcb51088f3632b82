//! Reads Avow's output with other people's crates: `ear FILE KEY.jwk` or `corim FILE`.

use std::error::Error;
use std::fs;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().collect();
    let content = fs::read(&arguments[2])?;
    if arguments[1] == "corim" {
        let corim = corim_rs::Corim::from_cbor(&content[..])?;
        println!("{}", corim.as_unsigned_ref().ok_or("it is signed")?.to_json()?);
        return Ok(());
    }
    let key = fs::read(&arguments[3])?;
    let result = match str::from_utf8(&content) {
        Ok(jwt) => ear::Ear::from_jwt_jwk(jwt.trim(), ear::Algorithm::ES256, &key),
        Err(_) => ear::Ear::from_cose_jwk(&content, ear::Algorithm::ES256, &key),
    }?;
    result.validate()?;
    for (name, appraisal) in &result.submods {
        println!("{name} {:?} {}", appraisal.status, appraisal.trust_vector.executables.get());
    }
    Ok(())
}
