#!/usr/bin/env python3
"""Runs Mosquitto, and keeps on it only the devices that are trusted and certified now.

    gate.py VERIFIER_URL TOKEN_FILE

Start it in the folder with mosquitto.conf. The token needs only to read.

Mosquitto looks at a certificate only in a full handshake. So this gives each trusted device its topics, and takes
them away and disconnects it when it loses trust. It ends each pass by its own clock, in case the verifier is away,
and the broker ends when it does.
"""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.parse
import urllib.request
from datetime import datetime
from http.client import HTTPException
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from urllib.error import HTTPError

RUN = Path("run")
CONTROL = "$CONTROL/dynamic-security/v1"
POLL_SECONDS = 0.5
# A device is cut off this long before its pass ends, since that takes a moment.
MARGIN_SECONDS = 0.5
# No other name gets a certificate, and none of these can be a wildcard.
PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")
NEW_CLIENT = re.compile(r"New client connected from .*, u'(.*)'\)\.$")

Command = dict[str, Any]


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def role(name: str, topics: list[str]) -> Command:
    kinds = ["publishClientSend", "publishClientReceive", "subscribePattern"]
    return {"rolename": name, "acls": [{"acltype": kind, "topic": one, "allow": True} for kind in kinds for one in topics]}


def admission(name: str) -> list[Command]:
    return [
        {"command": "createRole", **role(f"device:{name}", [f"devices/{name}/#"])},
        {"command": "createClient", "username": name, "roles": [{"rolename": f"device:{name}"}]},
    ]


def eviction(name: str) -> list[Command]:
    """Deleting a client disconnects it."""
    return [{"command": "deleteClient", "username": name}, {"command": "deleteRole", "rolename": f"device:{name}"}]


def control(commands: list[Command]) -> None:
    """Raises an error unless the broker has carried out each command."""
    call = ["mosquitto_rr", "--unix", str(RUN / "local.sock"), "-t", CONTROL, "-e", f"{CONTROL}/response", "-W", "30"]
    for start in range(0, len(commands), 100):
        message = json.dumps({"commands": commands[start : start + 100]})
        reply = subprocess.run([*call, "-m", message], check=True, stdout=subprocess.PIPE).stdout
        if errors := [one for one in json.loads(reply)["responses"] if "error" in one]:
            raise RuntimeError(f"the broker refuses: {errors}")


def replace(path: Path, content: bytes) -> None:
    path.with_suffix(".new").write_bytes(content)
    path.with_suffix(".new").replace(path)


class Verifier:
    def __init__(self, url: str, token: str) -> None:
        self.url, self.token = url.rstrip("/"), token
        self.crl = b""
        # When the pass ends, of each device that holds a valid certificate.
        self.passes: dict[str, float] = {}

    def get(self, path: str) -> bytes:
        request = urllib.request.Request(f"{self.url}/api/v1/{path}", headers={"Authorization": f"Bearer {self.token}"})
        with urllib.request.urlopen(request, timeout=10) as response:
            return bytes(response.read())

    def poll(self) -> None:
        passes, query = {}, {"state": "trusted,warning", "certified": "true", "limit": "1000"}
        while True:
            page = json.loads(self.get(f"devices?{urllib.parse.urlencode(query)}"))
            for device in page["devices"]:
                if PLAIN_NAME.fullmatch(device["name"]) and device["expires"]:
                    passes[device["name"]] = datetime.fromisoformat(device["expires"]).timestamp()
            if page["next"] is None:
                break
            query["after"] = page["next"]
        self.passes = passes
        self.crl = self.get("ca/crl?format=pem")

    def follow(self) -> None:
        """Never returns. While the verifier is away, the passes that it gave last run out."""
        last = ""
        while True:
            time.sleep(POLL_SECONDS)
            try:
                self.poll()
                last = ""
            except (OSError, ValueError, HTTPException) as error:
                if str(error) != last:
                    log(f"cannot ask the verifier: {error}")
                last = str(error)


def start_broker(verifier: Verifier, connected: "SimpleQueue[str]") -> "subprocess.Popen[str]":
    """Starts it with no device admitted. The name of each device that connects is put into `connected`."""
    os.umask(0o077)
    RUN.mkdir(exist_ok=True)
    replace(RUN / "ca.pem", verifier.get("ca/certificate"))
    replace(RUN / "crl.pem", verifier.crl)
    access = {
        "defaultACLAccess": {"publishClientSend": False, "publishClientReceive": False, "subscribe": False},
        "roles": [role("local", ["#", "$CONTROL/#", "$SYS/#"])],
        "groups": [{"groupname": "local", "roles": [{"rolename": "local"}]}],
        "anonymousGroup": "local",
    }
    replace(RUN / "access.json", json.dumps(access).encode())
    command = ["setpriv", "--pdeathsig", "KILL", "/usr/sbin/mosquitto", "-c", "mosquitto.conf"]
    broker = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, errors="replace")
    is_running = threading.Event()

    def read_log() -> None:
        for line in broker.stderr or []:
            log(line.rstrip())
            if found := NEW_CLIENT.search(line):
                connected.put(found[1])
            elif line.rstrip().endswith(" running"):
                is_running.set()

    threading.Thread(target=read_log, daemon=True).start()
    while not is_running.wait(0.1):
        if broker.poll() is not None:
            raise RuntimeError("the broker does not start; its log is above")
    return broker


def main(url: str, token_file: str) -> None:
    verifier = Verifier(url, Path(token_file).read_text().strip())
    verifier.poll()
    connected: SimpleQueue[str] = SimpleQueue()
    crl, admitted = verifier.crl, set[str]()
    broker = start_broker(verifier, connected)
    threading.Thread(target=verifier.follow, daemon=True).start()
    while broker.poll() is None:
        if verifier.crl != crl:
            crl = verifier.crl
            replace(RUN / "crl.pem", crl)
            broker.send_signal(signal.SIGHUP)
        trusted = {name for name, end in verifier.passes.items() if time.time() < end - MARGIN_SECONDS}
        # These have got in on a resumed session, or just before the CRL named them. They have no topics.
        intruders = {connected.get() for _ in range(connected.qsize())} - trusted - admitted
        commands = [command for name in admitted - trusted for command in eviction(name)]
        for name in intruders:
            commands += [{"command": "createClient", "username": name}, {"command": "deleteClient", "username": name}]
        control(commands + [command for name in trusted - admitted for command in admission(name)])
        for name in trusted ^ admitted:
            log(f"{name} is {'admitted' if name in trusted else 'cut off'}")
        admitted = trusted
        time.sleep(0.1)
    raise RuntimeError("the broker has ended")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except HTTPError as error:
        sys.exit(f"gate.py: the verifier answers {error.code}: {error.read().decode(errors='replace')}")
    except (OSError, HTTPException, RuntimeError, subprocess.CalledProcessError) as error:
        sys.exit(f"gate.py: {error}")
