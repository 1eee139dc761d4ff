"""A spool file, version 1: an SQLite database of batches, and of verdicts not yet booked.

A file has one user at a time, and every call blocks. It has a rollback journal and no write-ahead
log: a body is written once, and damage cannot silently undo the commits that followed it.
"""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Final, NamedTuple
from zlib import crc32

from tidegate_storage.errors import StorageError

VERSION: Final = 1

# With auto_vacuum, a file shrinks as batches leave it, so its size is what the spool takes.
_SCHEMA: Final = f"""
PRAGMA auto_vacuum = FULL;
BEGIN;
PRAGMA user_version = {VERSION};
CREATE TABLE batches (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    head BLOB NOT NULL,
    head_crc INTEGER NOT NULL,
    body_crc INTEGER NOT NULL,
    body BLOB NOT NULL
);
CREATE TABLE verdicts (
    batch INTEGER PRIMARY KEY,
    sequence INTEGER NOT NULL,
    verdict BLOB NOT NULL,
    verdict_crc INTEGER NOT NULL
);
-- One row: the last sequence given to a verdict.
CREATE TABLE clock (sequence INTEGER NOT NULL);
INSERT INTO clock VALUES (0);
-- Where a batch came from, if it may be added only once.
CREATE TABLE origins (batch INTEGER PRIMARY KEY, origin TEXT NOT NULL UNIQUE);
COMMIT;
"""
# The last two are what a mangled schema or index shows as.
_DAMAGE: Final = frozenset(
    {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT}
)
_LAST_ID: Final = 1 << 40
# A version beyond this is damage.
_LARGEST_VERSION: Final = 1000


class SpoolError(StorageError):
    """The file cannot be used just now: the disk is full, say."""


class Damaged(SpoolError):
    """SQLite finds the file malformed. `rescue` saves what can be read."""


class TooNew(SpoolError):
    """A later release wrote the file, which is left as it is."""


class Row(NamedTuple):
    id: int
    # None if it fails its checksum.
    head: bytes | None
    size: int


class Judged(NamedTuple):
    sequence: int
    id: int
    verdict: bytes


class SpoolFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None

    @classmethod
    def create(cls, path: Path) -> "SpoolFile":
        """Replaces whatever is there. The file is private to the owner of its folder."""
        file = cls(path)
        file.delete()
        owner = path.parent.stat()
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        if os.geteuid() == 0:
            os.chown(path, owner.st_uid, owner.st_gid)
        with file._worded(), closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.executescript(_SCHEMA)
        return file

    def add(self, batches: Iterable[tuple[bytes, bytes]]) -> list[int]:
        """Stores heads and bodies in one commit, which is on the disk when this returns."""
        with self._writing() as connection:
            return [_insert(connection, None, head, body) for head, body in batches]

    def add_once(self, origin: str, head: bytes, body: bytes) -> None:
        with self._writing() as connection:
            if not connection.execute(
                "SELECT 1 FROM origins WHERE origin = ?", [origin]
            ).fetchall():
                id = _insert(connection, None, head, body)
                connection.execute("INSERT INTO origins VALUES (?, ?)", (id, origin))

    def remove(self, ids: Sequence[int]) -> None:
        with self._writing() as connection:
            for rows in ("batches WHERE id", "verdicts WHERE batch", "origins WHERE batch"):
                connection.executemany(f"DELETE FROM {rows} = ?", zip(ids))

    def take(
        self,
        source: Path,
        batches: Iterable[tuple[int, bytes, bytes]],
        may_recur: Callable[[str], bool],
    ) -> list[int]:
        """Adds `batches` here and removes their ids from `source`, in one commit over both files.

        `source` remembers the origins that may recur, so that `add_once` does not bring them back.
        """
        with self._worded(), closing(self):
            connection, ids = self._open(), []
            connection.create_function("may_recur", 1, may_recur)
            connection.execute("ATTACH ? AS source", [_existing(source)])
            connection.execute("PRAGMA source.synchronous = EXTRA")
            with self._writing():
                for id, head, body in batches:
                    _insert(connection, None, head, body)
                    ids.append(id)
                connection.executemany("DELETE FROM source.batches WHERE id = ?", zip(ids))
                connection.execute(
                    "DELETE FROM source.origins"
                    " WHERE batch NOT IN (SELECT id FROM source.batches) AND NOT may_recur(origin)"
                )
        return ids

    def judge(self, id: int, verdict: bytes) -> Judged:
        """Sequences only grow. They follow the clock too, so that they outlive a rescue."""
        with self._writing() as connection:
            connection.execute(
                "UPDATE clock SET sequence = max(sequence + 1, ?)", [time.time_ns() // 1000]
            )
            ((sequence,),) = connection.execute("SELECT sequence FROM clock")
            return _put_verdict(connection, Judged(sequence, id, verdict))

    def rows(self) -> Iterator[Row]:
        """Oldest first."""
        query = "SELECT id, head, head_crc, length(body) FROM batches ORDER BY id"
        with self._worded(), closing(self._open().execute(query)) as found:
            for id, head, crc, size in found:
                yield Row(id, _checked(head, crc), size or 0)

    def count(self) -> int:
        with self._worded():
            return int(self._open().execute("SELECT count(*) FROM batches").fetchall()[0][0])

    def verdicts(self) -> list[Judged]:
        """In the order given. A batch whose verdict is unreadable is as one with none."""
        with self._worded():
            return _verdicts(self._open())

    def read(self, id: int) -> tuple[bytes | None, bytes | None]:
        """The head and the body. Either is None if it is gone or fails its checksum."""
        with self._worded():
            return _read(self._open(), id)

    def rescue(self, draft: Path, last_id: int) -> None:
        """Copies all that can be read into a new file, under the same ids.

        No id up to `last_id` is given out again, as a caller may still take it for a lost batch's.
        """
        self.close()
        with (
            self._worded(),
            closing(_connect(self.path)) as old,
            closing(SpoolFile.create(draft)) as file,
            file._writing() as new,
        ):
            # Without this, SQLite reads nothing of a file that was cut short.
            with suppress(sqlite3.DatabaseError):
                old.execute("PRAGMA writable_schema = ON")
            new.execute("INSERT INTO sqlite_sequence VALUES ('batches', ?)", [last_id])
            for id in _surviving_ids(old):
                head = body = None
                with suppress(sqlite3.DatabaseError):
                    head, body = _read(old, id)
                if head is not None:
                    _insert(new, id, head, body)
            verdicts = []
            with suppress(sqlite3.DatabaseError):
                verdicts = _verdicts(old)
            for judged in verdicts:
                _put_verdict(new, judged)

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def delete(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)
        self.path.with_name(f"{self.path.name}-journal").unlink(missing_ok=True)

    def _open(self) -> sqlite3.Connection:
        if self._connection is None:
            connection = _connect(self.path)
            try:
                ((version,),) = connection.execute("PRAGMA user_version")
                if VERSION < version < _LARGEST_VERSION:
                    raise TooNew(f"{self.path} was written by a newer release of Tidegate")
                # EXTRA also syncs the journal's removal, which is the moment of commit.
                connection.execute("PRAGMA synchronous = EXTRA")
                # Hundreds of files may be open, and each page is read about once.
                connection.execute("PRAGMA cache_size = -512")
            except BaseException:
                connection.close()
                raise
            self._connection = connection
        return self._connection

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._worded(), self._open() as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            kind = Damaged if _is_damage(error) else SpoolError
            raise kind(f"{self.path}: {error}") from None


def _is_damage(error: Exception) -> bool:
    """An error with no code is Python's own, about text that is not UTF-8."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE


def _existing(path: Path) -> str:
    """A URI that opens the file, and never creates it."""
    return f"{path.as_uri()}?mode=rw"


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(_existing(path), isolation_level=None, uri=True)
    connection.text_factory = bytes
    return connection


def _checked(content: object, crc: object) -> bytes | None:
    return content if isinstance(content, bytes) and crc32(content) == crc else None


def _insert(connection: sqlite3.Connection, id: int | None, head: bytes, body: bytes | None) -> int:
    """A body of None is stored as one that fails its checksum."""
    row = (id, head, crc32(head), -1 if body is None else crc32(body), len(body or b""))
    id = connection.execute("INSERT INTO batches VALUES (?, ?, ?, ?, zeroblob(?))", row).lastrowid
    assert id is not None
    # Binding the body would copy it twice, and hold the GIL meanwhile.
    with connection.blobopen("batches", "body", id) as blob:
        blob.write(body or b"")
    return id


def _read(connection: sqlite3.Connection, id: int) -> tuple[bytes | None, bytes | None]:
    query = "SELECT head, head_crc, body_crc FROM batches WHERE id = ?"
    for head, head_crc, body_crc in connection.execute(query, [id]).fetchall():
        body = None
        try:
            with connection.blobopen("batches", "body", id, readonly=True) as blob:
                body = blob.read()
        except sqlite3.DatabaseError as error:
            if not _is_damage(error):
                raise
        return _checked(head, head_crc), _checked(body, body_crc)
    return None, None


def _put_verdict(connection: sqlite3.Connection, judged: Judged) -> Judged:
    row = (judged.id, judged.sequence, judged.verdict, crc32(judged.verdict))
    connection.execute("INSERT OR REPLACE INTO verdicts VALUES (?, ?, ?, ?)", row)
    return judged


def _verdicts(connection: sqlite3.Connection) -> list[Judged]:
    rows = connection.execute("SELECT sequence, batch, verdict, verdict_crc FROM verdicts")
    return sorted(Judged(*row[:3]) for row in rows if _checked(*row[2:]) is not None)


def _surviving_ids(connection: sqlite3.Connection) -> list[int]:
    """Reads on from ever further past an unreadable page, and then back towards it."""
    ids: set[int] = set()
    last = gap = 0
    while last + gap < _LAST_ID:
        ahead, ended = _scan(connection, "id > ? ORDER BY id", [last + gap])
        if gap and (ahead or ended):
            ids.update(
                _scan(connection, "id BETWEEN ? AND ? ORDER BY id DESC", [last, last + gap])[0]
            )
        ids.update(ahead)
        if ended:
            break
        last, gap = (
            (max(ahead), 1) if max(ahead, default=0) > last + gap else (last, gap + gap // 8 + 1)
        )
    return sorted(ids)


def _scan(connection: sqlite3.Connection, which: str, bounds: list[int]) -> tuple[list[int], bool]:
    """The ids up to any damage, and whether there was none."""
    ids: list[int] = []
    try:
        # Python reads a row ahead, and so would lose the last one before the damage.
        connection.create_function("note", 1, ids.append)
        connection.execute(f"SELECT note(id) FROM batches WHERE {which}", bounds).fetchall()
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if not _is_damage(error):
            raise
        return ids, False
    return ids, True
