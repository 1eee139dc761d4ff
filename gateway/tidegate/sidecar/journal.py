"""A worker's usage and audit entries between the reply and the database.

Each entry is written to the open segment and folded in memory. A flush sends the folded form.
The file is read back only after a crash, or once an outage has moved the segment out of memory.
"""

import asyncio
import logging
import os
import shutil
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from tidegate.audit import Repeats
from tidegate.folder import replace_file, try_lock
from tidegate.logs import Throttle
from tidegate.sidecar import segment
from tidegate.sidecar.tally import (
    DETAIL_BURST,
    DETAIL_PER_SECOND,
    SERVICES_PER_PROJECT,
    Entry,
    ServiceNames,
    Tally,
    largest_services,
)
from tidegate.stats import Series, Stats
from tidegate_storage.rows import AuditEvent, UsageEntry

log = logging.getLogger(__name__)

# With neither a database nor a disk, this many folded entries wait in memory: about 100 MB.
_STRANDED_ENTRIES: Final = 100_000


@dataclass
class Sealed:
    sequence: int
    file: Path
    opened_at: float
    # None once the file alone holds it.
    tally: Tally | None


class Journal:
    def __init__(self, folder: Path, stats: Stats) -> None:
        """The folder's name is the worker's id. It stays locked for as long as the worker lives."""
        self.folder = folder
        self.sealed: deque[Sealed] = deque()
        self._services = ServiceNames()
        self._repeats = Repeats()
        self._tally = Tally(self._services)
        self._refilled_at = time.monotonic()
        self._pending: list[Entry] = []
        self._sequence = 1
        self._opened_at: float | None = None
        self._lock: int | None = None
        self._file: int | None = None
        self._torn = False
        self._throttle = Throttle()
        self._unwritten = stats.counter(Series.JOURNAL_UNWRITTEN)
        self._lost = stats.counter(Series.JOURNAL_LOST)
        stats.watch(Series.JOURNAL_LAG, lambda: {(): self.lag})
        with suppress(OSError):
            self._claim_folder()

    @property
    def open_entries(self) -> int:
        return self._tally.entries

    @property
    def open_seconds(self) -> float:
        return 0.0 if self._opened_at is None else time.monotonic() - self._opened_at

    @property
    def lag(self) -> float:
        return time.monotonic() - self.sealed[0].opened_at if self.sealed else self.open_seconds

    def add_usage(self, entry: UsageEntry) -> None:
        if len(entry.services) > SERVICES_PER_PROJECT:
            entry.services = largest_services(entry.services)
        self._pending.append(entry)

    def add_audit(self, event: AuditEvent) -> None:
        self._pending.append(self._repeats.mark(event))

    def commit(self) -> None:
        """Writes what was added, in one call. It comes before any reply that depends on it."""
        if entries := self._pending:
            self._pending = []
            self._write(list(map(segment.line, entries)))
            for entry in entries:
                self._tally.add(entry)

    def seal(self) -> None:
        self.commit()
        now, tally = time.monotonic(), self._tally
        tally.room = min(DETAIL_BURST, tally.room + (now - self._refilled_at) * DETAIL_PER_SECOND)
        self._refilled_at = now
        if self._opened_at is None:
            return
        file = segment.path(self.folder, self._sequence)
        self.sealed.append(Sealed(self._sequence, file, self._opened_at, self._tally))
        if self._file is not None:
            with suppress(OSError):
                os.close(self._file)
        self._sequence += 1
        self._tally = Tally(self._services, tally.room)
        self._opened_at, self._file, self._torn = None, None, False

    async def shelve(self) -> None:
        """Replaces sealed segments' files by their folded form, and frees their memory.

        Their batches lose their rows in the request log, so that disk use follows tenants too.
        """
        for sealed in [sealed for sealed in self.sealed if sealed.tally is not None]:
            assert sealed.tally is not None
            sealed.tally.requests = []
            try:
                self._claim_folder()
                await asyncio.to_thread(replace_file, sealed.file, segment.dump(sealed.tally))
            except OSError as error:
                self._complain(error)
                self._shed()
                return
            sealed.tally = None

    def move_to(self, installation: str) -> None:
        """Follows a change of database, since after a crash only its own journals are replayed."""
        if self.folder.parent.name == installation:
            return
        folder = self.folder.parent.with_name(installation) / self.folder.name
        with suppress(OSError):
            folder.parent.mkdir(mode=0o700, exist_ok=True)
            self.folder.rename(folder)
        self.folder = folder
        for sealed in self.sealed:
            sealed.file = segment.path(folder, sealed.sequence)

    def remove(self) -> None:
        """Deletes the folder, once everything is flushed."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _write(self, lines: list[bytes]) -> None:
        # A write that failed may have left part of a line, which must not spoil the next.
        lead = b"\n" if self._torn else b""
        text, written = lead + b"".join(lines), 0
        try:
            if self._file is None:
                self._file = self._open()
            written = os.write(self._file, text)
            self._torn = written < len(text)
            if self._torn:
                raise OSError("a write was cut short")
        except OSError as error:
            self._unwritten[()] += len(lines) - text.count(
                b"\n", len(lead), written + bool(written)
            )
            self._complain(error)

    def _open(self) -> int:
        if self._opened_at is None:
            self._opened_at = time.monotonic()
        self._claim_folder()
        file = segment.path(self.folder, self._sequence)
        return os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)

    def _claim_folder(self) -> None:
        if self.folder.exists():
            return
        # Locked under a hidden name first, or another worker could take it for an orphan.
        draft = self.folder.with_name(f".{self.folder.name}")
        for folder in (draft.parent.parent, draft.parent, draft):
            folder.mkdir(mode=0o700, exist_ok=True)
        if self._lock is not None:
            os.close(self._lock)
        self._lock = try_lock(draft)
        draft.rename(self.folder)

    def _shed(self) -> None:
        stranded = sum(len(sealed.tally) for sealed in self.sealed if sealed.tally)
        for sealed in reversed(self.sealed):
            if stranded > _STRANDED_ENTRIES and sealed.tally:
                stranded -= len(sealed.tally)
                self._lost[()] += sealed.tally.entries
                log.error(
                    "With no disk and no database to write to, up to %d entries are lost",
                    sealed.tally.entries,
                )
                sealed.tally = None

    def _complain(self, error: OSError) -> None:
        if self._throttle.allows():
            log.error(
                "Cannot write the journal in %s (%s). Usage still reaches the database from"
                " memory, but a crash would lose what is not yet flushed.",
                self.folder,
                error.strerror or error,
            )
