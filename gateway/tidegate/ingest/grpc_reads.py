"""Bounds what gRPC holds of messages that are still arriving.

The library says nothing of a message until it has all of it. Flow control keeps a call
that is not being read to `WINDOW_BYTES`, so what can be bounded is the reading.
"""

import asyncio
import ctypes
import os
from collections.abc import Awaitable, Callable
from typing import Final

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
_TRIM_SECONDS: Final = 1.0
_TENANTS: Final = 10_000
# By its first byte. As protobuf, these would be a wire type and a field that OTLP does not have.
_ENCODINGS: Final = {b"\x1f": "gzip", b"\x78": "deflate"}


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


class _Sender:
    """Small messages earn an organization more reads at once. A large one takes it back to one."""

    __slots__ = ("at_once", "last_size", "reading", "waiting")

    def __init__(self) -> None:
        self.at_once = 1
        self.last_size = self.reading = 0
        self.waiting: dict[asyncio.Future[None], None] = {}

    @property
    def is_light(self) -> bool:
        return 0 < self.last_size <= LARGE_BYTES

    async def wait(self) -> None:
        called = asyncio.get_running_loop().create_future()
        self.waiting[called] = None
        try:
            await called
        except asyncio.CancelledError:
            self.waiting.pop(called, None)
            if not called.cancelled():
                self.leave()
            raise

    def finish(self, read: asyncio.Future[object]) -> None:
        message = None if read.cancelled() or read.exception() else read.result()
        self.last_size = len(message) if isinstance(message, bytes) else 0
        self.at_once = min(self.at_once + 1, _MOST_AT_ONCE) if self.is_light else 1
        self.leave()

    def leave(self) -> None:
        self.reading -= 1
        while self.waiting and self.reading < self.at_once:
            del self.waiting[called := next(iter(self.waiting))]
            if not called.cancelled():
                self.reading += 1
                called.set_result(None)


class Reads:
    def __init__(self, intake: Intake, seconds: float) -> None:
        self._intake = intake
        self._budget = intake.budget
        self._seconds = seconds
        self._loop = asyncio.get_running_loop()
        self._senders: dict[str, _Sender] = {}
        # The reads under way by their time-outs, oldest first, and when each began.
        self._reading: dict[asyncio.Timeout, float] = {}
        self._alone = Turns(1)
        self._guarding = False
        self._floor: int | None = None
        self._trimming: asyncio.TimerHandle | None = None

    async def read(self, tenant: str, hold: Hold, read: Callable[[], Awaitable[object]]) -> object:
        """The message, decompressed. Raises `Reject`, and whatever `read` does."""
        hold.resize(WINDOW_BYTES)
        timeout = asyncio.timeout(_QUEUE_SECONDS)
        try:
            async with timeout:
                message = await self._read_in_turn(tenant, hold, read, timeout)
        except TimeoutError:
            self._trim_soon()
            # Only a read that began and that the guard left alone has run out of its own time.
            if timeout not in self._reading:
                raise hold.refusal(0) from None
            late = f"The message did not arrive within {self._seconds:g} s."
            raise Reason.TOO_SLOW.reject(late) from None
        finally:
            self._reading.pop(timeout, None)
        if isinstance(message, bytes):
            if len(message) > LARGE_BYTES:
                self._trim_soon()
            hold.resize(len(message))
            if encoding := _ENCODINGS.get(message[:1]):
                return await self._intake.inflate(tenant, message, encoding, hold)
        return message

    async def _read_in_turn(
        self,
        tenant: str,
        hold: Hold,
        read: Callable[[], Awaitable[object]],
        timeout: asyncio.Timeout,
    ) -> object:
        sender = self._senders.get(tenant) or self._add(tenant)
        if sender.reading < sender.at_once:
            sender.reading += 1
        else:
            await sender.wait()
        reading = None
        try:
            if sender.is_light:
                reading = self._begin(sender, read, timeout)
            else:
                async with self._alone.take(tenant):
                    hold.check(sender.last_size)
                    reading = self._begin(sender, read, timeout)
                    await asyncio.wait([reading], timeout=_ALONE_SECONDS)
        finally:
            if reading is None:
                sender.leave()
        # The library never frees a message whose read was cancelled. Ending the call ends the read.
        return await asyncio.shield(reading)

    def _add(self, tenant: str) -> _Sender:
        if len(self._senders) >= _TENANTS:
            self._senders = {name: s for name, s in self._senders.items() if s.reading}
        sender = self._senders[tenant] = _Sender()
        return sender

    def _begin(
        self, sender: _Sender, read: Callable[[], Awaitable[object]], timeout: asyncio.Timeout
    ) -> asyncio.Future[object]:
        self._reading[timeout] = now = self._loop.time()
        if not timeout.expired():
            timeout.reschedule(now + self._seconds)
        if not self._guarding:
            self._guarding = True
            self._loop.call_later(_GUARD_SECONDS, self._guard)
        reading = asyncio.ensure_future(read())
        reading.add_done_callback(sender.finish)
        return reading

    def _guard(self) -> None:
        """Once slow reads have taken a quarter of a budget, only the oldest goes on."""
        now = self._loop.time()
        slow = [timeout for timeout, since in self._reading.items() if now - since > _GUARD_SECONDS]
        if len(self._reading) > 1:
            outside = _resident_bytes() - self._budget.held
            self._floor = outside if self._floor is None else min(self._floor, outside)
            if outside - self._floor > self._budget.size // 4:
                for timeout in slow[1:]:
                    if not timeout.expired():
                        timeout.reschedule(now)
                        del self._reading[timeout]
                if not slow:
                    self._floor = outside
        else:
            self._floor = None
        self._guarding = bool(self._reading)
        if self._guarding:
            self._loop.call_later(_GUARD_SECONDS, self._guard)

    def _trim_soon(self) -> None:
        """glibc keeps the library's freed buffers: 400 MB after ten bursts of large messages."""
        if self._trimming is None:
            self._trimming = self._loop.call_later(_TRIM_SECONDS, self._trim)

    def _trim(self) -> None:
        self._trimming = None
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            self._loop.run_in_executor(None, trim, 0)


def _resident_bytes() -> int:
    try:
        with open("/proc/self/statm", "rb") as pages:
            return int(pages.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0
