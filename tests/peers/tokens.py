"""Makes and checks EATs with cwt and PyJWT.

tokens.py check FORM RECORD TOKEN ALG   prints the nonce of a token that verifies
tokens.py make FORM ALG NONCE           writes `token`, `key.pem` and `encryption.key`
"""

import base64
import json
import os
import sys
from pathlib import Path

import cbor2
import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cwt import COSE, COSEKey


def check(form: str, record_path: str, token_path: str, alg: str) -> None:
    record, token = json.loads(Path(record_path).read_text()), Path(token_path).read_bytes()
    key = record["key"]
    if form == "jwt":
        claims = jwt.decode(token, key if isinstance(key, str) else jwt.PyJWK(key).key, algorithms=[alg])
        print(base64.urlsafe_b64decode(claims["eat_nonce"] + "=").hex())
        return
    if form != "cwt":
        secret = bytes.fromhex(record["encryption_key"])
        sealing = COSEKey.from_symmetric_key(secret, alg=form, kid=bytes.fromhex(record["instance_id"]))
        token = COSE.new().decode(token, sealing)
    verifying = COSEKey.from_pem(key, alg=alg) if isinstance(key, str) else COSEKey.from_jwk(key)
    print(cbor2.loads(COSE.new().decode(token, verifying))[10].hex())


def make(form: str, alg: str, nonce_hex: str) -> None:
    curves = {"ES256": ec.SECP256R1(), "ES384": ec.SECP384R1(), "ES512": ec.SECP521R1()}
    private = ec.generate_private_key(curves[alg]) if alg in curves else ed25519.Ed25519PrivateKey.generate()
    pem = private.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    public = private.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    nonce, secret = bytes.fromhex(nonce_hex), os.urandom(16)
    if form == "jwt":
        claims = {"eat_nonce": base64.urlsafe_b64encode(nonce).rstrip(b"=").decode(), "dbgstat": "disabled"}
        token = jwt.encode(claims, pem, algorithm=alg).encode()
    else:
        token = COSE.new().encode_and_sign(cbor2.dumps({10: nonce, 263: 1}), COSEKey.from_pem(pem, alg=alg), protected={"alg": alg})
    if form not in ("jwt", "cwt"):
        sealing = COSEKey.from_symmetric_key(secret, alg=form)
        token = COSE.new().encode_and_encrypt(token, sealing, protected={"alg": form}, unprotected={"iv": sealing.generate_nonce()})
    Path("token").write_bytes(token)
    Path("key.pem").write_bytes(public)
    Path("encryption.key").write_text(secret.hex())


if sys.argv[1] == "check":
    check(*sys.argv[2:])
else:
    make(*sys.argv[2:])
