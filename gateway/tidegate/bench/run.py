"""Starts a scratch gateway, puts it under load, and reads its counters and its ledger."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Final

from msgspec.structs import replace
from yarl import URL

from tidegate.bench import report, rig
from tidegate.bench.bodies import FORMATS
from tidegate.bench.orders import TENANTS, Done, Order, Workload
from tidegate.bench.report import Counters, Ledger, Measured, Report
from tidegate.control import entitlements, tenants
from tidegate.control.access import Role
from tidegate.control.entitlements import EntitlementChange, EntitlementChanges
from tidegate.control.plane import Plane
from tidegate.control.tenants import NewKey, NewTenant
from tidegate.errors import OperatorError
from tidegate.node import supervisor
from tidegate.node.crew import Crew
from tidegate.node.reload import Reloader
from tidegate.settings.load import load
from tidegate.settings.schema import Ingest, Settings
from tidegate.stats import Series
from tidegate_storage import ledger, workers

_ORGANIZATIONS: Final = [f"bench-{n}" for n in range(1, TENANTS + 1)]
_PROJECT: Final = "main"
# Leases are taken and spent as for any quota, and it is never reached.
_QUOTA: Final = EntitlementChange("telemetry.max_bytes_monthly", limit_value=10**15)
_SELECTORS: Final = ("tenants", "except_tenants")
_ALL_TIME: Final = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
_WARM_UP_SECONDS: Final = 1.0
_PATIENCE_SECONDS: Final = 30


def scratch_settings(given: Settings, folder: Path, backend_url: str) -> Settings:
    """The defaults on loopback. Of the operator's settings only the plugins', for every tenant."""
    flags = {
        "data_dir": folder,
        "upstream": backend_url,
        "listen": "127.0.0.1:0",
        "admin_listen": "127.0.0.1:0",
        "grpc_listen": "off",
        "log_level": "warning",
    }
    plugins = {
        name: {key: value for key, value in table.items() if key not in _SELECTORS}
        for name, table in given.plugins.items()
    }
    return replace(
        load(None, flags, {}),
        config=given.config,
        plugins_dir=given.plugins_dir,
        plugins=plugins,
        # So that Ctrl-C does not wait for a slow plugin.
        ingest=Ingest(drain_timeout_ms=1000),
    )


async def run(
    workload: Workload,
    given: Settings,
    folder: Path,
    seconds: float,
    rate: float | None,
    tell: Callable[[str], None],
) -> Report:
    async with rig.running(workload) as load_rig:
        settings = scratch_settings(given, folder, load_rig.backend_url)
        async with supervisor.running(Reloader(settings, lambda: settings)) as (
            welcome,
            plane,
            crew,
        ):
            keys = await _enrol(plane)
            port = URL(welcome.ingest_url).port or 0

            async def measure(seconds: float, rate: float | None) -> Measured:
                return await _measure(crew, load_rig, Order(port, keys, seconds, rate))

            warm_up = await measure(min(seconds, _WARM_UP_SECONDS), None)
            tell(f"Sending all that it takes, for {seconds:g} s...")
            full = await measure(seconds, None)
            rate = rate or full.done.sent.requests / full.done.sent.seconds / 2
            tell(f"Sending {rate:,.0f} requests a second, for {seconds:g} s...")
            paced = await measure(seconds, rate)
            books = await _audit(plane, workload, [warm_up.done, full.done, paced.done])
    return report.conclude(workload, full, rate, paced, books)


async def _enrol(plane: Plane) -> list[str]:
    """Gives each tenant's key, once the worker knows them all."""
    for organization in _ORGANIZATIONS:
        await tenants.create_organization(plane, NewTenant(organization))
        await entitlements.set_entitlements(plane, organization, "", EntitlementChanges([_QUOTA]))
    keys = []
    async with plane.changing(Role.OPERATOR, None) as change:
        for organization in _ORGANIZATIONS:
            await tenants.add_project(change, organization, NewTenant(_PROJECT))
            keys.append((await tenants.add_key(change, organization, _PROJECT, NewKey())).key)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        async with plane.database.connection() as connection:
            if not await workers.behind(connection, change.revision):
                return keys
        if time.monotonic() > deadline:
            raise OperatorError(f"the worker did not take its keys within {_PATIENCE_SECONDS} s")
        await asyncio.sleep(0.02)


async def _measure(crew: Crew, load_rig: rig.Rig, order: Order) -> Measured:
    before, worker, own = await _counters(crew), crew.cpu_seconds, time.process_time()
    done = await load_rig.obey(order)
    after = await _counters(crew)
    if after[Series.WORKER_RESTARTS.name, ()] or not crew.ready:
        raise OperatorError("the worker stopped under the load, so there are no figures")
    return Measured(done, crew.cpu_seconds - worker, time.process_time() - own, after - before)


async def _counters(crew: Crew) -> Counters:
    return Counter({(name, labels): value for name, labels, value in await crew.samples()})


async def _audit(plane: Plane, workload: Workload, phases: list[Done]) -> Ledger:
    """Waits for the journal's last flush, which is when the differences end."""
    signal, deadline = FORMATS[workload.protocol].signal, time.monotonic() + _PATIENCE_SECONDS
    while True:
        totals = []
        async with plane.database.connection() as connection:
            for organization in _ORGANIZATIONS:
                totals += await ledger.totals(connection, organization, "", *_ALL_TIME)
        books = report.audit(workload, phases, (t for t in totals if t.signal == signal))
        if not books.differences or time.monotonic() > deadline:
            return books
        await asyncio.sleep(0.2)
