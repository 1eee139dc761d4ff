"""One connection carries many requests, and each gets its own reply, in order."""

import re
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

from tests.harness.waiting import settles_on
from tests.ingest.test_bad_input import LOGS, head_only

RECORD = b'{"message":"m"}'
LAST = "Connection: close"


def head(key, *lines, path=LOGS):
    return "\r\n".join([f"POST {path} HTTP/1.1", "Host: x", f"X-API-Key: {key}", *lines, "", ""])


def sized(key, body=RECORD, *lines, path=LOGS):
    return head(key, f"Content-Length: {len(body)}", *lines, path=path).encode() + body


def chunked(key, body, size):
    pieces = [body[at : at + size] for at in range(0, len(body), size)]
    chunks = (b"%x\r\n%b\r\n" % (len(piece), piece) for piece in [*pieces, b""])
    return head(key, "Transfer-Encoding: chunked").encode() + b"".join(chunks)


def connect(tenant):
    port = int(tenant.node.url.rpartition(":")[2])
    return socket.create_connection(("127.0.0.1", port), timeout=60)


def statuses(client):
    """Of all the replies until the gateway closes."""
    with client.makefile("rb") as answer:
        return list(map(int, re.findall(rb"HTTP/1\.1 (\d{3}) ", answer.read())))


def converse(tenant, requests):
    with connect(tenant) as client, ThreadPoolExecutor(1) as pool:
        pool.submit(client.sendall, b"".join(requests))
        return statuses(client)


def test_requests_sent_ahead_are_answered_in_order(tenant):
    three = [sized(tenant.key), sized("unknown"), sized(tenant.key, path="/a/b/c")]
    requests = [*three * 50, sized(tenant.key, RECORD, LAST)]
    assert converse(tenant, requests) == [200, 401, 404] * 50 + [200]
    tenant.assert_metered(51)


def test_small_requests_follow_ones_that_paused_the_reading(tenant):
    small, large = sized(tenant.key), RECORD.ljust(1 << 20)
    pausing = [sized(tenant.key, large), chunked(tenant.key, large[:40_000], 1)]
    requests = [small, pausing[0], small, pausing[1], small, sized(tenant.key, RECORD, LAST)]
    assert converse(tenant, requests) == [200] * 6
    tenant.assert_metered(6)


def test_a_refused_body_that_comes_late_is_skipped_and_the_connection_kept(tenant):
    with connect(tenant) as client:
        refused = sized("unknown")
        client.sendall(refused[:-5])
        assert client.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 401"
        client.sendall(refused[-5:] + sized(tenant.key, RECORD, LAST))
        assert statuses(client) == [200]


def test_broken_http_ends_the_connection_after_the_earlier_replies(tenant):
    with connect(tenant) as client:
        client.sendall(sized(tenant.key))
        assert client.recv(12, socket.MSG_WAITALL) == b"HTTP/1.1 200"
        client.sendall(b"NONSENSE\r\n\r\n")
        assert statuses(client) == [400]


def test_a_request_to_change_protocol_is_the_connections_last(tenant):
    upgrade = sized(tenant.key, RECORD, "Connection: Upgrade", "Upgrade: websocket")
    assert converse(tenant, [upgrade]) == [200]


def test_a_reset_in_the_middle_of_a_body_settles_its_batch(tenant):
    with head_only(tenant, "Content-Length: 99", "Expect: 100-continue") as (client, answer):
        answer.readline()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    settles_on(tenant.reasons, {("rejected", "request.incomplete"): 0})
