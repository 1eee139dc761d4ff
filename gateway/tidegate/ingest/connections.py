"""The ingest port's connections: how many there may be, and how long each may keep us waiting.

This builds on the inner workings of aiohttp's `RequestHandler`, which has none of these limits.
"""

import asyncio
import heapq
import resource
import socket
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, Final, cast

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage
from msgspec import Struct

from tidegate.ingest.request_loop import RETRY_LINE, UNAVAILABLE, RequestLoop, last_words
from tidegate.reasons import Reason
from tidegate.settings.schema import Ingest
from tidegate.stats import Series, Stats

# As nginx. aiohttp alone lets an unfinished head grow to 2 MB.
_HEAD_BYTES: Final = 32 << 10
_SWEEP_SECONDS: Final = 0.25
# The same clock runs while lost packets are sent again.
_LEAST_REPLY_SECONDS: Final = 30
# Each reads up to 256 KiB, which keeps a turn of the loop under a millisecond.
_DISCARDS_PER_TURN: Final = 4
_FULL_READ: Final = 16 << 10
# For the database, upstreams, journals and the spool.
_OTHER_FILES: Final = 2048
_SLOW_HEAD: Final = last_words(b"408 Request Timeout" + RETRY_LINE)
_LARGE_HEAD: Final = last_words(b"431 Request Header Fields Too Large")
_feed: Final = web.RequestHandler.data_received


class Request(Struct, frozen=True):
    connection: "Connection"
    head: RawRequestMessage
    body: StreamReader

    @property
    def declared_size(self) -> int:
        """0 for a chunked body. The parser has checked the header."""
        return int(self.head.headers.get("Content-Length", 0))


