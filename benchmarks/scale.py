"""One organization's pages, and the background work, as the whole database grows."""

import argparse
import asyncio
import os
import sys
import tempfile
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import Final, NamedTuple

import aiohttp

from benchmarks import population
from benchmarks.servers import free_port
from tidegate.control import replay, retention
from tidegate.control.access import SYSTEM
from tidegate.control.plane import Plane, now
from tidegate.folder import DataFolder
from tidegate.settings.schema import Settings
from tidegate.sidecar.saved import SavedState
from tidegate.sidecar.sidecar import Sidecar
from tidegate.stats import Stats
from tidegate_storage import jobs, ledger, ledger_tiers, workers
from tidegate_storage.database import Database
from tidegate_storage.embedded import EmbeddedServer, embedded_url
from tidegate_storage.migrate import migrate
from tidegate_storage.rows import UsageEntry

# By name. Only a range that starts or ends inside a day reads the ledger itself.
_PAGES: Final = {
    "`usage`": "usage?",
    "`usage`, from a time of day": f"usage?from={now() - timedelta(days=7):%Y-%m-%d}T12:00:00Z&",
    "`usage/breakdown`": "usage/breakdown?",
    "`usage/requests`": "usage/requests?",
    "`audit-log`": "audit-log?",
}
_TOKEN: Final = "bench-admin-token"
_ROUNDS: Final = 100
_SLOWEST: Final = 3.0
# Over the tenants' own ratio, for noise.
_PASS_MARGIN: Final = 1.5
_FLUSHED_TENANTS: Final = 100
_FOLDED_ROWS: Final = 2000


class _Site(NamedTuple):
    plane: Plane
    admin_url: str


@asynccontextmanager
async def _site(size: population.Size) -> AsyncIterator[_Site]:
    """A filled database with a server of its own, and a gateway on it."""
    with tempfile.TemporaryDirectory(prefix="tidegate-") as folder:
        server, url = EmbeddedServer(Path(folder)), embedded_url(Path(folder))
        async with AsyncExitStack() as stack:
            stack.push_async_callback(server.stop)
            await server.start()
            database = await stack.enter_async_context(Database(url))
            await migrate(database)
            await population.fill(server, database, size)
            settings = Settings(database_url=url, data_dir=f"{folder}/data", admin_token=_TOKEN)
            admin_url = await stack.enter_async_context(_gateway(settings))
            await _first_snapshot(database)
            yield _Site(Plane(database, settings, SYSTEM), admin_url)


@asynccontextmanager
async def _gateway(settings: Settings) -> AsyncIterator[str]:
    admin = f"127.0.0.1:{free_port()}"
    env = {"TIDEGATE_ADMIN_TOKEN": _TOKEN, "TIDEGATE_LOG_LEVEL": "error"}
    # Their work is timed by itself.
    env |= {"TIDEGATE_RETENTION_ENABLED": "false", "TIDEGATE_RETENTION_VERIFY_ENABLED": "false"}
    process = await asyncio.create_subprocess_exec(
        *(Path(sys.executable).with_name("tidegate"), "serve", "--grpc-listen", "off"),
        *("--listen", "127.0.0.1:0", "--admin-listen", admin),
        *("--data-dir", str(settings.data_dir), "--database-url", str(settings.database_url)),
        env=os.environ | env,
        stdout=asyncio.subprocess.PIPE,
    )
    try:
        assert process.stdout is not None
        await process.stdout.readuntil(b"Send a log")
        yield f"http://{admin}"
    finally:
        if process.returncode is None:
            process.terminate()
        await process.communicate()


async def _first_snapshot(database: Database) -> None:
    """A gateway starts with a snapshot of what every tenant stores, which would skew the times."""
    async with database.connection(deadline=600) as connection:
        while not any(  # noqa: ASYNC110
            job.name == "storage_snapshot" and job.succeeded_at
            for job in await jobs.states(connection)
        ):
            await asyncio.sleep(0.2)


async def _timed(work: Awaitable[object]) -> float:
    started = time.perf_counter()
    await work
    return time.perf_counter() - started


async def _medians(
    sites: list[_Site], work: Callable[[_Site], Awaitable[object]], rounds: int = _ROUNDS
) -> list[float]:
    """Seconds on each site, in alternating rounds."""
    times = [[await _timed(work(site)) for site in sites] for _ in range(rounds)]
    return [median(column) for column in zip(*times, strict=True)]


