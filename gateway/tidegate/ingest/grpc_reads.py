"""Bounds what gRPC holds of messages that are still arriving.

The library says nothing of a message until it has all of it. Flow control keeps a call
that is not being read to `WINDOW_BYTES`, so what can be bounded is the reading.
"""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import takewhile
from math import inf
from typing import Final

from msgspec import Struct

from tidegate.ingest import heap
from tidegate.ingest.budget import Hold
from tidegate.ingest.intake import LARGE_BYTES, Intake
from tidegate.ingest.turns import Turns
from tidegate.reasons import Reason
from tidegate.settings.schema import Ingest

WINDOW_BYTES: Final = 256 << 10
_MOST_AT_ONCE: Final = 8
# A read that may be large has the worker to itself this long, so a slow one holds up nobody.
_ALONE_SECONDS: Final = 1.0
# A call that has not had its turn by then is refused, while its sender can still retry.
_QUEUE_SECONDS: Final = 3.0
_GUARD_SECONDS: Final = 0.02
_WARY_SECONDS: Final = 1.0
# While wary, a slow read keeps others from beginning for this long.
_FRESH_SECONDS: Final = 0.1
_TRIM_SECONDS: Final = 1.0
_TENANTS: Final = 10_000
# By its first byte. As protobuf, these would be a wire type and a field that OTLP does not have.
_ENCODINGS: Final = {b"\x1f": "gzip", b"\x78": "deflate"}

_Receive = Callable[[], Awaitable[object]]


def server_options(limits: Ingest) -> tuple[tuple[str, int], ...]:
    return (
        # The probe would widen every stream's window to megabytes. One that is read gets 1 MiB.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", WINDOW_BYTES),
        # The library would inflate every message that is read at once, outside the budget.
        ("grpc.per_message_decompression", 0),
        # It takes several round trips, where a head takes none.
        ("grpc.server_handshake_timeout_ms", max(limits.header_timeout_ms, 10_000)),
        ("grpc.max_connection_idle_ms", limits.idle_timeout_ms),
        ("grpc.max_allowed_incoming_connections", limits.max_connections),
    )


class _Gate:
    """A semaphore whose bound may change."""

    __slots__ = ("at_once", "inside", "waiting")

    def __init__(self, at_once: int) -> None:
        self.at_once = at_once
        self.inside = 0
        self.waiting: dict[asyncio.Future[None], None] = {}

    @property
    def is_open(self) -> bool:
        return self.inside < self.at_once

    async def enter(self) -> None:
        if self.is_open:
            self.inside += 1
            return
        called = asyncio.get_running_loop().create_future()
        self.waiting[called] = None
        try:
            await called
        except asyncio.CancelledError:
            self.waiting.pop(called, None)
            if not called.cancelled():
                self.leave()
            raise

    def leave(self) -> None:
        self.inside -= 1
        while self.waiting and self.is_open:
            del self.waiting[called := next(iter(self.waiting))]
            if not called.cancelled():
                self.inside += 1
                called.set_result(None)


class _Sender(_Gate):
    """Small messages earn an organization more reads at once. A large one takes it back to one."""

    __slots__ = ("is_light", "last_size")

    def __init__(self) -> None:
        super().__init__(1)
        self.last_size, self.is_light = 0, False

    def finish(self, size: int) -> None:
        self.last_size, self.is_light = size, 0 < size <= LARGE_BYTES
        self.at_once = min(self.at_once + 1, _MOST_AT_ONCE) if self.is_light else 1
        self.leave()


class _Read(Struct, eq=False):
    sender: _Sender
    hold: Hold
    # Gives the library's finished read, or None if the guard gave up on it.
    ended: "asyncio.Future[asyncio.Future[object] | None]"
    since: float
    is_fresh: bool
    is_late: bool = False
    # The least memory in use outside the budget, since the read was first seen to be slow.
    floor: float = inf


