"""Usage alerts: organizations' rules, and the watch on ingest quotas."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Annotated, Final, NamedTuple

from msgspec import Meta

from tidegate.audit import Action
from tidegate.control import gates
from tidegate.control.access import Role
from tidegate.control.gauges import Gauge
from tidegate.control.plane import Change, Plane
from tidegate.control.shapes import Body, Invalid, Shape, Text
from tidegate.entitlements import quotas
from tidegate.entitlements.capabilities import ALERTS
from tidegate.entitlements.windows import DAY_SECONDS, midnight, window
from tidegate.events import Event
from tidegate.settings.load import suggest
from tidegate.settings.schema import Alerts, Settings, Slug
from tidegate_storage import alerts, caps, entitlements, leases, meters, outbox
from tidegate_storage.alerts import AlertRule, Refused
from tidegate_storage.database import Connection
from tidegate_storage.errors import Conflict
from tidegate_storage.rows import Entitlement, Measure

# For one organization, whatever its entitlements say.
_MOST_RULES: Final = 200
_ORGANIZATIONS_AT_ONCE: Final = 200
_CAP_EVENTS: Final = {"soft cap": Event.SOFT_CAP_REACHED, "hard cap": Event.HARD_CAP_REACHED}


class NewRule(Body, frozen=True):
    percent: Annotated[int, Meta(ge=1, le=1000)]
    capability: Text | None = None
    project_id: Slug | None = None


class Rules(Shape, frozen=True):
    rules: list[AlertRule]
    # These apply to every organization.
    default_percents: list[int]


class Level(NamedTuple):
    """An ingest quota in one window."""

    entitlement: Entitlement
    measure: Measure
    gauge: Gauge
    # What is left before batches are refused.
    room: int


async def add_rule(plane: Plane, organization_id: str, new: NewRule) -> AlertRule:
    async with plane.changing(Role.ADMIN, organization_id, new.project_id or "") as change:
        connection = change.connection
        if new.capability is not None:
            names = [quota.name for quota in quotas.ALL.values() if quota.kind != "budget"]
            names += [meter.name for meter in await meters.every(connection)]
            if new.capability not in names:
                hint = suggest(new.capability, names)
                raise Invalid(f"capability: Unknown quota {new.capability!r}; {hint}")
        present = await alerts.count_rules(connection, organization_id)
        await gates.require_room(connection, ALERTS, organization_id, current=present)
        if present >= _MOST_RULES:
            raise Conflict(f"There are {_MOST_RULES} alert rules already. Delete one first.")
        made = await alerts.add_rule(
            connection, organization_id, new.project_id, new.capability, new.percent
        )
        await _audit(change, Action.ALERT_RULE_CREATED, made)
        return made


async def rules(plane: Plane, organization_id: str) -> Rules:
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        own = await alerts.rules(connection, [organization_id])
    return Rules(own, sorted({*plane.settings.alerts.warning_percents.values, 100}))


async def delete_rule(plane: Plane, id: str) -> AlertRule:
    async with plane.changing(Role.ADMIN, plane.caller.organization_id) as change:
        gone = await alerts.remove_rule(change.connection, id)
        plane.caller.require(Role.ADMIN, gone.organization_id)
        await _audit(change, Action.ALERT_RULE_DELETED, gone)
        return gone


async def _audit(change: Change, action: Action, rule: AlertRule) -> None:
    facts = {"project": rule.project_id, "capability": rule.capability, "percent": rule.percent}
    await change.audit(action, rule.organization_id, rule.id, **facts)


def interval(settings: Settings) -> float | None:
    return settings.alerts.interval_ms / 1000 if settings.alerts.enabled else None


async def watch(plane: Plane) -> None:
    """Looks at the organizations that have sent something, or been changed, since the last time."""
    async with plane.database.connection() as connection:
        since, reached = await alerts.progress(connection)
        stirred = await alerts.stirred(connection, since)
    # The last usage of a day is flushed on the next, and is judged in the window that it was in.
    now = time.time()
    earlier = now - min((reached.time - since.time).total_seconds(), DAY_SECONDS)
    moments = [now] if earlier // DAY_SECONDS == now // DAY_SECONDS else [earlier, now]
    pause = plane.settings.alerts.interval_ms / 1000
    # A run that is cut short saves nothing. The clock says who comes first, so none is always last.
    starts = deque(range(0, len(stirred), _ORGANIZATIONS_AT_ONCE))
    starts.rotate(-int(now / pause))
    for n in starts:
        # Unpaced, 10,000 active organizations take a quarter of a core, and more in the database.
        await asyncio.sleep(0 if n == starts[0] else pause)
        for moment in moments:
            async with plane.database.connection() as connection:
                some = stirred[n : n + _ORGANIZATIONS_AT_ONCE]
                await _look(connection, plane.settings.alerts, some, since.time, moment)
    async with plane.database.connection() as connection:
        await alerts.save_progress(connection, reached)


async def _look(
    connection: Connection, settings: Alerts, stirred: Sequence[str], since: datetime, now: float
) -> None:
    moment = datetime.fromtimestamp(now, UTC)
    resolved = await caps.complete(connection, await entitlements.of(connection, stirred, moment))
    limited = [e for found in resolved.values() for e in found if _is_watched(e)]
    if not limited:
        return
    ids = sorted({entitlement.organization_id for entitlement in limited})
    refusals = await alerts.refusals(connection, ids, since)
    found = await levels(connection, limited, now)
    known: defaultdict[str, set[str]] = defaultdict(set)
    for organization_id, key in await outbox.announced(connection, ids, moment):
        known[organization_id].add(key)
    own_rules: defaultdict[str, list[AlertRule]] = defaultdict(list)
    for rule in await alerts.rules(connection, ids):
        own_rules[rule.organization_id].append(rule)

    refusing = _refusing(found, refusals, known)
    for entitlement, measure, gauge, _ in found:
        percents = gauge.percents(settings, own_rules[gauge.organization_id])
        due = []
        for alert in gauge.alerts(percents, refused=measure in refusing):
            cap_event = _CAP_EVENTS.get(quotas.ALL[gauge.capability].kind)
            if cap_event and alert.event is Event.INSTANCE_ENTITLEMENT_USAGE_REACHED:
                data = alert.data | {"blocks": entitlement.mode == "enforce"}
                due.append(alert._replace(event=cap_event, key=f"{alert.key} cap", data=data))
            due.append(alert)
        await gauge.announce(connection, due, known[gauge.organization_id])


def _is_watched(entitlement: Entitlement) -> bool:
    """Budgets have alerts of their own."""
    quota = quotas.ALL.get(entitlement.capability)
    return quota is not None and quota.kind != "budget" and entitlement.limit is not None


async def levels(connection: Connection, limits: Sequence[Entitlement], now: float) -> list[Level]:
    measures = [quotas.measure(entitlement, now) for entitlement in limits]
    found = []
    plans = await alerts.plans(connection, [limit.organization_id for limit in limits])
    totals = await leases.used(connection, measures)
    for entitlement, measure, used in zip(limits, measures, totals, strict=True):
        account, limit = measure.account, entitlement.limit
        extra = sum(top_up.amount for top_up in quotas.top_ups(entitlement, account, now))
        gauge = Gauge(
            organization_id=account.organization_id,
            project_id=account.project_id,
            capability=account.quota,
            plan=plans.get(account.organization_id),
            used=Decimal(used),
            threshold=None if limit is None else Decimal(limit + extra),
            start=midnight(_first_day(measure, now)),
            end=midnight(measure.window_end),
        )
        found.append(
            Level(entitlement, measure, gauge, quotas.cap(entitlement, account, now) - used)
        )
    return found


def _first_day(measure: Measure, now: float) -> date:
    """Stored bytes have no window, and are announced once a day."""
    return window(quotas.ALL[measure.account.quota].period, now).start


def _refusing(
    found: Iterable[Level], refusals: Iterable[Refused], known: dict[str, set[str]]
) -> set[Measure]:
    """A refusal names the quota, but not whether it was the project's or the organization's.

    What does not fit under one of the two does not fit under the tighter, so that one is blamed.
    """
    enforced: defaultdict[tuple[str, str], list[Level]] = defaultdict(list)
    for level in found:
        if level.entitlement.mode == "enforce":
            code = quotas.ALL[level.gauge.capability].exceeded
            enforced[level.gauge.organization_id, code].append(level)
    refusing = set()
    for refused in refusals:
        covering = (
            level
            for level in enforced[refused.organization_id, refused.reason]
            if level.gauge.project_id in ("", refused.project_id)
            and level.gauge.start is not None
            and level.gauge.start.date() <= refused.day < level.measure.window_end
        )
        if (tightest := min(covering, key=lambda level: level.room, default=None)) is None:
            continue
        # A limit that was raised after it was reached is not to blame for batches that now fit.
        reached = tightest.gauge.reached_key
        raised = any(key.startswith(reached) for key in known[refused.organization_id])
        size = refused.bytes if quotas.ALL[tightest.gauge.capability].in_bytes else refused.events
        if not raised or size > tightest.room * refused.batches:
            refusing.add(tightest.measure)
    return refusing
