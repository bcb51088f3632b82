"""Gets a token with aiocoap, verifies it with cwt, and prints what it found: challenger.py URI RECORD EXPONENT ALG"""

import asyncio
import json
import os
import sys

import aiocoap
import cbor2
from cwt import COSE, COSEKey


async def main(uri: str, record: dict, exponent: int) -> None:
    nonce = os.urandom(32)
    context = await aiocoap.Context.create_client_context(transports=["udp6"])
    request = aiocoap.Message(code=aiocoap.FETCH, uri=uri, payload=nonce, content_format=42)
    if exponent < 6:
        request.opt.block2 = (0, False, exponent)
    response = await context.request(request).response
    await context.shutdown()
    key = record["key"]
    key = COSEKey.from_pem(key, alg=sys.argv[4]) if isinstance(key, str) else COSEKey.from_jwk(key)
    claims = cbor2.loads(COSE.new().decode(response.payload, key))
    found = {
        "code": response.code.dotted,
        "content_format": int(response.opt.content_format),
        "max_age": response.opt.max_age,
        "nonce_matches": nonce in (claims.get(10), claims.get(-75008)),
        "instance_id": (claims.get(256) or claims[-75009]).hex(),
    }
    print(json.dumps(found))


with open(sys.argv[2]) as file:
    asyncio.run(main(sys.argv[1], json.load(file), int(sys.argv[3])))
