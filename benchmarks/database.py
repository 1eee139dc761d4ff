"""What nodes and active tenants cost PostgreSQL: `python -m benchmarks.database`.

docs/deployment.md explains the figures.
"""

import argparse
import asyncio
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Final, NamedTuple

import aiohttp
import psutil

from benchmarks import pgbouncer
from benchmarks.servers import Server, free_port, postgres_cpu_seconds
from tidegate.control import entitlements, tenants
from tidegate.control.access import SYSTEM
from tidegate.control.plane import Plane
from tidegate.control.shapes import parse
from tidegate.settings.schema import Settings
from tidegate_storage.database import Database
from tidegate_storage.embedded import EmbeddedServer, embedded_url
from tidegate_storage.migrate import migrate

_BATCH: Final = {"logs": [{"service": "bench", "level": "info", "message": "m"}] * 10}
_CAP: Final = {
    "entitlements": [{"capability": "ingestion.max_events_monthly", "limitValue": 10**12}]
}
_WARM_SECONDS: Final = 6
_COUNT_SECONDS: Final = 4


class Case(NamedTuple):
    nodes: int
    workers: int
    # Each of these tenants sends every node one batch a second.
    active: int
    capped: bool = False


class Figures(NamedTuple):
    """Each is for one second."""

    batches: float
    statements: float
    cpu_ms: float
    log_kb: float


class Node(Server):
    name = "node"

    def __init__(self, parent: Path, url: str, workers: int) -> None:
        super().__init__(parent)
        admin = free_port()
        command = [Path(sys.executable).with_name("tidegate"), "serve", "--data-dir", self.folder]
        command += ["--database-url", url, "--workers", str(workers), "--grpc-listen", "off"]
        command += ["--listen", f"127.0.0.1:{self.port}", "--admin-listen", f"127.0.0.1:{admin}"]
        self._start(command, os.sched_getaffinity(0), dict(os.environ))
        while "is ready" not in (self.folder / "output").read_text():
            self._await_port(admin)
            time.sleep(0.1)


class Gauge:
    """Reads what the server has done."""

    def __init__(self, folder: Path, database: Database) -> None:
        self._log = folder / "postgres.log"
        self._server = psutil.Process(
            int((folder / "cluster/postmaster.pid").read_text().split()[0])
        )
        self._database = database

    async def totals(self) -> tuple[float, float]:
        """CPU seconds, and bytes of write-ahead log."""
        seconds = postgres_cpu_seconds(self._server)
        async with self._database.connection() as connection:
            return seconds, await connection.fetchval(
                "SELECT (pg_current_wal_lsn() - '0/0')::float8"
            )

    async def statements(self, seconds: float) -> float:
        """A second. Counted in the server's log, apart from the CPU, which logging would add to."""
        await self.configure("log_statement", "all")
        start = self._log.stat().st_size
        await asyncio.sleep(seconds)
        logged = self._log.read_bytes()[start:]
        await self.configure("log_statement", "none")
        return (logged.count(b"LOG:  execute ") + logged.count(b"LOG:  statement: ")) / seconds

    async def configure(self, setting: str, value: str) -> None:
        async with self._database.connection() as connection:
            await connection.execute(f"ALTER SYSTEM SET {setting} = '{value}'")
            await connection.execute("SELECT pg_reload_conf()")
        await asyncio.sleep(0.3)


async def _enrol(database: Database, count: int, *, capped: bool) -> list[str]:
    plane, keys = Plane(database, Settings(), SYSTEM), []
    for number in range(count):
        name = f"{'capped' if capped else 'free'}-{number}"
        await tenants.create_organization(plane, tenants.NewTenant(id=name))
        await tenants.create_project(plane, name, tenants.NewTenant(id="main"))
        keys.append((await tenants.create_key(plane, name, "main", tenants.NewKey())).key)
        if capped:
            changes = parse(_CAP, entitlements.EntitlementChanges)
            await entitlements.set_entitlements(plane, name, "", changes)
    return keys


async def _send(nodes: list[Node], keys: list[str], seconds: int) -> int:
    """Gives the number of batches that were accepted in time."""
    end, accepted = time.monotonic() + seconds, 0

    async def post(session: aiohttp.ClientSession, node: Node, key: str, due: float) -> None:
        nonlocal accepted
        url = f"http://127.0.0.1:{node.port}/api/v1/ingest"
        while max(due, time.monotonic()) < end:
            await asyncio.sleep(due - time.monotonic())
            async with session.post(url, json=_BATCH, headers={"X-API-Key": key}) as reply:
                accepted += reply.status == 200
            due = max(due + 1, time.monotonic())

    async with aiohttp.ClientSession() as session:
        now = time.monotonic()
        await asyncio.gather(
            asyncio.sleep(seconds),
            *(post(session, n, k, now + i / len(keys)) for n in nodes for i, k in enumerate(keys)),
        )
    return accepted


