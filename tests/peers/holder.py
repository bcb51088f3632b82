"""Signs with holder.key, and checks that with the key in the `cnf` of a result that verifier.pem has signed."""

import sys
from pathlib import Path

import cbor2
import jwt
from cwt import COSE, COSEKey

result, verifier, holder = Path(sys.argv[1]).read_bytes(), Path("verifier.pem").read_text(), Path("holder.key").read_text()
if sys.argv[1].endswith(".jwt"):
    key = jwt.PyJWK(jwt.decode(result, verifier, ["ES256"])["cnf"]["jwk"]).key
    assert jwt.decode(jwt.encode({"n": 7}, holder, "ES256"), key, ["ES256"]) == {"n": 7}
else:
    claims = cbor2.loads(COSE.new().decode(result, COSEKey.from_pem(verifier, alg="ES256")))
    proof = COSE.new(alg_auto_inclusion=True).encode_and_sign(b"7", COSEKey.from_pem(holder, alg="ES256"))
    assert COSE.new().decode(proof, COSEKey.new({**claims[8][1], 3: -7})) == b"7"