class Connection(RequestLoop):
    __slots__ = ("_body", "_discarded", "_discarding", "_head_bytes", "_port", "client_ip", "ended")

    def __init__(self, port: "Port") -> None:
        super().__init__(
            port,
            loop=port._loop,
            keepalive_timeout=port.idle_seconds,
            auto_decompress=False,
            access_log=None,  # type: ignore[arg-type]
        )
        # Pipelined requests wait in the socket, and not in memory that no budget covers.
        self._max_msg_queue_size, self._msg_queue_resume_size = 2, 1
        self._port = port
        self._head_bytes = 0
        self._body: StreamReader | None = None
        self._discarding = False
        self._discarded = 0
        # Whether the client has said that it will send no more.
        self.ended = False
        self.client_ip = ""

    @property
    def awaits_request(self) -> bool:
        return not self._request_count or (self._waiter is not None and not self._waiter.done())

    @property
    def is_spent(self) -> bool:
        """Whether the request being served is the last that can come."""
        return (self.ended or self._upgraded) and not self._messages

    def serve(self, head: RawRequestMessage, body: StreamReader) -> Awaitable[bool]:
        return self._port.handle(Request(self, head, body))

    def watch_body(self, body: StreamReader | None) -> None:
        self._body = body
        if body is not None:
            self._port.watch(self, self._port.body_seconds)
            if self.transport is None:
                self._cut_body()
        elif not self.ended:
            self._port.unwatch(self)

    def discard_rest(self) -> None:
        """After the last reply. Most clients read none until they have sent the whole body.

        Closing now would reset the connection, and they would never see the refusal.
        """
        transport, self.transport = self.transport, None
        # With no transport to close, this only ends aiohttp's part.
        self.force_close()
        self._parser = None
        self._messages.clear()
        if transport is not None and not transport.is_closing():
            self._discarding = True
            self._port.start_discarding(self, transport)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if peer := transport.get_extra_info("peername"):
            self.client_ip = peer[0]
        super().connection_made(transport)
        self._port.admit(self, cast("asyncio.Transport", transport))

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._cut_body()

    def data_received(self, data: bytes) -> None:
        if self._discarding:
            self._port.pace(self)
            # A full read shows that it is the client that waits, so its time starts again.
            self._discarded += len(data)
            if len(data) >= _FULL_READ and self._discarded <= self._port.largest_body:
                self._port.watch(self, self._port.body_seconds)
            return
        _feed(self, data)
        waiter = self._waiter
        # A new connection's first bytes can come before its task has begun to wait.
        if self._request_count and (waiter is None or waiter.done()):
            if self._head_bytes:
                self._head_bytes = 0
                self._port.unwatch(self)
        # RFC 9112, 2.2: empty lines between requests begin none.
        elif self._head_bytes or data.strip():
            if not self._head_bytes:
                self._port.watch(self, self._port.head_seconds)
            self._head_bytes += len(data)
            if self._head_bytes > _HEAD_BYTES:
                self._port.dismiss(self, "large_head", _LARGE_HEAD)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that half-closes still gets its replies. TLS transports cannot stay open."""
        if self._discarding or self.transport is None or self.ssl_context is not None:
            return False
        self.ended = True
        if self.awaits_request:
            # After any reply that is queued for this turn.
            self._loop.call_soon(self.force_close)
        else:
            self._port.watch(self, self._port.body_seconds)
            self.review(late=False)
        return True

    def review(self, *, late: bool) -> None:
        if (body := self._body) is not None:
            if not body.is_eof() and (fault := self._body_fault(late)):
                body.set_exception(fault)
        elif self._discarding:
            if late:
                self._port.dismiss(self, "slow_body")
        elif self.ended:
            if self.awaits_request:
                self.force_close()
        elif late:
            self._port.dismiss(self, "slow_head", _SLOW_HEAD)

    def _cut_body(self) -> None:
        if self._body is not None and not self._body.is_eof():
            self._body.set_exception(ConnectionResetError())

    def _body_fault(self, late: bool) -> Exception | None:
        # aiohttp queues a framing error as the next request, and leaves this body waiting.
        if self._messages:
            return Reason.INCOMPLETE.reject("The body's chunks are badly framed.")
        if self.ended:
            return Reason.INCOMPLETE.reject("The connection was closed before the body's end.")
        if late:
            seconds = self._port.body_seconds
            return Reason.TOO_SLOW.reject(f"The body did not arrive within {seconds:g} s.")
        return None


class Port(web.Server):
    """Only connections with an unfinished head or body are swept. Others cost no time at all."""

    def __init__(
        self,
        handle: Callable[[Request], Awaitable[bool]],
        flush: Callable[[], None],
        limits: Ingest,
        stats: Stats,
    ) -> None:
        """`handle` replies to a request, and says whether its connection may carry another.

        `flush` writes the replies that wait for the end of the turn.
        """
        # A handler outlives its client, so a batch that has left is always metered.
        super().__init__(cast("Any", None), handler_cancellation=False)
        self.handle = handle
        self._flush = flush
        self.largest_body = limits.max_body_size.bytes
        self.head_seconds = limits.header_timeout_ms / 1000
        self.body_seconds = limits.body_timeout_ms / 1000
        self.idle_seconds = limits.idle_timeout_ms / 1000
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most = min(limits.max_connections, max(files - _OTHER_FILES, files // 2))
        self._open: dict[Connection, asyncio.Transport] = {}
        self._deadlines: dict[Connection, float] = {}
        self._sweeping = False
        self._paused: deque[asyncio.Transport] = deque()
        self._crowded_until = 0.0
        self._closed = stats.counter(Series.CONNECTIONS_CLOSED)
        stats.watch(Series.CONNECTIONS, lambda: {(): len(self._open)})

    def __call__(self) -> Connection:
        return Connection(self)

    def prepare(self, listening: socket.socket) -> None:
        """Has the kernel end the connections of clients that do not take their replies."""
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            milliseconds = int(max(self.body_seconds, _LEAST_REPLY_SECONDS) * 1000)
            listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)

    def admit(self, connection: Connection, transport: asyncio.Transport) -> None:
        if len(self._open) >= self._most:
            self._make_room()
        self._open[connection] = transport
        if len(self._open) > self._most:
            self.dismiss(connection, "refused", UNAVAILABLE)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        assert isinstance(handler, Connection)
        super().connection_lost(handler, exc)
        self._open.pop(handler, None)
        self._deadlines.pop(handler, None)

    def watch(self, connection: Connection, seconds: float) -> None:
        if connection in self._open:
            self._deadlines[connection] = self._loop.time() + seconds
            if not self._sweeping:
                self._sweeping = True
                self._loop.call_later(_SWEEP_SECONDS, self._sweep)

    def unwatch(self, connection: Connection) -> None:
        self._deadlines.pop(connection, None)

    def dismiss(self, connection: Connection, reason: str, reply: bytes = b"") -> None:
        self.unwatch(connection)
        if (transport := self._open.pop(connection, None)) is not None:
            self._closed[reason,] += 1
            # It may be owed a reply, for a batch that is metered and would be sent again.
            self._flush()
            # Its task may not have begun, and would fail on finding the connection gone.
            if not connection._request_count and connection._task_handler is not None:
                connection._task_handler.cancel()
            if reply and not transport.is_closing():
                transport.write(reply)
            # A plain close would wait for a client that may never read.
            self._loop.call_later(_SWEEP_SECONDS, transport.abort)
            transport.close()

    def start_discarding(self, connection: Connection, transport: asyncio.Transport) -> None:
        if connection.ended:
            transport.close()
            return
        if transport.can_write_eof():
            transport.write_eof()
        transport.resume_reading()
        self.watch(connection, self.body_seconds)

    def pace(self, connection: Connection) -> None:
        """Refused bodies are read a few pieces a turn, however many are being sent."""
        if (transport := self._open.get(connection)) is not None:
            transport.pause_reading()
            if not self._paused:
                self._loop.call_soon(self._resume_some)
            self._paused.append(transport)

    def _resume_some(self) -> None:
        for _ in range(min(_DISCARDS_PER_TURN, len(self._paused))):
            if not (transport := self._paused.popleft()).is_closing():
                transport.resume_reading()
        if self._paused:
            self._loop.call_soon(self._resume_some)

    def _make_room(self) -> None:
        """Closes the hundredth that have waited longest for a request, so one scan serves many."""
        if (now := self._loop.time()) < self._crowded_until:
            return
        spare = [c for c in self._open if c.awaits_request or c._discarding]
        wanted = max(1, self._most // 100)
        for connection in heapq.nsmallest(wanted, spare, lambda c: c._next_keepalive_close_time):
            self.dismiss(connection, "evicted")
        if len(spare) < wanted:
            self._crowded_until = now + len(self._open) * 1e-5

    def _sweep(self) -> None:
        now = self._loop.time()
        for connection, deadline in list(self._deadlines.items()):
            connection.review(late=deadline <= now)
        self._sweeping = bool(self._deadlines)
        if self._sweeping:
            self._loop.call_later(_SWEEP_SECONDS, self._sweep)
