"""The HTTP ingest port: matches a request to an endpoint and a key, and drains on the way out."""

import asyncio
import socket
import ssl
import time
from collections.abc import Awaitable
from functools import lru_cache
from typing import Final

from aiohttp import hdrs

from tidegate.hooks.gateway import Services
from tidegate.ingest import own_quota
from tidegate.ingest.arrival import HttpArrival
from tidegate.ingest.connections import Port, Request
from tidegate.ingest.credentials import identify, refuse
from tidegate.ingest.outcomes import refusal
from tidegate.ingest.pipeline import HANDSHAKE_BYTES, Pipeline
from tidegate.ingest.replies import Replies
from tidegate.protocols.codec import Codec, Handshake, Reply
from tidegate.protocols.endpoints import FALLBACK, Match, resolve, split
from tidegate.reasons import Reason, Reject
from tidegate.settings.schema import Ingest
from tidegate.stats import Series, Stats

_JSON: Final = {b"content-type": b"application/json"}
_OK: Final = Reply(200, b'{"status":"ok"}', _JSON)
_DRAINING: Final = Reply(503, b'{"status":"draining"}', _JSON)
_STATUS_LABELS: Final = {status: (str(status),) for status in range(1000)}
# Some HTTP clients send their password only when asked for it.
_CHALLENGE: Final = b'WWW-Authenticate: Basic realm="tidegate"\r\n'
_LONGEST_CACHED: Final = 512
_resolve: Final = lru_cache(16_384)(resolve)


class Listener:
    def __init__(
        self, pipeline: Pipeline, services: Services, limits: Ingest, stats: Stats
    ) -> None:
        self._pipeline = pipeline
        self._services = services
        self._limit = limits.max_body_size.bytes
        self._replies = Replies(services.recorder.commit)
        self._in_flight = 0
        self._requests = stats.counter(Series.REQUESTS)
        stats.watch(Series.IN_FLIGHT, lambda: {(): self._in_flight})
        self._server = Port(self._begin, self._replies.flush, limits, stats)
        self._accepting: asyncio.Server | None = None

    async def start(self, listening: socket.socket, tls: ssl.SSLContext | None = None) -> None:
        self._server.prepare(listening)
        self._accepting = await asyncio.get_running_loop().create_server(
            self._server,
            sock=listening,
            backlog=socket.SOMAXCONN,
            ssl=tls,
            ssl_handshake_timeout=self._server.head_seconds if tls else None,
        )

    def leave(self) -> None:
        """Goes on serving, but fails /readyz and closes each connection after its next reply."""
        self._replies.closing = True

    async def drain(self, seconds: float) -> None:
        """Stops accepting, finishes the requests under way, and closes every connection."""
        self._replies.closing = True
        if self._accepting is not None:
            self._accepting.close()
        deadline = time.monotonic() + seconds
        # The first pause lets requests that are in the socket buffers already reach a handler.
        await asyncio.sleep(0.05)
        while self._in_flight and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        self._server.pre_shutdown()
        await self._server.shutdown(0.1)
        await asyncio.sleep(0)

    def _begin(self, request: Request) -> Awaitable[bool]:
        """What a plugin does to its task or context must not reach the connection's next request.

        Behind a load balancer, that one may be another tenant's.
        """
        work = self._handle(request)
        return asyncio.create_task(work) if self._pipeline.hooks.has_foreign_policy else work

    async def _handle(self, request: Request) -> bool:
        head = request.head
        method, target = head.method, head.path
        match = (_resolve if len(target) <= _LONGEST_CACHED else resolve)(method, target)
        if match is None or method not in match.served.methods:
            if method in ("GET", "HEAD") and split(target)[0] == own_quota.PATH:
                return self._tell_quota(request)
            return self._replies.send(request, FALLBACK, self._answer_other(request, match))
        served, headers, refused = match.served, head.headers, None
        if isinstance(served, Handshake):
            return await self._shake(request, match, served)

        try:
            codec = served.select(headers.get(hdrs.CONTENT_TYPE, ""))
        except Reject as reject:
            codec, refused = served.default, reject
        if (key := identify(self._services, headers, match)) is None:
            return self._turn_away(request, match, codec)
        arrival = HttpArrival(request, key, codec, match, self._limit)
        arrival.refused = refused
        self._in_flight += 1
        try:
            reply, extra = await self._pipeline.ingest(arrival, commit=False)
        finally:
            self._in_flight -= 1
        self._requests[_STATUS_LABELS[reply.status]] += 1
        return self._replies.send(request, codec, reply, extra)

    async def _shake(self, request: Request, match: Match, handshake: Handshake) -> bool:
        codec = handshake.codec
        if (key := identify(self._services, request.head.headers, match)) is not None:
            arrival = HttpArrival(request, key, codec, match, HANDSHAKE_BYTES)
            try:
                reply = await self._pipeline.handshake(arrival, handshake)
            except Reject as reject:
                reply = refusal(codec, reject)
        elif handshake.anonymous:
            reply = handshake.answer(request.head.method, match.path, b"")
        else:
            return self._turn_away(request, match, codec)
        return self._replies.send(request, codec, reply)

    def _tell_quota(self, request: Request) -> bool:
        if (key := identify(self._services, request.head.headers, None)) is None:
            return self._turn_away(request, None, FALLBACK)
        reply = own_quota.answer(self._services.admission, key, time.time())
        return self._replies.send(request, FALLBACK, reply, b"Cache-Control: no-store\r\n")

    def _turn_away(self, request: Request, match: Match | None, codec: Codec) -> bool:
        reject = refuse(self._services, request.head.headers, match, request.connection.client_ip)
        reply = refusal(codec, reject)
        self._requests[_STATUS_LABELS[reply.status]] += 1
        return self._replies.send(request, codec, reply, _CHALLENGE if reply.status == 401 else b"")

    def _answer_other(self, request: Request, match: Match | None) -> Reply:
        if match is not None:
            served, allowed = match.served, ", ".join(sorted(match.served.methods))
            codec = served.codec if isinstance(served, Handshake) else served.default
            reply = refusal(codec, Reason.METHOD_NOT_ALLOWED.reject(f"Use {allowed}."))
            return Reply(reply.status, reply.body, reply.headers | {b"allow": allowed.encode()})
        path, _ = split(request.head.path)
        if request.head.method in ("GET", "HEAD") and path in ("/healthz", "/readyz"):
            return _DRAINING if self._replies.closing and path == "/readyz" else _OK
        return refusal(FALLBACK, Reason.NOT_FOUND.reject("Nothing is ingested at this path."))
