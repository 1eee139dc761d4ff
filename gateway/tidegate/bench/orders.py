"""What the bench asks of the process that sends the load, and what it hears back."""

from typing import Final

from msgspec import Struct

CONNECTIONS: Final = 32
TENANTS: Final = 16
# Of one phase. Each has its latency kept until the phase ends.
MOST_REQUESTS: Final = 2_000_000


class Workload(Struct, frozen=True):
    protocol: str
    batch_size: int
    gzip: bool


class Order(Struct, frozen=True):
    port: int
    keys: list[str]
    seconds: float
    # Requests a second, or None for as many as are answered.
    rate: float | None


class Latency(Struct, frozen=True):
    """In milliseconds."""

    p50: float
    p90: float
    p99: float
    max: float


class Sent(Struct, frozen=True):
    """One phase. Every request was taken with a 2xx, refused, or left without an answer."""

    taken: int
    refused: int
    unanswered: int
    # Decompressed.
    bytes: int
    seconds: float
    latency: Latency

    @property
    def requests(self) -> int:
        return self.taken + self.refused + self.unanswered


class Done(Struct, frozen=True, tag=True):
    sent: Sent
    # Of the senders and the backend together.
    cpu_seconds: float
    # What the backend has got in all phases so far.
    backend_events: int
    backend_bytes: int


class Failed(Struct, frozen=True, tag=True):
    problem: str
