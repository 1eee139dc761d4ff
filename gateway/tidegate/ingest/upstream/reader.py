"""Turns a backend's bytes into replies, one for each request. No I/O."""

from typing import Final

import httptools

from tidegate.protocols.codec import Reply

# Also bounds interim replies, chunk extensions and trailers. nginx allows a backend 4 or 8 KiB.
MAX_HEAD_BYTES: Final = 64 * 1024
# A bulk reply has an item of some 200 bytes for each record.
MAX_BODY_BYTES: Final = 32 * 1024 * 1024
_REMEMBERED_BYTES: Final = 2048

_BODY_HEADERS: Final = frozenset(
    {b"content-encoding", b"content-length", b"content-type", b"transfer-encoding"}
)


class BadReply(Exception):
    """The reply cannot be read to its end. The text quotes none of it, so a tenant may see it."""


class ReplyReader:
    """Call `expect` for each request, then `feed` until it gives the reply.

    Once `reusable` is false after a reply, or `BadReply` was raised, the reader is spent.
    """

    __slots__ = (
        "_body",
        "_framing",
        "_head_only",
        "_headers",
        "_last",
        "_max_body",
        "_parser",
        "_reply",
        "_status",
        "reusable",
    )

    def __init__(self, max_body: int = MAX_BODY_BYTES) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._max_body = max_body
        self._body = bytearray()
        # The last reply that came in one piece and left the connection fit for another.
        self._last: tuple[bytes, Reply] | None = None
        self.expect()

    def expect(self, head_only: bool = False) -> None:
        """Starts on the next reply. `head_only` is for the reply to a HEAD request."""
        self._head_only = head_only
        self._headers: dict[bytes, bytes] = {}
        self._reply: Reply | None = None
        # Zero until the final reply's head is whole.
        self._status = 0
        # Bytes fed since the head ended or the body last grew.
        self._framing = 0
        self.reusable = False

    def feed(self, data: bytes) -> Reply | None:
        """The reply, once it is whole. Anything that follows it clears `reusable`."""
        first = not (self._framing or self._status or self._head_only)
        # Most backends answer every batch alike, but for a date that changes once a second.
        if first and (last := self._last) is not None and last[0] == data:
            reply = self._reply = last[1]
            self._status, self._headers, self.reusable = reply.status, reply.headers, True
            return reply
        self._framing += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.reusable = False
            if self._reply is None:
                if isinstance(error.__context__, BadReply):
                    raise error.__context__ from None
                raise BadReply("its reply is not valid HTTP/1.1") from error
        if self._reply is None and self._framing > MAX_HEAD_BYTES:
            raise BadReply("its reply's headers are too large")
        if first and self._reply is not None and self.reusable and len(data) <= _REMEMBERED_BYTES:
            self._last = data, self._reply
        return self._reply

    def finish(self) -> Reply | None:
        """The reply, if it is one that an orderly close ends (RFC 9112, section 6.3)."""
        coding = self._headers.get(b"transfer-encoding", b"").rpartition(b",")[2]
        chunked = coding.strip().lower() == b"chunked"
        if not self._status or chunked or b"content-length" in self._headers:
            return None
        return Reply(self._status, bytes(self._body), self._headers)

    def salvage(self) -> Reply | None:
        """What still holds of a reply whose body is cut short, damaged or too large.

        A refusal is a refusal whatever its body says, so it is given without one. The body of a
        2xx may have refused some of the records, so its status alone proves nothing.
        """
        if self._status < 300:
            return None
        headers = {name: text for name, text in self._headers.items() if name not in _BODY_HEADERS}
        return Reply(self._status, b"", headers)

    # The parser's callbacks. An exception stops it and comes out of `feed_data` as a context.

    def on_message_begin(self) -> None:
        if self._reply is not None:
            raise BadReply("it sent more than one reply")

    def on_header(self, name: bytes, value: bytes) -> None:
        # Trailers come this way too, and must not be merged in (RFC 9110, section 6.5.1).
        if not self._status:
            self._headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        status = self._parser.get_status_code()
        if not 200 <= status <= 599:
            if status == 101 or not 100 <= status <= 199:
                raise BadReply(f"its reply has the status {status}")
            self._headers = {}
            return
        if self._framing > MAX_HEAD_BYTES:
            size = sum(len(name) + len(value) for name, value in self._headers.items())
            if size > MAX_HEAD_BYTES:
                raise BadReply("its reply's headers are too large")
        self._status = status
        self._framing = 0
        if self._head_only:
            # httptools cannot be told to skip a body, so the parser is of no further use.
            self._reply = Reply(status, b"", self._headers)
            raise BadReply("a reply to HEAD has no body")

    def on_body(self, piece: bytes) -> None:
        if len(self._body) + len(piece) > self._max_body:
            raise BadReply("its reply is too large")
        self._body += piece
        self._framing = 0

    def on_message_complete(self) -> None:
        if self._status:
            self._reply = Reply(self._status, bytes(self._body), self._headers)
            self._body.clear()
            self.reusable = self._parser.should_keep_alive()
