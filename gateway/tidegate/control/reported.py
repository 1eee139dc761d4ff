"""Usage that an application reports for the operator's own meters."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Final, NamedTuple

import msgspec
from msgspec import Meta

from tidegate.control import alerts, trail
from tidegate.control.access import Role
from tidegate.control.gauges import Gauge, Usage
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Body, Invalid, Refusal, Shape, Text, TransactionId, parse
from tidegate.control.trail import Entry
from tidegate.entitlements import aggregation
from tidegate.entitlements.aggregation import Behavior, plain
from tidegate.entitlements.capabilities import BUILT_IN
from tidegate.entitlements.quotas import LARGEST, QUOTAS
from tidegate.settings.schema import Alerts, Slug
from tidegate_storage import alerts as alert_rules
from tidegate_storage import entitlements, meters, overview, reports, tenants
from tidegate_storage.database import Connection
from tidegate_storage.entitlements import Term
from tidegate_storage.errors import NotFound
from tidegate_storage.overview import Threshold
from tidegate_storage.reports import Counter, Total, Transaction
from tidegate_storage.rows import Entitlement

# Where the one window of a meter that never resets is filed.
_LIFETIME: Final = datetime(1970, 1, 1, tzinfo=UTC)
_METADATA_BYTES: Final = 4096
_METADATA_DEPTH: Final = 32
_REPORTING: Final = "ReportEntitlementUsageMetric"
_BEHAVIORS: Final[dict[str, Behavior]] = {"append": "append", "set": "set"}

Figure = Annotated[int, Meta(ge=0, le=LARGEST)] | Annotated[float, Meta(ge=0, le=9.2e18)]


class MeterPath(Shape, frozen=True):
    organization_id: Slug
    name: Text


class TypedValue(Shape, frozen=True):
    # Here and in `behavior`, the service checks the choice: Kaiten gives a wrong one its own code.
    type: Annotated[Text, Meta(extra_json_schema={"enum": ["number"]})]
    # The service checks this after the type, so that a typed boolean is refused for its type.
    value: Annotated[Any, Meta(extra_json_schema={"type": "number", "minimum": 0})]


class _Bare(Shape, frozen=True):
    value: Figure


class Report(Body, frozen=True):
    value: Figure | TypedValue
    behavior: Annotated[Text, Meta(extra_json_schema={"enum": list(_BEHAVIORS)})] = "append"
    transaction_id: TransactionId | None = None
    metadata: dict[str, Any] | None = None


class _Meter(NamedTuple):
    """One of the operator's meters, as it applies to one organization now."""

    counter: Counter
    aggregation: str
    plan: str | None
    threshold: Decimal | None
    # The most that a report may leave it at.
    cap: Decimal | None
    # None if it never resets.
    end: datetime | None

    def gauge(self, total: Total) -> Gauge:
        return Gauge(
            organization_id=self.counter.organization_id,
            capability=self.counter.meter,
            plan=self.plan,
            used=aggregation.value(self.aggregation, *total),
            threshold=self.threshold,
            reports=total.reports,
            start=self.end and self.counter.window_start,
            end=self.end,
        )


async def report(plane: Plane, path: MeterPath, new: Report) -> tuple[Usage, bool]:
    """Also says whether this was a retry, which gets the first answer and changes nothing."""
    plane.caller.require(Role.REPORTER, path.organization_id)
    behavior, value = _checked(new)
    # Not `plane.changing`: a report waits only for others to the same meter and organization.
    async with plane.database.transaction() as connection:
        outcome = await _report(connection, plane.settings.alerts, path, new, behavior, value)
    # After the commit, since a rejection's trail and alert must stay.
    if isinstance(outcome, Refusal):
        raise outcome
    return outcome


