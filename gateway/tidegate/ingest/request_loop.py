"""Hands the requests that aiohttp has parsed on one connection to a handler, in turn.

aiohttp's own loop gives each request a task, a request object, a writer and a response. The ingest
port needs none of them, and this loop takes its place.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Final

from aiohttp import StreamReader, web
from aiohttp.http import HttpProcessingError, RawRequestMessage

from tidegate.logs import Throttle
from tidegate.reasons import RETRY_AFTER_SECONDS, Reject

log = logging.getLogger(__name__)
_throttle: Final = Throttle()

# What reading a body raises when it will never be whole.
BODY_FAULTS: Final = (OSError, HttpProcessingError, web.RequestPayloadError)
RETRY_LINE: Final = b"\r\nRetry-After: %d" % RETRY_AFTER_SECONDS


def last_words(status: bytes, text: bytes = b"") -> bytes:
    """A reply in no protocol's shape. `status` may be followed by header lines."""
    head = b"HTTP/1.1 %b\r\nConnection: close\r\nContent-Type: text/plain; charset=utf-8" % status
    return b"%b\r\nContent-Length: %d\r\n\r\n%b" % (head, len(text), text)


UNAVAILABLE: Final = last_words(b"503 Service Unavailable" + RETRY_LINE)


class RequestLoop(web.RequestHandler, ABC):
    __slots__ = ("_has_paused",)

    @abstractmethod
    def serve(self, head: RawRequestMessage, body: StreamReader) -> Awaitable[bool]:
        """Replies to a request. Says whether the connection may carry another."""

    @abstractmethod
    def watch_body(self, body: StreamReader | None) -> None:
        """Fails the body if it is late or can no longer arrive. None ends the watch."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._has_paused = False
        super().connection_made(transport)

    def pause_reading(self) -> None:
        self._has_paused = True
        super().pause_reading()

    def resume_reading(self, resume_parser: bool = True) -> None:
        """aiohttp calls this twice for every body, and runs its parser again."""
        if self._has_paused:
            super().resume_reading(resume_parser)

    async def start(self) -> None:
        try:
            await self._serve_all()
        except ConnectionError:
            pass
        except Exception:
            if _throttle.allows():
                log.exception("Unexpected fault on the ingest port")
            self._say(UNAVAILABLE)
        finally:
            self.force_close()

    async def _serve_all(self) -> None:
        loop, messages = self._loop, self._messages
        while not (self._force_close or self._close):
            if messages:
                # A client that sends requests ahead must not keep the event loop to itself.
                await asyncio.sleep(0)
                if self._force_close:
                    return
            else:
                self._waiter = loop.create_future()
                try:
                    await self._waiter
                finally:
                    self._waiter = None
            head, body = messages.popleft()
            if self._parser is not None:
                self._parser.message_consumed()
            if self._buffer_paused and len(messages) <= self._msg_queue_resume_size:
                self._resume_reading_if_drained()

            if not isinstance(head, RawRequestMessage):
                # Not logged: it quotes the offending line, which may hold a key.
                self._say(last_words(b"400 Bad Request", head.message.encode(errors="replace")))
                return
            if not (await self.serve(head, body) and (body.is_eof() or await self._skip(body))):
                return
            # A client that sends without reading must not fill our memory with replies.
            if self._paused:
                await self._drain_helper()

            idle_until = self._next_keepalive_close_time = loop.time() + self._keepalive_timeout
            if self._keepalive_handle is None:
                self._keepalive_handle = loop.call_at(idle_until, self._process_keepalive)

    async def _skip(self, body: StreamReader) -> bool:
        """Reads a refused body to its end, where the next request begins."""
        self.watch_body(body)
        try:
            while await body.readany():
                pass
        except (Reject, *BODY_FAULTS):
            return False
        finally:
            self.watch_body(None)
        return True

    def _say(self, message: bytes) -> None:
        if self.transport is not None and not self.transport.is_closing():
            self.transport.write(message)
