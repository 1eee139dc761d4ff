"""Turns a body as it came into a counted batch: within the budget, and off the loop if large."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager
from typing import Final

from tidegate.batch import Batch
from tidegate.ingest.budget import Budget, Hold
from tidegate.ingest.counter import Counter
from tidegate.ingest.turns import Turns
from tidegate.logs import Throttle
from tidegate.protocols.codec import Census, Context
from tidegate.protocols.compression import decompress
from tidegate.reasons import Reason, Reject
from tidegate.settings.schema import Ingest
from tidegate.stats import Stats

log = logging.getLogger(__name__)

Unpack = Callable[[bytes, str, int], bytes]

# Up to here, decompressing and counting take a few milliseconds. The OpenTelemetry Collector's
# default batch of 8,192 records is usually under it.
LARGE_BYTES: Final = 4 << 20
# Decoded JSON records take about the body's size, and nearly four times that with attributes.
_DECODED_FACTOR: Final = 3
_COUNTER_IDLE_SECONDS: Final = 120.0


class Intake:
    def __init__(self, limits: Ingest, stats: Stats, *, aside: bool = True) -> None:
        """Without `aside`, there is no thread and no process: all is done on the loop."""
        self.budget = Budget(limits.max_in_flight_size.bytes, limits.tenant_share_percent, stats)
        self._limit = limits.max_body_size.bytes
        self._small = min(self._limit, LARGE_BYTES) if aside else self._limit
        self._turns = Turns(1)
        self._thread = ThreadPoolExecutor(1, "large-bodies")
        self._counter = Counter()
        self._idle: asyncio.TimerHandle | None = None
        self._throttle = Throttle()

    def load_small(self, batch: Batch, wire: bytes, encoding: str, hold: Hold) -> bool:
        """False if the body is for `load_large`. Raises `Reject`."""
        if (body := self._unpack_small(batch._codec.unpack, wire, encoding, hold)) is None:
            return False
        batch._load(body, time.time())
        return True

    async def load_large(
        self, batch: Batch, wire: bytes, encoding: str, hold: Hold, context: Context
    ) -> None:
        """One at a time, and organizations in turn. Raises `Reject`."""
        async with self._turn(batch.organization_id, wire, hold):
            body = await self._unpack_large(batch._codec.unpack, wire, encoding, hold)
            census = await self._count_aside(batch, context, body)
        batch._load(body, time.time(), census)

    async def inflate(self, tenant: str, wire: bytes, encoding: str, hold: Hold) -> bytes:
        """Undoes a transport's own compression, on the same terms. Raises `Reject`."""
        if (body := self._unpack_small(decompress, wire, encoding, hold)) is not None:
            return body
        async with self._turn(tenant, wire, hold):
            return await self._unpack_large(decompress, wire, encoding, hold)

    def _turn(self, tenant: str, wire: bytes, hold: Hold) -> AbstractAsyncContextManager[None]:
        # A small body that is known to inflate pays for its place in the queue.
        hold.resize(max(len(wire), 2 * self._small))
        return self._turns.take(tenant)

    def _unpack_small(self, unpack: Unpack, wire: bytes, encoding: str, hold: Hold) -> bytes | None:
        if len(wire) > self._small < self._limit:
            return None
        try:
            body = unpack(wire, encoding, self._small)
        except Reject as reject:
            if reject.code == Reason.TOO_LARGE.code and self._small < self._limit:
                return None
            raise
        hold.resize(len(wire) if body is wire else len(wire) + len(body))
        return body

    async def _unpack_large(self, unpack: Unpack, wire: bytes, encoding: str, hold: Hold) -> bytes:
        """The decompressors release the GIL. They stop at what the budget has room for."""
        room = max(hold.room(len(wire) + self._limit) - len(wire), len(wire))
        try:
            body = await asyncio.get_running_loop().run_in_executor(
                self._thread, unpack, wire, encoding, min(room, self._limit)
            )
        except Reject as reject:
            # Its traceback holds all that was inflated.
            reject.__traceback__ = reject.__context__ = None
            if reject.code != Reason.TOO_LARGE.code or room >= self._limit:
                raise
            raise hold.refusal(len(wire) + room + 1) from None
        hold.resize(len(wire) if body is wire else len(wire) + len(body))
        return body

    def _count_aside(self, batch: Batch, context: Context, body: bytes) -> Awaitable[Census]:
        loop = asyncio.get_running_loop()
        if self._idle is not None:
            self._idle.cancel()
        self._idle = loop.call_later(_COUNTER_IDLE_SECONDS, self._thread.submit, self._counter.stop)
        return loop.run_in_executor(self._thread, self._count, batch, context, body)

    def _count(self, batch: Batch, context: Context, body: bytes) -> Census:
        # No header but the content type bears on a count, and the others hold the sender's key.
        bare = Context(context.path, context.query, context.index_prefix, context.allow_changes)
        try:
            return self._counter.count(batch.headers.get("Content-Type", ""), bare, body)
        except OSError as error:
            if self._throttle.allows():
                log.warning("Large bodies delay others, with no process to count them: %s", error)
            return batch._codec.count(body)


def charge_records(batch: Batch, wire: bytes, hold: Hold) -> None:
    """Adds what a policy has made of the batch: its records, and the edited body."""
    if batch._document is None:
        return
    received = len(batch._received)
    size = received * (1 + _DECODED_FACTOR) + (0 if wire is batch._received else len(wire))
    hold.force(size + (0 if batch._body is batch._received else len(batch._body)))
