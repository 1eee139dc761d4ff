"""What if: an organization's recorded usage, replayed under a proposed cap, limit or plan."""

import asyncio
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Annotated, Final, NamedTuple

from msgspec import Meta, field
from msgspec.structs import replace

from tidegate.billing import replay
from tidegate.billing.charges import Tab
from tidegate.billing.money import text, total
from tidegate.billing.periods import period_of
from tidegate.billing.replay import Limit, Replay, Stop
from tidegate.control import billing, plans
from tidegate.control.access import Role
from tidegate.control.billing import Cost
from tidegate.control.budgets import BudgetTerms, hard_caps, proposed
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Amount, Body, Invalid, Moment, Shape, Text, span
from tidegate.entitlements.quotas import ALL, QUOTAS, grace
from tidegate.entitlements.windows import Window, midnight
from tidegate.settings.load import suggest
from tidegate.settings.schema import Slug
from tidegate_storage import budgets, caps, recorded
from tidegate_storage.caps import CapPeriod
from tidegate_storage.database import Connection
from tidegate_storage.quota_names import budget_name, cap_name
from tidegate_storage.terms import Budget, Grain, HardCap, ProjectTerms, Signal, Step, Tariff

_LONGEST: Final = timedelta(days=366)
# A month of one project's three signals by the minute is 134,000.
_MOST_STEPS: Final = 150_000
_MOST_STOPS: Final = 1000
_REPLAYED: Final = [name for name, quota in QUOTAS.items() if quota.kind == "quota"]


class ProposedLimit(Body, frozen=True):
    capability: Text
    limit_value: Amount
    grace_percent: Annotated[int, Meta(ge=0, le=1000)] = 0
    project_id: Slug | None = None


class ProposedCap(Body, frozen=True):
    """A project's soft cap or, with no project, the hard cap. In bytes, or in series."""

    product: Signal
    period: CapPeriod
    amount: Amount
    project_id: Slug | None = None


class Proposal(Body, frozen=True):
    """The budget, the hard caps and the choice to block are the present ones unless given."""

    start: Moment | None = field(default=None, name="from")
    end: Moment | None = field(default=None, name="to")
    plan_id: Slug | None = None
    limits: Annotated[list[ProposedLimit], Meta(max_length=20)] = field(default_factory=list)
    caps: Annotated[list[ProposedCap], Meta(max_length=20)] = field(default_factory=list)
    budget: BudgetTerms | None = None
    block_at_hard_cap: bool | None = None
    block_at_budget: bool | None = None


class Volume(Shape, frozen=True):
    events: int
    bytes: int
    series: int


class Crossing(Volume, frozen=True):
    """A limit that was met, and how much went past it before its window ended."""

    capability: str
    project_id: str | None
    at: datetime
    until: datetime
    # How well `at` is known.
    resolution: Grain


class Simulation(Shape, frozen=True):
    organization_id: str
    start: date = field(name="from")
    end: date = field(name="to")
    # Of the data that was replayed.
    resolution: Grain
    # Up to and including this day, only daily sums were left to replay.
    daily_through: date | None
    replayed: Volume
    refused: Volume
    first_blocked_at: datetime | None
    # The first 1,000 of each.
    blocks: list[Crossing]
    # Of hard caps and budgets that do not block.
    overages: list[Crossing]
    # None with no prices.
    cost: Cost | None
    # What was really charged for those days.
    charged: Cost | None
    # Limits refused these at the time, so they are not replayed.
    events_refused_then: int
    # What the plan sets that recorded usage cannot test.
    not_simulated: list[str]


class _Setup(NamedTuple):
    budget: Budget | None
    tariffs: dict[str, Tariff]
    blocking: list[Limit]
    charging: list[Limit]
    not_simulated: list[str]


class _Outcome(NamedTuple):
    passed: list[Step]
    blocks: list[Stop]
    overages: list[Stop]
    cost: Cost | None