class Reads:
    """A sender of small messages may turn to large ones at any call.

    The library's threads receive while the loop stands still, as it does for 0.1 s to copy a
    message of 50 MiB. The guard cannot act then, so only a few reads may be fresh: begun, and
    neither finished nor seen to be slow.
    """

    def __init__(self, intake: Intake, seconds: float) -> None:
        self._intake = intake
        self._budget = intake.budget
        self._seconds = seconds
        self._loop = asyncio.get_running_loop()
        self._senders: dict[str, _Sender] = {}
        # Oldest first.
        self._reading: dict[_Read, None] = {}
        self._alone = Turns(1)
        self._fresh = _Gate(_MOST_AT_ONCE)
        # A message, or a growth of the worker, beyond this leaves room for one fresh read only.
        self._alarming = max(self._budget.size // 16, LARGE_BYTES)
        self._wary_until = 0.0
        self._guarding = False
        self._trimming: asyncio.TimerHandle | None = None

    async def read(self, tenant: str, hold: Hold, receive: _Receive) -> object:
        """The message, decompressed. Raises `Reject`, and whatever `receive` does."""
        hold.resize(WINDOW_BYTES)
        sender = self._senders.get(tenant) or self._add(tenant)
        if sender.is_light and sender.is_open and self._fresh.is_open:
            sender.inside += 1
            self._fresh.inside += 1
            read = self._begin(sender, hold, receive, is_fresh=True)
        else:
            try:
                async with asyncio.timeout(_QUEUE_SECONDS) as timeout:
                    read = await self._begin_in_turn(tenant, sender, hold, receive, timeout)
            except TimeoutError:
                raise hold.refusal(0) from None
        if (receiving := await read.ended) is None:
            self._trim_soon()
            if not read.is_late:
                raise hold.refusal(0)
            raise Reason.TOO_SLOW.reject(f"The message did not arrive within {self._seconds:g} s.")
        if isinstance(message := receiving.result(), bytes):
            hold.resize(len(message))
            if encoding := _ENCODINGS.get(message[:1]):
                return await self._intake.inflate(tenant, message, encoding, hold)
        return message

    async def _begin_in_turn(
        self, tenant: str, sender: _Sender, hold: Hold, receive: _Receive, timeout: asyncio.Timeout
    ) -> _Read:
        await sender.enter()
        read = None
        try:
            if sender.is_light:
                await self._fresh.enter()
                # One of its other messages may have turned out large meanwhile.
                if sender.is_light:
                    return (read := self._begin(sender, hold, receive, is_fresh=True))
                self._fresh.leave()
            async with self._alone.take(tenant):
                hold.check(sender.last_size)
                read = self._begin(sender, hold, receive, is_fresh=False)
                if not timeout.expired():
                    timeout.reschedule(None)
                await asyncio.wait([read.ended], timeout=_ALONE_SECONDS)
                return read
        finally:
            if read is None:
                sender.leave()

    def _add(self, tenant: str) -> _Sender:
        if len(self._senders) >= _TENANTS:
            self._senders = {name: s for name, s in self._senders.items() if s.inside}
        sender = self._senders[tenant] = _Sender()
        return sender

    def _begin(self, sender: _Sender, hold: Hold, receive: _Receive, *, is_fresh: bool) -> _Read:
        read = _Read(sender, hold, self._loop.create_future(), self._loop.time(), is_fresh)
        self._reading[read] = None
        if not self._guarding:
            self._guarding = True
            self._loop.call_later(_GUARD_SECONDS, self._guard)
        # The library never frees a message whose read was cancelled. Ending the call ends the read.
        asyncio.ensure_future(receive()).add_done_callback(partial(self._finish, read))
        return read

    def _finish(self, read: _Read, receiving: asyncio.Future[object]) -> None:
        message = None if receiving.cancelled() or receiving.exception() else receiving.result()
        if (size := len(message) if isinstance(message, bytes) else 0) > LARGE_BYTES:
            self._trim_soon()
            if size > self._alarming:
                self._beware()
                self._loop.run_in_executor(None, heap.trim)
        self._end(read, receiving)
        read.sender.finish(size)
        self._make_room(read)

    def _end(self, read: _Read, receiving: asyncio.Future[object] | None) -> None:
        self._reading.pop(read, None)
        if not read.ended.done():
            read.ended.set_result(receiving)

    def _beware(self) -> None:
        self._fresh.at_once, self._wary_until = 1, self._loop.time() + _WARY_SECONDS

    def _make_room(self, read: _Read) -> None:
        if read.is_fresh:
            read.is_fresh = False
            if self._fresh.at_once == 1 and self._loop.time() > self._wary_until:
                self._fresh.at_once = _MOST_AT_ONCE
            self._fresh.leave()

    def _guard(self) -> None:
        now = self._loop.time()
        if slow := list(takewhile(lambda read: now - read.since > _GUARD_SECONDS, self._reading)):
            self._weigh(slow, now)
            for read in takewhile(lambda read: now - read.since > self._seconds, slow):
                read.is_late = True
                self._end(read, None)
        self._guarding = bool(self._reading)
        if self._guarding:
            self._loop.call_later(_GUARD_SECONDS, self._guard)

    def _weigh(self, slow: list[_Read], now: float) -> None:
        """Once slow reads have taken a quarter of a budget, only the oldest goes on.

        Nor does that, if the budget has no room for what it has taken.
        """
        outside = heap.used_bytes() - self._budget.held
        # One that is seen for the first time may only have waited for the loop.
        seen = [read for read in slow if read.floor < inf]
        for read in slow:
            read.floor = min(read.floor, outside)
        if (growth := int(outside - slow[0].floor)) > self._alarming:
            self._beware()
            for read in seen:
                read.sender.is_light = False
            if not seen[0].hold.fits(growth):
                for read in seen[1:] or seen:
                    self._end(read, None)
            elif growth > self._budget.size // 4:
                for read in seen[1:]:
                    self._end(read, None)
        for read in seen:
            if now > self._wary_until or now - read.since > _FRESH_SECONDS:
                self._make_room(read)

    def _trim_soon(self) -> None:
        """glibc keeps the library's freed buffers: 400 MB after ten bursts of large messages."""
        if self._trimming is None:
            self._trimming = self._loop.call_later(_TRIM_SECONDS, self._trim)

    def _trim(self) -> None:
        self._trimming = None
        self._loop.run_in_executor(None, heap.trim)
