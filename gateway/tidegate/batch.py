"""A batch and its outcome, as hooks see them.

Names with a leading underscore belong to the gateway, and are no part of the plugin API.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from inspect import iscoroutinefunction
from types import MappingProxyType
from typing import TYPE_CHECKING, Final

from msgspec import Struct

from tidegate.entitlements.book import Charge
from tidegate.protocols import texts
from tidegate.protocols.codec import Census, Codec, Document, Signal
from tidegate.protocols.record import Record
from tidegate_storage.rows import KeyState

if TYPE_CHECKING:
    from tidegate.series.counter import Sighting

_NOTHING: Final = Census(0, {}, {})
_NO_REASONS: Final[Mapping[str, int]] = MappingProxyType({})


class Batch:
    """One request's worth of events. A body that could not be read is a batch of none."""

    __slots__ = (
        "__weakref__",
        "_body",
        "_census",
        "_charged",
        "_client_ip",
        "_codec",
        "_document",
        "_drops",
        "_headers",
        "_kept",
        "_key",
        "_opened",
        "_plugin",
        "_received",
        "_received_events",
        "_reserved",
        "_sealed",
        "_series",
        "_shadowed",
        "_spooled",
        "_stale",
        "_time",
    )

    def __init__(
        self, key: KeyState, codec: Codec, headers: Mapping[str, str], client_ip: str
    ) -> None:
        self._key = key
        self._codec = codec
        self._headers = headers
        self._client_ip = client_ip
        # The moment that the usage belongs to: when the whole body was there.
        self._time = time.time()
        # The decompressed body as it came, and as it stands with its census.
        self._received = self._body = b""
        self._received_events = 0
        self._census = _NOTHING
        self._document: Document | None = None
        self._kept: list[Record] = []
        self._drops = self._shadowed = _NO_REASONS
        # What it draws on: while it is on its way, and once that is settled.
        self._reserved: Charge | None = None
        self._charged: Charge | None = None
        # Its unique series, while they are being counted.
        self._series: Sighting | None = None
        self._sealed = False
        # If a spool took it over: to be told of its outcome, once settled and before the reply.
        self._spooled: Callable[[Outcome], None] | None = None
        # Whether the running hook has had the records, and whether `_body` may lag behind them.
        self._opened = self._stale = False
        # Whose hook is running.
        self._plugin = ""

    @property
    def organization_id(self) -> str:
        return self._key.organization_id

    @property
    def project_id(self) -> str:
        return self._key.project_id

    @property
    def key_id(self) -> str:
        return self._key.id

    @property
    def signal(self) -> Signal:
        return self._codec.signal

    @property
    def protocol(self) -> str:
        return self._codec.protocol

    @property
    def headers(self) -> Mapping[str, str]:
        """The request's headers, whatever their case. They include the sender's key."""
        return self._headers

    @property
    def client_ip(self) -> str:
        """The address that the connection came from."""
        return self._client_ip

    @property
    def event_count(self) -> int:
        """Log records, spans or data points, less those dropped so far."""
        return self._census.events if self._document is None or self._sealed else len(self._kept)

    @property
    def byte_size(self) -> int:
        """The body's decompressed size, with the edits made so far."""
        if self._document is not None:
            self._encode()
        return len(self._body)

    @property
    def records(self) -> Sequence[Record]:
        """Decoded on first use. Edit them in place, and drop them with `keep`."""
        return tuple(self._open())

    def scan_text(self) -> bytes:
        """UTF-8 in which every text of every record appears whole, among other bytes.

        One search of it rules a batch out far more cheaply than reading the records does.
        """
        self._encode()
        if not self._opened:
            self._stale = False
        return texts.searchable(self._body)

    def rewrite(self, change: Callable[[str], str]) -> None:
        """Puts every text through `change`: messages, services, and values at any depth."""
        if self._sealed:
            raise RuntimeError("the batch has left: rewrite it in before_ingest")
        records = self._open()
        if self._document is not None:
            texts.rewrite(self._document, records, change)

    def keep(self, wanted: Callable[[Record], object], reason: str | None = None) -> None:
        """Drops the records for which `wanted` is false.

        They are counted under `reason`, which is `policy.<plugin>` unless given.
        """
        if self._sealed:
            raise RuntimeError("the batch has left: drop records in before_ingest")
        if not isinstance(reason, str | None):
            raise TypeError("keep takes its reason as a string")
        if iscoroutinefunction(wanted):
            raise TypeError("keep cannot await: give it a plain function")
        records = self._open()
        # Not `filter`, which takes a StopIteration from `wanted` for the end and drops the rest.
        self._kept = [record for record in records if wanted(record)]
        if dropped := len(records) - len(self._kept):
            self._drop(reason or f"policy.{self._plugin}", dropped)

    def __repr__(self) -> str:
        tenant = f"{self.organization_id}/{self.project_id}"
        return f"<Batch of {self.event_count} {self.protocol} {self.signal} from {tenant}>"

    def _load(self, body: bytes, now: float, census: Census | None = None) -> None:
        self._time = now
        self._census = census or self._codec.count(body)
        self._received_events = self._census.events
        self._received = self._body = body

    def _open(self) -> list[Record]:
        if self._document is None and self._census.events:
            document = self._codec.decode(self._body)
            self._kept = list(document.records)
            self._document = document
        self._opened = self._stale = True
        return self._kept

    def _encode(self) -> None:
        if self._document is not None and self._stale and not self._sealed:
            edited = self._document.encode(self._kept)
            self._body = self._received if edited is None else edited

    def _seal(self) -> None:
        """Fixes what goes upstream, and counts it afresh if it was edited."""
        if self._document is not None and not self._sealed:
            self._encode()
            if self._body is not self._received:
                census = self._codec.count(self._body) if self._kept else _NOTHING
                if census.events != len(self._kept):
                    raise ValueError(f"{len(self._kept)} records now read as {census.events}")
                self._census = census
        self._sealed = True

    def _copy(self) -> "Batch":
        """The batch as it stands, to try a policy on."""
        self._encode()
        copy = Batch(self._key, self._codec, self._headers, self._client_ip)
        copy._time = self._time
        if self._body is self._received:
            copy._received = copy._body = self._body
            copy._census = self._census
        elif self._kept:
            copy._load(self._body, self._time)
        return copy

    def _drop(self, reason: str, events: int) -> None:
        self._drops = _added(self._drops, reason, events)

    def _undrop(self) -> tuple[int, int]:
        """Forgets the drops, and gives the events and bytes that were received."""
        self._drops = _NO_REASONS
        return self._received_events, len(self._received)

    def _shadow(self, reason: str, events: int) -> None:
        self._shadowed = _added(self._shadowed, reason, events)


def _added(counts: Mapping[str, int], reason: str, events: int) -> Mapping[str, int]:
    return MappingProxyType({**counts, reason: counts.get(reason, 0) + events})


class Outcome(Struct, frozen=True, gc=False):
    """How a batch was settled. Events received = accepted + rejected + dropped."""

    accepted: int
    rejected: int
    dropped: int
    accepted_bytes: int
    rejected_bytes: int
    dropped_bytes: int
    # The reply's HTTP status.
    status: int
    # Why the batch was refused, in whole or in part; None if it was not.
    code: str | None
    message: str
    # Events by reason: those dropped, and those that a shadow rule would have held back.
    drops: Mapping[str, int]
    shadowed: Mapping[str, int]
