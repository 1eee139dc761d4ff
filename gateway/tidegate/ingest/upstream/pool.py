"""A bounded pool of HTTP/1.1 keep-alive connections to one backend."""

import asyncio
import os
import socket
import ssl
from collections import deque
from itertools import starmap
from time import monotonic
from typing import Final

from tidegate.ingest.upstream import tcp
from tidegate.ingest.upstream.base import Remote, Shipment
from tidegate.ingest.upstream.connection import Connection, Exchange
from tidegate.ingest.upstream.faults import Faults
from tidegate.ingest.upstream.keepalive import IdleLimit
from tidegate.ingest.upstream.tls import TlsSession
from tidegate.protocols.codec import Reply

# Each waiter holds a batch in memory; past this many, refusing at once serves the sender better.
MAX_WAITERS: Final = 1024
# A backend that closes this many new connections unread is not merely timing them out.
_MAX_RESENDS: Final = 2
_CLOSING: Final = "the gateway is shutting down"


def authority(host: str, port: int, *, tls: bool) -> bytes:
    """The Host header's value (RFC 9110, section 7.2). An IPv6 zone means nothing to a peer."""
    name = b"[%b]" % host.partition("%")[0].encode() if ":" in host else host.encode("idna")
    return name if port == (443 if tls else 80) else b"%b:%d" % (name, port)


