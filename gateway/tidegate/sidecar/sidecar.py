"""Runs a worker's background jobs, and carries them through database outages."""

import asyncio
import logging
import socket
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Final, Self

from tidegate.entitlements.book import Book
from tidegate.folder import DataFolder
from tidegate.ingest.admission import Admission
from tidegate.logs import Throttle
from tidegate.series.sync import SeriesSync
from tidegate.settings.schema import Settings
from tidegate.sidecar.accountant import Accountant
from tidegate.sidecar.bell import Bell
from tidegate.sidecar.flush import Flusher, unflushed_on_disk
from tidegate.sidecar.health import Health
from tidegate.sidecar.journal import Journal
from tidegate.sidecar.rates import RateSharing
from tidegate.sidecar.saved import SavedState
from tidegate.sidecar.tenants import Tenants
from tidegate.stats import Series, Stats
from tidegate_storage import workers
from tidegate_storage.database import Database
from tidegate_storage.errors import Unavailable
from tidegate_storage.rows import Changes

log = logging.getLogger(__name__)

# Notifications make changes immediate. Without them, this keeps a change under one second.
_POLL_SECONDS: Final = 0.25
_POLL_DEADLINE: Final = 5.0
_REPORT_SECONDS: Final = 1.0
_ROUND_SECONDS: Final = 0.1
# How often a batch that waits on another worker's lease asks again.
_RETRY_SECONDS: Final = 0.01
_FIRST_LOAD_DEADLINE: Final = 3.0
_LAST_FLUSH_DEADLINE: Final = 5.0
# A connection and a transaction take some 30 turns of the loop, however long those are.
_SLACK_LAGS: Final = 30
_MOST_SLACK: Final = 120.0
# Saving the totals takes this share of the loop, unless that would leave them over a second old.
_SAVE_SHARE: Final = 0.01
# A worker stops trusting its leases well before the others may take them.
_LEASE_TRUST: Final = 2 / 3