async def _measure(gauge: Gauge, nodes: list[Node], keys: list[str], seconds: int) -> Figures:
    await _send(nodes, keys, _WARM_SECONDS)
    (cpu, log), started = await gauge.totals(), time.monotonic()
    batches = await _send(nodes, keys, seconds)
    (later_cpu, later_log), took = await gauge.totals(), time.monotonic() - started
    statements, _ = await asyncio.gather(
        gauge.statements(_COUNT_SECONDS), _send(nodes, keys, _COUNT_SECONDS + 1)
    )
    cpu, log = (later_cpu - cpu) / took, (later_log - log) / took
    return Figures(batches / took, statements, cpu * 1e3, log / 1e3)


def _print_shares(found: dict[Case, Figures]) -> None:
    """What each part adds, from the differences between cases."""
    none, one, four = (found[Case(*sizes, 0)] for sizes in ((0, 0), (1, 1), (1, 4)))
    worker = Figures(*((a - b) / 3 for a, b in zip(four, one, strict=True)))
    supervisor = Figures(*(a - b - c for a, b, c in zip(one, worker, none, strict=True)))
    print("\n| so each | costs, in a second |\n|---|---|")
    for name, share in (("worker", worker), ("supervisor", supervisor)):
        print(f"| {name} | {share.statements:.0f} statements, {share.cpu_ms:.1f} ms of CPU |")
    busy = [(f, found[Case(c.nodes, c.workers, 0)]) for c, f in found.items() if f.batches]
    cpu = sorted((f.cpu_ms - idle.cpu_ms) / f.batches for f, idle in busy)
    log = max((f.log_kb - idle.log_kb) / f.batches for f, idle in busy)
    print(f"| stream | {cpu[0]:.2f} to {cpu[-1]:.2f} ms and {log:.1f} kB of write-ahead log |")


def _cases(most: int) -> Iterator[Case]:
    yield from (Case(0, 0, 0), Case(1, 1, 0), Case(1, 4, 0), Case(3, 1, 0))
    for capped in (False, True):
        yield from (Case(1, 1, most // 10, capped), Case(1, 1, most, capped))
        yield Case(3, 1, most // 3, capped)


async def _run(folder: Path, most: int, seconds: int, *, pooled: bool) -> None:
    server, url = EmbeddedServer(folder), embedded_url(folder)
    await server.start()
    try:
        async with Database(url) as database:
            await migrate(database)
            gauge = Gauge(folder, database)
            await gauge.configure("log_parameter_max_length", "0")
            keys = {capped: await _enrol(database, most, capped=capped) for capped in (False, True)}
            async with database.connection(None) as connection:
                await connection.execute("VACUUM ANALYZE")
            columns = "nodes | workers each | active tenants | capped | batches/s | statements/s"
            print(f"| {columns} | CPU ms/s | WAL kB/s |\n|{'---|' * 8}", flush=True)
            found: dict[Case, Figures] = {}
            for case in _cases(most):
                with ExitStack() as stack:
                    way = (
                        stack.enter_context(pgbouncer.running(url, sessions=20)).url
                        if pooled
                        else url
                    )
                    nodes = []
                    for _ in range(case.nodes):
                        nodes.append(Node(folder, way, case.workers))
                        stack.callback(nodes[-1].stop)
                    found[case] = figures = await _measure(
                        gauge, nodes, keys[case.capped][: case.active], seconds
                    )
                row = [*map(str, case[:3]), "yes" if case.capped else "no"]
                row += map(format, figures, (",.0f", ".0f", ".1f", ",.1f"))
                print(f"| {' | '.join(row)} |", flush=True)
            _print_shares(found)
    finally:
        await server.stop()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.database", description=__doc__)
    parser.add_argument("--tenants", type=int, default=600, help="the most that are active")
    parser.add_argument("--seconds", type=int, default=10, help="of each case")
    parser.add_argument("--pooled", action="store_true", help="through PgBouncer")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tidegate-") as folder:
        asyncio.run(
            _run(Path(folder), arguments.tenants, arguments.seconds, pooled=arguments.pooled)
        )


if __name__ == "__main__":
    main()
