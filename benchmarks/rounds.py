"""Drives servers in alternating rounds, and checks Tidegate's ledger after each."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

from benchmarks.gateway import Tidegate
from benchmarks.load import CONNECTIONS, Workload
from benchmarks.servers import Backend, Server

S = TypeVar("S", bound=Server)


class Figures(NamedTuple):
    # Seconds for each request.
    cpu: float
    database_cpu: float
    requests_per_second: float
    p50: float
    p99: float


def medians(rounds: Sequence[Figures]) -> Figures:
    return Figures(*map(median, zip(*rounds, strict=True)))


def cpu_ratio(ours: Sequence[Figures], theirs: Sequence[Figures]) -> str:
    """The median of the rounds' own ratios, and their range."""
    ratios = [mine.cpu / other.cpu for mine, other in zip(ours, theirs, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"


class Rig:
    """A backend and a folder, for the servers of one benchmark."""

    def __init__(self, folder: Path, stack: ExitStack, rounds: int) -> None:
        self.folder, self._stack, self.rounds = folder, stack, rounds
        self.backend = self.keep(Backend(folder))

    def keep(self, server: S) -> S:
        self._stack.callback(server.stop)
        return server

    def alternate(
        self, entrants: Sequence[tuple[Server, Workload]], seconds: int, rate: float = 0.0
    ) -> list[Sequence[Figures]]:
        """For each entrant, its figures round by round."""
        rounds = [
            [self.run(*entrant, seconds, rate) for entrant in entrants] for _ in range(self.rounds)
        ]
        return list(zip(*rounds, strict=True))

    def run(self, server: Server, workload: Workload, seconds: int, rate: float = 0.0) -> Figures:
        """Tidegate's CPU is counted until the round's last batch is in the ledger."""
        metered = server if isinstance(server, Tidegate) and server.metering else None
        before = metered.ledger() if metered else (0, 0)
        cpu, database_cpu = server.cpu_seconds(), metered.database_cpu_seconds() if metered else 0
        run = workload.drive(server, seconds, rate)
        tags = self.backend.received()
        if metered:
            self._await_ledger(metered, workload, before, tags)
            database_cpu = metered.database_cpu_seconds() - database_cpu
        # wrk hangs up on the requests that are under way when its time is up.
        if run.errors or not run.requests <= len(tags) <= run.requests + CONNECTIONS:
            raise SystemExit(f"{server.name}: {run}, and the backend got {len(tags)} requests")
        cpu = server.cpu_seconds() - cpu
        per_second = run.requests / run.seconds
        return Figures(cpu / len(tags), database_cpu / len(tags), per_second, run.p50, run.p99)

    def _await_ledger(
        self, gateway: Tidegate, workload: Workload, before: tuple[int, int], tags: list[str]
    ) -> None:
        """Adds to `tags` the requests that reach the backend late."""
        for _ in range(120):
            sent = (before[0] + len(tags) * workload.records, before[1] + workload.size_of(tags))
            if (found := gateway.ledger()) == sent:
                return
            tags += self.backend.received()
        raise SystemExit(f"The ledger has {found} events and bytes, but {sent} were sent")


@contextmanager
def rig(rounds: int) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(prefix="tidegate-bench-") as name, ExitStack() as stack:
        yield Rig(Path(name), stack, rounds)