async def _page(sites: list[_Site], path: str) -> list[float]:
    async def get(site: _Site) -> None:
        async with session.get(f"{site.admin_url}/api/v1/{path}organizationId=org-0") as reply:
            await reply.read()

    headers = {"Authorization": f"Bearer {_TOKEN}"}
    async with aiohttp.ClientSession(headers=headers, raise_for_status=True) as session:
        return await _medians(sites, get)


async def _evaluator_pass(sites: list[_Site]) -> list[float]:
    """A worker's own code, with none of its jobs running."""
    sidecars = {}
    for site in sites:
        settings, database = site.plane.settings, site.plane.database
        known = await workers.changes(database, 0, time.time())
        saved = SavedState(DataFolder(settings))
        sidecars[site] = Sidecar(settings, 1, database, saved, known, Stats())

    async def sweep(site: _Site) -> None:
        assert await sidecars[site]._accountant._read_totals(sidecars[site].book.limited)

    return await _medians(sites, sweep, rounds=9)


async def _flush(site: _Site) -> None:
    usage = [
        UsageEntry(
            *(time.time(), f"org-{n}", "main", f"key-{n}", "logs", "accepted", "", 10, 100, 30_000),
            *({"api": 100}, {"info": 100}, 0, "json", 200, 10_000),
        )
        for n in range(_FLUSHED_TENANTS)
    ]
    async with site.plane.database.connection() as connection:
        await ledger.apply(connection, uuid.uuid4().hex, 1, usage, [])


async def _verify_yesterday(site: _Site) -> None:
    selection = replay.Selection(period=f"{now() - timedelta(days=1):%Y-%m-%d}")
    if differences := (await replay.verify(site.plane, selection)).differences:
        raise SystemExit(replay.describe(differences[0]))


async def _fold(site: _Site) -> None:
    async with site.plane.database.transaction() as connection:
        if await ledger_tiers.fold_rows(connection, now().date(), _FOLDED_ROWS) < _FOLDED_ROWS:
            raise SystemExit("There are too few ledger rows to time their folding.")


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def _milliseconds(name: str, seconds: list[float]) -> None:
    _row(f"{name}, ms", *(f"{value * 1e3:,.1f}" for value in seconds))


async def _measure(sizes: list[population.Size]) -> list[str]:
    """Gives the targets that were missed."""
    missed = []
    async with AsyncExitStack() as stack:
        started = time.perf_counter()
        async with asyncio.TaskGroup() as group:
            filling = [
                group.create_task(stack.enter_async_context(_site(size)))
                for size in (population.NEAR_EMPTY, *sizes)
            ]
        sites = [task.result() for task in filling]
        print(f"Filled in {time.perf_counter() - started:.0f} s.", file=sys.stderr)
        _row("", "near-empty", *(f"{size.organizations:,} organizations" for size in sizes))
        print("|---" * (len(sites) + 1) + "|")
        for name, path in _PAGES.items():
            base, *others = await _page(sites, path)
            ratios = (f"{value * 1e3:.1f} ({value / base:.1f}x)" for value in others)
            _row(f"{name}, ms", f"{base * 1e3:.1f}", *ratios)
            if max(others) > _SLOWEST * base:
                missed.append(f"{name} is over {_SLOWEST:.0f} times slower")
        passes = await _evaluator_pass(sites)
        _milliseconds("an evaluator pass", passes)
        each = [value / size.organizations for value, size in zip(passes[1:], sizes, strict=True)]
        _row("for each capped tenant, µs", "", *(f"{value * 1e6:.0f}" for value in each))
        if each[-1] > each[0] * _PASS_MARGIN:
            missed.append("the evaluator's pass grows faster than the tenants")
        _milliseconds(f"a flush for {_FLUSHED_TENANTS} tenants", await _medians(sites, _flush, 30))
        checks = await _medians(sites[1:], _verify_yesterday, rounds=1)
        _row("verifying one day of every tenant, s", "", *(f"{value:.1f}" for value in checks))
        folds = await _medians(sites[1:], _fold, rounds=9)
        _row(f"folding {_FOLDED_ROWS:,} ledger rows, ms", "", *(f"{s * 1e3:.0f}" for s in folds))
        _milliseconds(
            "a dry run of retention", await _medians(sites, lambda s: retention.due(s.plane), 3)
        )
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--organizations", nargs="+", type=int, default=[1000, 10_000])
    parser.add_argument("--ledger-rows", type=int, default=10_000_000)
    parser.add_argument("--audit-records", type=int, default=1_000_000)
    given = parser.parse_args()
    counts = sorted(given.organizations)
    sizes = [population.Size(n, given.ledger_rows, given.audit_records) for n in counts]
    if missed := asyncio.run(_measure(sizes)):
        raise SystemExit(f"Missed: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
