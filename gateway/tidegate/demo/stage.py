"""Fills a new database with the demo's tenants and their past, through the usual services."""

import math
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from typing import Final

from msgspec.structs import replace

from tidegate.control import (
    budgets,
    caps,
    entitlements,
    meters,
    plans,
    reported,
    subscriptions,
    tenants,
    top_ups,
    webhooks,
)
from tidegate.control.budgets import BudgetTerms
from tidegate.control.caps import CapChange, CapChanges
from tidegate.control.entitlements import EntitlementChange, EntitlementChanges
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import parse
from tidegate.control.tenants import CreatedKey, NewKey, NewTenant
from tidegate.demo import cast, history
from tidegate.demo.cast import Member
from tidegate.entitlements.quotas import QUOTAS
from tidegate.entitlements.windows import midnight, window
from tidegate_storage import demo, gauges, ledger
from tidegate_storage.rows import UsageEntry

# By organization and project.
Keys = dict[tuple[str, str], CreatedKey]

_BYTES: Final = "ingestion.max_bytes_monthly"
_EVENTS: Final = "ingestion.max_events_monthly"
_GB: Final = 10**9


async def fill(plane: Plane, listener_url: str) -> Keys:
    """Limits follow from the month's usage so far, so the story is the same on any date."""
    at, keys = now(), Keys()
    month, first = at.date().replace(day=1), history.first_day(at.date())
    past = {member: history.usage(member, at) for member in cast.MEMBERS}
    await _offer(plane)
    for member in cast.MEMBERS:
        keys |= await _enrol(plane, member)
    await _listen(plane, listener_url)

    def so_far(member: Member, what: str) -> int:
        logs = (e for e in past[member] if (e.signal, e.outcome) == ("logs", "accepted"))
        return sum(getattr(e, what) for e in logs if e.time >= midnight(month).timestamp())

    limit = _round(0.88 * so_far(cast.BLOCKED, "events"))
    past[cast.BLOCKED] = history.capped(past[cast.BLOCKED], QUOTAS[_EVENTS], limit, month)
    await _limit(plane, cast.BLOCKED, {_EVENTS: str(limit)})
    for member, share in ((cast.NEAR_LIMIT, 0.88), (cast.ON_DEMAND, 0.62), (cast.REPORTING, 0.3)):
        await _limit(plane, member, {_BYTES: str(_round(so_far(member, "bytes") / share))})
    cost = so_far(cast.ON_DEMAND, "bytes") / _GB * cast.LOG_PRICE_PER_GB
    await budgets.set_budget(plane, cast.ON_DEMAND.id, _budget(f"{_round(85 * cost) / 100:.2f}"))
    await _cap(plane)
    await _report(plane)

    async with plane.database.transaction() as connection:
        month_end = window("month", midnight(first).timestamp()).end
        await demo.backdate(connection, midnight(first), midnight(month_end))
    await _record(plane, [entry for entries in past.values() for entry in entries], keys, first)
    await subscriptions.keep_up(plane)
    return keys


def _round(value: float) -> int:
    """To two significant digits."""
    return int(round(value, 1 - math.floor(math.log10(value))))


def _budget(amount: str) -> BudgetTerms:
    terms = {"amount": amount, "period": "month", "onDemandMultiplier": "1.4"}
    return parse(terms | {"prices": cast.PRICES}, BudgetTerms)


def _changes(typed: Mapping[str, str]) -> list[EntitlementChange]:
    return [parse(entitlements.spelled(*pair), EntitlementChange) for pair in typed.items()]


async def _limit(plane: Plane, member: Member, typed: Mapping[str, str]) -> None:
    await entitlements.set_entitlements(plane, member.id, "", EntitlementChanges(_changes(typed)))


async def _offer(plane: Plane) -> None:
    for id, (name, amount, typed) in cast.PLANS.items():
        budget = _budget(amount) if amount else None
        await plans.put(plane, id, plans.PlanTerms(name, "month", _changes(typed), budget))
    for name, (description, aggregation, period, _) in cast.METERS.items():
        new = {"name": name, "description": description, "aggregation": aggregation}
        await meters.define(plane, parse(new | {"resetPeriod": period}, meters.NewMeter))


async def _enrol(plane: Plane, member: Member) -> Keys:
    await tenants.create_organization(plane, NewTenant(member.id, member.name))
    keys = Keys()
    for project in member.projects:
        ids = member.id, project.id
        await tenants.create_project(plane, member.id, NewTenant(project.id))
        keys[ids] = await tenants.create_key(plane, *ids, NewKey(project.key_name))
    for plan in ("starter", member.plan):
        choice = subscriptions.Choice(f"demo-{member.id}", plan_id=plan)
        await subscriptions.subscribe(plane, member.id, choice)
    return keys


async def _listen(plane: Plane, url: str) -> None:
    for organization_id, name, path, events in (
        (None, "On-call alerts", "up", ["INSTANCE_*", "budget.*", "cap.*"]),
        (cast.CAPPED.id, "Billing system", "up", []),
        (cast.BLOCKED.id, "Chat channel", "down", []),
    ):
        new = webhooks.NewWebhook(f"{url}/{path}", name, events)
        await webhooks.create(plane, organization_id, new)


async def _cap(plane: Plane) -> None:
    id = cast.CAPPED.id
    for project_id, gigabytes in (("", 200), ("storefront", 120), ("checkout", 55)):
        change = CapChange("logs", "month", gigabytes * _GB)
        await caps.set_caps(plane, id, project_id, CapChanges([change]))
    await top_ups.top_up(plane, id, "", top_ups.NewTopUp("ingestion.max_bytes_daily", 5 * _GB))


async def _report(plane: Plane) -> None:
    await _limit(plane, cast.REPORTING, {name: terms[3] for name, terms in cast.METERS.items()})
    for name, value in (("model.tokens", 31_200_000), ("seats", 21)):
        path = reported.MeterPath(cast.REPORTING.id, name)
        await reported.report(plane, path, reported.Report(value))


async def _record(plane: Plane, entries: Iterable[UsageEntry], keys: Keys, first: date) -> None:
    """A day at a time, as a snapshot takes in all that the ledger has."""
    ids = [member.id for member in cast.MEMBERS]
    async with plane.database.connection(deadline=None) as connection:
        tariffs = {id: await demo.tariffs(connection, id) for id in ids}
        stamped = [
            replace(
                e,
                key_id=keys[e.organization_id, e.project_id].id,
                tariff=tariffs[e.organization_id][e.project_id],
            )
            for e in entries
        ]
        for n in range(history.DAYS + 1):
            day = first + timedelta(days=n)
            segment = [e for e in stamped if e.time == midnight(day).timestamp()]
            await ledger.apply(connection, "demo", n + 1, segment, [])
            counts = [(e, history.series(e)) for e in segment if e.signal == "metrics"]
            await demo.add_series(connection, day, counts)
            await gauges.snapshot(connection, ids, day)
