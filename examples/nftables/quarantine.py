#!/usr/bin/env python3
"""An alert hook that keeps the addresses of untrusted devices in the sets of quarantine.nft.

Load those sets with `nft -f quarantine.nft`, and add to verifier.toml:

    [[alert]]
    command = ["/usr/local/bin/quarantine.py"]

The verifier needs CAP_NET_ADMIN. A device that pushes is known by the address that its evidence came from, which a
compromised one can forge, and which is its router's if it is behind NAT. A device that moves to another address while
it is untrusted is not followed. The hook keeps its list in quarantine.json, in the verifier's folder.
"""

import ipaddress
import json
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

HELD = Path("quarantine.json")


def addresses(event: dict[str, Any]) -> set[str]:
    host = urlsplit(event["address"]).hostname if event["address"] else event["source"]
    if not host:
        return set()
    try:
        return {str(entry[4][0]) for entry in socket.getaddrinfo(host.split("%")[0], None)}
    except socket.gaierror as error:
        # Failing would hold up the events of every other device.
        print(f"cannot find {host}: {error}", file=sys.stderr)
        return set()


def main() -> None:
    event = json.load(sys.stdin)
    if event["state"] in ("unreachable", "pending"):
        return
    # Devices can share an address, so it is let go only when none of them is untrusted.
    held: dict[str, list[str]] = json.loads(HELD.read_text()) if HELD.exists() else {}
    held.pop(event["device"], None)
    if event["state"] == "untrusted":
        held[event["device"]] = sorted(addresses(event))
    staged = HELD.with_suffix(".new")
    staged.write_text(json.dumps(held))
    staged.replace(HELD)

    script = [f"flush set inet avow untrusted{version}" for version in (4, 6)]
    for address in {ipaddress.ip_address(address) for device in held.values() for address in device}:
        script.append(f"add element inet avow untrusted{address.version} {{ {address} }}")
    subprocess.run(["nft", "-f", "-"], input="\n".join(script), text=True, check=True)


if __name__ == "__main__":
    main()
