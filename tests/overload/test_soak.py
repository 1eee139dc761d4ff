"""Overload at full size, with default settings. Run with -s to see the figures."""

import gzip
import http.client
import json
import os
import re
import resource
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import grpc
import psutil
import pytest

from tests.harness import payloads
from tests.harness.waiting import eventually, settles_on
from tests.ingest.upstream.grpc_rig import export

pytestmark = pytest.mark.soak

MB, MIB = 10**6, 1 << 20
MOST_RESIDENT = 500 * MB
# The kernel's limit is on what is mapped, which includes thread stacks that are never touched.
CAP = 800 * MB
LINE = json.dumps({"service": "api", "level": "info", "message": "x" * 250}).encode() + b"\n"
GZIP = {"Content-Encoding": "gzip"}


def lines(size):
    return LINE * (size // len(LINE))


def script(name, *arguments):
    command = [sys.executable, Path(__file__).with_name(name), *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


@pytest.fixture
def drain():
    with script("drain.py") as process:
        yield SimpleNamespace(url=f"http://127.0.0.1:{int(process.stdout.readline())}")


@pytest.fixture
def node(new_node, drain):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 65_536), hard))
    node = new_node(backend=drain, env={"TIDEGATE_GRPC_LISTEN": "127.0.0.1:0"}).start()
    node.workers()[0].rlimit(psutil.RLIMIT_DATA, (CAP, CAP))
    return node


def connect(node):
    return http.client.HTTPConnection(node.url.removeprefix("http://"), timeout=120)


def post(connection, key, body, headers=None):
    connection.request("POST", "/api/v1/ingest", body, {"X-API-Key": key} | (headers or {}))
    reply = connection.getresponse()
    reply.read()
    assert reply.status != 503 or reply.headers["Retry-After"] == "2"
    return reply.status


def peak(process):
    return (
        int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) << 10
    )


@contextmanager
def withstood(node, label):
    """Checks that a quiet tenant is served all along, and the worker's memory at its highest."""
    quiet = node.tenant()
    with script("quiet.py", node.url, quiet.key) as trickling:
        trickling.stdout.readline()
        yield
        seconds = json.loads(trickling.communicate()[0])
    (worker,) = node.workers()
    own, counter = peak(worker), sum(map(peak, worker.children()))
    cuts = statistics.quantiles(seconds, n=100, method="inclusive")
    # A row of the table in docs/overload.md.
    waits = " / ".join(f"{wait * 1e3:,.0f}" for wait in (cuts[49], cuts[98], max(seconds)))
    print(f"\n| {label} | {own // MB} | {counter // MB or ''} | {waits} |")
    assert own < MOST_RESIDENT
    assert node.metric("worker_restarts_total") == 0
    assert node.metric("events_settled_total", reason="gateway.fault") == 0
    assert "MemoryError" not in node.output
    quiet.assert_metered(len(seconds) + 1)
    settles_on(lambda: node.metric("in_flight_bytes"), 0)


def crowd(clients, send):
    """All start at once. Gives how often each result came."""
    barrier = threading.Barrier(clients)

    def client(number):
        # On Linux this is the thread's own. Real clients would not share the gateway's cores.
        os.nice(15)
        barrier.wait()
        return list(send(number))

    with ThreadPoolExecutor(clients) as pool:
        return Counter(r for results in pool.map(client, range(clients)) for r in results)


@pytest.mark.parametrize("form", ["plain", "chunked", "gzip"])
def test_200_clients_each_sending_50_mib(node, form):
    tenants, body = [node.tenant() for _ in range(4)], lines(50 * MIB)
    wire = gzip.compress(body) if form == "gzip" else body
    pieces = [memoryview(body)[at : at + MIB] for at in range(0, len(body), MIB)]

    def send(number):
        for _ in range(2):
            sent, headers = (
                iter(pieces) if form == "chunked" else wire,
                GZIP if wire != body else {},
            )
            yield (status := post(connect(node), tenants[number % 4].key, sent, headers))
            if status == 200:
                return
            time.sleep(2)

    with withstood(node, f"200 clients of four organizations each send 50 MiB, {form}"):
        statuses = crowd(200, send)
    assert statuses.keys() == {200, 503}
    metered = statuses[200] * body.count(b"\n")
    settles_on(lambda: sum(t.usage().get("logs.ingested.events", 0) for t in tenants), metered)


