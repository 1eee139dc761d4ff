"""The whole installation at a glance: who is near a limit, who is refused, and what it costs."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Annotated, Final, Generic, NamedTuple, TypeVar

from msgspec import Meta

from tidegate.control import billing, standing
from tidegate.control.access import Role
from tidegate.control.billing_shapes import Bill, BillQuery
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Shape, Text
from tidegate.control.standing import Standing
from tidegate_storage import overview, tenants
from tidegate_storage.overview import Day, Flow, Node
from tidegate_storage.rows import Organization

T = TypeVar("T")

PAGE: Final = 25
DAYS: Final = 30
RATE_SECONDS: Final = 30
# The share of a limit from which it counts as near.
NEAR: Final = 0.8

_ORGANIZATIONS_AT_ONCE: Final = 500
_MOST_REFUSALS: Final = 6
# However many look, the database spends about a twentieth of its time on each kept answer.
_KEPT_FOR_ITS_COST_TIMES: Final = 20
_LONGEST_KEPT_SECONDS: Final = 30.0
# While a slow answer is renewed, pages have the last one, unless it is too old.
_SLOW_SECONDS: Final = 0.25
_OLDEST_SECONDS: Final = 300.0


class OverviewQuery(Shape, frozen=True):
    search: Text | None = None
    page: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class Row(NamedTuple):
    organization: Organization
    nearest: Standing | None
    # Accepted this month, of every signal.
    bytes: int
    # Events a second.
    accepted: float
    refused: float
    bill: Bill | None


class Overview(NamedTuple):
    rows: list[Row]
    matching: int
    organizations: int
    blocked: int
    near: int
    # Events a second, by outcome.
    rates: dict[str, float]
    # Each with its organization's name.
    refusals: list[tuple[str, Flow]]
    days: list[Day]
    nodes: list[Node]


class _Kept(Generic[T]):
    """An answer that is reused for longer the longer it took, and worked out by one at a time."""

    def __init__(self, work: Callable[[Plane], Awaitable[T]]) -> None:
        self._work = work
        self._working: asyncio.Task[T] | None = None
        self._value: T | None = None
        self._made = self._took = 0.0

    async def get(self, plane: Plane) -> T:
        age = time.monotonic() - self._made
        life = min(self._took * _KEPT_FOR_ITS_COST_TIMES, _LONGEST_KEPT_SECONDS)
        if self._value is not None and age < life:
            return self._value
        if self._working is None or self._working.done():
            self._working = asyncio.create_task(self._renew(plane))
            # Nobody may be waiting. A fault that lasts is raised once the old answer is too old.
            self._working.add_done_callback(lambda task: task.cancelled() or task.exception())
        if self._value is not None and self._took > _SLOW_SECONDS and age < _OLDEST_SECONDS:
            return self._value
        return await asyncio.shield(self._working)

    async def _renew(self, plane: Plane) -> T:
        began = time.monotonic()
        self._value = value = await self._work(plane)
        self._made = time.monotonic()
        self._took = self._made - began
        return value


class Lookout:
    """One for each node. The order and the totals may be old; a page's limits never are."""

    def __init__(self) -> None:
        self._ranking, self._flows, self._days = _Kept(_ranking), _Kept(_flows), _Kept(_days)

    async def overview(self, plane: Plane, query: OverviewQuery) -> Overview:
        async with plane.reading(Role.OPERATOR, None) as connection:
            every = await tenants.organizations(connection)
            nodes = await overview.nodes(connection)
        ranking, flows = await self._ranking.get(plane), await self._flows.get(plane)
        wanted = (query.search or "").casefold()
        matching = [o for o in every if wanted in o.id.casefold() or wanted in o.name.casefold()]
        matching.sort(key=lambda o: _nearness(ranking.get(o.id)), reverse=True)
        rows = await _rows(plane, matching[(query.page - 1) * PAGE :][:PAGE], flows)
        rates = dict.fromkeys(("accepted", "rejected", "dropped"), 0.0)
        for flow in flows:
            rates[flow.outcome] += flow.events / RATE_SECONDS
        refusals = [flow for flow in flows if flow.outcome == "rejected"][:_MOST_REFUSALS]
        names = {o.id: o.name for o in every}
        return Overview(
            sorted(rows, key=lambda row: _nearness(row.nearest), reverse=True),
            len(matching),
            len(every),
            sum(s.blocked for s in ranking.values()),
            sum(s.share >= NEAR and not s.blocked for s in ranking.values()),
            rates,
            [(names.get(flow.organization_id, flow.organization_id), flow) for flow in refusals],
            await self._days.get(plane),
            nodes,
        )


def _nearness(nearest: Standing | None) -> tuple[bool, bool, float]:
    return nearest.nearness if nearest else (False, False, 0.0)


async def _rows(plane: Plane, organizations: list[Organization], flows: list[Flow]) -> list[Row]:
    ids = [organization.id for organization in organizations]
    async with plane.reading(Role.OPERATOR, None) as connection:
        nearest = await standing.nearest(connection, ids)
        sizes = await overview.accepted_bytes(connection, ids, now().date().replace(day=1))
        charged = await overview.with_budgets(connection, ids)
    bills = {id: await billing.bill(plane, BillQuery(id), report="") for id in charged}
    events: Counter[tuple[str, str]] = Counter()
    for flow in flows:
        events[flow.organization_id, flow.outcome] += flow.events
    return [
        Row(
            o,
            nearest.get(o.id),
            sizes.get(o.id, 0),
            events[o.id, "accepted"] / RATE_SECONDS,
            events[o.id, "rejected"] / RATE_SECONDS,
            bills.get(o.id),
        )
        for o in organizations
    ]


async def _ranking(plane: Plane) -> dict[str, Standing]:
    async with plane.reading(Role.OPERATOR, None) as connection:
        ids = [organization.id for organization in await tenants.organizations(connection)]
    found: dict[str, Standing] = {}
    for n in range(0, len(ids), _ORGANIZATIONS_AT_ONCE):
        async with plane.reading(Role.OPERATOR, None) as connection:
            found |= await standing.nearest(connection, ids[n : n + _ORGANIZATIONS_AT_ONCE])
    return found


async def _flows(plane: Plane) -> list[Flow]:
    # What is more recent than this may not have been flushed.
    end = now() - timedelta(milliseconds=plane.settings.metering.flush_interval_ms)
    async with plane.reading(Role.OPERATOR, None) as connection:
        return await overview.flows(connection, end - timedelta(seconds=RATE_SECONDS), end)


async def _days(plane: Plane) -> list[Day]:
    async with plane.reading(Role.OPERATOR, None) as connection:
        return await overview.days(connection, now().date() - timedelta(days=DAYS - 1))
