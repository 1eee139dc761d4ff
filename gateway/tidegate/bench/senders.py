"""The load: requests that are built once, and sent over kept connections to loopback."""

import asyncio
import itertools
import math
from array import array
from collections import Counter
from collections.abc import Iterator
from time import perf_counter
from typing import Final, cast

from httptools import HttpResponseParser

from tidegate.bench.bodies import FORMATS, lines
from tidegate.bench.orders import CONNECTIONS, MOST_REQUESTS, Latency, Order, Sent, Workload
from tidegate.protocols.compression import compress

# As many different bodies as hold this many records, within bounds.
_RECORDS: Final = 25_000
_FEWEST_BODIES, _MOST_BODIES = 5, 1000


class _Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self._parser = HttpResponseParser(self)
        self._status: asyncio.Future[int] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)

    def exchange(self, *request: bytes) -> asyncio.Future[int]:
        """The reply's status, or 0 if the connection ends without one."""
        self._status = asyncio.get_running_loop().create_future()
        self.transport.writelines(request)
        return self._status

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_message_complete(self) -> None:
        self._answer(self._parser.get_status_code())
        if not self._parser.should_keep_alive():
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._answer(0)

    def _answer(self, status: int) -> None:
        if self._status is not None and not self._status.done():
            self._status.set_result(status)


class Senders:
    def __init__(self, workload: Workload) -> None:
        form, size = FORMATS[workload.protocol], workload.batch_size
        headers = {"Host": "127.0.0.1", "User-Agent": "tidegate-bench", **form.headers}
        if workload.gzip:
            headers["Content-Encoding"] = "gzip"
        head = f"POST {form.path} HTTP/1.1\r\n" + "".join(
            f"{k}: {v}\r\n" for k, v in headers.items()
        )
        # A head up to its key, the body on the wire, and the body's decompressed size.
        self._requests: list[tuple[bytes, bytes, int]] = []
        for seed in range(min(_MOST_BODIES, max(_FEWEST_BODIES, _RECORDS // size))):
            body = form.build(lines(size, seed))
            wire = compress(body, "gzip")[0] if workload.gzip else form.wire(body)
            start = f"{head}Content-Length: {len(wire)}\r\nAuthorization: Bearer ".encode()
            self._requests.append((start, wire, len(body)))

    async def send(self, order: Order) -> Sent:
        """Returns once every request has its answer. Raises OSError if the port is closed."""
        loop, requests, rate = asyncio.get_running_loop(), self._requests, order.rate
        keys = [f"{key}\r\n\r\n".encode() for key in order.keys]
        latencies, totals = array("d"), Counter[str]()

        async def connect() -> _Connection:
            return (await loop.create_connection(_Connection, "127.0.0.1", order.port))[1]

        async def keep_sending(connection: _Connection, numbers: Iterator[int]) -> None:
            try:
                for n in numbers:
                    now = perf_counter()
                    # A request that found no free connection has waited since it was due.
                    since = began + n / rate if rate else now
                    if n and max(since, now) >= began + order.seconds:
                        break
                    if since > now:
                        await asyncio.sleep(since - now)
                        since = perf_counter()
                    if connection.transport.is_closing():
                        connection = await connect()
                    turn, which = divmod(n, len(requests))
                    start, wire, size = requests[which]
                    status = await connection.exchange(
                        start, keys[(turn + which) % len(keys)], wire
                    )
                    latencies.append(perf_counter() - since)
                    totals["taken" if 200 <= status < 300 else "refused" if status else "lost"] += 1
                    totals["bytes"] += size
            finally:
                connection.transport.abort()

        connections = [await connect() for _ in range(CONNECTIONS)]
        numbers, began = itertools.islice(itertools.count(), MOST_REQUESTS), perf_counter()
        await asyncio.gather(*(keep_sending(connection, numbers) for connection in connections))
        # The last request of a slow pace goes well before the phase's end.
        seconds = max(perf_counter() - began, len(latencies) / rate if rate else 0.0)
        counts = totals["taken"], totals["refused"], totals["lost"], totals["bytes"]
        return Sent(*counts, seconds, _percentiles(sorted(latencies)))


def _percentiles(rising: list[float]) -> Latency:
    ranks = (math.ceil(share * len(rising)) for share in (0.5, 0.9, 0.99, 1))
    return Latency(*(round(rising[rank - 1] * 1000, 3) for rank in ranks))
