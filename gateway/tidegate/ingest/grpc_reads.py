"""Bounds what gRPC holds of messages that are still arriving.

The library says nothing of a message until it has all of it. Flow control keeps a call
that is not being read to `WINDOW_BYTES`, so what can be bounded is the reading.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from functools import partial
from math import inf
from typing import Final

from msgspec import Struct

from tidegate.ingest import heap
from tidegate.ingest.budget import Hold
from tidegate.ingest.intake import Intake
from tidegate.reasons import Reason
from tidegate.settings.schema import Ingest

WINDOW_BYTES: Final = 256 << 10
# Messages up to this size may be read several at once.
_LIGHT_BYTES: Final = 2 << 20
_MOST_AT_ONCE: Final = 8
# A read that may be large has the worker to itself this long, so a slow one holds up nobody.
_ALONE_SECONDS: Final = 1.0
# A call that has not had its turn by then is refused, while its sender can still retry.
_QUEUE_SECONDS: Final = 3.0
_SLOW_SECONDS: Final = 0.02
# Over loopback, the library receives 5 MB in this time.
_WARY_TICK: Final = 0.005
_WARY_SECONDS: Final = 1.0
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

    __slots__ = ("aside", "is_light", "last_size")

    def __init__(self) -> None:
        super().__init__(1)
        self.last_size, self.is_light = 0, False
        # Reads that stalled, and gave up their places.
        self.aside = 0

    def step_aside(self) -> bool:
        if self.aside == _MOST_AT_ONCE:
            return False
        self.aside += 1
        self.leave()
        return True

    def finish(self, size: int, is_aside: bool) -> None:
        if is_aside:
            self.aside -= 1
            self.inside += 1
        self.last_size, self.is_light = size, 0 < size <= _LIGHT_BYTES
        self.at_once = min(self.at_once + 1, _MOST_AT_ONCE) if self.is_light else 1
        self.leave()


class _Read(Struct, eq=False):
    sender: _Sender
    hold: Hold
    # Gives the library's finished read, or None if the guard gave up on it.
    ended: "asyncio.Future[asyncio.Future[object] | None]"
    since: float
    # The places that it holds, until it has finished or has been slow for a while.
    is_alone: bool
    is_fresh: bool = True
    is_late: bool = False
    is_aside: bool = False
    # When it was last seen to have stalled.
    stalled_at: float = -inf
    # When the guard first saw it, and the least memory in use outside the budget since.
    seen_at: float = inf
    floor: float = inf
    # What it had taken, if it was stopped for want of room.
    taken: int = 0

    def see(self, now: float, outside: int) -> None:
        self.seen_at, self.floor = min(self.seen_at, now), min(self.floor, outside)
        if now - self.seen_at > _ALONE_SECONDS and outside - self.floor < _LIGHT_BYTES:
            self.stalled_at = now
            self.is_aside = self.is_aside or self.sender.step_aside()

    def seniority(self) -> float:
        """One that has stalled is younger than those that begin soon after."""
        return max(self.since, self.stalled_at + _ALONE_SECONDS)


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
        self._alone = _Gate(1)
        self._fresh = _Gate(_MOST_AT_ONCE)
        # A message, or a growth of the worker, beyond this leaves room for one fresh read only.
        self._alarming = max(self._budget.size // 16, _LIGHT_BYTES)
        # Until then, any read may be as large as `_feared`.
        self._wary_until, self._feared = 0.0, 0
        self._guarding = False
        self._trimming: asyncio.TimerHandle | None = None

    async def read(self, tenant: str, hold: Hold, receive: _Receive) -> object:
        """The message, decompressed. Raises `Reject`, and whatever `receive` does."""
        hold.resize(WINDOW_BYTES)
        sender = self._senders.get(tenant) or self._add(tenant)
        if sender.is_light and sender.is_open and self._fresh.is_open:
            sender.inside += 1
            self._fresh.inside += 1
            alone = False
        else:
            try:
                async with asyncio.timeout(_QUEUE_SECONDS):
                    alone = await self._turn(sender, hold)
            except TimeoutError:
                raise hold.refusal(0) from None
        read = _Read(sender, hold, self._loop.create_future(), self._loop.time(), alone)
        self._begin(read, receive)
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

    async def _turn(self, sender: _Sender, hold: Hold) -> bool:
        """Takes every place that the read needs, or none. Says whether it is to be read alone."""
        with ExitStack() as undo:
            await sender.enter()
            undo.callback(sender.leave)
            if sender.is_light:
                await self._fresh.enter()
                # One of its other messages may have turned out large meanwhile.
                if sender.is_light:
                    undo.pop_all()
                    return False
                self._fresh.leave()
            for gate in (self._alone, self._fresh):
                await gate.enter()
                undo.callback(gate.leave)
                hold.check(sender.last_size)
            undo.pop_all()
            return True

    def _add(self, tenant: str) -> _Sender:
        if len(self._senders) >= _TENANTS:
            self._senders = {name: s for name, s in self._senders.items() if s.inside}
        sender = self._senders[tenant] = _Sender()
        return sender

    def _begin(self, read: _Read, receive: _Receive) -> None:
        self._reading[read] = None
        if not self._guarding:
            self._guard_later(read.since)
        # The library never frees a message whose read was cancelled. Ending the call ends the read.
        asyncio.ensure_future(receive()).add_done_callback(partial(self._finish, read))

    def _finish(self, read: _Read, receiving: asyncio.Future[object]) -> None:
        message = None if receiving.cancelled() or receiving.exception() else receiving.result()
        if (size := len(message) if isinstance(message, bytes) else 0) > _LIGHT_BYTES:
            self._trim_soon()
            if size > self._alarming:
                self._beware(size)
                self._loop.run_in_executor(None, heap.trim)
        self._end(read, receiving)
        read.sender.finish(size or read.taken, read.is_aside)
        self._make_room(read)

    def _end(self, read: _Read, receiving: asyncio.Future[object] | None) -> None:
        self._reading.pop(read, None)
        if not read.ended.done():
            read.ended.set_result(receiving)

    def _beware(self, size: int) -> None:
        now = self._loop.time()
        self._feared = max(size, self._feared if now < self._wary_until else 0)
        self._fresh.at_once, self._wary_until = 1, now + _WARY_SECONDS

    def _make_room(self, read: _Read, *, alone_too: bool = True) -> None:
        if read.is_fresh:
            read.is_fresh = False
            if self._fresh.at_once == 1 and self._loop.time() > self._wary_until:
                self._fresh.at_once = _MOST_AT_ONCE
            self._fresh.leave()
        if read.is_alone and alone_too:
            read.is_alone = False
            self._alone.leave()

    def _guard_later(self, now: float) -> None:
        self._guarding = True
        self._loop.call_later(_WARY_TICK if now < self._wary_until else _SLOW_SECONDS, self._guard)

    def _guard(self) -> None:
        """Runs while any read is under way."""
        now, self._guarding = self._loop.time(), False
        if not self._reading:
            return
        self._guard_later(now)
        wary = now < self._wary_until
        if not wary and now - next(iter(self._reading)).since < _SLOW_SECONDS:
            return
        outside = heap.used_bytes() - self._budget.held
        for read in self._reading:
            read.see(now, outside)
        # Time before a read was seen does not count: it may only have waited for the loop.
        if slow := [read for read in self._reading if now - read.seen_at > _SLOW_SECONDS]:
            growth = int(outside - slow[0].floor)
            slow.sort(key=_Read.seniority)
            self._weigh(slow, growth)
        if now < self._wary_until:
            # However slow they are now, they may all arrive while the loop next stands still.
            for read in slow[max(1, self._budget.size // 2 // self._feared) :]:
                self._stop(read)
        for read in slow:
            if (age := now - read.since) > self._seconds:
                read.is_late = True
                self._stop(read)
            elif read in self._reading:
                self._make_room(read, alone_too=age > _ALONE_SECONDS)

    def _weigh(self, slow: list[_Read], growth: int) -> None:
        """Once slow reads have taken a quarter of a budget, only the oldest goes on.

        Nor does that, if the budget has no room for what it has taken.
        """
        if growth <= self._alarming:
            return
        self._beware(growth)
        for read in slow:
            read.sender.is_light = False
        oldest, *others = slow
        fits = oldest.hold.fits(growth)
        if not fits or growth > self._budget.size // 4:
            for read in others:
                self._stop(read)
        if not (fits or others):
            oldest.taken = growth
            self._stop(oldest)

    def _stop(self, read: _Read) -> None:
        """It keeps its place until the library lets go, as all of the message may be there."""
        self._end(read, None)
        if read.is_fresh or read.is_alone:
            self._loop.call_later(_ALONE_SECONDS, self._make_room, read)

    def _trim_soon(self) -> None:
        """glibc keeps the library's freed buffers: 400 MB after ten bursts of large messages."""
        if self._trimming is None:
            self._trimming = self._loop.call_later(_TRIM_SECONDS, self._trim)

    def _trim(self) -> None:
        self._trimming = None
        self._loop.run_in_executor(None, heap.trim)
