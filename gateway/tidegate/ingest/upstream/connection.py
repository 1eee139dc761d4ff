"""One connection to a backend, carrying one exchange at a time.

A batch counts as unread, and may be sent again, only if the backend said goodbye (a FIN,
close_notify or a 408) having acknowledged none of its bytes. A goodbye's segment acknowledges all
that its sender had received, so it was said before the batch arrived. Two things prove nothing:

- A part left unacknowledged: a backend that streams may have stored the records before it.
- A bare reset: the kernel discards its acknowledgement number, and the backend may have read the
  whole batch while the acknowledgement was being delayed.
"""

import asyncio
import re
import select
import socket
import ssl
from contextlib import suppress
from time import monotonic
from typing import Final, Protocol, cast

from msgspec import Struct

from tidegate.ingest.upstream.faults import Faults
from tidegate.ingest.upstream.reader import BadReply, ReplyReader
from tidegate.ingest.upstream.tcp import bytes_acknowledged, bytes_received
from tidegate.ingest.upstream.tls import TlsSession
from tidegate.protocols.codec import Reply
from tidegate.reasons import Reject

# Up to here, joining head and body costs less than a gathered write.
_JOIN_BYTES: Final = 64 * 1024
# Linux's default ceiling for a socket's receive buffer is 6 MiB.
_LEFTOVER_BYTES: Final = 8 * 1024 * 1024
# Given without reading the body, which may by then lie acknowledged in the backend's kernel.
_UNREAD_BODY: Final = frozenset({401, 408, 413})
_IDLE_NOTICE: Final = re.compile(rb"HTTP/1\.[01] 408")


class Exchange(Struct):
    """A request and the future of its reply. The caller may cancel the future at any time."""

    head: bytes
    wire: bytes
    head_only: bool
    future: asyncio.Future[Reply]
    # For getting a connection, and then for the reply.
    deadline: float = 0.0
    resends: int = 0

    def fail(self, reject: Reject) -> None:
        if not self.future.done():
            self.future.set_exception(reject)


