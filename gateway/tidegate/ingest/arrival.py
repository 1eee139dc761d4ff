"""An HTTP ingest request, as the pipeline reads it."""

from collections.abc import Awaitable, Mapping
from io import BytesIO
from typing import Final

from aiohttp import HttpVersion11, hdrs

from tidegate.ingest.budget import Hold
from tidegate.ingest.connections import Request
from tidegate.ingest.request_loop import BODY_FAULTS
from tidegate.protocols.codec import Codec
from tidegate.protocols.endpoints import Match
from tidegate.quantities import format_limit
from tidegate.reasons import Reason, Reject
from tidegate_storage.rows import KeyState

_CONTINUE: Final = b"HTTP/1.1 100 Continue\r\n\r\n"


class HttpArrival:
    __slots__ = (
        "_limit",
        "_request",
        "client_ip",
        "codec",
        "encoding",
        "headers",
        "key",
        "method",
        "path",
        "query",
        "refused",
    )

    def __init__(
        self, request: Request, key: KeyState, codec: Codec, match: Match, limit: int
    ) -> None:
        head = request.head
        self._request = request
        self._limit = limit
        self.key = key
        self.codec = codec
        self.client_ip = request.connection.client_ip
        self.headers: Mapping[str, str] = head.headers
        self.method = head.method
        self.path, self.query = match.path, match.query
        self.encoding = ""
        if hdrs.CONTENT_ENCODING in self.headers:
            self.encoding = ", ".join(head.headers.getall(hdrs.CONTENT_ENCODING))
        # Set when the head alone shows that the batch cannot be taken.
        self.refused: Reject | None = None

    def body(self, hold: Hold) -> bytes | Awaitable[bytes]:
        if self.refused is not None:
            raise self.refused
        content = self._request.body
        limit = self._limit
        if content.exception() is not None:
            raise _cut_short()
        if content.is_eof() and content.total_bytes <= limit:
            return content.read_nowait()
        declared = self._request.declared_size
        if declared > limit:
            raise _too_large(limit)
        hold.check(declared)
        hold.resize(0)
        return self._read(hold, declared)

    async def _read(self, hold: Hold, declared: int) -> bytes:
        """Only bytes that have come are charged, so that declaring a length hoards nothing.

        A body gives way as soon as all of it no longer fits. Of several that do not fit together,
        the one furthest ahead is thus the last to go.
        """
        request = self._request
        connection, content = request.connection, request.body
        if (
            "Expect" in self.headers
            and request.head.version >= HttpVersion11
            and connection.transport
        ):
            connection.transport.write(_CONTINUE)
        connection.watch_body(content)
        try:
            # Joining chunks would hold the body twice. This hands over its own buffer.
            with BytesIO() as body:
                while not content.at_eof():
                    body.write(await content.readany())
                    if (size := body.tell()) > self._limit:
                        raise _too_large(self._limit)
                    hold.check(declared)
                    hold.resize(size)
                return body.getvalue()
        except BODY_FAULTS:
            raise _cut_short() from None
        finally:
            connection.watch_body(None)


def _cut_short() -> Reject:
    return Reason.INCOMPLETE.reject("The connection was lost before the body was read.")


def _too_large(limit: int) -> Reject:
    return Reason.TOO_LARGE.reject(f"The body is over the limit of {format_limit(limit)}.")
