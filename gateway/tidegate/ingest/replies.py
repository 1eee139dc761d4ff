"""Writes the ingest port's replies."""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from typing import Final

from aiohttp import HttpVersion11, StreamReader

from tidegate.ingest.connections import Request
from tidegate.protocols.codec import Codec, Reply

_PHRASES: Final = {status.value: status.phrase for status in HTTPStatus}
_STATUS_LINES: Final = {
    status: f"HTTP/1.1 {status} {_PHRASES.get(status, 'Unknown')}\r\n".encode()
    for status in range(1000)
}
# The backend's other headers describe the backend, and are none of the sender's business.
_RELAYED: Final = (b"content-type", b"content-encoding", b"retry-after", b"allow")
# After these the body is unread and may never come, or may be endless.
_ABANDONED: Final = frozenset({400, 408, 413})
# To keep its connection, a refused body is read to its end only if it is no larger.
_WORTH_READING: Final = 64 << 10


class Replies:
    """Sends the replies of one turn of the loop together, after one write to the journal.

    Python code runs much slower after a system call, or after other code, than when it has just
    run. Doing each step for all replies in turn saves about a sixth of the CPU under load.
    """

    def __init__(self, commit_journal: Callable[[], None]) -> None:
        # Whether each connection is closed after its next reply.
        self.closing = False
        self._commit_journal = commit_journal
        self._loop = asyncio.get_running_loop()
        self._queued: list[tuple[asyncio.Transport | None, str, Codec, Reply, bytes]] = []

    def send(self, request: Request, codec: Codec, reply: Reply, extra: bytes = b"") -> bool:
        """`extra` is whole header lines. Says whether the connection is kept."""
        connection, head, content = request.connection, request.head, request.body
        keep_alive = not (head.should_close or self.closing)
        if unread := not (content.at_eof() or _skip(content)):
            keep_alive &= (
                reply.status not in _ABANDONED
                and "Expect" not in head.headers
                and 0 < request.declared_size <= _WORTH_READING
                and content.exception() is None
                and not connection.ended
            )
        if connection.is_spent:
            keep_alive = False
        if not keep_alive:
            extra += b"Connection: close\r\n"
        elif head.version < HttpVersion11:
            extra += b"Connection: keep-alive\r\n"
        self._queued.append((connection.transport, head.method, codec, reply, extra))
        if keep_alive:
            if len(self._queued) == 1:
                self._loop.call_soon(self.flush)
            return True
        # The connection is closed as soon as the handler returns.
        self.flush()
        if unread:
            connection.discard_rest()
        return False

    def flush(self) -> None:
        queued, self._queued = self._queued, []
        self._commit_journal()
        messages = [
            (transport, _message(method, codec, reply, extra))
            for transport, method, codec, reply, extra in queued
        ]
        for transport, message in messages:
            if transport is not None and not transport.is_closing():
                transport.write(message)


def _skip(content: StreamReader) -> bool:
    """Drops what has come of a body, which an idle connection would keep. True if that was all."""
    if content.exception() is None:
        content.read_nowait()
    return content.is_eof()


def _message(method: str, codec: Codec, reply: Reply, extra: bytes) -> bytes:
    head, body, headers = _STATUS_LINES[reply.status], reply.body, reply.headers
    for name in _RELAYED + codec.reply_headers:
        if name in headers:
            head += b"%b: %b\r\n" % (name, headers[name])
    if reply.status < 300:
        head += codec.success_headers
    if reply.status in (204, 304):
        return b"%b%b\r\n" % (head, extra)
    sent = b"" if method == "HEAD" else body
    return b"%b%bContent-Length: %d\r\n\r\n%b" % (head, extra, len(body), sent)