class Owner(Protocol):
    """What a connection tells its pool."""

    def on_free(self, connection: "Connection", keep_alive: bytes | None) -> None:
        """It can take another exchange. `keep_alive` is the last reply's header."""

    def on_idle_close(self, idle: float) -> None:
        """The backend gave up a connection `idle` seconds after its last reply."""

    def on_closed(self, connection: "Connection", unread: Exchange | None) -> None:
        """Called once. `unread` is an exchange that is safe to send again."""


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(
        self, sock: socket.socket, tls: TlsSession | None, owner: Owner, faults: Faults
    ) -> None:
        self._socket = sock
        self._tls = tls
        self._owner = owner
        self._faults = faults
        self._reader = ReplyReader()
        self._poll = select.poll()
        self._poll.register(sock, select.POLLIN)
        # Positions in the outgoing stream, as the kernel counts them: its end, the start of the
        # current request, and the last known acknowledgement. A kernel that counts has the SYN.
        self._written = self._start = self._acknowledged = bytes_acknowledged(sock)
        self._counted = self._written > 0
        self._received = 0
        self._used = False
        self._idled = 0.0
        self._heard = False
        self._held: Reply | None = None
        # Resolves to None once the connection can carry a request, or to what prevented that.
        self.opened: asyncio.Future[OSError | None] = asyncio.get_running_loop().create_future()
        self.exchange: Exchange | None = None
        self.idle_since = 0.0
        self.closed = False

    def start(self, exchange: Exchange, now: float) -> None:
        self.exchange = exchange
        self._idled = now - self.idle_since
        self._heard = False
        self._start = self._written
        self._reader.expect(exchange.head_only)
        head, wire = exchange.head, exchange.wire
        if len(wire) <= _JOIN_BYTES:
            head, wire = head + wire, b""
        if self._tls is not None:
            try:
                self._tls.send(head)
                self._tls.send(wire)
            except ssl.SSLError as error:
                self.abandon("the TLS connection failed", error)
                return
            head, wire = self._tls.output(), b""
        self._written += len(head) + len(wire)
        if wire:
            self._transport.writelines((head, wire))
        else:
            self._transport.write(head)

    def spoiled(self) -> bool:
        """Whether bytes or a close have come that a busy event loop has yet to report."""
        return bool(self._poll.poll(0))

    def abandon(self, cause: str, detail: object = None) -> None:
        """Closes the connection, and settles its exchange by what is known so far."""
        exchange, self.exchange = self.exchange, None
        if exchange is not None and not exchange.future.done():
            refusal = self._reader.salvage()
            if refusal is None:
                exchange.fail(self._faults.no_answer(cause, detail))
            else:
                self._faults.note(cause, detail)
                exchange.future.set_result(refusal)
        if not self.opened.done():
            self.opened.set_result(detail if isinstance(detail, OSError) else ConnectionError())
        self.close()

    def close(self, unread: Exchange | None = None) -> None:
        """Closes a connection that has no exchange."""
        if self.closed:
            return
        self.closed = True
        if self._tls is not None and not self._transport.get_write_buffer_size():
            self._tls.end()
            self._flush(self._tls)
        self._transport.abort()
        self._owner.on_closed(self, unread)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # With no allowance, `resume_writing` means that the kernel has the whole request.
        self._transport.set_write_buffer_limits(0)
        if self._tls is None:
            self.opened.set_result(None)
        else:
            self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        tls = self._tls
        if tls is None:
            self._read(data)
            return
        try:
            data = tls.receive(data)
        except ssl.SSLError as error:
            self.abandon("the TLS connection failed", error)
            return
        self._flush(tls)
        if tls.established and not self.opened.done():
            self.opened.set_result(None)
        if data:
            self._read(data)
        if tls.ended:
            self._ended(orderly=True)

    def eof_received(self) -> None:
        self._ended(orderly=self._got_fin() or not self._counted)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.exchange is not None:
            # A failed write ends the transport, though an early reply may be waiting unread.
            # The socket stays open until this call returns.
            leftover = b""
            with suppress(OSError):
                leftover = self._socket.recv(_LEFTOVER_BYTES)
            if leftover:
                self.data_received(leftover)
        self._ended(orderly=self._got_fin(), error=exc)

    def resume_writing(self) -> None:
        if self._held is not None and self.exchange is not None and not self._closing():
            reply, self._held = self._held, None
            self._deliver(self.exchange, reply)

    def _flush(self, tls: TlsSession) -> None:
        output = tls.output()
        if output and not self._transport.is_closing():
            self._written += len(output)
            self._transport.write(output)

    def _closing(self) -> bool:
        return self._transport.is_closing() or (self._tls is not None and self._tls.ended)

    def _got_fin(self) -> bool:
        """A bare reset also reads as the end of the stream, once a write has taken its error."""
        return bytes_received(self._socket) == self._received + 1

    def _nothing_acknowledged(self) -> bool:
        self._acknowledged = bytes_acknowledged(self._socket)
        return self._counted and 0 < self._acknowledged <= self._start

    def _read(self, data: bytes) -> None:
        exchange = self.exchange
        if exchange is None:
            if _IDLE_NOTICE.match(data):
                self._ended(orderly=True)
            self.close()
            return
        if self._acknowledged < self._written and self._nothing_acknowledged() and self._used:
            # These bytes left the backend before the request reached it: they are no answer.
            if _IDLE_NOTICE.match(data):
                self._ended(orderly=True)
            else:
                self.abandon("it sent a reply that no request had asked for")
            return
        self._heard = True
        try:
            reply = self._reader.feed(data)
        except BadReply as error:
            self.abandon(str(error), error.__cause__)
            return
        if reply is None:
            return
        if reply.status < 300 and self._unsent():
            # An early 2xx holds only if the rest of the batch goes out.
            self._held = reply
        else:
            self._deliver(exchange, reply)

    def _unsent(self) -> bool:
        if self._counted and self._acknowledged >= self._written:
            return False
        return self._transport.get_write_buffer_size() > 0 or self._transport.is_closing()

    def _deliver(self, exchange: Exchange, reply: Reply) -> None:
        self.exchange = None
        if not exchange.future.done():
            exchange.future.set_result(reply)
        early_refusal = reply.status >= 300 and (
            reply.status in _UNREAD_BODY
            or self._unsent()
            or (self._counted and self._acknowledged < self._written)
        )
        if early_refusal or not self._reader.reusable or self._closing():
            self.close()
        else:
            self._used = True
            self.idle_since = monotonic()
            self._owner.on_free(self, reply.headers.get(b"keep-alive"))

    def _ended(self, *, orderly: bool, error: Exception | None = None) -> None:
        """The backend will send no more. `orderly` is false for a bare reset."""
        if self.closed:
            return
        exchange = self.exchange
        if exchange is None:
            if self._used:
                self._owner.on_idle_close(monotonic() - self.idle_since)
        elif not self._heard:
            unread = orderly and self._nothing_acknowledged()
            if self._used and (unread or not orderly):
                self._owner.on_idle_close(self._idled)
            if unread:
                self.exchange = None
                self.close(exchange)
                return
        elif orderly and self._held is None:
            reply = self._reader.finish()
            if reply is not None and not self._unsent():
                self._deliver(exchange, reply)
                return
        when = "before the exchange was complete" if self._heard else "without answering"
        self.abandon(f"it closed the connection {when}", error)
