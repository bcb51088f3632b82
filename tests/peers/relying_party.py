"""Checks a result with PyJWT, and the API's answers against its OpenAPI document: relying_party.py BASE TOKEN"""

import json
import sys
import urllib.error
import urllib.request

import jwt
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

base, token = sys.argv[1:]
urllib.request.install_opener(urllib.request.build_opener(urllib.request.ProxyHandler({})))


def call(method: str, path: str) -> tuple[int, str, bytes]:
    request = urllib.request.Request(base + path, method=method, headers={"Authorization": f"Bearer {token}"})
    try:
        answer = urllib.request.urlopen(request)
    except urllib.error.HTTPError as error:
        answer = error
    return answer.status, answer.headers["Content-Type"], answer.read()


result = call("GET", "/api/v1/devices/pi/result")[2]
key = jwt.PyJWKClient(f"{base}/.well-known/jwks.json").get_signing_key_from_jwt(result)
print(jwt.decode(result, key, algorithms=["ES256"])["submods"]["pi"]["ear_status"])

document = json.loads(call("GET", "/api/v1/openapi.json")[2])
validate(document)
device, release = "devices/{device}", "releases/{model}/{name}"
reads = ["summary", "keys", "devices", device, f"{device}/history", "releases", release]
changes = [f"{device}/challenge", f"{release}/revoke", f"{device}/revoke", f"{release}/deprecate"]
changes += [f"{release}/reinstate", f"{device}/reinstate"]
records = ["policy", "history", "audit", "report", "alerts", "maintenance"]
requests = [("get", path) for path in reads] + [("post", path) for path in changes] + [("get", path) for path in records]
for method, path in requests:
    status, kind, body = call(method.upper(), "/api/v1/" + path.format(device="pi", model="demo", name="1.0"))
    responses = document["paths"][f"/api/v1/{path}"][method]["responses"]
    schema = responses.get(str(status), responses["default"])["content"][kind]["schema"]
    Draft202012Validator({**schema, "components": document["components"]}).validate(json.loads(body))
print(len(requests), "answers fit")
