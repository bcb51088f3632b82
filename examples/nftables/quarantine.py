#!/usr/bin/env python3
"""An alert hook that keeps the addresses of untrusted devices in the sets of quarantine.nft.

Load those sets with `nft -f quarantine.nft`, and add to verifier.toml:

    [[alert]]
    command = ["/usr/local/bin/quarantine.py"]

The verifier needs CAP_NET_ADMIN. A device that pushes is known by the address that its evidence came from, which a
compromised one can forge, and which is its router's if it is behind NAT.
"""

import ipaddress
import json
import socket
import subprocess
import sys
from typing import Any
from urllib.parse import urlsplit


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
    for address in map(ipaddress.ip_address, addresses(event)):
        element = f"element inet avow untrusted{address.version} {{ {address} }}"
        # Adding comes first, since deleting what is absent fails, and an event may come twice.
        script = f"add {element}\n" + ("" if event["state"] == "untrusted" else f"delete {element}\n")
        subprocess.run(["nft", "-f", "-"], input=script, text=True, check=True)


if __name__ == "__main__":
    main()
