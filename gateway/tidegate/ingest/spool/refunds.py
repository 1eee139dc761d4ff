"""Books the verdicts on spooled batches, each exactly once.

A verdict is first synced beside its batch, which ends delivery. The ledger then takes it as a
journal segment, under the spool file's name and the verdict's sequence, and so ignores a repeat.
Only then does the batch become a dead letter and leave the file.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import Final

from msgspec.structs import replace

from tidegate import audit
from tidegate.audit import Action, Actor, Repeats
from tidegate.ingest.spool import letters
from tidegate.ingest.spool.files import Segment
from tidegate.ingest.spool.head import Head, Verdict, corrections, decode_head, decode_verdict
from tidegate.ingest.spool.shelf import Shelf
from tidegate.stats import Series, Stats
from tidegate_storage import ledger
from tidegate_storage.database import Database
from tidegate_storage.errors import BadData, Unavailable
from tidegate_storage.rows import AuditEvent
from tidegate_storage.spool import Judged

log = logging.getLogger(__name__)

_RETRY_SECONDS: Final = 1.0


class Refunds:
    def __init__(
        self,
        shelf: Shelf,
        database: Database,
        installation: Callable[[], str],
        letter_limit: Callable[[], int],
        stats: Stats,
    ) -> None:
        self._shelf = shelf
        self._database = database
        self._installation = installation
        self._letter_limit = letter_limit
        self._pending: deque[tuple[Segment, Judged]] = deque()
        self._task: asyncio.Task[None] | None = None
        self._repeats = Repeats()
        self._evicted = stats.counter(Series.SPOOL_EVICTED)
        self._evicted[shelf.name,] += 0

    def add(self, segment: Segment, judged: Judged) -> None:
        """A segment's verdicts must come in the order of their sequences."""
        self._pending.append((segment, judged))
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _run(self) -> None:
        while self._pending:
            segment, judged = self._pending[0]
            try:
                await self._book(segment, judged)
            except Exception as error:
                if not isinstance(error, Unavailable):
                    self._shelf.complain(error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self._pending.popleft()
                self._shelf.remove(segment, judged.id)

    async def _book(self, segment: Segment, judged: Judged) -> None:
        shelf, verdict = self._shelf, decode_verdict(judged.verdict)
        stored, body = await shelf.use(segment, lambda file: file.read(judged.id))
        if stored is None:
            shelf.note_damage()
            log.error("Spool %s: a batch in %s is too damaged to refund", shelf.name, segment.name)
            return
        head = decode_head(stored)
        if not (charged := await shelf.run(lambda: segment.receipts.has(judged.id))):
            # Nor does its dead letter move the ledger if it is resent.
            head = replace(head, installation="")
        usage = corrections(head, verdict) if head.installation == self._installation() else []
        events = [self._event(head, verdict)] if verdict.code and charged else []
        try:
            async with self._database.connection() as connection:
                await ledger.apply(
                    connection, f"spool-{segment.name}", judged.sequence, usage, events
                )
        except BadData as error:
            # Retrying would hold up every later refund for good.
            log.error("Spool %s: the database refuses a refund: %s", shelf.name, error)
            verdict = replace(verdict, accepted=head.metered)
        if verdict.code and body is not None:
            letter, origin = replace(head, verdict=verdict), f"{segment.name}/{judged.id}"
            limit = self._letter_limit()
            evicted = await shelf.run(
                lambda: letters.keep(shelf.folder, origin, letter, body, limit)
            )
            self._evicted[shelf.name,] += evicted

    def _event(self, head: Head, verdict: Verdict) -> AuditEvent:
        facts = {"code": verdict.code, "status": verdict.status, "upstream": self._shelf.name}
        event = audit.event(
            Action.BATCH_REFUNDED,
            Actor("apiKey", head.key_id),
            verdict.time,
            organization_id=head.organization_id,
            resource_id=head.project_id,
            outcome="failure",
            metadata=facts | {"signal": head.signal, "protocol": head.protocol},
        )
        return self._repeats.mark(event)
