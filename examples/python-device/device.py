"""A whole attester in one file, on aiocoap and cwt, with no code from Avow.

    python device.py FIRMWARE_FILE [PORT] > record.json

It prints its enrolment record and then answers challenges on loopback. Firmware does the same three things: take the
nonce from the request, sign the claims, and answer with the token.
"""

import asyncio
import hashlib
import json
import os
import sys
from pathlib import Path

import aiocoap
import aiocoap.resource
import cbor2
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cwt import COSE, COSEKey

PSA_CONTENT_FORMAT = 10003
IMPLEMENTATION_ID = hashlib.sha256(b"example board").digest()
SIGNER_ID = hashlib.sha256(b"example vendor key").digest()


class RootOfTrust:
    """Stands for psa_initial_attest_get_token. A real device keeps its key for life."""

    def __init__(self, firmware: Path, private: ec.EllipticCurvePrivateKey | None = None) -> None:
        self.firmware = firmware
        self.boot_seed = os.urandom(32)
        private = private or ec.generate_private_key(ec.SECP256R1())
        self.point = private.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        )
        self.instance_id = b"\x01" + hashlib.sha256(self.point).digest()
        pem = private.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        self.key = COSEKey.from_pem(pem, alg="ES256")

    def record(self) -> dict[str, str]:
        return {"name": "example", "model": "example", "instance_id": self.instance_id.hex(), "key": self.point.hex()}

    def token(self, nonce: bytes) -> bytes:
        digest = hashlib.sha256(self.firmware.read_bytes()).digest()
        claims = {
            265: "tag:psacertified.org,2023:psa#tfm",
            10: nonce,
            256: self.instance_id,
            268: self.boot_seed,
            2394: -1,  # client ID: the non-secure side
            2395: 0x3000,  # lifecycle: secured
            2396: IMPLEMENTATION_ID,
            2399: [{1: "App", 2: digest, 5: SIGNER_ID}],
        }
        return bytes(COSE.new().encode_and_sign(cbor2.dumps(claims), self.key, protected={"alg": "ES256"}))


class Attest(aiocoap.resource.Resource):
    """The verifier tries FETCH and then POST, so either is enough. aiocoap cuts a long token into blocks."""

    def __init__(self, root: RootOfTrust) -> None:
        super().__init__()
        self.root = root

    async def render_post(self, request: aiocoap.Message) -> aiocoap.Message:
        if len(request.payload) not in (32, 48, 64):
            return aiocoap.Message(code=aiocoap.BAD_REQUEST, payload=b"nonce must be 32, 48 or 64 bytes")
        if request.payload.startswith(b"Avow bound challenge, version 1."):
            return aiocoap.Message(code=aiocoap.FORBIDDEN, payload=b"a bound challenge")
        token = self.root.token(request.payload)
        return aiocoap.Message(code=aiocoap.CHANGED, payload=token, content_format=PSA_CONTENT_FORMAT, max_age=0)


async def serve(firmware: Path, port: int) -> None:
    root = RootOfTrust(firmware)
    site = aiocoap.resource.Site()
    site.add_resource(["attest"], Attest(root))
    # Evidence must not go to strangers (RFC 9783). Across a network, check who asks.
    await aiocoap.Context.create_server_context(site, bind=("127.0.0.1", port), transports=["udp6"])
    print(json.dumps(root.record()), flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    asyncio.run(serve(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) == 3 else 5683))
