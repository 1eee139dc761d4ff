"""Which of a segment's batches were charged, and so may be refunded.

A batch is stored before it is charged, so a crash or a drain can leave one that never was.
The file beside the segment, part of its version, has a byte for each id: 1 once the journal has
the charge. With no such file, all count as charged. Everything here blocks.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Final

_SUFFIX: Final = ".receipts"
_CHARGED: Final = b"\x01"


class Receipts:
    def __init__(self, segment: Path) -> None:
        self._path = segment.with_suffix(_SUFFIX)
        self._unsynced = False

    def create(self) -> None:
        self._path.touch(0o600)

    def issue(self, id: int) -> None:
        """A write and no sync, as the journal's is."""
        try:
            with self._path.open("r+b", buffering=0) as file:
                os.pwrite(file.fileno(), _CHARGED, id)
            self._unsynced = True
        except OSError:
            # A full disk must not cost a tenant its refunds.
            with suppress(OSError):
                self.delete()

    def has(self, id: int) -> bool:
        try:
            with self._path.open("rb", buffering=0) as file:
                return os.pread(file.fileno(), 1, id) == _CHARGED
        except FileNotFoundError:
            return True

    def sync(self) -> None:
        if self._unsynced:
            self._unsynced = False
            with suppress(OSError), self._path.open("rb", buffering=0) as file:
                os.fsync(file.fileno())

    def delete(self) -> None:
        self._path.unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Receipts are made after their segment and deleted after it, so a crash may leave them."""
    for path in folder.glob(f"*{_SUFFIX}"):
        if not path.with_suffix(".sqlite").exists():
            path.unlink(missing_ok=True)
