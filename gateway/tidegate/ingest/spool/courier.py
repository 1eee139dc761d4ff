"""Delivers one upstream's spooled batches, and decides what the backend's answer means."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Final, NamedTuple, TypeVar

from tidegate.audit import storable
from tidegate.ingest.budget import Budget, Hold
from tidegate.ingest.intake import LARGE_BYTES
from tidegate.ingest.routes import Routes
from tidegate.ingest.spool import letters
from tidegate.ingest.spool.head import DAMAGED, EXPIRED, REFUSED, Head, Verdict, decode_head, encode
from tidegate.ingest.spool.lanes import Lanes, Retry
from tidegate.ingest.spool.refunds import Refunds
from tidegate.ingest.spool.shelf import Entry, Shelf
from tidegate.ingest.upstream.base import Shipment
from tidegate.logs import Throttle
from tidegate.protocols.codec import Context, Reply
from tidegate.protocols.endpoints import codec_at
from tidegate.protocols.verdict import reply_body
from tidegate.reasons import BACKEND_PARTIAL, BACKEND_REFUSED, Reason, Reject
from tidegate.settings.schema import Backend, Url
from tidegate.stats import Series, Stats
from tidegate_storage.database import Database

log = logging.getLogger(__name__)

T = TypeVar("T")

# "Not now", whatever the batch holds. OTLP gives up on a 500, but Loki and Prometheus retry it.
DOWN_STATUSES: Final = frozenset({408, 429, *range(500, 600)} - {501, 505})
DOWN_CODES: Final = frozenset({Reason.BACKEND_UNREACHABLE.code, Reason.BACKEND_NO_ANSWER.code})

_LONGEST_RETRY_AFTER: Final = 60
_ROOM_SECONDS: Final = 0.05
# No organization has this id, so deliveries together get the share of one more.
_TENANT: Final = ""
# The terms for what is left of an upstream that the settings no longer have.
_GONE: Final = Backend(url=Url.parse("http://localhost"))


class Surroundings(NamedTuple):
    routes: Routes
    budget: Budget
    max_body_size: int
    database: Database
    installation: Callable[[], str]
    stats: Stats


class Courier:
    def __init__(self, path: Path, around: Surroundings) -> None:
        self.lanes = Lanes(self._deliver)
        self.shelf = Shelf(path, around.stats, self.lanes.add)
        # Whether the backend gave no reply to the last batch that was tried.
        self.silent = False
        self.letters = 0
        self._letters_seen = 0
        self._around = around
        self._refunds = Refunds(
            self.shelf,
            around.database,
            around.installation,
            lambda: self.terms.dead_letter_size.bytes,
            around.stats,
        )
        self._events = around.stats.counter(Series.SPOOL_EVENTS)
        self._throttle = Throttle()

    @property
    def terms(self) -> Backend:
        return self._around.routes.backend(self.shelf.name) or _GONE

    def count(self, outcome: str, events: int) -> None:
        self._events[self.shelf.name, outcome] += events

    async def tend(self) -> None:
        """Picks up what dead workers and the resend command have left."""
        try:
            waiting, judged = await self.shelf.adopt()
            for stream, entry in waiting:
                self.lanes.add(stream, entry)
            for segment, verdict in judged:
                self._refunds.add(segment, verdict)
            if waiting:
                log.info("Spool %s: %d batches await delivery", self.shelf.name, len(waiting))
            await self.shelf.run(self._count_letters)
        except Exception as error:
            self.shelf.complain(error)

    async def stop(self) -> None:
        await self.lanes.stop()
        await self._refunds.stop()
        await self.shelf.close()

    def _count_letters(self) -> None:
        dead = self.shelf.folder.dead
        if (changed := dead.stat().st_ctime_ns if dead.exists() else 0) != self._letters_seen:
            self.letters = letters.count(self.shelf.folder)
            # A second change within the file clock's tick would go unseen.
            self._letters_seen = changed if abs(time.time_ns() - changed) > 10**9 else -1

    async def _deliver(self, entry: Entry) -> Retry | None:
        hold, size = Hold(self._around.budget, _TENANT), entry.size + entry.body_size
        try:
            while not hold.fits(size):  # noqa: ASYNC110
                await asyncio.sleep(_ROOM_SECONDS)
            hold.force(size)
            return await self._attempt(entry)
        except Exception as error:
            self.shelf.complain(error)
            return Retry(suspect=True)
        finally:
            hold.release()

    async def _attempt(self, entry: Entry) -> Retry | None:
        stored, wire = await self.shelf.use(entry.segment, lambda file: file.read(entry.id))
        if stored is None or wire is None:
            await self._write_off(entry, decode_head(stored) if stored else None)
            return None
        head, retry = decode_head(stored), None
        try:
            reply, accepted = await self._send(head, wire)
        except Reject as reject:
            status, message, accepted = reject.status, str(reject), 0
            if reject.code in DOWN_CODES:
                self.silent = True
                retry = Retry(suspect=reject.code == Reason.BACKEND_NO_ANSWER.code)
        else:
            self.silent = False
            if accepted >= head.acknowledged:
                self.count("delivered", head.acknowledged)
                if head.verdict is None:
                    self.shelf.remove(entry.segment, entry.id)
                else:
                    await self._judge(entry, Verdict(time.time(), head.acknowledged))
                return None
            status, message = reply.status, reply_body(reply)[:512].decode(errors="replace")
            if status in DOWN_STATUSES and not accepted:
                retry = Retry(_retry_after(reply), suspect=status not in (429, 503))
        if retry and (time.time() - head.queued_at) * 1000 < self.terms.spool_max_age_ms:
            return retry
        code = EXPIRED if retry else REFUSED
        # Which records a backend took is not known, so a resend never adds to an earlier count.
        kept = max(accepted, head.metered) if head.verdict else accepted
        await self._judge(entry, Verdict(time.time(), kept, code, status, storable(message, 512)))
        self.count("delivered", accepted)
        self.count(code.removeprefix("spool."), head.acknowledged - accepted)
        if self._throttle.allows():
            log.warning(
                "Spool %s: a batch of %s/%s is now a dead letter (%s, status %d)",
                *(self.shelf.name, head.organization_id, head.project_id, code, status),
            )
        return None

    async def _send(self, head: Head, wire: bytes) -> tuple[Reply, int]:
        """By the route that is in force now. What it allows was checked when the batch came."""
        headers = {name: v.decode("utf-8", "surrogateescape") for name, v in head.headers.items()}
        context = Context(head.path, head.query, "", True, headers)
        codec = codec_at(head.content_type.decode("utf-8", "surrogateescape"), context)
        limit = max(self._around.max_body_size, head.size, len(wire))
        body = await by_size(head.size, partial(codec.unpack, wire, head.encoding, limit))
        route = self._around.routes.select(head.organization_id, head.project_id, codec)
        shipment = Shipment(
            head.method.encode(),
            *route.address(head.path, head.query, head.encoding, headers),
            wire,
            body,
            codec,
            head.events,
            head.organization_id,
            head.project_id,
            head.time,
        )
        sent = time.monotonic()
        try:
            reply = await route.upstream.send(shipment)
        except Reject as reject:
            route.timing.attempt(sent, reject.code, reject.status)
            raise
        accepted = codec.accepted(reply, head.events)
        shortfall = BACKEND_PARTIAL if 200 <= reply.status < 300 else BACKEND_REFUSED
        route.timing.attempt(sent, shortfall if accepted < head.events else None, reply.status)
        return reply, accepted

    async def _write_off(self, entry: Entry, head: Head | None) -> None:
        if head is None:
            self.shelf.remove(entry.segment, entry.id)
            fate = "cannot be refunded, as its tenant is unknown"
        else:
            await self._judge(
                entry, Verdict(time.time(), head.metered if head.verdict else 0, DAMAGED)
            )
            self.count("damaged", head.acknowledged)
            fate = f"is refunded to {head.organization_id}/{head.project_id}"
        self.shelf.note_damage()
        where = f"batch {entry.id} of {entry.segment.file.path}"
        log.error("Spool %s: %s is damaged. It is lost, and %s", self.shelf.name, where, fate)

    async def _judge(self, entry: Entry, verdict: Verdict) -> None:
        judging = self.shelf.use(entry.segment, lambda file: file.judge(entry.id, encode(verdict)))
        self._refunds.add(entry.segment, await judging)


async def by_size(size: int, work: Callable[[], T]) -> T:
    """Does work on a large body in a thread."""
    return await asyncio.to_thread(work) if size > LARGE_BYTES else work()


def _retry_after(reply: Reply) -> int:
    seconds = reply.headers.get(b"retry-after", b"").strip()
    return min(int(seconds[:9]), _LONGEST_RETRY_AFTER) if seconds.isdigit() else 0