@pytest.mark.parametrize("form", ["plain", "gzip"])
def test_200_grpc_clients_each_sending_50_mib(node, form):
    tenants = [node.tenant() for _ in range(4)]
    message = payloads.otlp("logs", 100, service="x" * 50_000) * 1020
    if form == "gzip":
        # Once, and not by each client: the gateway goes by the bytes.
        message = gzip.compress(message)
    # The client library copies each message, so they start in waves that it has memory for.
    wave = threading.Semaphore(at_once := 50 if form == "plain" else 200)

    def send(number):
        with wave:
            yield export(tenants[number % 4], message, timeout=120).code()

    with withstood(node, f"the same over gRPC, {form}, {at_once} calls at a time"):
        codes = crowd(200, send)
    assert {grpc.StatusCode.OK} <= codes.keys() <= {grpc.StatusCode.OK, grpc.StatusCode.UNAVAILABLE}


@pytest.mark.parametrize("size", [20, 50])
def test_grpc_senders_that_turn_from_small_messages_to_large_ones(node, size):
    tenants, (worker,) = [node.tenant() for _ in range(8)], node.workers()
    small = payloads.otlp("logs", 1)
    large = payloads.otlp("logs", 100, service="x" * 50_000) * (size * 1020 // 50)
    codes = Counter()
    with withstood(node, f"40 gRPC senders turn from small messages to {size} MiB"):
        for _ in range(3):
            for tenant in tenants * 8:
                export(tenant, small).code()
            codes += crowd(40, lambda n: [export(tenants[n % 8], large, timeout=120).code()])
            eventually(lambda: worker.memory_info().rss < 200 * MB)
    assert {grpc.StatusCode.OK} <= codes.keys() <= {grpc.StatusCode.OK, grpc.StatusCode.UNAVAILABLE}


def test_a_backend_that_stalls(node):
    tenants, body = [], lines(MIB)
    for name in ("stalled-1", "stalled-2"):
        node.api("POST", "/api/v1/admin/organizations", {"id": name})
        tenants.append(node.tenant(name))
    end = time.monotonic() + 30

    def send(number):
        while time.monotonic() < end:
            yield post(connect(node), tenants[number % 2].key, body)
            time.sleep(2)

    with withstood(node, "400 clients send 1 MiB to a backend that stalls"):
        assert crowd(400, send).keys() == {503, 504}


def test_5000_idle_connections(node):
    address = ("127.0.0.1", int(node.url.rpartition(":")[2]))
    refused = b"POST /v1/logs HTTP/1.1\r\nHost: x\r\nContent-Length: 200000\r\n\r\n" + bytes(
        200_000
    )
    with withstood(node, "5,000 idle connections"), ExitStack() as stack:
        for number in range(5000):
            client = stack.enter_context(socket.create_connection(address, 60))
            if number % 2:
                client.sendall(refused)
                assert client.recv(12) == b"HTTP/1.1 401"
        time.sleep(15)
        assert node.metric("connections") > 5000


def test_a_flood_of_bad_keys(node):
    end, large = time.monotonic() + 20, lines(5 * MIB)

    def send(number):
        connection, body = connect(node), large if number < 4 else LINE
        while (now := time.monotonic()) < end:
            yield post(connection, f"guess-{number}-{now}", body, {"User-Agent": str(now)})

    with withstood(node, "a flood of bad keys"):
        statuses = crowd(64, send)
    print(statuses)
    assert statuses.keys() == {401}


def test_memory_is_flat_over_ten_minutes_of_load(node):
    tenants, (worker,) = [node.tenant() for _ in range(8)], node.workers()
    mix = [(lines(size), {}) for size in (400, 30_000, 300_000)] * 30
    mix += [(lines(5 * MIB), {}), (gzip.compress(lines(8 * MIB)), GZIP), (b"{", {}), (b"x", GZIP)]
    end, resident = time.monotonic() + 600, []

    def send(number):
        connection = connect(node)
        while time.monotonic() < end:
            for body, headers in mix:
                yield post(connection, tenants[number].key, body, headers)
                time.sleep(0.02)
            yield post(connection, "unknown", mix[2][0])
            with suppress(OSError):
                connection.request("POST", "/v1/logs", b"{", {"Content-Length": "99"})
            connection.close()
            resident.append(worker.memory_info().rss)

    with withstood(node, "ten minutes of mixed load"):
        statuses = crowd(8, send)
    fifth = len(resident) // 5
    fifths = [statistics.median(resident[n * fifth :][:fifth]) // MB for n in range(5)]
    print(f"{statuses}; median MB by fifth: {fifths}")
    assert fifths[4] < fifths[1] + 15