async def _report(
    connection: Connection,
    settings: Alerts,
    path: MeterPath,
    new: Report,
    behavior: Behavior,
    value: Decimal,
) -> tuple[Usage, bool] | Refusal:
    time, id = now(), new.transaction_id
    try:
        await tenants.require(connection, path.organization_id)
    except NotFound as error:
        return Refusal(404, f"{_REPORTING}.ContextNotFound", str(error))
    if not (found := await _meters(connection, path.organization_id, time, path.name)):
        return _no_meter(_REPORTING, path.name)
    (meter,) = found
    await reports.lock(connection, path.organization_id, path.name)
    if id is not None and (first := await reports.transaction(connection, meter.counter, id)):
        if (first.behavior, first.value) != (behavior, value):
            message = f"transactionId: {id} was used to {first.behavior} {plain(first.value)}."
            return Refusal(409, f"{_REPORTING}.TransactionIdReused", message)
        return msgspec.json.decode(first.answer, type=Usage), True

    (before,) = await reports.totals(connection, [meter.counter])
    adding = aggregation.contribution(meter.aggregation, behavior, value)
    after = Total(*aggregation.apply(meter.aggregation, behavior, *before, adding))
    wanted = meter.gauge(after)
    refused = meter.cap is not None and wanted.used > meter.cap
    gauge = meter.gauge(before) if refused else wanted

    payload: dict[str, object] = {
        "entitlement_slug": path.name,
        "value": plain(value),
        "behavior": behavior,
        "event_count": gauge.reports,
        "total": plain(gauge.used),
        "threshold": gauge.usage.limit.value,
        "transaction_id": id,
        "metadata": new.metadata,
    }
    entry = Entry.REJECTED if refused else Entry.ACCEPTED
    await trail.record(connection, entry, path.organization_id, time, payload)
    if settings.enabled and gauge.threshold is not None:
        rules = await alert_rules.rules(connection, [path.organization_id])
        due = gauge.alerts(gauge.percents(settings, rules), refused=refused)
        await gauge.announce(connection, due)
    if refused:
        message = (
            f"This report would take {path.name} from {plain(gauge.used)} to"
            f" {plain(wanted.used)}, and it may reach {plain(meter.cap or 0)}."
        )
        return Refusal(409, f"{_REPORTING}.ThresholdExceeded", message)

    await reports.accept(
        connection, meter.counter, time, meter.aggregation, behavior, adding, after
    )
    if id is not None:
        made = Transaction(behavior, value, msgspec.json.encode(gauge.usage).decode())
        await reports.add_transaction(connection, meter.counter, id, time, made)
    return gauge.usage, False


async def read(plane: Plane, path: MeterPath) -> Usage:
    organization_id, name, time = path.organization_id, path.name, now()
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        found = await _usages(connection, organization_id, time, name)
    if not found:
        raise _no_meter("GetEntitlementUsageMetric", name)
    payload: dict[str, object] = {
        "entitlement_id": name,
        "entitlement_slug": name,
        "instance_id": organization_id,
        "organization_id": organization_id,
        "license_id": found[0].license_id,
        "type": "NUMBER",
        "value": found[0].value,
        "timestamp": time,
    }
    async with plane.database.transaction() as connection:
        await trail.record(connection, Entry.READ, organization_id, time, payload)
    return found[0]


async def read_all(plane: Plane, organization_id: str) -> list[Usage]:
    async with plane.reading(Role.VIEWER, organization_id) as connection:
        return await _usages(connection, organization_id, now(), None)


