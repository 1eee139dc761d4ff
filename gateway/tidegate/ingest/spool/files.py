"""One upstream's spool folder: segments that a process locks to own, and the dead letters.

Everything here blocks, and raises OSError or `SpoolError`.
"""

import fcntl
import logging
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Final, TypeVar

from tidegate.folder import try_lock
from tidegate.ingest.spool.receipts import Receipts
from tidegate_storage.spool import Damaged, SpoolFile

log = logging.getLogger(__name__)

T = TypeVar("T")

_SEGMENTS: Final = "[0-9]*.sqlite"


class Segment:
    """A spool file that this process holds the lock of."""

    def __init__(self, path: Path, lock: int, on_damage: Callable[[], None]) -> None:
        self.file = SpoolFile(path)
        self.receipts = Receipts(path)
        self.name = path.stem
        # The batches in it, whether waiting or judged.
        self.ids: set[int] = set()
        self._lock = lock
        self._on_damage = on_damage

    def use(self, work: Callable[[SpoolFile], T]) -> T:
        """A damaged file is replaced by what can be read of it, and `work` is done on that."""
        try:
            return work(self.file)
        except Damaged as error:
            path = self.file.path
            draft, aside = _draft(path), path.with_suffix(f".{time.time_ns()}.damaged")
            self.file.rescue(draft, max(self.ids, default=0))
            os.link(path, aside)
            lock = _publish(draft, path)
            os.close(self._lock)
            self._lock = lock
            self._on_damage()
            log.error(
                "A spool file is damaged (%s). The %d batches that could be read go on, and any"
                " others are lost. It is kept as %s",
                error,
                self.file.count(),
                aside.name,
            )
        return work(self.file)

    def close(self) -> None:
        self.file.close()
        os.close(self._lock)


class SpoolFolder:
    def __init__(self, path: Path, on_damage: Callable[[], None] = lambda: None) -> None:
        self.path = path
        self.dead = path / "dead.sqlite"
        self._on_damage = on_damage

    def segments(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.path.glob(_SEGMENTS))

    def size(self) -> int:
        """Of every worker's segments."""
        total = 0
        for path in self.path.glob(_SEGMENTS):
            with suppress(FileNotFoundError):
                total += path.stat().st_size
        return total

    def new_segment(self) -> Segment:
        for folder in (self.path.parent, self.path):
            if not folder.exists():
                folder.mkdir(mode=0o700, exist_ok=True)
                _sync(folder.parent)
        return self._create(self.path / f"{time.time_ns() // 1000}-{uuid.uuid4().hex[:12]}.sqlite")

    def claim(self, path: Path) -> Segment | None:
        """None if it has an owner, or is gone."""
        try:
            lock = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            return None
        with suppress(BlockingIOError, FileNotFoundError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its owner may have deleted or replaced it just before letting go.
            if os.path.samestat(os.fstat(lock), path.stat()):
                return Segment(path, lock, self._on_damage)
        os.close(lock)
        return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other processes from adopting segments, and from the dead letters."""
        lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    @contextmanager
    def letters(self) -> Iterator[Segment]:
        with self.locked(), closing(self.claim(self.dead) or self._create(self.dead)) as letters:
            yield letters

    def _create(self, path: Path) -> Segment:
        draft = _draft(path)
        try:
            SpoolFile.create(draft)
            return Segment(path, _publish(draft, path), self._on_damage)
        finally:
            SpoolFile(draft).delete()


def _draft(path: Path) -> Path:
    return path.with_name(f".{path.name}")


def _publish(draft: Path, path: Path) -> int:
    """Locked under a hidden name first, or another worker could take it for an orphan."""
    lock = try_lock(draft)
    assert lock is not None, "only its maker knows a draft"
    try:
        draft.replace(path)
        _sync(path.parent)
    except OSError:
        os.close(lock)
        raise
    return lock


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
