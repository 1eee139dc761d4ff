"""Drives a proxy for a few seconds, with wrk or, for gRPC, with grpcio."""

import asyncio
import gzip
import json
import statistics
import subprocess
import time
from pathlib import Path
from typing import Final, NamedTuple

import grpc

from benchmarks import peers
from benchmarks.gateway import Tidegate
from benchmarks.servers import KEY_PREFIX, TENANTS, Server
from tidegate.bench.bodies import FORMATS, lines

NAMES: Final = (*FORMATS, "json-gzip", "otlp-gzip", "otlp-grpc")
CONNECTIONS: Final = 32
# A prime, so that every tenant comes to send every body.
_BODIES: Final = 47
_EXPORT: Final = "/opentelemetry.proto.collector.logs.v1.LogsService/Export"

# Each file is a request, with a NUL where its tenant's number goes.
_SCRIPT: Final = """
local heads, rests, turn, tenants, pause = {}, {}, 0, 0, 0
function init(arguments)
    for path in io.lines(arguments[1]) do
        local file = io.open(path, "rb")
        heads[#heads + 1], rests[#rests + 1] = file:read("*a"):match("^(%Z*)%z(.*)$")
        file:close()
    end
    turn, tenants, pause = tonumber(arguments[2]), tonumber(arguments[3]), tonumber(arguments[4])
    if pause == 0 then delay = nil end
end
function delay()
    return -math.log(1 - math.random()) * pause + 0.5
end
function request()
    turn = turn + 1
    local n = turn % #heads + 1
    return heads[n] .. turn % tenants .. rests[n]
end
function done(summary, latency)
    local e = summary.errors
    io.write(string.format('\\n[%d, %d, %f, %f, %f]', summary.requests,
        e.connect + e.read + e.write + e.status + e.timeout, summary.duration / 1e6,
        latency:percentile(50) / 1e6, latency:percentile(99) / 1e6))
end
"""


class Run(NamedTuple):
    requests: int
    errors: int
    seconds: float
    p50: float
    p99: float


class Workload:
    """Batches of one format and size, from every tenant in turn."""

    def __init__(self, folder: Path, name: str, records: int) -> None:
        """`name` is one of `NAMES`."""
        self.name, self.records = name, records
        self._format = form = FORMATS[name.removesuffix("-grpc").removesuffix("-gzip")]
        self._bodies = [form.build(lines(records, seed)) for seed in range(_BODIES)]
        self._script, self._list = folder / "load.lua", folder / f"{name}-{records}"
        self._script.write_text(_SCRIPT)
        files = [self._list.with_suffix(f".{n}") for n in range(_BODIES)]
        for n, file in enumerate(files):
            file.write_bytes(self._request(n))
        self._list.write_text("".join(f"{file}\n" for file in files))
        self._sent_over_grpc = self._turn = 0

    def size_of(self, tags: list[str]) -> int:
        """The decompressed size of the requests that the backend logged with these tags."""
        if self.name == "otlp-grpc":
            return self._sent_over_grpc
        return sum(len(self._bodies[int(tag)]) for tag in tags)

    def drive(self, proxy: Server, seconds: int, rate: float = 0.0) -> Run:
        """As fast as the proxy answers, or with random pauses that give about `rate` a second."""
        if isinstance(proxy, Tidegate) and self.name == "otlp-grpc":
            return asyncio.run(self._export(proxy.grpc_port, seconds))
        options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=10s", f"-s{self._script}"]
        tenants = proxy.tenants if isinstance(proxy, Tidegate) else TENANTS
        arguments = (self._list, self._turn, tenants, CONNECTIONS / rate * 1e3 if rate else 0)
        command = [peers.program("wrk", "wrk"), *options, f"http://127.0.0.1:{proxy.port}"]
        done = subprocess.run(
            [*command, "--", *map(str, arguments)],
            env=peers.environment(),
            capture_output=True,
            text=True,
            check=True,
        )
        run = Run(*json.loads(done.stdout.rpartition("\n")[2]))
        self._turn += run.requests
        return run

    def _request(self, n: int) -> bytes:
        wire = self._format.wire(self._bodies[n])
        headers = {"Host": "127.0.0.1", "User-Agent": "bench/1", **self._format.headers}
        if self.name.endswith("-gzip"):
            wire, headers["Content-Encoding"] = gzip.compress(wire, 6), "gzip"
        headers |= {"Authorization": f"Bearer {KEY_PREFIX}\0", "Content-Length": str(len(wire))}
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"POST {self._format.path}?body={n} HTTP/1.1\r\n{head}\r\n".encode() + wire

    async def _export(self, port: int, seconds: int) -> Run:
        latencies: list[float] = []
        self._sent_over_grpc, started = 0, time.monotonic()

        async def sender(n: int, export: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]) -> None:
            while (sent_at := time.monotonic()) < started + seconds:
                n += 1
                body, key = self._bodies[n % _BODIES], f"{KEY_PREFIX}{n % TENANTS}"
                await export(body, metadata=[("authorization", f"Bearer {key}")])
                self._sent_over_grpc += len(body)
                latencies.append(time.monotonic() - sent_at)

        options = [("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", options) as channel:
            await asyncio.gather(
                *(sender(n, channel.unary_unary(_EXPORT)) for n in range(CONNECTIONS))
            )
        percentiles = statistics.quantiles(latencies, n=100)
        return Run(len(latencies), 0, time.monotonic() - started, percentiles[49], percentiles[98])