class Sidecar:
    def __init__(
        self,
        settings: Settings,
        slot: int,
        database: Database,
        saved: SavedState,
        known: Changes,
        stats: Stats,
    ) -> None:
        self._slot = slot
        self.database = database
        self._saved = saved
        self._worker_id = uuid.uuid4().hex
        self._lease_seconds = settings.quota.lease_expiry_ms / 1000
        self._poll_bell, self._round_bell, self._save_bell = Bell(), Bell(), Bell()
        self._health = Health(up=False)
        database.slack = lambda: min(_MOST_SLACK, _SLACK_LAGS * self._health.lag)

        self.book = Book()
        self.tenants = Tenants(self.book)
        self.tenants.replace(known, time.time())
        folder = DataFolder(settings).journal / known.installation / self._worker_id
        self.journal = Journal(folder, stats)
        self.admission = Admission(self.book, settings.quota, self._round_bell.ring, stats)
        self.admission.repriced = self.tenants.repriced
        self.rates = RateSharing(database)
        trails = DataFolder(settings).series / known.installation
        self.series = SeriesSync(database, trails, self.admission.retry, stats)
        flusher = Flusher(self.journal, database, stats)
        self._accountant = Accountant(
            settings, database, self.book, self.admission, self.journal, flusher
        )

        # The revision in force here, and the one that the database has been told of.
        self._enforced = self._reported = 0
        self._reported_at = self._expired_at = -_REPORT_SECONDS
        self._reload = False
        self._saved_as: tuple[object, object] = (None, None)
        self._throttle = Throttle()
        self._tasks: list[asyncio.Task[None]] = []
        stats.watch(Series.DATABASE_UP, lambda: {(): self._health.up})

    @classmethod
    async def start(cls, settings: Settings, slot: int, stats: Stats) -> Self:
        """Returns once the worker knows its tenants, from the database or else from disk."""
        folder = DataFolder(settings)
        database, saved = Database(folder.database_url, size=4), SavedState(folder)
        if slot == 0 and not (settings.metering.enabled and settings.quota.evaluator_enabled):
            log.warning("Metering or the quota evaluator is off, so caps are not enforced")
        known, fresh = await _first_load(database, saved)
        self = cls(settings, slot, database, saved, known, stats)
        if fresh:
            with suppress(Unavailable):
                await self._poll()
                await self._round()
                self._health = Health(up=True)
        if not self._health.up:
            self._resume_from_disk()
        self._health.on_change = self._on_health_change
        self.admission.set_database_up(self._health.up)
        jobs = (self._health.run, self._listen, self._keep_polling, self._keep_books, self._save)
        self._tasks = [asyncio.create_task(self._keep(job)) for job in (*jobs, self.rates.run)]
        self._tasks.append(asyncio.create_task(self._keep(self.series.run)))
        return self

    async def stop(self) -> None:
        """Flushes what is left. What cannot be flushed stays in the journal for the next start."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self.series.stop()
        try:
            async with asyncio.timeout(_LAST_FLUSH_DEADLINE):
                await self._accountant.flush()
                async with self.database.connection() as connection:
                    await workers.retire(connection, self._worker_id)
            self.journal.remove()
        except (Unavailable, TimeoutError):
            self._accountant.seal()
            await self.journal.shelve()
            if self.journal.sealed:
                log.warning("The database is away: usage waits in %s", self.journal.folder)
        await self._save_changes()
        await self.database.close()

    def _resume_from_disk(self) -> None:
        self._reload = True
        self.book.measures(None, time.time())
        self.book.learn(self._saved.totals())
        for entry in unflushed_on_disk(self.journal):
            tenant = (entry.organization_id, entry.project_id)
            charge = self.book.charge(*tenant, entry.signal, entry.time)
            if charge and entry.outcome == "accepted":
                self.book.settle(charge, 0, 0, entry.events, entry.bytes)

    def _on_health_change(self) -> None:
        if not self._health.up:
            self._reload = True
            self.database.disconnect()
        self._accountant.start_over()
        self.admission.set_database_up(self._health.up)

    async def _keep(self, job: Callable[[], Awaitable[None]]) -> None:
        """A job ends only by a fault, and the worker must not serve on without it."""
        while True:
            await self._attempt(job)
            await asyncio.sleep(_POLL_SECONDS)

    async def _listen(self) -> None:
        while True:
            with suppress(Unavailable):
                await self.database.listen(self._poll_bell.ring)
            await asyncio.sleep(1)

    async def _keep_polling(self) -> None:
        while True:
            error = await self._attempt(self._poll)
            self._health.polled(error)
            # The database may come back as another, or restored to an earlier time.
            self._reload |= error is not None
            await self._poll_bell.wait(_POLL_SECONDS)

    async def _poll(self) -> None:
        async with self.database.connection(_POLL_DEADLINE) as connection:
            news = await workers.poll(connection, self._worker_id)
            enforced = self._enforced
            if enforced != self._reported or _age(self._reported_at) >= _REPORT_SECONDS:
                sent_at, self._reported_at = time.time(), time.monotonic()
                await workers.report(
                    connection, self._worker_id, socket.gethostname(), enforced, self._lease_seconds
                )
                self._reported = enforced
                self.book.extend_leases(sent_at + self._lease_seconds * _LEASE_TRUST, time.time())
        if news.recalled:
            if self.book.recall(news.recalled):
                self._accountant.flush_soon()
            self._round_bell.ring()

        tenants = self.tenants
        if (
            self._reload
            or news.installation != tenants.installation
            or news.revision < tenants.revision
        ):
            changed = tenants.replace(
                await workers.changes(self.database, 0, time.time()), time.time()
            )
            self._reload = False
        elif news.revision > tenants.revision:
            changes = await workers.changes(self.database, tenants.revision, time.time())
            changed = tenants.update(changes, time.time())
        else:
            return
        self._accountant.limits_changed(changed)
        self._round_bell.ring()
        self._save_bell.ring()

    async def _keep_books(self) -> None:
        while True:
            # With nothing due, a round asks the database nothing, and proves nothing about it.
            if not self._health.up:
                self._accountant.start_over()
            error = await self._attempt(self._round)
            self._health.wrote(error)
            if error is not None:
                await self._accountant.wait_out()
                await asyncio.sleep(_POLL_SECONDS)
            elif self.admission.has_waiting:
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                await self._round_bell.wait(_ROUND_SECONDS)

    async def _round(self) -> None:
        if self._reload:
            # Nothing is replayed until a poll has shown which database this is.
            raise Unavailable
        self.journal.move_to(self.tenants.installation)
        revision = self.tenants.revision
        if await self._accountant.round():
            self._save_bell.ring()
        if revision != self._enforced:
            self._enforced = revision
            self._poll_bell.ring()
        # After an outage every worker looks dead. Each gets a full term to report again.
        settled = self._health.up_seconds > self._lease_seconds
        if settled and _age(self._expired_at) >= _REPORT_SECONDS:
            self._expired_at = time.monotonic()
            await self._accountant.expire_leases()

    async def _attempt(self, job: Callable[[], Awaitable[None]]) -> Exception | None:
        try:
            await job()
        except Unavailable as error:
            return error
        except Exception as error:
            if self._throttle.allows():
                log.exception("A background job failed, and will be tried again")
            return error
        return None

    async def _save(self) -> None:
        while True:
            await self._save_bell.wait(None)
            started = time.thread_time()
            await self._save_changes()
            took = time.thread_time() - started
            await asyncio.sleep(min(1.0, max(0.02, took / _SAVE_SHARE)))

    async def _save_changes(self) -> None:
        version, totals = (self.tenants.installation, self.tenants.revision), self.book.flushed()
        if self._slot == 0 and version != self._saved_as[0]:
            await asyncio.to_thread(self._saved.save_tenants, self.tenants.snapshot())
        if totals != self._saved_as[1]:
            await asyncio.to_thread(self._saved.save_totals, self._slot, totals)
        self._saved_as = (version, totals)


def _age(moment: float) -> float:
    return time.monotonic() - moment


async def _first_load(database: Database, saved: SavedState) -> tuple[Changes, bool]:
    """The tenants, and whether they came from the database."""
    on_disk, throttle = saved.tenants(), Throttle()
    while True:
        try:
            async with asyncio.timeout(_FIRST_LOAD_DEADLINE if on_disk else None):
                return await workers.changes(database, 0, time.time()), True
        except (Unavailable, TimeoutError) as error:
            cause = str(error) or "the database does not answer"
        if on_disk:
            log.warning("Serving from the saved state: %s", cause)
            return on_disk, False
        if throttle.allows():
            log.warning("Waiting for the database, with no saved state to serve from: %s", cause)
        await asyncio.sleep(_POLL_SECONDS)
