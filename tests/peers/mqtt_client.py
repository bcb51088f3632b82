"""A device on an MQTT broker, which stays until it is thrown out, and then tries to resume its TLS session.

    mqtt_client.py PORT PEM_FILE TOPIC
"""

import socket
import ssl
import sys
import time

port, pem, topic = int(sys.argv[1]), sys.argv[2], sys.argv[3].encode()
context = ssl.create_default_context(cafile="ca.pem")
context.load_cert_chain(pem)


def connect(session=None):
    link = context.wrap_socket(socket.create_connection(("127.0.0.1", port), 300), server_hostname="127.0.0.1", session=session)
    link.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x")
    assert link.recv(4) == b"\x20\x02\x00\x00"
    link.sendall(bytes([0x82, len(topic) + 5, 0, 1, 0, len(topic)]) + topic + b"\x00")
    return link, link.recv(5) == b"\x90\x03\x00\x01\x00"


def stay(link):
    try:
        while link.recv(100):
            pass
    except (ssl.SSLError, ConnectionError):
        pass


link, may_subscribe = connect()
session = link.session
print("subscribed" if may_subscribe else "denied", flush=True)
stay(link)
print("closed at", int(time.time() * 1000), flush=True)
try:
    link, may_subscribe = connect(session)
    assert not may_subscribe or print("resumed with its topics", flush=True)
    stay(link)
except (AssertionError, ssl.SSLError, ConnectionError):
    pass
print("gone", flush=True)
