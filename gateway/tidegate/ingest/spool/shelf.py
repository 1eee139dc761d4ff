"""A worker's part of one upstream's spool. A thread does all its disk work, in group commits."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Final, NamedTuple, TypeVar

from msgspec import Struct

from tidegate.ingest.spool import receipts
from tidegate.ingest.spool.files import Segment, SpoolFolder
from tidegate.ingest.spool.head import Head, decode_head, encode
from tidegate.logs import Throttle
from tidegate.reasons import Reason
from tidegate.stats import Series, Stats
from tidegate_storage.spool import Judged, SpoolError, SpoolFile

log = logging.getLogger(__name__)

T = TypeVar("T")

# Each takes about 250 bytes of memory.
_MOST_BATCHES: Final = 400_000
# A spool has about this many segments when it is full, which bounds what one damaged file costs.
_SEGMENTS: Final = 32
_SMALLEST_SEGMENT: Final = 256 << 10
# Removals wait this long for company. A crash delivers those batches again.
_REMOVAL_SECONDS: Final = 0.1


class Stream(NamedTuple):
    """The batches that are kept in order."""

    organization_id: str
    project_id: str
    signal: str
    # Whether these kept failing, and were taken out of the others' way.
    aside: bool = False


class Entry(Struct, gc=False):
    segment: Segment
    id: int
    # Stored, and decompressed.
    size: int
    body_size: int
    queued_at: float
    strikes: int = 0


class Adopted(NamedTuple):
    waiting: list[tuple[Stream, Entry]]
    judged: list[tuple[Segment, Judged]]


class _Offer(NamedTuple):
    head: Head
    wire: bytes
    # How large the spool may be with it.
    bound: int
    stored: asyncio.Future[Entry]


class Shelf:
    def __init__(self, path: Path, stats: Stats, queue: Callable[[Stream, Entry], None]) -> None:
        """`queue` is told of each batch once it is on the disk."""
        self.name = path.name
        self.folder = SpoolFolder(path, self.note_damage)
        # Of all workers, as last seen.
        self.size = 0
        self._queue = queue
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "spool")
        # These two are the thread's.
        self._segments: dict[Path, Segment] = {}
        self._newest: Segment | None = None
        self._offers: list[_Offer] = []
        self._removals: list[tuple[Segment, int]] = []
        self._committing: asyncio.Task[None] | None = None
        self._removing: asyncio.TimerHandle | None = None
        self._limit = 0
        self._throttle = Throttle()
        self._damaged = stats.counter(Series.SPOOL_DAMAGED)
        self._refusals = stats.counter(Series.SPOOL_REFUSALS)
        self._damaged[self.name,] += 0
        self._refusals[self.name,] += 0

    @property
    def batches(self) -> int:
        return sum(len(segment.ids) for segment in list(self._segments.values()))

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return self._loop.run_in_executor(self._thread, work)

    def use(self, segment: Segment, work: Callable[[SpoolFile], T]) -> asyncio.Future[T]:
        return self.run(lambda: segment.use(work))

    def note_damage(self) -> None:
        """From any thread."""
        self._loop.call_soon_threadsafe(self._count_damage)

    def complain(self, error: BaseException) -> None:
        if self._throttle.allows():
            expected = isinstance(error, OSError | SpoolError)
            log.error("Spool %s: %s", self.name, error, exc_info=None if expected else error)

    def add(self, head: Head, wire: bytes, limit: int, held: int) -> asyncio.Future[Entry]:
        """Done once the batch is synced, or fails with `Reject`. `held` is its organization's.

        The last eighth is kept for organizations that hold at most a sixty-fourth.
        """
        self._limit, stored = limit, self._loop.create_future()
        bound = limit if held + len(wire) <= limit // 64 else limit - limit // 8
        self._offers.append(_Offer(head, wire, bound, stored))
        self._commit_soon()
        return stored

    def remove(self, segment: Segment, id: int) -> None:
        self._removals.append((segment, id))
        self._remove_later()

    async def adopt(self) -> Adopted:
        """Takes over the segments that no living process holds, and syncs its own receipts."""
        return await self.run(self._adopt)

    async def close(self) -> None:
        if self._committing is not None:
            await self._committing
        await self._commit_removals()
        await self.run(self._drop_all)
        self._removals.clear()

    def _count_damage(self) -> None:
        self._damaged[self.name,] += 1

    def _remove_later(self) -> None:
        if self._removing is None:
            self._removing = self._loop.call_later(_REMOVAL_SECONDS, self._commit_soon)

    def _commit_soon(self) -> None:
        if self._committing is None:
            self._committing = asyncio.create_task(self._commit())

    async def _commit(self) -> None:
        """All that is offered during one commit goes into the next."""
        try:
            await self._commit_removals()
            while self._offers:
                await self._commit_offers()
                if self._removing is not None and self._removing.when() <= self._loop.time():
                    await self._commit_removals()
        finally:
            self._committing = None
            if self._removing is not None:
                self._removing.cancel()
                self._removing = None
            if self._removals:
                self._remove_later()

    async def _commit_removals(self) -> None:
        if self._removing is not None:
            self._removing.cancel()
        removals, self._removals, self._removing = self._removals, [], None
        if removals:
            failed = await self.run(lambda: self._remove(removals))
            self._removals += failed

    async def _commit_offers(self) -> None:
        offers, self._offers = self._offers, []
        cause = "is full"
        try:
            entries = await self.run(lambda: self._store(offers))
        except Exception as error:
            self.complain(error)
            entries, cause = {}, "cannot be written"
        for number, (head, _, _, stored) in enumerate(offers):
            if entry := entries.get(number):
                self._queue(_stream(head), entry)
            if stored.done():
                continue
            if entry:
                stored.set_result(entry)
            else:
                self._refusals[self.name,] += 1
                self.complain(SpoolError(f"it {cause}, so senders get 503"))
                message = f"The backend is down or behind, and the spool {cause}. Try again."
                stored.set_exception(Reason.SPOOL_FULL.reject(message))

    # The thread

    def _store(self, offers: list[_Offer]) -> dict[int, Entry]:
        size, room = self.folder.size(), _MOST_BATCHES - self.batches
        taken: dict[int, tuple[bytes, bytes]] = {}
        for number, offer in enumerate(offers):
            head = encode(offer.head)
            if len(taken) < room and (grown := size + len(head) + len(offer.wire)) <= offer.bound:
                size, taken[number] = grown, (head, offer.wire)
        if not taken:
            return {}
        segment, self._newest = self._newest, None
        if segment is None:
            segment = self.folder.new_segment()
            self._segments[segment.file.path] = segment
        try:
            if not segment.ids:
                segment.receipts.create()
            ids = segment.use(lambda file: file.add(taken.values()))
            segment.ids.update(ids)
        finally:
            if not segment.ids:
                self._drop(segment)
        self.size = size
        with suppress(OSError):
            if segment.file.path.stat().st_size < max(self._limit // _SEGMENTS, _SMALLEST_SEGMENT):
                self._newest = segment
        return {
            number: _entry(segment, id, len(offers[number].wire), offers[number].head)
            for number, id in zip(taken, ids, strict=True)
        }

    def _remove(self, removals: list[tuple[Segment, int]]) -> list[tuple[Segment, int]]:
        """Gives those that failed. An emptied segment is deleted, which a full disk allows."""
        by_segment, failed = defaultdict(list), []
        for segment, id in removals:
            by_segment[segment].append(id)
        for segment, ids in by_segment.items():
            try:
                if segment.ids.issubset(ids):
                    segment.ids.clear()
                    self._drop(segment)
                else:
                    segment.use(partial(SpoolFile.remove, ids=ids))
                    segment.ids.difference_update(ids)
            except (OSError, SpoolError) as error:
                self.complain(error)
                failed += [(segment, id) for id in ids if segment.ids]
        return failed

    def _drop(self, segment: Segment) -> None:
        del self._segments[segment.file.path]
        if segment is self._newest:
            self._newest = None
        with closing(segment):
            if not segment.ids:
                segment.file.delete()
                segment.receipts.delete()
            segment.receipts.sync()

    def _drop_all(self) -> None:
        for segment in list(self._segments.values()):
            self._drop(segment)

    def _adopt(self) -> Adopted:
        adopted = Adopted([], [])
        receipts.sweep(self.folder.path)
        for own in self._segments.values():
            own.receipts.sync()
        if others := [path for path in self.folder.segments() if path not in self._segments]:
            # One worker takes them all, and so keeps their order.
            with self.folder.locked():
                for path in others:
                    try:
                        if segment := self.folder.claim(path):
                            self._load(segment, adopted)
                    except (OSError, SpoolError) as error:
                        self.complain(error)
        self.size = self.folder.size()
        return adopted

    def _load(self, segment: Segment, adopted: Adopted) -> None:
        try:
            found, verdicts = segment.use(partial(_contents, segment))
        except BaseException:
            segment.close()
            raise
        self._segments[segment.file.path] = segment
        segment.ids = {entry.id for _, entry in found}
        judged = {verdict.id for verdict in verdicts}
        adopted.waiting.extend(pair for pair in found if pair[1].id not in judged)
        adopted.judged.extend((segment, v) for v in verdicts if v.id in segment.ids)
        if not found:
            self._drop(segment)


def _contents(segment: Segment, file: SpoolFile) -> tuple[list[tuple[Stream, Entry]], list[Judged]]:
    found, streams = [], dict[Stream, Stream]()
    for row in file.rows():
        if row.head is None:
            # Delivery finds the damage again, and reports it.
            found.append((Stream("", "", ""), Entry(segment, row.id, 0, 0, time.time())))
        else:
            stream = _stream(head := decode_head(row.head))
            found.append(
                (streams.setdefault(stream, stream), _entry(segment, row.id, row.size, head))
            )
    return found, file.verdicts()


def _stream(head: Head) -> Stream:
    return Stream(head.organization_id, head.project_id, head.signal)


def _entry(segment: Segment, id: int, size: int, head: Head) -> Entry:
    return Entry(segment, id, size, head.size, head.queued_at)