class HttpUpstream(Remote):
    """Sends each batch at most once.

    `connect_timeout` covers waiting for a slot, name resolution, TCP and TLS. `timeout` runs from
    the first byte sent to the last byte of the reply.

    Every dial and every open connection holds one of `max_connections` slots, and batches wait
    only while all slots are held and no connection is idle.
    """

    def __init__(
        self,
        host: str,
        port: int,
        *,
        tls: ssl.SSLContext | None,
        connect_timeout: float,
        timeout: float,
        idle_timeout: float,
        max_connections: int,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._host = host.removeprefix("[").removesuffix("]")
        self._port = port
        self._tls = tls
        self._connect_timeout = connect_timeout
        self._timeout = timeout
        self._max_connections = max_connections
        self._authority = authority(self._host, port, tls=tls is not None)
        self._faults = Faults(f"{'https' if tls else 'http'}://{self._authority.decode()}")
        self._idle_limit = IdleLimit(idle_timeout)
        self._connections: set[Connection] = set()
        # The most recently used comes last.
        self._idle: list[Connection] = []
        self._dials: dict[asyncio.Task[None], Exchange] = {}
        self._waiters: deque[Exchange] = deque()
        self._outgoing: list[tuple[Shipment, asyncio.Future[Reply]]] = []
        self._closed = False
        # One timer serves every deadline, which is thus late by a quarter at the most.
        self._period = min(0.25, max(0.005, min(connect_timeout, timeout) / 4))
        self._sweeper = self._loop.call_later(self._period, self._sweep)

    @property
    def connections(self) -> int:
        """Open or being opened."""
        return len(self._connections) + len(self._dials)

    @property
    def waiting(self) -> int:
        """Batches queued for a connection."""
        return len(self._waiters)

    def send(self, shipment: Shipment) -> asyncio.Future[Reply]:
        future: asyncio.Future[Reply] = self._loop.create_future()
        if not self._outgoing:
            self._loop.call_soon(self._dispatch)
        self._outgoing.append((shipment, future))
        return future

    def _exchange(self, shipment: Shipment, future: asyncio.Future[Reply]) -> Exchange:
        method, wire = shipment.method, shipment.wire
        head = b"%b %b HTTP/1.1\r\nHost: %b\r\n%bContent-Length: %d\r\n\r\n" % (
            method,
            shipment.target,
            self._authority,
            shipment.headers,
            len(wire),
        )
        return Exchange(head, wire, method == b"HEAD", future)

    def _dispatch(self) -> None:
        """Sends one turn's batches together, for the reason that `Replies` gives."""
        outgoing, self._outgoing, now = self._outgoing, [], monotonic()
        for exchange in list(starmap(self._exchange, outgoing)):
            if exchange.future.done():
                continue
            while self._idle:
                connection = self._idle.pop()
                if self._fit(connection, now):
                    self._start(connection, exchange, now)
                    break
            else:
                self._await_connection(exchange, now)

    def _await_connection(self, exchange: Exchange, now: float) -> asyncio.Future[Reply]:
        exchange.deadline = now + self._connect_timeout
        if self._closed:
            exchange.fail(self._faults.unreachable(_CLOSING))
        elif self.connections < self._max_connections:
            self._dial(exchange)
        elif len(self._waiters) < MAX_WAITERS:
            self._waiters.append(exchange)
        else:
            exchange.fail(self._faults.unreachable("too many batches are waiting for it"))
        return exchange.future

    async def probe(self) -> None:
        head = b"HEAD / HTTP/1.1\r\nHost: %b\r\nUser-Agent: tidegate\r\n\r\n" % self._authority
        # An idle connection would keep its slot from the probe.
        while self._idle:
            self._idle.pop().close()
        exchange = Exchange(head, b"", True, self._loop.create_future())
        await self._await_connection(exchange, monotonic())

    async def close(self) -> None:
        self._closed = True
        self._sweeper.cancel()
        while (waiter := self._next_waiter()) is not None:
            waiter.fail(self._faults.unreachable(_CLOSING))
        dials, self._dials = self._dials, {}
        for task, exchange in dials.items():
            exchange.fail(self._faults.unreachable(_CLOSING))
            task.cancel()
        for connection in list(self._connections):
            connection.abandon(_CLOSING)
        await asyncio.gather(*dials, return_exceptions=True)
        # Transports release their sockets on the next turn of the loop.
        await asyncio.sleep(0)

    def on_free(self, connection: Connection, keep_alive: bytes | None) -> None:
        if keep_alive is not None:
            self._idle_limit.hear(keep_alive)
        if not self._waiters:
            self._idle.append(connection)
            return
        now = monotonic()
        if self._fit(connection, now):
            waiter = self._next_waiter()
            if waiter is None:
                self._idle.append(connection)
            else:
                self._start(connection, waiter, now)

    def on_idle_close(self, idle: float) -> None:
        self._idle_limit.observe(idle, monotonic())

    def on_closed(self, connection: Connection, unread: Exchange | None) -> None:
        self._connections.discard(connection)
        if connection in self._idle:
            self._idle.remove(connection)
        if unread is not None and not unread.future.done():
            if unread.resends < _MAX_RESENDS:
                unread.resends += 1
                unread.deadline = monotonic() + self._connect_timeout
                self._dial(unread)
            else:
                unread.fail(self._faults.unreachable("it closes connections without reading"))
        self._admit()

    def _fit(self, connection: Connection, now: float) -> bool:
        """Whether a free connection may carry a batch. If not, it is closed."""
        idle = now - connection.idle_since
        if idle < self._idle_limit.seconds:
            if not connection.spoiled():
                return True
            self.on_idle_close(idle)
        connection.close()
        return False

    def _start(self, connection: Connection, exchange: Exchange, now: float) -> None:
        exchange.deadline = now + self._timeout
        connection.start(exchange, now)

    def _next_waiter(self) -> Exchange | None:
        while self._waiters:
            waiter = self._waiters.popleft()
            if not waiter.future.done():
                return waiter
        return None

    def _admit(self) -> None:
        while self.connections < self._max_connections and (waiter := self._next_waiter()):
            self._dial(waiter)

    def _dial(self, exchange: Exchange) -> None:
        self._dials[self._loop.create_task(self._connect_and_start(exchange))] = exchange

    async def _connect_and_start(self, exchange: Exchange) -> None:
        task = asyncio.current_task()
        assert task is not None
        try:
            connection = await self._connect(exchange.deadline - monotonic())
        except Exception as error:
            exchange.fail(self._faults.unreachable(_cause(error), error))
        else:
            self._connections.add(connection)
            del self._dials[task]
            now = connection.idle_since = monotonic()
            if connection.closed:
                self.on_closed(connection, exchange)
            elif exchange.future.done():
                self.on_free(connection, None)
            else:
                self._start(connection, exchange, now)
        finally:
            self._dials.pop(task, None)
            self._admit()

    async def _connect(self, timeout: float) -> Connection:
        session = TlsSession(self._tls, self._host.partition("%")[0]) if self._tls else None
        async with asyncio.timeout(timeout):
            sock = await tcp.connect(self._host, self._port, timeout)
            connection = Connection(sock, session, self, self._faults)
            # The transport owns the socket from here, also if this call fails.
            await self._loop.create_connection(lambda: connection, sock=sock)
            try:
                failure = await connection.opened
                if failure is not None:
                    raise failure
            except BaseException:
                connection.close()
                raise
        return connection

    def _sweep(self) -> None:
        self._sweeper = self._loop.call_later(self._period, self._sweep)
        now = monotonic()
        self._idle_limit.age(now)
        # All waiters are given the same time, so their deadlines are in order.
        while self._waiters and self._waiters[0].deadline <= now:
            cause = f"no connection to it came free within {self._connect_timeout:g} s"
            self._waiters.popleft().fail(self._faults.unreachable(cause))
        for connection in list(self._connections):
            if connection.exchange is None:
                if now - connection.idle_since >= self._idle_limit.seconds:
                    connection.close()
            elif connection.exchange.deadline <= now:
                connection.abandon(f"it did not answer within {self._timeout:g} s")


def _cause(error: Exception) -> str:
    """Why a dial failed, without the address that the exception's own text may hold."""
    match error:
        case ssl.SSLCertVerificationError():
            return "its TLS certificate could not be verified"
        case ssl.SSLError():
            return "the TLS handshake failed"
        case socket.gaierror():
            return "its name could not be resolved"
        case TimeoutError():
            return "connecting to it timed out"
        case ConnectionRefusedError():
            return "it refused the connection"
        case ConnectionError():
            return "it closed the connection while it was being opened"
        case OSError(errno=int(number)):
            return f"connecting to it failed ({os.strerror(number)})"
        case _:
            return "connecting to it failed"
