#!/usr/bin/env python3
"""Carries CoAP between a UDP port and a serial line with SLIP framing."""

import argparse
import os
import select
import socket
import sys
import termios
import tty

END, ESCAPE = b"\xc0", b"\xdb"
MOST_CALLERS = 256
LONGEST_FRAME = 4096


def frame(datagram: bytes) -> bytes:
    return END + datagram.replace(ESCAPE, b"\xdb\xdd").replace(END, b"\xdb\xdc") + END


def unframe(content: bytes) -> bytes:
    return content.replace(b"\xdb\xdc", END).replace(b"\xdb\xdd", ESCAPE)


def exchange_of(message: bytes) -> bytes:
    """What a request and its answer share, since the line has no addresses: the token if neither is acknowledged."""
    is_non_confirmable = message[0] & 0x30 == 0x10
    return b"token" + message[4 : 4 + (message[0] & 0x0F)] if is_non_confirmable else message[2:4]


def open_line(path: str) -> int:
    line = os.open(path, os.O_RDWR | os.O_NOCTTY)
    tty.setraw(line)
    settings = termios.tcgetattr(line)
    settings[4] = settings[5] = termios.B115200
    termios.tcsetattr(line, termios.TCSANOW, settings)
    return line


def carry(udp: socket.socket, line: int) -> None:
    callers: dict[bytes, tuple[str, int]] = {}
    unfinished = b""
    while True:
        ready = select.select([udp.fileno(), line], [], [])[0]
        if udp.fileno() in ready:
            request, caller = udp.recvfrom(LONGEST_FRAME)
            if len(request) >= 4:
                callers[exchange_of(request)] = caller
                if len(callers) > MOST_CALLERS:
                    del callers[next(iter(callers))]
                os.write(line, frame(request))
        if line in ready:
            received = os.read(line, LONGEST_FRAME)
            if not received:
                raise OSError("the line has closed")
            *frames, unfinished = (unfinished[-LONGEST_FRAME:] + received).split(END)
            for answer in map(unframe, frames):
                if len(answer) >= 4 and exchange_of(answer) in callers:
                    udp.sendto(answer, callers[exchange_of(answer)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("line", help="the serial device, such as /dev/ttyUSB0")
    parser.add_argument("--port", type=int, default=5683, help="the UDP port on loopback (default: 5683)")
    arguments = parser.parse_args()
    try:
        line = open_line(arguments.line)
        udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        udp.bind(("127.0.0.1", arguments.port))
        print(f"listening on coap://127.0.0.1:{udp.getsockname()[1]}", flush=True)
        carry(udp, line)
    except (OSError, OverflowError, termios.error) as error:
        sys.exit(f"error: {error}; check the serial device, and that the port is free")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