def _checked(new: Report) -> tuple[Behavior, Decimal]:
    if new.behavior not in _BEHAVIORS:
        raise Refusal(422, f"{_REPORTING}.InvalidBehavior", "behavior: Expected append or set")
    value = new.value
    if isinstance(value, TypedValue):
        if value.type != "number":
            raise Refusal(422, f"{_REPORTING}.InvalidValueType", "value.type: Expected number")
        value = parse({"value": value.value}, _Bare).value
    try:
        # The standard encoder, since it refuses NaN instead of writing null.
        text = json.dumps(new.metadata, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
        fits = len(text.encode()) <= _METADATA_BYTES and _depth(new.metadata) <= _METADATA_DEPTH
    except (ValueError, RecursionError):
        text, fits = "", False
    if "\\u0000" in text.replace("\\\\", ""):
        raise Invalid("metadata: Expected text without NUL")
    if not fits:
        raise Invalid(
            f"metadata: Expected valid JSON of at most {_METADATA_BYTES} bytes"
            f" and {_METADATA_DEPTH} levels"
        )
    return _BEHAVIORS[new.behavior], aggregation.exact(value)


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _no_meter(operation: str, name: str) -> Refusal:
    if name in BUILT_IN:
        why = "is counted by the gateway" if name in QUOTAS else "is not a quota, and has no usage"
        return Refusal(400, f"{operation}.UnsupportedEntitlementType", f"name: {name} {why}.")
    return Refusal(404, f"{operation}.ContextNotFound", f"name: There is no meter {name!r}.")


async def _meters(
    connection: Connection, organization_id: str, time: datetime, name: str | None
) -> list[_Meter]:
    """The one with that name, if there is one, or with no name all."""
    defined = [await meters.find(connection, name)] if name else await meters.every(connection)
    terms = await entitlements.in_force(connection, organization_id)
    plan, licensed_at = await entitlements.licence(connection, organization_id)
    return [
        _applied(m, Threshold(organization_id, plan, licensed_at, term), time)
        for m in filter(None, defined)
        for term in [terms.get(m.name, Term(m.name))]
    ]


def _applied(meter: meters.Meter, threshold: Threshold, time: datetime) -> _Meter:
    organization_id, plan, licensed_at, term = threshold
    start, end, cap = _LIFETIME, None, None
    if meter.reset_period is not None:
        anchor = aggregation.CALENDAR if meter.reset_anchor == "CALENDAR" else licensed_at
        start, end = aggregation.window(meter.reset_period, anchor, time)
    if term.limit is not None and term.mode == "enforce":
        cap = aggregation.percent_of(term.limit, 100 + term.grace_percent)
    counter = Counter(organization_id, meter.name, start)
    return _Meter(counter, meter.aggregation, plan, term.limit, cap, end)


async def gauges(
    connection: Connection, organization_id: str, time: datetime, name: str | None = None
) -> list[Gauge]:
    """Where one of the operator's meters stands, or all. Leaves nothing on the trail."""
    return await _read(connection, await _meters(connection, organization_id, time, name))


async def limited_gauges(
    connection: Connection, organization_ids: Sequence[str], time: datetime
) -> list[Gauge]:
    """Those that have a threshold, of many organizations in a fixed number of queries."""
    if not (defined := {meter.name: meter for meter in await meters.every(connection)}):
        return []
    found = await overview.thresholds(connection, organization_ids)
    own = [_applied(meter, t, time) for t in found if (meter := defined.get(t.term.capability))]
    return await _read(connection, own)


async def _read(connection: Connection, own: Sequence[_Meter]) -> list[Gauge]:
    totals = await reports.totals(connection, [meter.counter for meter in own])
    return [meter.gauge(total) for meter, total in zip(own, totals, strict=True)]


async def _usages(
    connection: Connection, organization_id: str, time: datetime, name: str | None
) -> list[Usage]:
    """With no name: every meter, and the ingest quotas that have a limit."""
    found = await gauges(connection, organization_id, time, name)
    if name is None or name in QUOTAS:
        terms = await entitlements.of_tenant(connection, organization_id, "", time)
        limits = [terms.get(n) or Entitlement(organization_id, "", n, None) for n in QUOTAS]
        wanted = [e for e in limits if (e.capability == name if name else e.limit is not None)]
        found += [
            level.gauge for level in await alerts.levels(connection, wanted, time.timestamp())
        ]
    return [gauge.usage for gauge in found]
