"""How much of each limit a tenant has used, and whether it may use more."""

from collections.abc import Awaitable, Callable
from datetime import datetime
from decimal import Decimal
from typing import Final, Literal

from tidegate.control import gates, reported
from tidegate.control.access import Role
from tidegate.control.entitlements import Number, number
from tidegate.control.plane import Plane, now
from tidegate.control.shapes import Amount, Body, Refusal, Shape, TenantQuery, Text
from tidegate.entitlements import capabilities, quotas
from tidegate.entitlements.aggregation import percent_of
from tidegate.entitlements.capabilities import Capability, Kind
from tidegate.entitlements.windows import midnight
from tidegate.settings.schema import Slug
from tidegate_storage import alerts, entitlements, leases, tenants, webhooks
from tidegate_storage.database import Connection
from tidegate_storage.entitlements import Term
from tidegate_storage.rows import Entitlement, Mode

State = Literal["unlimited", "ok", "grace", "blocked", "over"]

# What the gateway counts itself, of an organization or of one of its projects.
_COUNTS: Final[dict[Capability, Callable[[Connection, str, str], Awaitable[int]]]] = {
    capabilities.KEYS: tenants.count_keys,
    capabilities.PROJECTS: lambda connection, id, _: tenants.count_projects(connection, id),
    capabilities.WEBHOOKS: lambda connection, id, _: webhooks.count(connection, id),
    capabilities.ALERTS: lambda connection, id, _: alerts.count_rules(connection, id),
}


class CapabilityUse(Shape, frozen=True):
    capability: str
    kind: Literal["limit", "quota"]
    # 0 for a limit on what only the application behind the gateway can count.
    current: Number
    limit: Number | None
    # The limit with its grace and top-ups.
    cap: Number | None
    mode: Mode
    state: State
    resets_at: datetime | None
    description: str
    unit: str


class Check(Body, frozen=True):
    """Without `current`, it is what the gateway has counted, or else 0."""

    organization_id: Slug
    capability: Text
    project_id: Slug | None = None
    current: Amount | None = None
    adding: Amount = 1


class Allowed(Shape, frozen=True):
    allowed: bool
    capability: str
    kind: Kind
    # Null for a gate.
    current: Number | None = None
    limit: Number | None = None


async def capability_use(plane: Plane, tenant: TenantQuery) -> list[CapabilityUse]:
    async with plane.reading(Role.VIEWER, *tenant.ids, report="capabilities") as connection:
        return await uses(connection, *tenant.ids)


async def uses(
    connection: Connection, organization_id: str, project_id: str, only: str | None = None
) -> list[CapabilityUse]:
    """Of all, or of the one named. A project has its own quotas: its organization's apply too."""
    ids = (organization_id, project_id)
    wanted = [c for c in capabilities.BUILT_IN.values() if only in (None, c.name)]
    terms = await entitlements.in_force(connection, *ids)
    found = await _quotas(connection, *ids, [c.name for c in wanted if c.kind == "quota"])
    for c in wanted:
        if c.kind == "limit" and c != capabilities.AUDIT_DAYS and (c.per_project or not project_id):
            current = await _COUNTS[c](connection, *ids) if c in _COUNTS else 0
            found.append(_use(c, terms.get(c.name) or gates.default(c), Decimal(current)))
    if not project_id and only not in capabilities.BUILT_IN:
        registry = await gates.registry(connection)
        for gauge in await reported.gauges(connection, organization_id, now(), only):
            c = registry[gauge.capability]
            term = terms.get(c.name) or gates.default(c)
            grace = percent_of(term.limit or Decimal(0), term.grace_percent)
            found.append(_use(c, term, gauge.used, gauge.end, grace=grace))
    return found


async def check(plane: Plane, asked: Check) -> Allowed:
    """Reserves nothing: an application that counts for itself must check and add under one lock."""
    organization_id, project_id = ids = asked.organization_id, asked.project_id or ""
    async with plane.reading(Role.VIEWER, *ids) as connection:
        capability = gates.known(await gates.registry(connection), "capability", asked.capability)
        name, kind = capability.name, capability.kind
        if kind == "boolean":
            await gates.require_gate(connection, capability, *ids)
            return Allowed(True, name, kind)
        # What the gateway counts has to fit under both the organization and the project.
        scopes = [project_id] if capability.per_project else [""]
        if (kind == "quota" or capability in _COUNTS) and scopes[0] and asked.current is None:
            scopes.insert(0, "")
        for scope in scopes:
            use = next(iter(await uses(connection, organization_id, scope, name)), None)
            current = asked.current if asked.current is not None else use.current if use else 0
            if use and kind == "quota":
                _require_rest(capability, use, current, asked.adding)
            else:
                amounts = {"current": int(current), "adding": asked.adding}
                await gates.require_room(connection, capability, organization_id, scope, **amounts)
        limit = (await gates.resolve(connection, capability, *ids)).limit
    return Allowed(True, name, kind, current, number(limit))


def _require_rest(quota: Capability, use: CapabilityUse, current: Number, adding: int) -> None:
    enforced = use.cap is not None and use.mode == "enforce"
    if enforced and Decimal(str(current)) + adding > Decimal(str(use.cap)):
        message = f"{quota.name} allows {use.cap:,}, of which {current:,} is used."
        raise Refusal(429, quota.code, f"{message} This needs {adding:,} more.")


async def _quotas(
    connection: Connection, organization_id: str, project_id: str, names: list[str]
) -> list[CapabilityUse]:
    if not names:
        return []
    moment, ids = now(), (organization_id, project_id)
    own = await entitlements.of_tenant(connection, *ids, moment)
    limits = [own.get(name) or Entitlement(*ids, name, None) for name in names]
    measures = [quotas.measure(e, moment.timestamp()) for e in limits]
    found = []
    for e, m, used in zip(limits, measures, await leases.used(connection, measures), strict=True):
        limit = None if e.limit is None else Decimal(e.limit)
        term = Term(e.capability, None, limit, e.mode, e.grace_percent)
        cap = Decimal(quotas.cap(e, m.account, moment.timestamp()))
        grace = Decimal(quotas.grace(e.limit or 0, e.grace_percent))
        capability, end = capabilities.BUILT_IN[e.capability], midnight(m.window_end)
        found.append(_use(capability, term, Decimal(used), end, grace=grace, cap=cap))
    return found


def _use(
    capability: Capability,
    term: Term,
    used: Decimal,
    resets_at: datetime | None = None,
    *,
    grace: Decimal = Decimal(0),
    cap: Decimal | None = None,
) -> CapabilityUse:
    """`cap` is the limit and its grace, unless it is given with top-ups."""
    state: State = "unlimited"
    if term.limit is not None:
        cap = term.limit + grace if cap is None else cap
        full: State = "blocked" if term.mode == "enforce" else "over"
        state = full if used >= cap else "grace" if used >= cap - grace else "ok"
    return CapabilityUse(
        capability.name,
        "limit" if capability.kind == "limit" else "quota",
        number(used),
        number(term.limit),
        None if term.limit is None else number(cap),
        term.mode,
        state,
        resets_at,
        capability.description,
        capability.unit,
    )
