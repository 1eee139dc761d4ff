"""A backend that counts what it gets, answers as the protocol's own would, and keeps nothing."""

import asyncio
import time
from typing import Final, NamedTuple, cast

from httptools import HttpRequestParser
from isal.isal_zlib import crc32

from tidegate.bench.bodies import Format
from tidegate.protocols.codec import Context
from tidegate.protocols.endpoints import codec_at

_MOST_KNOWN: Final = 20_000
_LARGEST_BODY: Final = 1 << 30


class _Verdict(NamedTuple):
    events: int
    size: int
    reply: bytes


class Backend:
    def __init__(self, form: Format) -> None:
        self.events = self.size = 0
        self._codec = codec_at(form.headers["Content-Type"], Context(form.path, ""))
        # By length and checksum. Counting each body anew would cost as much as the gateway does.
        self._known: dict[tuple[int, int], _Verdict] = {}

    def take(self, wire: bytes, encoding: str) -> bytes:
        mark = len(wire), crc32(wire)
        if (verdict := self._known.get(mark)) is None:
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            verdict = self._known[mark] = self._judge(wire, encoding)
        self.events += verdict.events
        self.size += verdict.size
        return verdict.reply

    def _judge(self, wire: bytes, encoding: str) -> _Verdict:
        body = self._codec.unpack(wire, encoding, _LARGEST_BODY)
        events = self._codec.count(body).events
        reply = self._codec.success(body, events, time.time())
        headers = reply.headers | {b"content-length": b"%d" % len(reply.body)}
        head = b"".join(b"%b: %b\r\n" % header for header in headers.items())
        whole = b"HTTP/1.1 %d OK\r\n%b\r\n%b" % (reply.status, head, reply.body)
        return _Verdict(events, len(body), whole)


class Connection(asyncio.Protocol):
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._parser = HttpRequestParser(self)
        self._parts: list[bytes] = []
        self._encoding = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_header(self, name: bytes, value: bytes) -> None:
        if name.lower() == b"content-encoding":
            self._encoding = value.decode()

    def on_body(self, part: bytes) -> None:
        self._parts.append(part)

    def on_message_complete(self) -> None:
        self._transport.write(self._backend.take(b"".join(self._parts), self._encoding))
        self._parts.clear()
        self._encoding = ""
