"""The last known keys, limits and totals, kept on disk for a start with the database away."""

import logging
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Final, Generic, TypeVar
from urllib.parse import urlsplit

import msgspec

from tidegate.folder import DataFolder, replace_file
from tidegate.logs import Throttle
from tidegate_storage.rows import Account, Changes

log = logging.getLogger(__name__)

T = TypeVar("T")

VERSION: Final = 1


class _File(msgspec.Struct, Generic[T]):
    version: int
    # Which database this came from, so that a mistyped URL does not serve another's tenants.
    source: str
    content: T


class SavedState:
    """Only a copy of the database: a file that cannot be read is as good as none."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder.state
        self._source = "embedded" if folder.embedded else _fingerprint(folder.database_url)
        self._throttle = Throttle()

    def tenants(self) -> Changes | None:
        return self._read(self._folder / "tenants.json", _File[Changes])

    def totals(self) -> dict[Account, int]:
        """The highest that any worker knew."""
        totals: dict[Account, int] = {}
        for file in self._folder.glob("totals-*.json"):
            for account, used in self._read(file, _File[list[tuple[Account, int]]]) or ():
                totals[account] = max(used, totals.get(account, 0))
        return totals

    def save_tenants(self, tenants: Changes) -> None:
        self._write("tenants.json", tenants)

    def save_totals(self, slot: int, totals: Mapping[Account, int]) -> None:
        self._write(f"totals-{slot}.json", list(totals.items()))

    def _read(self, file: Path, kind: type[_File[T]]) -> T | None:
        try:
            saved = msgspec.json.decode(file.read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except (OSError, msgspec.DecodeError) as error:
            log.warning("Ignoring the saved state in %s: %s", file, error)
            return None
        return saved.content if (saved.version, saved.source) == (VERSION, self._source) else None

    def _write(self, name: str, content: object) -> None:
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            document = msgspec.json.encode(_File(VERSION, self._source, content))
            replace_file(self._folder / name, document)
        except OSError as error:
            if self._throttle.allows():
                log.error("Cannot save the state in %s: %s", self._folder, error)


def _fingerprint(url: str) -> str:
    """The same for the same server and database, whatever the credentials."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return ""
    place = (parts.netloc.rpartition("@")[2], parts.path, "" if parts.hostname else parts.query)
    return sha256(repr(place).encode()).hexdigest()[:16]
