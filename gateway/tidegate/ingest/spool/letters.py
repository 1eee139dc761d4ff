"""Dead letters: acknowledged batches that were given up, kept for the operator. Calls block."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from msgspec.structs import replace

from tidegate.ingest.spool.files import SpoolFolder
from tidegate.ingest.spool.head import Head, decode_head, encode
from tidegate_storage.spool import SpoolFile


def keep(folder: SpoolFolder, origin: str, head: Head, body: bytes, limit: int) -> int:
    """Adds a letter unless `origin`, a segment/id, had one. Gives how many old ones had to go."""
    if len(body) > limit:
        return 1
    with folder.letters() as letters:
        letters.use(lambda file: file.add_once(origin, encode(head), body))
        return letters.use(partial(_trim, limit=limit))


def count(folder: SpoolFolder) -> int:
    if not folder.dead.exists():
        return 0
    with folder.letters() as letters:
        return letters.use(SpoolFile.count)


def heads(folder: SpoolFolder) -> dict[int, Head | None]:
    """By id, oldest first. None if it is damaged."""
    if not folder.dead.exists():
        return {}
    with folder.letters() as letters:
        rows = letters.use(lambda file: list(file.rows()))
    return {row.id: decode_head(row.head) if row.head else None for row in rows}


def body(folder: SpoolFolder, id: int) -> bytes | None:
    with folder.letters() as letters:
        return letters.use(lambda file: file.read(id))[1]


def discard(folder: SpoolFolder, ids: list[int]) -> list[int]:
    with folder.letters() as letters:
        letters.use(lambda file: file.remove(ids))
    return ids


def resend(folder: SpoolFolder, ids: list[int]) -> list[int]:
    """Moves letters to a segment that a worker will adopt. Gives the ids that were sound."""

    def copies(file: SpoolFile) -> Iterator[tuple[int, bytes, bytes]]:
        for id in ids:
            head, body = file.read(id)
            if head is not None and body is not None:
                yield id, encode(replace(decode_head(head), queued_at=time.time())), body

    def may_recur(origin: str) -> bool:
        """A worker that is killed before it removes the batch keeps its letter again."""
        return origin.partition("/")[0] in segments

    with folder.letters() as letters, closing(folder.new_segment()) as segment:
        segments = {path.stem for path in folder.segments()}
        return letters.use(lambda file: segment.file.take(file.path, copies(file), may_recur))


def _trim(file: SpoolFile, limit: int) -> int:
    evicted = 0
    while (excess := file.path.stat().st_size - limit) > 0:
        oldest = []
        for row in file.rows():
            oldest.append(row.id)
            if (excess := excess - row.size - len(row.head or b"")) <= 0:
                break
        if not oldest:
            break
        file.remove(oldest)
        evicted += len(oldest)
    return evicted