async def simulate(plane: Plane, organization_id: str, proposal: Proposal) -> Simulation:
    """A plan takes the operator, as only the operator may read plans."""
    days, id = _days(proposal), organization_id
    role = Role.VIEWER if proposal.plan_id is None else Role.OPERATOR
    async with plane.reading(role, id, report="simulation") as connection:
        setup = await _set_up(connection, id, proposal)
        # What came earlier in the same windows has used part of each limit.
        first = period_of(setup.budget.period if setup.budget else "month", days.start).start
        _, earlier = await _steps(connection, id, Window(first, days.start), ("day",))
        grain, steps = await _steps(connection, id, days, ("minute", "hour", "day"))
        folded = await recorded.last_folded(connection, id, *days)
        refused_then = await recorded.refused(connection, id, *days)
        charged = await billing.cost(connection, id, *days)
    outcome = await asyncio.to_thread(_run, setup, first, earlier, steps)
    blocks = [_crossing(stop, grain, folded) for stop in outcome.blocks]
    return Simulation(
        organization_id=id,
        start=days.start,
        end=days.end,
        resolution="day" if folded and steps and steps[-1].time.date() <= folded else grain,
        daily_through=folded,
        replayed=_volume(steps),
        refused=_volume(outcome.blocks),
        first_blocked_at=blocks[0].at if blocks else None,
        blocks=blocks[:_MOST_STOPS],
        overages=[_crossing(stop, grain, folded) for stop in outcome.overages[:_MOST_STOPS]],
        cost=outcome.cost,
        charged=charged,
        events_refused_then=refused_then,
        not_simulated=setup.not_simulated,
    )


def require_replayable(field: str, name: str) -> None:
    if name not in _REPLAYED:
        problem = f"{name!r} is not a quota on daily or monthly usage"
        raise Invalid(f"{field}: {problem}; {suggest(name, _REPLAYED)}")


def _run(setup: _Setup, first: date, earlier: list[Step], steps: list[Step]) -> _Outcome:
    enforced = Replay(setup.blocking, setup.tariffs)
    before, _ = enforced.run(earlier)
    passed, blocks = enforced.run(steps)
    overages = []
    for limit in setup.charging:
        alone = Replay([limit], setup.tariffs)
        alone.run(before)
        overages += alone.run(passed)[1]
    cost = None
    if setup.budget:
        tab = Tab(first)
        tab.charge(replay.uses_of(before, setup.tariffs))
        lines = tab.charge(replay.uses_of(passed, setup.tariffs))
        sums = (total(n.cost for n in lines), total(n.on_demand for n in lines))
        cost = Cost(setup.budget.currency, *map(text, sums))
    return _Outcome(passed, blocks, sorted(overages, key=lambda stop: stop.at), cost)


async def _set_up(connection: Connection, organization_id: str, proposal: Proposal) -> _Setup:
    projects = await budgets.project_terms(connection, organization_id)
    _check(proposal, projects)
    plan_limits, plan_budget, not_simulated = await _plan(connection, proposal.plan_id)
    limits = {(n.capability, n.project_id): n for n in (*plan_limits, *proposal.limits)}
    blocking = [
        Limit(ALL[name], project or "", n.limit_value + grace(n.limit_value, n.grace_percent))
        for (name, project), n in limits.items()
    ]
    hard = {(c.product, c.period): c for c in await hard_caps(connection, organization_id)}
    for cap in proposal.caps:
        if cap.project_id:
            quota = ALL[cap_name(cap.product, cap.period, soft=True)]
            blocking.append(Limit(quota, cap.project_id, cap.amount))
        else:
            hard[cap.product, cap.period] = HardCap(cap.product, cap.period, cap.amount)
    budget = await budgets.present(connection, organization_id)
    if terms := proposal.budget or plan_budget:
        budget = proposed(terms, budget, ())
    budget = budget and replace(budget, hard_caps=tuple(hard.values()))

    choice, charging = await caps.blocking(connection, organization_id), list[Limit]()
    at_cap = (
        choice.at_hard_cap if proposal.block_at_hard_cap is None else proposal.block_at_hard_cap
    )
    at_budget = choice.at_budget if proposal.block_at_budget is None else proposal.block_at_budget
    for (product, period), each in hard.items():
        quota = ALL[cap_name(product, period, soft=False)]
        (blocking if at_cap else charging).append(Limit(quota, "", each.amount))
    if budget:
        whole = Limit(ALL[budget_name(budget.period)], "", replay.budget_cap(budget))
        (blocking if at_budget else charging).append(whole)
    blocking.sort(key=lambda limit: list(ALL).index(limit.quota.name))
    tariffs = {id: Tariff(0, budget, terms) for id, terms in projects.items()} if budget else {}
    return _Setup(budget, tariffs, blocking, charging, not_simulated)


