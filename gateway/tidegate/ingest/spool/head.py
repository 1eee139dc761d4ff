"""What is stored beside a spooled batch, and what a verdict on it changes in the ledger. No I/O.

Both structs are stored as JSON, so a field added to one needs a default.
"""

from typing import Final

import msgspec
from msgspec import Struct

from tidegate.hooks.gateway import prorate
from tidegate_storage.rows import UsageEntry

# Why an acknowledged batch was given up. The ledger has them as reasons.
REFUSED: Final = "spool.refused"
EXPIRED: Final = "spool.expired"
DAMAGED: Final = "spool.damaged"


class Verdict(Struct, frozen=True):
    time: float
    # How many of the batch's events stay metered.
    accepted: int
    # Empty if that is all of them.
    code: str = ""
    status: int = 0
    message: str = ""


class Head(Struct, frozen=True, kw_only=True):
    """The request as it came. Its route's path, query and credentials are added at delivery."""

    organization_id: str
    project_id: str
    key_id: str
    tariff: int
    # The database that it was metered in. Empty if it never was.
    installation: str
    time: float
    # When it joined the queue, which is later than `time` if it was resent.
    queued_at: float

    protocol: str
    signal: str
    method: str
    path: str
    query: str
    encoding: str
    content_type: bytes
    # Those of the sender's that its route passes on.
    headers: dict[str, bytes]

    events: int
    size: int
    services: dict[str, int]
    levels: dict[str, int]
    # Fewer than `events` if the acknowledgement itself turned some down.
    acknowledged: int
    # The last one that the ledger has, on a dead letter and on one that was resent.
    verdict: Verdict | None = None

    @property
    def metered(self) -> int:
        return self.acknowledged if self.verdict is None else self.verdict.accepted


encode: Final = msgspec.json.Encoder().encode
decode_head: Final = msgspec.json.Decoder(Head).decode
decode_verdict: Final = msgspec.json.Decoder(Verdict).decode


def corrections(head: Head, verdict: Verdict) -> list[UsageEntry]:
    """Entries at the batch's own time and tariff that take the ledger to `verdict`."""
    before = head.verdict or Verdict(0, head.acknowledged)
    if (before.accepted, before.code) == (verdict.accepted, verdict.code):
        return []
    acknowledged = head.size * head.acknowledged // head.events
    entries: list[UsageEntry] = []
    for sign, state in ((-1, before), (1, verdict)):
        events, size = state.accepted, head.size * state.accepted // head.events
        kept = UsageEntry(
            head.time,
            head.organization_id,
            head.project_id,
            head.key_id,
            head.signal,
            "accepted",
            "",
            sign,
            sign * events,
            sign * size,
            _signed(prorate(head.services, events), sign),
            _signed(prorate(head.levels, events), sign),
            head.tariff,
            head.protocol,
        )
        # The batch itself counts on its first line, as when it is metered.
        if events:
            entries.append(kept)
        if refunded := head.acknowledged - events:
            entries.append(
                msgspec.structs.replace(
                    kept,
                    outcome="rejected",
                    reason=state.code,
                    batches=0 if events else sign,
                    events=sign * refunded,
                    bytes=sign * (acknowledged - size),
                    services={},
                    levels={},
                )
            )
    return entries


def _signed(counts: dict[str, int], sign: int) -> dict[str, int]:
    return {name: sign * count for name, count in counts.items()}
