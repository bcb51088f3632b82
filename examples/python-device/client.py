"""A device that enrols itself by an invite and then pushes or asks for a secret, over plain CoAP, with no code from Avow.

    python client.py STATE_DIR FIRMWARE_FILE join INVITE_FILE NAME
    python client.py STATE_DIR FIRMWARE_FILE push
    python client.py STATE_DIR FIRMWARE_FILE secret NAME

It follows docs/reference/protocol.md. Each command tries once, and exits with 1 if it fails.
"""

import asyncio
import hashlib
import hmac
import json
import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiocoap
import cbor2
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cwt import COSE, COSEKey, CWTError
from pyhpke import AEADId, CipherSuite, KDFId, KEMId, KEMKey, PyHPKEError

from device import PSA_CONTENT_FORMAT, RootOfTrust

BOUND = b"Avow bound challenge, version 1."
HPKE = CipherSuite.new(KEMId.DHKEM_P256_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.AES128_GCM)
OCTETS, CBOR = 42, 60
MAX_HANDOVERS = 100

Fields = dict[int, Any]


class Failure(Exception):
    """A refusal, or an answer that cannot be believed."""


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def self_signed(message: bytes) -> Fields:
    """Returns the payload of a COSE_Sign1 that its own entry 2 has signed. The caller decides whether to trust that."""
    try:
        point = cbor2.loads(cbor2.loads(message).value[2])[2]
        key = COSEKey.new({1: 2, 3: -7, -1: 1, -2: point[1:33], -3: point[33:]})  # EC2, ES256, P-256, X, Y
        return dict(cbor2.loads(COSE.new().decode(message, key)))
    except (cbor2.CBORError, CWTError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise Failure("the answer is malformed or badly signed") from error


@dataclass
class Client:
    context: aiocoap.Context
    root: RootOfTrust
    address: str
    fingerprint: bytes

    async def post(self, path: str, payload: bytes = b"", content_format: int | None = None) -> bytes:
        uri = f"{self.address}/{path}"
        request = aiocoap.Message(code=aiocoap.POST, uri=uri, payload=payload, content_format=content_format)
        response = await self.context.request(request).response
        if response.code != aiocoap.CHANGED:
            text = response.payload.decode(errors="replace")
            raise Failure(text if response.code == aiocoap.FORBIDDEN else f"/{path}: {response.code} {text}")
        return bytes(response.payload)

    async def follow_handovers(self, point: bytes) -> None:
        """Moves the pin to this key, if a chain of handovers leads there."""
        pin = self.fingerprint
        for _ in range(MAX_HANDOVERS):
            if pin == sha256(point):
                self.fingerprint = pin
                return
            try:
                handover = self_signed(await self.post("key", pin, OCTETS))
            except Failure as error:
                raise Failure(f"no handover leads to the key that signed the answer ({error})") from error
            if handover.get(0) != "key" or sha256(handover[2]) != pin:
                raise Failure("the handover is not from the pinned key")
            pin = sha256(handover[9])
        raise Failure("too many handovers")

    async def bound_request(
        self, purpose: str, details: object, invite_secret: bytes | None = None
    ) -> tuple[Fields, Callable[[bytes], bytes]]:
        """Returns the checked answer, and a function that opens what is sealed in it."""
        fresh = ec.generate_private_key(ec.SECP256R1())
        point = fresh.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        statement = cbor2.dumps([purpose, await self.post("nonce"), point, details])
        challenge = BOUND + sha256(statement)
        request = {1: statement, 2: self.root.token(challenge)}
        if invite_secret is not None:
            request[3] = hmac.digest(invite_secret, challenge, "sha256")

        answer = self_signed(await self.post(purpose, cbor2.dumps(request), CBOR))
        if answer.get(0) != purpose or answer.get(1) != challenge:
            raise Failure("the answer is for another request")
        await self.follow_handovers(answer[2])

        def unseal(sealed: bytes) -> bytes:
            recipient = HPKE.create_recipient_context(sealed[:65], KEMKey.from_pyca_cryptography_key(fresh))
            return bytes(recipient.open(sealed[65:], aad=challenge))

        return answer, unseal


def write_private(path: Path, text: str) -> None:
    # mkstemp gives mode 0600, and the rename means that a crash never leaves half a key.
    descriptor, temporary = tempfile.mkstemp(dir=path.parent)
    with open(descriptor, "w") as file:
        file.write(text + "\n")
        file.flush()
        os.fsync(descriptor)
    os.replace(temporary, path)


def load_root(state: Path, firmware: Path) -> RootOfTrust:
    scalar = int((state / "key.hex").read_text(), 16)
    return RootOfTrust(firmware, ec.derive_private_key(scalar, ec.SECP256R1()))


async def join(context: aiocoap.Context, state: Path, firmware: Path, invite: Path, name: str) -> None:
    words = invite.read_text().split()
    if len(words) != 4 or words[0] != "avow-invite" or not words[1].startswith("coap://"):
        raise Failure(f"{invite} is not an invite for coap://")
    address, fingerprint, secret = words[1], bytes.fromhex(words[2]), bytes.fromhex(words[3])

    # The key is stored first, so that a repeat after a lost answer is the same device.
    state.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not (state / "key.hex").exists():
        scalar = ec.generate_private_key(ec.SECP256R1()).private_numbers().private_value
        write_private(state / "key.hex", f"{scalar:064x}")

    client = Client(context, load_root(state, firmware), address, fingerprint)
    applicant = {1: client.root.point, 2: name, 3: sha256(secret)[:8]}
    answer, unseal = await client.bound_request("enrol", applicant, secret)
    if 3 in answer:  # A device that an operator has enrolled keeps the key that it has.
        write_private(state / "psk.hex", unseal(answer[3]).hex())
    write_private(state / "verifier.json", json.dumps({"address": address, "fingerprint": client.fingerprint.hex()}))
    print(answer[4])


def enrolled(context: aiocoap.Context, state: Path, firmware: Path) -> Client:
    verifier = json.loads((state / "verifier.json").read_text())
    return Client(context, load_root(state, firmware), verifier["address"], bytes.fromhex(verifier["fingerprint"]))


async def push(client: Client) -> None:
    nonce = await client.post("nonce")
    if nonce.startswith(BOUND):  # Signing it would vouch for someone else's request.
        raise Failure("the nonce is a bound challenge")
    # The signed result is for relying parties, so it is not checked here.
    await client.post("evidence", client.root.token(nonce), PSA_CONTENT_FORMAT)


async def main(arguments: list[str]) -> None:
    context = await aiocoap.Context.create_client_context(transports=["udp6"])
    try:
        match arguments:
            case [state, firmware, "join", invite, name]:
                await join(context, Path(state), Path(firmware), Path(invite), name)
            case [state, firmware, "push"]:
                await push(enrolled(context, Path(state), Path(firmware)))
            case [state, firmware, "secret", name]:
                answer, unseal = await enrolled(context, Path(state), Path(firmware)).bound_request("secret", {1: name})
                sys.stdout.buffer.write(unseal(answer[3]))
            case _:
                raise Failure(__doc__)
    finally:
        await context.shutdown()


if __name__ == "__main__":
    try:
        asyncio.run(main(sys.argv[1:]))
    except (Failure, OSError, ValueError, PyHPKEError, aiocoap.error.Error) as error:
        sys.exit(str(error))