async def _plan(
    connection: Connection, id: str | None
) -> tuple[list[ProposedLimit], BudgetTerms | None, list[str]]:
    """Its quotas, its budget, and the names of its other restrictions."""
    if id is None:
        return [], None, []
    if (plan := await plans.find(connection, id)) is None:
        raise Invalid(f"planId: There is no plan {id!r}")
    limits, others = [], []
    for name, term in plan.terms.items():
        if name in _REPLAYED and term.limit is not None and term.mode == "enforce":
            limits.append(ProposedLimit(name, int(term.limit), term.grace_percent))
        elif term.limit is not None or term.enabled is False:
            others.append(name)
    return limits, plan.budget, others


def _check(proposal: Proposal, projects: dict[str, ProjectTerms]) -> None:
    for n, limit in enumerate(proposal.limits):
        require_replayable(f"limits[{n}].capability", limit.capability)
    named = {f"limits[{n}]": limit.project_id for n, limit in enumerate(proposal.limits)}
    named |= {f"caps[{n}]": cap.project_id for n, cap in enumerate(proposal.caps)}
    for place, project_id in named.items():
        if project_id and project_id not in projects:
            raise Invalid(f"{place}.projectId: There is no project {project_id!r}")


def _days(proposal: Proposal) -> Window:
    """The whole UTC days that the range touches. By default, the month so far."""
    first, last = span(proposal.start, proposal.end)
    last_day = (last - timedelta.resolution if last else now()).date()
    days = Window(first.date() if first else last_day.replace(day=1), last_day + timedelta(days=1))
    if not timedelta() < days.end - days.start <= _LONGEST:
        raise Invalid(f"from: Expected a range of 1 to {_LONGEST.days} days, up to `to` or today")
    return days


async def _steps(
    connection: Connection, organization_id: str, days: Window, grains: Sequence[Grain]
) -> tuple[Grain, list[Step]]:
    """By the finest of the grains that keeps their number in bounds."""
    for grain in grains:
        steps = await recorded.steps(connection, organization_id, *days, grain, _MOST_STEPS + 1)
        if len(steps) <= _MOST_STEPS:
            series = await recorded.series(connection, organization_id, *days)
            return grain, replay.with_series(steps, series)
    raise Invalid("from: That is too much usage to replay, even by day. Choose a shorter range.")


def _volume(parts: Sequence[Step] | Sequence[Stop]) -> Volume:
    return Volume(
        sum(part.events for part in parts),
        sum(part.bytes for part in parts),
        sum(part.series for part in parts),
    )


def _crossing(stop: Stop, grain: Grain, folded: date | None) -> Crossing:
    quota, project_id, _ = stop.limit
    daily = quota.unit == "series" or (folded and stop.at.date() <= folded)
    return Crossing(
        *(stop.events, stop.bytes, stop.series, quota.name, project_id or None),
        at=midnight(stop.at.date()) if daily else stop.at,
        until=midnight(stop.until),
        resolution="day" if daily else grain,
    )
